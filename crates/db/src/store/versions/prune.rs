//! Giving back the room of versions that no snapshot would take.
//!
//! Usually snapshots are brief, and whole generations die. One that stays open would keep them all, though it
//! takes at most one version of each key. Then the closed generations are *merged* into one that has only what the
//! open snapshots take. The newest is closed once it is as large as the rest, so a version is seldom copied twice.

use super::Versions;
use super::generation::Generation;
use super::list::{APART, LISTS, pick, versions};
use crate::order::{ObjectId, Sequencer, Sight};
use crate::store::names::Tree;
use calico_btree::Cursor;
use calico_pool::View;
use calico_request::Result;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// A generation of fewer pages than this is not worth closing.
const PAGES: u64 = if cfg!(test) { 2 } else { 64 };

/// Is called for each key that is merged, and may stop the work with an error.
type GoOn<'a> = &'a dyn Fn() -> Result<()>;

impl Versions {
    /// For the writer: drops the generations that nobody needs, given that all snapshots see the commits below
    /// `floor`. One that could still be added to is left, unless `all` are to go.
    pub fn tidy(&self, floor: u64, all: bool) -> Result<()> {
        self.generations.lock().undos.retain(|undo| undo.commit >= floor);
        self.drop_where(|one| one.last.load(SeqCst) < floor && (all || one.closed.load(SeqCst)))
    }

    /// For the writer, now and then: tidies, and merges if that is due.
    pub fn prune(&self, order: &Sequencer, go_on: GoOn<'_>) -> Result<()> {
        let Some(mut last_floor) = self.pruning.try_lock() else { return Ok(()) };
        if let Some((newest, older)) = self.generations.lock().all.split_last()
            && newest.page_count() >= PAGES.max(older.iter().map(|one| one.page_count()).sum())
        {
            newest.closed.store(true, SeqCst);
        }
        let floor = order.floor();
        self.tidy(floor, false)?;
        let is_stuck = std::mem::replace(&mut *last_floor, floor) == floor;
        if is_stuck { self.merge_closed(order, false, go_on) } else { Ok(()) }
    }

    /// Leaves of all versions so far only those that open snapshots take. Gives a mark for
    /// [`has_any_from`](Self::has_any_from).
    pub fn prune_all(&self, order: &Sequencer, go_on: GoOn<'_>) -> Result<u64> {
        let _pruning = self.pruning.lock();
        let mark = {
            let generations = self.generations.lock();
            generations.all.iter().for_each(|one| one.closed.store(true, SeqCst));
            generations.begun
        };
        self.tidy(order.floor(), true)?;
        self.merge_closed(order, true, go_on).map(|()| mark)
    }

    /// The pages that [`tidy`](Self::tidy) would leave.
    pub fn needed_pages(&self, floor: u64) -> u64 {
        let generations = self.generations.lock();
        let needed =
            generations.all.iter().filter(|one| self.forward || one.last.load(SeqCst) >= floor);
        needed.map(|one| one.page_count()).sum()
    }

    /// Whether any version is left that was there at `mark`.
    pub fn has_any_from(&self, mark: u64) -> bool {
        let generations = self.generations.lock();
        generations.all.iter().chain(&generations.retired).any(|one| one.serial <= mark)
    }

    /// Drops all that comes from the log's files below `file`. No commit before `next` adds any more.
    pub fn drop_before(&self, file: u64, next: u64) -> Result<()> {
        let generations = self.generations.lock();
        let dropped = || generations.all.iter().filter(|one| one.file < file);
        let first = match dropped().count() == generations.all.len() {
            true => next,
            false => dropped().map(|one| one.last.load(SeqCst) + 1).max().unwrap_or(0),
        };
        self.first.fetch_max(first, SeqCst);
        drop(generations);
        self.drop_where(|one| one.file < file)
    }

    /// A generation's file stays until no read has it in hand.
    fn drop_where(&self, dead: impl Fn(&Arc<Generation>) -> bool) -> Result<()> {
        let unused: Vec<_> = {
            let generations = &mut *self.generations.lock();
            generations.retired.extend(generations.all.extract_if(.., |one| dead(one)));
            self.publish(generations);
            generations.retired.extract_if(.., |one| Arc::strong_count(one) == 1).collect()
        };
        Ok(unused.iter().try_for_each(|one| self.pool.drop_file(&one.tree.pages().name()))?)
    }

