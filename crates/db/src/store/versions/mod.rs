//! The versions of keys and rows that some snapshot needs, and that the tables and collections do not hold.
//!
//! In the writer those are *old* versions: what a commit replaced. A snapshot takes the one from the first
//! commit that it does not see. In a reader process, which changes no page, they are *new* versions: what a
//! commit in the log wrote. A snapshot takes the one from the last commit that it sees.
//!
//! They lie in B+trees on the pool's pages, so they count against the budget and spill to disk like all else.
//! Only a few small commits keep theirs in an [`Undo`] instead.
//!
//! 1. A version is here before its key changes. So whoever reads the key first, and then finds no version
//!    here, has read what the snapshot should see.
//! 2. Only the commit that has claimed a key changes its list, and it drops what no snapshot would take.
//! 3. Trees are *generations*. Only the newest grows. [`prune`] drops and merges the others.

mod generation;
mod list;
mod prune;
mod undo;

pub(crate) use generation::Keeper;
pub(crate) use undo::Undo;

use super::identity::Identity;
use super::names::{OWN, SCRATCH, Tree, VERSIONS};
use crate::log::ObjectKind;
use crate::order::Sight;
use arc_swap::ArcSwap;
use calico_btree::BTree;
use calico_pool::{Pool, View};
use calico_request::Keys;
use calico_request::Result;
use generation::Generation;
use list::{ABSENT, LISTS, VALUES, Version, key_in, pick};
use parking_lot::Mutex;
use smallvec::SmallVec;
use std::collections::BTreeSet;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const MAX_UNDOS: usize = 32;

#[derive(Default)]
struct Generations {
    /// The oldest is first.
    all: Vec<Arc<Generation>>,
    /// Those that are no longer looked in, but that a read may still have in hand.
    retired: Vec<Arc<Generation>>,
    /// How many trees were made.
    begun: u64,
    undos: Vec<Arc<Undo>>,
}

pub(crate) struct Versions {
    pool: Pool,
    /// Whether they are new versions.
    forward: bool,
    /// If so: no commit before this one has any.
    first: AtomicU64,
    generations: Mutex<Generations>,
    /// A copy of those that are looked in. Collections have no undos, so their readers take no lock.
    published: ArcSwap<Vec<Arc<Generation>>>,
    /// Held to prune. It has the snapshots' floor at the last time.
    pruning: Mutex<u64>,
}

impl Versions {
    pub fn new(pool: &Pool, forward: bool) -> Self {
        let (generations, published, pruning) = Default::default();
        Self { pool: pool.clone(), forward, first: 1.into(), generations, published, pruning }
    }

    pub fn is_locked(&self) -> bool {
        self.generations.is_locked()
    }

    /// After each change to `all`, before the lock ends.
    fn publish(&self, generations: &Generations) {
        self.published.store(generations.all.clone().into());
    }

    fn create_tree(&self, generations: &mut Generations) -> Result<Tree> {
        generations.begun += 1;
        let start = if self.forward { OWN } else { SCRATCH };
        Ok(BTree::create(
            self.pool.create_file(&format!("{start}{VERSIONS}{}", generations.begun))?,
        )?)
    }

