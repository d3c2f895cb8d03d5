//! The versions of keys and rows that some snapshot needs, and that the tables and collections do not hold.
//!
//! In the writer those are *old* versions: what a commit replaced. A snapshot takes the one from the first
//! commit that it does not see. In a reader process, which changes no page, they are *new* versions: what a
//! commit in the log wrote. A snapshot takes the one from the last commit that it sees.
//!
//! They lie in B+trees on the pool's pages, so they count against the budget and spill to disk like all else.
//! Only a few small commits keep theirs in an [`Undo`] instead.
//!
//! ```text
//! object | 0 | key                  for each version, oldest first: commit u64, length u32, the value or its number
//! object | 1 | commit | number      a long value, or a row as the log has it
//! ```
//!
//! 1. A version is here before its key changes. So whoever reads the key first, and then finds no version
//!    here, has read what the snapshot should see.
//! 2. Only the commit that has claimed a key changes its list, and it drops what no snapshot would take.
//! 3. Trees are *generations*. Only the newest grows, and the oldest is dropped whole once nobody needs it.

use super::identity::Identity;
use super::names::Tree;
use super::names::{OWN, SCRATCH, VERSIONS};
use super::undo::{self, Undo};
use crate::error::Result;
use crate::model::Keys;
use crate::order::Sight;
use calico_btree::BTree;
use calico_pool::{Pages, Pool, View};
use parking_lot::Mutex;
use smallvec::SmallVec;
use std::collections::BTreeSet;
use std::ops::RangeBounds;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// In place of a length: the key was not there, or its value is under a number of its own.
const ABSENT: u32 = u32::MAX;
const APART: u32 = u32::MAX - 1;
const MAX_INLINE: usize = 700;
/// The writer starts a new generation once the newest has so many pages.
const PAGES: u64 = 64;

const MAX_UNDOS: usize = 32;

const LISTS: u8 = 0;
const VALUES: u8 = 1;

struct Generation {
    tree: Tree,
    /// The last commit that may have put anything here.
    last: AtomicU64,
    /// In a reader process: the file of the log that it comes from.
    file: u64,
    numbers: AtomicU64,
}

#[derive(Default)]
struct Generations {
    all: Vec<Arc<Generation>>,
    /// Whether the newest takes no more.
    closed: bool,
    made: u64,
    undos: Vec<Arc<Undo>>,
}

pub(crate) struct Versions {
    pool: Pool,
    /// Whether they are new versions.
    forward: bool,
    /// If so: no commit before this one has any.
    first: AtomicU64,
    generations: Mutex<Generations>,
}

#[derive(Clone, Copy)]
struct Version<'a> {
    commit: u64,
    len: u32,
    /// All of it, as it is stored.
    bytes: &'a [u8],
}

fn versions(mut list: &[u8]) -> impl Iterator<Item = Version<'_>> {
    std::iter::from_fn(move || {
        let (commit, len) = (View::from(list).u64(0), View::from(list).u32(8));
        let size = match len {
            ABSENT => 0,
            APART => 8,
            len => len as usize,
        };
        list.split_off(..12 + size).map(|bytes| Version { commit, len, bytes })
    })
}

fn pick<'a>(list: &'a [u8], sight: &Sight, forward: bool) -> Option<Version<'a>> {
    let mut wanted = versions(list).filter(|version| sight.sees(version.commit) == forward);
    if forward { wanted.last() } else { wanted.next() }
}

fn key_in(object: &Identity, space: u8, parts: &[&[u8]]) -> SmallVec<[u8; 64]> {
    let mut key = SmallVec::from_slice(&object.id.to_be_bytes());
    key.push(space);
    parts.iter().for_each(|part| key.extend_from_slice(part));
    key
}

impl Version<'_> {
    fn value_key(&self, object: &Identity) -> SmallVec<[u8; 64]> {
        key_in(object, VALUES, &[&self.commit.to_be_bytes(), &self.bytes[12..]])
    }

    fn value(&self, object: &Identity, tree: &Tree) -> Result<Option<Vec<u8>>> {
        match self.len {
            ABSENT => Ok(None),
            APART => Ok(tree.get(&self.value_key(object))?),
            _ => Ok(Some(self.bytes[12..].to_vec())),
        }
    }
}

