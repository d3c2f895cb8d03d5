//! Finding the centroids for many rows, in bounded memory.
//!
//! k-means on a small sample cuts the space into regions. A larger sample is sorted by region, and
//! each region is clustered alone. One round over the whole space then mends the regions' borders.

use super::buckets::Buckets;
use super::directory::List;
use super::parts::Lists;
use super::router::{MAX_MEMBERS, group_size};
use super::tuning::{ROUNDS, SAMPLES_PER_LIST, SAMPLES_PER_REGION, SAMPLES_TO_MOVE};
use crate::codec::code::{self, Mean};
use crate::codec::rotation::scramble;
use crate::codec::row::{self, State};
use crate::codec::scorer::CodeScorer;
use crate::config::Metric;
use crate::jobs::{JobRunner, WORKING_MEMORY};
use crate::kmeans::{self, Code};
use crate::store::Store;
use calico_pool::{Pages, Result, View};
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::OnceLock;

/// A build in progress.
pub(super) struct Build<'a, P> {
    pub lists: &'a Lists<P>,
    /// The new index's store, whose rows are those of the old.
    pub store: &'a Store<P>,
    pub scratch: &'a P,
    pub slots: u32,
    /// About how many of the slots hold a row.
    pub rows: u32,
    pub runner: &'a mut dyn JobRunner,
}

impl<'a, P: Pages> Build<'a, P> {
    /// What one job may hold.
    pub fn allowance(&self) -> usize {
        WORKING_MEMORY / self.runner.threads()
    }