    fn merge_closed(&self, order: &Sequencer, always: bool, go_on: GoOn<'_>) -> Result<()> {
        let mut inputs = self.generations.lock().all.clone();
        inputs.truncate(inputs.iter().take_while(|one| one.closed.load(SeqCst)).count());
        // Snapshots that open later see all commits of the generations that are left here.
        let (sights, ended) = order.sights();
        inputs.truncate(inputs.iter().take_while(|one| one.last.load(SeqCst) < ended).count());
        match &inputs[..] {
            [] => return Ok(()),
            [only] if !always && is_mostly_needed(only, &sights) => return Ok(()),
            _ => {}
        }
        let tree = self.create_tree(&mut self.generations.lock())?;
        let mut merged = Generation::new(tree, inputs[0].serial, 0);
        let mut bytes = vec![0; sights.len()];
        let copied = inputs.iter().try_for_each(|input| {
            merged.last.fetch_max(input.last.load(SeqCst), SeqCst);
            copy_taken(&input.tree, &merged.tree, &sights, &mut bytes, go_on)
        });
        merged.shares =
            sights.iter().map(Arc::downgrade).zip(bytes).filter(|share| share.1 > 0).collect();
        *merged.closed.get_mut() = true;
        {
            let generations = &mut *self.generations.lock();
            if copied.is_ok() {
                let is_input =
                    |one: &mut Arc<_>| inputs.iter().any(|input| Arc::ptr_eq(input, one));
                generations.retired.extend(generations.all.extract_if(.., is_input));
            }
            match copied.is_ok() && !merged.shares.is_empty() {
                true => generations.all.insert(0, Arc::new(merged)),
                false => generations.retired.push(Arc::new(merged)),
            }
            self.publish(generations);
        }
        drop(inputs);
        copied.and(self.drop_where(|_| false))
    }
}

/// Whether a generation was merged for snapshots that are mostly still open.
fn is_mostly_needed(generation: &Generation, sights: &[Arc<Sight>]) -> bool {
    let (mut needed, mut all) = (0, 0);
    for (sight, bytes) in &generation.shares {
        all += bytes;
        if sights.iter().any(|open| Arc::as_ptr(open) == sight.as_ptr()) {
            needed += bytes;
        }
    }
    2 * needed > all
}

/// Copies the versions that `sights` take `from` a tree, unless they find an earlier one in the tree that it goes
/// `to`. Adds what each takes to its `bytes`.
fn copy_taken(
    from: &Tree,
    to: &Tree,
    sights: &[Arc<Sight>],
    bytes: &mut [usize],
    go_on: GoOn<'_>,
) -> Result<()> {
    let mut cursor = Cursor::new(.., false);
    while let Some((key, list)) = cursor.next(from)? {
        let object: ObjectId = View::from(key).u32(0).swap_bytes();
        if key[4] != LISTS || !sights.iter().any(|sight| sight.is_good_for(object)) {
            let Some(next) = object.checked_add(1) else { break };
            cursor = Cursor::new(&next.to_be_bytes()[..].., false);
            continue;
        }
        go_on()?;
        let mut merged = to.get(key)?.unwrap_or_default();
        let taken: Vec<_> = sights
            .iter()
            .map(|sight| {
                let is_open = sight.is_good_for(object) && pick(&merged, sight, false).is_none();
                pick(list, sight, false).filter(|_| is_open).map(|version| version.commit)
            })
            .collect();
        for version in versions(list).filter(|version| taken.contains(&Some(version.commit))) {
            merged.extend_from_slice(version.bytes);
            let mut size = key.len() + version.bytes.len();
            if version.len == APART {
                let value = version.value(object, from)?.unwrap_or_default();
                to.put(&version.value_key(object), &value)?;
                size += value.len();
            }
            for (bytes, _) in
                bytes.iter_mut().zip(&taken).filter(|(_, one)| **one == Some(version.commit))
            {
                *bytes += size;
            }
        }
        if taken.iter().any(Option::is_some) {
            to.put(key, &merged)?;
        }
    }
    Ok(())
}