/// One commit's right to add versions.
pub(crate) struct Keeper<'a> {
    generation: Arc<Generation>,
    commit: u64,
    forward: bool,
    sights: &'a [Arc<Sight>],
}

impl Keeper<'_> {
    /// Keeps a version of a key, or of a `row`.
    pub fn keep(
        &self,
        object: &Identity,
        key: &[u8],
        value: Option<&[u8]>,
        row: bool,
    ) -> Result<()> {
        let (Generation { tree, numbers, .. }, key) =
            (&*self.generation, key_in(object, LISTS, &[key]));
        if object.kept.load(SeqCst) < self.commit {
            object.kept.fetch_max(self.commit, SeqCst);
        }
        let old = tree.get(&key)?.unwrap_or_default();
        if !self.forward && versions(&old).any(|version| version.commit == self.commit) {
            return Ok(());
        }
        // A snapshot that opens during this commit takes the last of the new versions before it.
        let latest = versions(&old)
            .map(|version| version.commit)
            .filter(|&commit| self.forward && commit < self.commit)
            .last();
        let taken =
            |sight: &Arc<Sight>| pick(&old, sight, self.forward).map(|version| version.commit);
        let needed: SmallVec<[u64; 4]> = self
            .sights
            .iter()
            .filter(|_| !old.is_empty())
            .filter_map(taken)
            .chain(latest)
            .collect();
        let mut list = SmallVec::<[u8; 256]>::new();
        versions(&old)
            .filter(|version| needed.contains(&version.commit))
            .for_each(|version| list.extend_from_slice(version.bytes));
        list.extend_from_slice(&self.commit.to_le_bytes());
        match value {
            None => list.extend_from_slice(&ABSENT.to_le_bytes()),
            Some(value) if value.len() <= MAX_INLINE && !row => {
                list.extend_from_slice(&(value.len() as u32).to_le_bytes());
                list.extend_from_slice(value);
            }
            Some(value) => {
                let number = numbers.fetch_add(1, SeqCst).to_be_bytes();
                tree.put(&key_in(object, VALUES, &[&self.commit.to_be_bytes(), &number]), value)?;
                list.extend_from_slice(&APART.to_le_bytes());
                list.extend_from_slice(&number);
            }
        }
        tree.put(&key, &list)?;
        let mut dropped = versions(&old)
            .filter(|version| version.len == APART && !needed.contains(&version.commit));
        Ok(dropped.try_for_each(|version| tree.delete(&version.value_key(object)).map(drop))?)
    }
}

impl Versions {
    pub fn new(pool: &Pool, forward: bool) -> Self {
        Self { pool: pool.clone(), forward, first: 1.into(), generations: Mutex::default() }
    }