    /// Hands `visit` the state and the vector of about `wanted` slots, drawn at random by `seed`.
    /// The rows are read in order, and do not stay in the pool at the cost of anything else.
    pub fn for_sample(
        &mut self,
        share: Range<f32>,
        (wanted, seed): (usize, u64),
        visit: impl Fn(u32, State, Vec<f32>) -> Result<()> + Sync,
    ) -> Result<()> {
        let (store, slots, fraction) =
            (self.store, self.slots, (wanted as f64 / f64::from(self.rows.max(1))).min(1.0));
        let room = (store.memory() / 8 / self.runner.threads() as u64).min(1 << 20) as f64;
        let each = if fraction < 1.0 {
            store.rows.size().max(store.rows.pages.payload_size())
        } else {
            store.rows.size()
        };
        let step = (room / each as f64 / fraction).clamp(1.0, f64::from(1 << 20)) as u32;
        self.runner.run(share, slots.div_ceil(step) as usize, &|job| {
            let drawn = |&slot: &u32| {
                (scramble(seed << 32 | u64::from(slot)) >> 11) as f64
                    <= fraction * (1u64 << 53) as f64
            };
            let first = job as u32 * step;
            let chosen: Vec<_> =
                (first..slots.min(first.saturating_add(step))).filter(drawn).collect();
            let _loaded = store.rows.load_once(chosen.iter().copied());
            chosen.iter().enumerate().try_for_each(|(at, &slot)| {
                chosen.get(at + 2).map(|&later| store.rows.prefetch(later));
                let (state, vector) = store
                    .rows
                    .read(slot, |row: View<'_>| (row::state(row), store.vector_of(row)))?;
                visit(slot, state, vector)
            })
        })
    }

    /// Makes the lists and their groups, with no rows yet.
    pub fn train(&mut self) -> Result<()> {
        let (lists, store, size) = (self.lists, self.store, self.lists.router.centroids.size());
        let wanted = (self.rows as usize).div_ceil(lists.list_size(self.rows)).max(1);
        let regions = self.regions(wanted.div_ceil(group_size(wanted)))?;

        let sample = Buckets::new(self.scratch, regions.len(), size);
        self.for_sample(0.05..0.15, (wanted * SAMPLES_PER_LIST, 2), |_, state, vector| {
            let rotated = lists.rotated(store, &vector);
            let region =
                kmeans::nearest(&CodeScorer::from_prepared(Metric::L2, &rotated), &regions);
            if state.is_stored() {
                sample.push(region, &code::encode(&rotated, State::Live))
            } else {
                Ok(())
            }
        })?;
        let sampled =
            (0..sample.count()).map(|region| sample.records_in(region)).sum::<usize>().max(1);
        let room = (self.allowance() / size).max(2 * SAMPLES_PER_LIST);
        self.runner.run(0.15..0.2, sample.count(), &|region| {
            let (count, mut codes) = (sample.records_in(region), Vec::new());
            // A region too large to cluster at once is thinned out. Its lists are split later.
            let mut turns = (0..count.div_ceil(room)).cycle();
            sample.drain(region, |code| {
                codes.extend_from_slice(if turns.next() == Some(0) { code } else { &[] });
                Ok(())
            })?;
            let points: Vec<_> = codes.chunks_exact(size).collect();
            let count = (count * wanted + sampled / 2) / sampled;
            let assign = |centroids: &[Code]| Result::Ok(kmeans::assign(&points, centroids));
            add_region(
                lists,
                &kmeans::cluster(
                    &points,
                    count.clamp(1, (points.len() / 4).max(1)),
                    ROUNDS,
                    assign,
                )?,
            )
        })?;
        self.move_centroids(0.2..0.4, (wanted * SAMPLES_TO_MOVE, 3))
    }

    /// Fixes the centre of the codes, and gives the centroids of up to `count` regions.
    fn regions(&mut self, count: usize) -> Result<Vec<Code>> {
        let (lists, store, size) = (self.lists, self.store, self.lists.router.centroids.size());
        let found = Mutex::new(Vec::new());
        self.for_sample(
            0.0..0.0,
            (256.min(WORKING_MEMORY / (8 * size)), 0),
            |slot, state, vector| {
                found.lock().extend(state.is_stored().then_some((slot, vector)));
                Ok(())
            },
        )?;
        let mut found = found.into_inner();
        found.sort_unstable_by_key(|&(slot, _)| slot);
        store.prime(found.into_iter().map(|(_, vector)| vector))?;

        let (codes, wanted) = (
            Mutex::new(Vec::new()),
            (count * SAMPLES_PER_REGION).min(WORKING_MEMORY / (size + 64)),
        );
        self.for_sample(0.0..0.01, (wanted, 1), |slot, state, vector| {
            let code = code::encode(&lists.rotated(store, &vector), State::Live);
            codes.lock().extend(state.is_stored().then_some((slot, code)));
            Ok(())
        })?;
        let mut codes = codes.into_inner();
        codes.sort_unstable_by_key(|&(slot, _)| slot);
        let (points, mut done): (Vec<_>, _) =
            (codes.iter().map(|(_, code)| &code[..]).collect(), 0.01);
        let mut regions =
            kmeans::cluster(&points, count.min(points.len() / 8 + 1), ROUNDS, |centroids| {
                let pieces: Vec<_> =
                    points.chunks(256).map(|piece| (piece, OnceLock::new())).collect();
                done += 0.04 / ROUNDS as f32;
                self.runner.run(done..done, pieces.len(), &|at| {
                    pieces[at].1.get_or_init(|| kmeans::assign(pieces[at].0, centroids));
                    Ok(())
                })?;
                Result::Ok(
                    pieces
                        .into_iter()
                        .filter_map(|(_, cells)| cells.into_inner())
                        .flatten()
                        .collect(),
                )
            })?;
        if regions.is_empty() {
            regions.push(Mean::new(size).code());
        }
        Ok(regions)
    }

    /// One round of k-means over all lists: each centroid goes to the mean of the sampled rows that
    /// are nearest to it.
    fn move_centroids(&mut self, share: Range<f32>, sample: (usize, u64)) -> Result<()> {
        let (lists, store, size) = (self.lists, self.store, self.lists.router.centroids.size());
        let (shape, together) =
            (*lists.shape.read(), (self.allowance() / (4 * size)).clamp(1, 128));
        let sorted =
            Buckets::new(self.scratch, (shape.numbers as usize).div_ceil(together), 4 + size);
        self.for_sample(share.clone(), sample, |_, state, vector| {
            let rotated = lists.rotated(store, &vector);
            let nearest = lists.router.home(&rotated, shape.groups)?;
            let Some(list) = nearest.filter(|_| state.is_stored()) else { return Ok(()) };
            sorted.push(
                list as usize / together,
                &[&list.to_le_bytes(), &code::encode(&rotated, State::Live)[..]].concat(),
            )
        })?;
        self.runner.run(share.end..share.end, sorted.count(), &|bucket| {
            let mut means = vec![Mean::new(size); together];
            sorted.drain(bucket, |record| {
                means[View::from(record).u32(0) as usize % together].add(&record[4..]);
                Ok(())
            })?;
            let moved =
                ((bucket * together) as u32..).zip(means).filter(|(_, mean)| mean.count > 0);
            moved.into_iter().try_for_each(|(list, mean)| {
                lists
                    .router
                    .centroids
                    .update(list, |centroid| centroid.copy_from_slice(&mean.code()))
            })
        })?;
        (0..shape.groups).try_for_each(|group| {
            let mut members = Vec::new();
            lists.router.members(group, &mut members)?;
            lists.router.set_group(group, &members)
        })
    }
}

/// Makes lists with consecutive numbers, in one group if they are few enough.
fn add_region<P: Pages>(lists: &Lists<P>, centroids: &[Code]) -> Result<()> {
    let parts = kmeans::partition(
        &centroids.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        MAX_MEMBERS * 3 / 4,
    );
    let shape = &mut *lists.shape.write();
    for part in parts.into_iter().filter(|part| !part.is_empty()) {
        let numbers: Vec<_> = (shape.numbers..).take(part.len()).collect();
        for (&number, at) in numbers.iter().zip(part) {
            lists.router.centroids.write_run(number, &centroids[at])?;
            lists.directory.set_list(number, &List { group: shape.groups, ..List::UNUSED })?;
        }
        lists.router.set_group(shape.groups, &numbers)?;
        (shape.numbers, shape.groups) = (shape.numbers + numbers.len() as u32, shape.groups + 1);
    }
    Ok(())
}
