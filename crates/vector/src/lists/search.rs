//! Choosing what a search scans: the nearest lists, or the rows that pass a narrow filter.

use super::directory::{Owner, PENDING};
use super::parts::{Lists, Shape};
use super::plan::Plan;
use super::router::Wanted;
use super::scan::{Candidate, Scan, Stretch};
use super::tuning::{
    BREADTH, BREADTH_PER_LIST, BYTES_PER_READ, ENOUGH_ROWS, FIRST_LISTS, LIST_COST, LOOKUP_COST,
    ROWS_PER_HIT, SINGLE_ROW_COST, SPREAD,
};
use crate::codec::scorer::{CodeScorer, Scorer};
use crate::config::{Metric, Search};
use crate::cost::Costs;
use crate::filter::Filter;
use crate::kernels::bits::BLOCK;
use crate::records::load;
use crate::shortlist::Prefetched;
use crate::store::Store;
use calico_pool::{Pages, Result};

/// The rows that pass a filter are looked up this many at a time.
const LOOKED_UP: usize = 1 << 16;
const MAX_CROWD: usize = 1 << 14;
/// How often a search looks again for rows that were added while it ran.
const SECOND_LOOKS: usize = 3;
/// An exact distance that is this many deviations beyond its estimate belongs to another vector.
const IMPLAUSIBLE: f32 = 12.0;

impl<P: Pages> Lists<P> {
    fn scorer(store: &Store<P>, rotated: &[f32]) -> CodeScorer {
        let metric = if store.config.metric == Metric::InnerProduct {
            Metric::InnerProduct
        } else {
            Metric::L2
        };
        CodeScorer::from_prepared(metric, rotated)
    }

    /// The group and the number of a list near `prepared`. Queries in that order share many lists.
    pub fn route(&self, store: &Store<P>, prepared: Vec<f32>) -> Result<[u32; 2]> {
        let (scorer, shape) =
            (Self::scorer(store, &self.rotation.apply(prepared)), self.shape.read());
        let nearest =
            self.router.find(&scorer, shape.groups, Wanted { breadth: 1, ..Wanted::nearest(1) })?;
        nearest.first().map_or(Ok([0; 2]), |&list| Ok([self.directory.list(list)?.group, list]))
    }

    pub fn costs(&self, store: &Store<P>, search: &Search, matches: usize) -> Costs {
        let shape = *self.shape.read();
        let plan = self.plan(store, &shape, search);
        let lists = spread(plan.lists, matches as f32 / store.stored().max(1) as f32, &shape);
        let (list, scan) = self.unit_costs(store, &shape, lists, matches);
        let (index, is_filtered) = (lists as u64 * list, matches < store.stored() as usize);
        Costs { index: Some(if is_filtered { index } else { index.min(scan - 1) }), scan }
    }

    /// What it costs to scan one list, and to find the nearest of `matches` rows by looking each up, if they lie in so
    /// many of all `lists`.
    fn unit_costs(
        &self,
        store: &Store<P>,
        shape: &Shape,
        lists: usize,
        matches: usize,
    ) -> (u64, u64) {
        let (signs, owners) = (self.planes.sign_bytes(shape.positions), &self.directory.owners);
        let read = |bytes: u64| {
            if bytes > store.memory() { BYTES_PER_READ / self.rotation.dim() as u64 } else { 0 }
        };
        let (matches, all) = (matches as u64, u64::from(shape.lists).max(1));
        let scored =
            if matches > LOOKED_UP as u64 { matches } else { matches * lists as u64 / all };
        let owner_reads = matches.min(owners.pages_for(store.slots()));
        let scan = matches * LOOKUP_COST
            + scored * SINGLE_ROW_COST
            + scored.min(all) * read(signs)
            + owner_reads * read(signs + owners.bytes_for(store.slots()));
        (LIST_COST + read(signs), scan)
    }

    /// Whether a search has to read its exact vectors from disk.
    pub fn reads_exact_vectors(&self, store: &Store<P>, search: &Search) -> bool {
        !self.plan(store, &self.shape.read(), search).all_fits
    }

