//! One tree of versions, and adding to it.

use super::list::{ABSENT, APART, LISTS, MAX_INLINE, VALUES, key_in, pick, versions};
use crate::order::Sight;
use crate::store::identity::Identity;
use crate::store::names::Tree;
use calico_pool::Pages;
use calico_request::Result;
use smallvec::SmallVec;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

pub(super) struct Generation {
    pub tree: Tree,
    /// Counts the generations that were begun. A merged one has the lowest of those that it replaces.
    pub serial: u64,
    /// The last commit that may have put anything here.
    pub last: AtomicU64,
    /// Whether it takes no more commits.
    pub closed: AtomicBool,
    /// In a reader process: the file of the log that it comes from.
    pub file: u64,
    /// If it was merged from others: the snapshots that it was made for, and the bytes that each takes from it.
    pub shares: Vec<(Weak<Sight>, usize)>,
    numbers: AtomicU64,
}

impl Generation {
    pub fn new(tree: Tree, serial: u64, file: u64) -> Self {
        let (last, closed, shares, numbers) = Default::default();
        Self { tree, serial, last, closed, file, shares, numbers }
    }

    pub fn page_count(&self) -> u64 {
        self.tree.pages().page_count()
    }
}

/// One commit's right to add versions.
pub(crate) struct Keeper<'a> {
    pub(super) generation: Arc<Generation>,
    pub(super) commit: u64,
    pub(super) forward: bool,
    pub(super) sights: &'a [Arc<Sight>],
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
            (&*self.generation, key_in(object.id, LISTS, &[key]));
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
                tree.put(
                    &key_in(object.id, VALUES, &[&self.commit.to_be_bytes(), &number]),
                    value,
                )?;
                list.extend_from_slice(&APART.to_le_bytes());
                list.extend_from_slice(&number);
            }
        }
        tree.put(&key, &list)?;
        let mut dropped = versions(&old)
            .filter(|version| version.len == APART && !needed.contains(&version.commit));
        Ok(dropped.try_for_each(|version| tree.delete(&version.value_key(object.id)).map(drop))?)
    }
}