    /// `sights` are the open snapshots. A reader process says which `file` of the log the commit is from.
    pub fn keeper<'a>(
        &self,
        commit: u64,
        sights: &'a [Arc<Sight>],
        file: u64,
    ) -> Result<Keeper<'a>> {
        let generations = &mut *self.generations.lock();
        let generation = match generations.all.last() {
            Some(newest) if !newest.closed.load(SeqCst) && newest.file == file => newest.clone(),
            _ => {
                let new = Generation::new(self.create_tree(generations)?, generations.begun, file);
                let new = generations.all.push_mut(Arc::new(new)).clone();
                self.publish(generations);
                new
            }
        };
        generation.last.fetch_max(commit, SeqCst);
        Ok(Keeper { generation, commit, forward: self.forward, sights })
    }

    /// Keeps a commit's old versions as what `read` gives, if there is room and it gives anything. Says whether it
    /// has. All snapshots see the commits below `floor`.
    pub fn keep_whole(&self, floor: u64, read: impl FnOnce() -> Option<Undo>) -> bool {
        let has_room = {
            let undos = &mut self.generations.lock().undos;
            undos.retain(|undo| undo.commit >= floor);
            undos.len() < MAX_UNDOS
        };
        let undo = if has_room { read().map(Arc::new) } else { None };
        undo.map(|undo| self.generations.lock().undos.push(undo)).is_some()
    }

    /// Whether a reader process has versions of the object at all.
    #[inline]
    pub fn has_new(&self, object: &Identity) -> bool {
        object.kept.load(SeqCst) >= self.first.load(SeqCst)
    }

    fn first_for(&self, sight: &Sight) -> u64 {
        if self.forward { self.first.load(SeqCst) } else { sight.floor }
    }

    /// False if the snapshot takes no version of any key of the object.
    #[inline]
    pub fn may_cover(&self, object: &Identity, sight: &Sight) -> bool {
        std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
        object.kept.load(SeqCst) >= self.first_for(sight)
    }

    /// Calls `visit` with each undo of a commit that the snapshot does not see. Gives the generations in which to
    /// look, in the order in which the first find counts.
    fn sources(
        &self,
        object: &Identity,
        sight: &Sight,
        visit: impl FnMut(&Arc<Undo>),
    ) -> SmallVec<[Arc<Generation>; 2]> {
        if !self.may_cover(object, sight) {
            return SmallVec::new();
        }
        let first = self.first_for(sight);
        let needed = |all: &[Arc<Generation>]| -> SmallVec<_> {
            all.iter().filter(|one| one.last.load(SeqCst) >= first).cloned().collect()
        };
        let mut some = match object.kind {
            ObjectKind::Collection => needed(&self.published.load()),
            ObjectKind::Table => {
                let generations = self.generations.lock();
                generations.undos.iter().filter(|undo| !sight.sees(undo.commit)).for_each(visit);
                needed(&generations.all)
            }
        };
        if self.forward {
            some.reverse();
        }
        some
    }

    fn find<R>(
        &self,
        object: &Identity,
        sight: &Sight,
        key: &[u8],
        generations: &[Arc<Generation>],
        take: impl FnOnce(Version<'_>, &Tree) -> Result<R>,
    ) -> Result<Option<R>> {
        for generation in generations {
            let list = generation.tree.get(&key_in(object.id, LISTS, &[key]))?.unwrap_or_default();
            if let Some(version) = pick(&list, sight, self.forward) {
                return take(version, &generation.tree).map(Some);
            }
        }
        Ok(None)
    }

    /// The earliest undo that the snapshot takes the key from, and the generations in which to look for it.
    fn places(
        &self,
        object: &Identity,
        sight: &Sight,
        key: &[u8],
    ) -> (Option<Arc<Undo>>, SmallVec<[Arc<Generation>; 2]>) {
        let (hash, mut first) = (undo::hash(key), None::<Arc<Undo>>);
        let generations = self.sources(object, sight, |undo| {
            if first.as_ref().is_none_or(|first| undo.commit < first.commit)
                && undo.get(object, key, hash).is_some()
            {
                first = Some(undo.clone());
            }
        });
        (first, generations)
    }

    /// The snapshot's version of a key, as `from_undo` or `from_tree` gives it.
    fn version<R>(
        &self,
        (object, sight, key): (&Identity, &Sight, &[u8]),
        from_undo: impl FnOnce(Option<&[u8]>) -> R,
        from_tree: impl FnOnce(Version<'_>, &Tree) -> Result<R>,
    ) -> Result<Option<R>> {
        if !self.may_cover(object, sight) {
            return Ok(None);
        }
        // Commits go on between the looks at one place and the next, so a version in a tree may not be the earliest.
        // But all earlier ones were in their places before it was, and a second look finds them.
        let (mut first, mut generations) = self.places(object, sight, key);
        if !self.forward && !generations.is_empty() {
            (first, generations) =
                if self.find(object, sight, key, &generations, |_, _| Ok(()))?.is_some() {
                    self.places(object, sight, key)
                } else {
                    (first, SmallVec::new())
                };
        }
        let is_earlier = |version: &Version<'_>| {
            first.as_ref().is_none_or(|first| version.commit < first.commit)
        };
        let found = self.find(object, sight, key, &generations, |version, tree| {
            is_earlier(&version).then(|| from_tree(version, tree)).transpose()
        })?;
        Ok(found.flatten().or_else(|| first?.get(object, key, undo::hash(key)).map(from_undo)))
    }

    /// The snapshot's version of a key, if that is here: its value, or nothing if it is absent.
    pub fn get(
        &self,
        object: &Identity,
        sight: &Sight,
        key: &[u8],
    ) -> Result<Option<Option<Vec<u8>>>> {
        self.version(
            (object, sight, key),
            |value| value.map(<[u8]>::to_vec),
            |version, tree| version.value(object.id, tree),
        )
    }

    /// The same, but only whether it is present.
    pub fn has(&self, object: &Identity, sight: &Sight, key: &[u8]) -> Result<Option<bool>> {
        self.version(
            (object, sight, key),
            |value| value.is_some(),
            |version, _| Ok(version.len != ABSENT),
        )
    }

    /// Adds to `found` the first `count` of the `keys` whose version is here, in each generation.
    pub fn keys(
        &self,
        object: &Identity,
        sight: &Sight,
        (keys, reverse): (&Keys, bool),
        count: usize,
        found: &mut BTreeSet<Vec<u8>>,
    ) -> Result<()> {
        let from_undo = |undo: &Arc<Undo>| {
            found.extend(
                undo.keys(object)
                    .filter(|&key| RangeBounds::<[u8]>::contains(&keys.bounds(), key))
                    .map(<[u8]>::to_vec),
            )
        };
        for generation in self.sources(object, sight, from_undo) {
            let end = keys.end.as_ref().map_or_else(
                || key_in(object.id, VALUES, &[]),
                |end| key_in(object.id, LISTS, &[end]),
            );
            let own = Keys {
                start: key_in(object.id, LISTS, &[&keys.start]).to_vec(),
                end: Some(end.to_vec()),
            };
            let (mut cursor, mut left) = (own.cursor(reverse), count);
            while left > 0
                && let Some((key, list)) = cursor.next(&generation.tree)?
            {
                if pick(list, sight, self.forward).is_some() {
                    found.insert(key[5..].to_vec());
                    left -= 1;
                }
            }
        }
        Ok(())
    }

    /// Calls `visit` with each row that may be the snapshot's version, and a way to ask whether it is, given its id.
    pub fn rows(
        &self,
        object: &Identity,
        sight: &Sight,
        mut visit: impl FnMut(&[u8], &dyn Fn(&[u8]) -> Result<bool>) -> Result<()>,
    ) -> Result<()> {
        for generation in self.sources(object, sight, |_| {}) {
            let start = key_in(object.id, VALUES, &[&self.first_for(sight).to_be_bytes()]).to_vec();
            let mut cursor = Keys { start, end: Some(key_in(object.id, VALUES + 1, &[]).to_vec()) }
                .cursor(false);
            while let Some((key, row)) = cursor.next(&generation.tree)? {
                if sight.sees(View::from(key).u64(5).swap_bytes()) == self.forward {
                    visit(row, &|id| {
                        Ok(self.find(
                            object,
                            sight,
                            id,
                            &self.sources(object, sight, |_| {}),
                            |version, _| Ok(*version.value_key(object.id) == *key),
                        )? == Some(true))
                    })?;
                }
            }
        }
        Ok(())
    }
}