    /// `sights` are the open snapshots. A reader process says which `file` of the log the commit is from.
    pub fn keeper<'a>(
        &self,
        commit: u64,
        sights: &'a [Arc<Sight>],
        file: u64,
    ) -> Result<Keeper<'a>> {
        let generations = &mut *self.generations.lock();
        let generation = match generations
            .all
            .last()
            .filter(|newest| !generations.closed && newest.file == file)
        {
            Some(newest) => newest.clone(),
            None => {
                generations.made += 1;
                let name = format!(
                    "{}{VERSIONS}{}",
                    if self.forward { OWN } else { SCRATCH },
                    generations.made
                );
                let tree = BTree::create(self.pool.create_file(&name)?)?;
                generations.closed = false;
                generations
                    .all
                    .push_mut(Arc::new(Generation {
                        tree,
                        last: 0.into(),
                        file,
                        numbers: 0.into(),
                    }))
                    .clone()
            }
        };
        generation.last.fetch_max(commit, SeqCst);
        Ok(Keeper { generation, commit, forward: self.forward, sights })
    }

    /// Keeps a commit's old versions as what `read` gives, if there is room and it gives anything. Says whether it
    /// has. All snapshots see the commits below `floor`.
    pub fn keep_whole(
        &self,
        floor: u64,
        read: impl FnOnce() -> Result<Option<Undo>>,
    ) -> Result<bool> {
        let has_room = {
            let undos = &mut self.generations.lock().undos;
            undos.retain(|undo| undo.commit >= floor);
            undos.len() < MAX_UNDOS
        };
        let undo = if has_room { read()?.map(Arc::new) } else { None };
        Ok(undo.map(|undo| self.generations.lock().undos.push(undo)).is_some())
    }

    /// For the writer: drops what nobody needs, given that all snapshots see the commits below `floor`.
    /// A small generation that could still be added to is left, unless `all` is to go.
    pub fn tidy(&self, floor: u64, all: bool) -> Result<()> {
        let mut generations = self.generations.lock();
        generations.undos.retain(|undo| undo.commit >= floor);
        // Behind a snapshot that stays open, more generations would only repeat the keys of the last.
        generations.closed |=
            matches!(&generations.all[..], [only] if only.tree.pages().page_count() >= PAGES);
        let (closed, newest) = (generations.closed, generations.all.last().map(Arc::as_ptr));
        self.drop_where(generations, |one| {
            one.last.load(SeqCst) < floor && (all || closed || Some(Arc::as_ptr(one)) != newest)
        })
    }

    /// Drops all that comes from the log's files below `file`. No commit before `next` adds any more.
    pub fn drop_before(&self, file: u64, next: u64) -> Result<()> {
        let generations = self.generations.lock();
        let last_dropped = generations
            .all
            .iter()
            .filter(|one| one.file < file)
            .map(|one| one.last.load(SeqCst))
            .max();
        let none_left = generations.all.iter().all(|one| one.file < file);
        self.first.fetch_max(
            if none_left { next } else { last_dropped.map_or(0, |last| last + 1) },
            SeqCst,
        );
        self.drop_where(generations, |one| one.file < file)
    }

    fn drop_where(
        &self,
        mut generations: parking_lot::MutexGuard<'_, Generations>,
        dead: impl Fn(&Arc<Generation>) -> bool,
    ) -> Result<()> {
        let dead: Vec<_> = generations.all.extract_if(.., |one| dead(one)).collect();
        // An older one must not take the place of the newest.
        generations.closed |= !dead.is_empty()
            && generations.all.last().is_some_and(|last| {
                dead.iter().any(|one| one.tree.pages().id() > last.tree.pages().id())
            });
        drop(generations);
        Ok(dead.iter().try_for_each(|one| self.pool.drop_file(&one.tree.pages().name()))?)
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
        let (first, generations) = (self.first_for(sight), self.generations.lock());
        generations.undos.iter().filter(|undo| !sight.sees(undo.commit)).for_each(visit);
        let mut some: SmallVec<_> =
            generations.all.iter().filter(|one| one.last.load(SeqCst) >= first).cloned().collect();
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
            let list = generation.tree.get(&key_in(object, LISTS, &[key]))?.unwrap_or_default();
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
            |version, tree| version.value(object, tree),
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
            let end = keys
                .end
                .as_ref()
                .map_or_else(|| key_in(object, VALUES, &[]), |end| key_in(object, LISTS, &[end]));
            let own = Keys {
                start: key_in(object, LISTS, &[&keys.start]).to_vec(),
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
            let start = key_in(object, VALUES, &[&self.first_for(sight).to_be_bytes()]).to_vec();
            let mut cursor =
                Keys { start, end: Some(key_in(object, VALUES + 1, &[]).to_vec()) }.cursor(false);
            while let Some((key, row)) = cursor.next(&generation.tree)? {
                if sight.sees(View::from(key).u64(5).swap_bytes()) == self.forward {
                    visit(row, &|id| {
                        Ok(self.find(
                            object,
                            sight,
                            id,
                            &self.sources(object, sight, |_| {}),
                            |version, _| Ok(*version.value_key(object) == *key),
                        )? == Some(true))
                    })?;
                }
            }
        }
        Ok(())
    }
}