    /// The rows that may be hits, by their codes alone, and whether all that pass were scanned. `matches` is how
    /// many rows pass the filter, or all of them. There are at most `most`, or the plan's limit if that is more.
    pub fn candidates(
        &self,
        store: &Store<P>,
        prepared: &[f32],
        search: &Search,
        (filter, matches): (Option<&dyn Filter>, usize),
        most: &mut usize,
    ) -> Result<(Vec<Candidate>, bool)> {
        let rotated = self.rotation.apply(prepared.to_vec());
        let (scorer, shape) = (Self::scorer(store, &rotated), self.shape.read());
        let mut plan = self.plan(store, &shape, search);
        plan.most = plan.most.max(*most);
        let start = |plan| Scan::new(self, store.config.metric, (&rotated, &scorer), filter, plan);
        let mut scan = start(plan);
        scan.appended.end = store.appended();
        let share = filter.map(|_| matches as f32 / store.stored().max(1) as f32);
        let limit = match filter {
            Some(_) if search.scan => 0,
            Some(_) => {
                let (list, scan) = self.unit_costs(store, &shape, shape.lists as usize, matches);
                (scan / list) as usize
            }
            None => usize::MAX,
        };
        let mut is_partial =
            self.scan_nearest(&mut scan, (store, &scorer), &shape, share, limit)?;
        if let Some((filter, share)) = filter.zip(share).filter(|_| !is_partial) {
            let mut slots = filter.slots()?.range(..store.slots()).peekable();
            plan = self.plan_with_owners(store, &shape, search);
            plan.most = plan.most.max(*most);
            scan = start(plan.thorough());
            let mut owners = self.owners(&mut slots)?;
            if slots.peek().is_none() {
                let part = spread(plan.lists, share, &shape) as f32 / shape.lists as f32;
                is_partial = self.keep_nearest(&mut owners, &scorer, &plan, part)?;
                scan.plan = if is_partial { plan } else { scan.plan };
            }
            loop {
                self.scan_owned(&mut scan, &owners)?;
                if slots.peek().is_none() {
                    break;
                }
                owners = self.owners(&mut slots)?;
            }
        }
        let is_whole = !is_partial || plan.lists >= shape.lists as usize;
        drop(shape);
        *most = scan.plan.most;
        Ok((scan.finish(), is_whole))
    }

    /// The same rows, whose exact vectors it begins to read. A `crowd` of near ties is read nearly whole.
    pub fn search<'a>(
        &self,
        store: &'a Store<P>,
        prepared: &[f32],
        search: &Search,
        among: (Option<&dyn Filter>, usize),
        crowd: bool,
    ) -> Result<Prefetched<'a, P>> {
        let mut most = if crowd { MAX_CROWD } else { 0 };
        let (candidates, scanned) = self.candidates(store, prepared, search, among, &mut most)?;
        let limit = |found: &Candidate| {
            let limit = found.estimate.plus(IMPLAUSIBLE);
            (found.slot, limit + 1e-3 * limit.abs() + 1e-6)
        };
        let rows: Vec<_> = candidates.iter().map(limit).collect();
        Ok(Prefetched {
            crowded: rows.len() >= most,
            scanned,
            _loaded: Some(store.rows.load_once(rows.iter().map(|&(slot, _)| slot))),
            rows,
        })
    }

    /// Scans lists from the nearest on. With a filter that `share` of all rows pass, the nearest of
    /// those are spread over more lists, the more so the fewer pass around the query. This gives
    /// up if it would take over `most` lists.
    fn scan_nearest(
        &self,
        scan: &mut Scan<'_, P>,
        (store, scorer): (&Store<P>, &CodeScorer),
        shape: &Shape,
        share: Option<f32>,
        most: usize,
    ) -> Result<bool> {
        let (unfiltered, all) = (scan.plan.lists, shape.lists as usize);
        let spread = |share: f32| spread(unfiltered, share, shape);
        let (mut wanted, mut scanned) = (spread(share.unwrap_or(1.0)), Vec::new());
        while scanned.len() < wanted {
            if wanted > most {
                return Ok(false);
            }
            // A group's mean says less about the largest inner product than about the least distance.
            let blurred = store.config.metric != Metric::InnerProduct;
            let breadth = (BREADTH + BREADTH_PER_LIST * wanted) * if blurred { 1 } else { 2 };
            let mut lists = self.router.find(
                scorer,
                shape.groups,
                Wanted { lists: wanted, breadth, blurred },
            )?;
            scanned.sort_unstable();
            lists.retain(|list| scanned.binary_search(list).is_err());
            let mut rest = &lists[..];
            while !rest.is_empty() {
                // The nearest lists go first where it is cheap, so that the others meet a tight bound.
                let first = if scan.plan.refines_freely || share.is_some() {
                    FIRST_LISTS
                } else {
                    usize::MAX
                };
                let count = first.max(scanned.len() * if share.is_some() { 1 } else { 64 });
                let some = rest
                    .split_off(..count.min(scan.most_lists()).min(rest.len()))
                    .unwrap_or_default();
                scan.whole_lists(some)?;
                scanned.extend(some);
            }
            let nearby = scan.share_passing();
            let twice = (2 * scanned.len()).min(all);
            if lists.is_empty() {
                break;
            } else if scan.finalists.len() < scan.plan.k || 3 * scanned.len() < 2 * spread(nearby) {
                wanted = twice;
            }
        }
        // A row that is replaced gets its new entry before it loses the old, which the scan may have missed.
        for _ in 0..SECOND_LOOKS {
            if store.appended() > scan.appended.end {
                scan.latecomers(&scanned, store.appended())?;
            }
        }
        Ok(true)
    }

    /// Where the next of `slots` are, in order.
    fn owners(&self, slots: &mut impl Iterator<Item = u32>) -> Result<Vec<Owner>> {
        let (owners, mut found) = (&self.directory.owners, Vec::new());
        let known = |&slot: &u32| u64::from(owners.page_of(slot)) < owners.pages.page_count();
        let some: Vec<_> = slots.take(LOOKED_UP).filter(known).collect();
        owners.visit(&some, Owner::decode, |_, owner| found.extend(owner))?;
        found.sort_unstable();
        Ok(found)
    }

    /// Leaves the rows in that `part` of their lists which is nearest, nearest first, and says whether it has left any
    /// out. Rows may crowd in a few lists, so it keeps at least as many lists as a search without a filter scans.
    fn keep_nearest(
        &self,
        owners: &mut Vec<Owner>,
        scorer: &CodeScorer,
        plan: &Plan,
        part: f32,
    ) -> Result<bool> {
        let by_list: Vec<_> = owners.chunk_by(|a, b| a.list == b.list).collect();
        let wanted = plan.lists.max((part * by_list.len() as f32) as usize);
        let enough = ENOUGH_ROWS.max(ROWS_PER_HIT * plan.k);
        if wanted >= by_list.len() || owners.len() <= enough {
            return Ok(false);
        }
        let (numbers, mut distances) =
            (Vec::from_iter(by_list.iter().map(|own| own[0].list)), Vec::new());
        self.router.centroids.visit(
            &numbers,
            |it| scorer.measure(it).distance,
            |_, it| distances.push(it),
        )?;
        let mut lists: Vec<_> = distances.into_iter().zip(by_list).collect();
        lists.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut kept = Vec::new();
        for (count, (_, own)) in lists.into_iter().enumerate() {
            if count >= wanted && kept.len() >= enough {
                break;
            }
            kept.extend_from_slice(own);
        }
        let is_partial = kept.len() < owners.len();
        *owners = kept;
        Ok(is_partial)
    }

    /// Scans just the blocks that hold these rows. Those of a list lie together, in order.
    fn scan_owned(&self, scan: &mut Scan<'_, P>, owners: &[Owner]) -> Result<()> {
        let by_list: Vec<_> = owners.chunk_by(|a, b| a.list == b.list).collect();
        for together in by_list.chunks(scan.most_lists()) {
            let numbers: Vec<_> = together.iter().map(|own| own[0].list).collect();
            let (mut lists, mut stretches) = (scan.read_lists(&numbers)?, Vec::<Stretch>::new());
            for ((at, list), own) in (0..).zip(&mut lists).zip(together) {
                if own.last().is_some_and(|last| last.offset != PENDING) {
                    list.pending = 0;
                }
                for owner in own.iter().filter(|owner| u32::from(owner.offset) < list.len) {
                    let position = list.start + u32::from(owner.offset);
                    let (block, rows) = (position / BLOCK as u32, 1 << (position % BLOCK as u32));
                    match stretches.last_mut().filter(|last| (last.list, last.block) == (at, block))
                    {
                        Some(last) => last.rows |= rows,
                        None => stretches.push(Stretch { list: at, block, rows }),
                    }
                }
            }
            let pages = |one: &Stretch| {
                self.planes.sign_pages(&(one.block * BLOCK as u32..one.block * BLOCK as u32 + 1))
            };
            load(&self.planes.signs.pages, stretches.iter().flat_map(pages));
            scan.stretches(&numbers, &lists, &stretches, true)?;
            // A list's pending rows may be met again with the next slots.
            scan.finalists.sort_unstable_by_key(|found| found.slot);
            scan.finalists.dedup_by_key(|found| found.slot);
        }
        Ok(())
    }
}

/// The lists that hold the nearest of a `share` of all rows, if so many hold the nearest of all.
fn spread(unfiltered: usize, share: f32, shape: &Shape) -> usize {
    ((unfiltered as f32 / share.max(1e-9).powf(SPREAD)) as usize).min(shape.lists as usize)
}
