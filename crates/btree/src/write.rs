//! Putting, deleting and updating one key.

use crate::edit::{Editor, max_entry, size_in, size_of_slot};
use crate::node::{Node, OVERHEAD, Stored};
use crate::overflow::Chain;
use crate::split::Arrival;
use crate::{BTree, check_stored};
use calico_pool::{Pages, Result, Snapshot};

/// What [`BTree::update`] is to do with a key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Leave it as it is.
    Keep,
    /// Give it this value.
    Put(Vec<u8>),
    /// Remove it.
    Delete,
}

/// What is left to do once a leaf's latch is released.
enum Sequel {
    /// The value was stored or removed. The old one may have had overflow pages.
    Done { old: Option<Chain>, existed: bool, underfull: bool },
    /// Nothing was changed, as the leaf has no room for a value of this length.
    Split(usize),
}

impl<P: Pages> BTree<P> {
    /// Stores `value` under `key`, in place of any other.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.replace(key, value).map(drop)
    }

    /// As [`put`](Self::put), and returns whether there was another.
    pub fn replace(&self, key: &[u8], value: &[u8]) -> Result<bool> {
        self.put_arriving(key, value, Arrival::Unknown)
    }

    /// As [`put`](Self::put), for a key that the next ones will follow directly, however many others come between.
    /// The leaves that such keys leave behind are full.
    pub fn append(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.put_arriving(key, value, Arrival::Ascending).map(drop)
    }

    #[inline]
    fn put_arriving(&self, key: &[u8], value: &[u8], arrival: Arrival) -> Result<bool> {
        self.with_stored(key, value, |stored| {
            loop {
                let sequel = store(&mut self.latch_leaf(key)?, key, stored);
                match sequel {
                    Sequel::Split(len) => self.split_leaf(key, len, arrival)?,
                    done => return Ok(done),
                }
            }
        })
        .and_then(|done| self.finish(key, done))
    }

    /// Removes `key`, and returns whether it was there.
    pub fn delete(&self, key: &[u8]) -> Result<bool> {
        let sequel = remove(&mut self.latch_leaf(key)?, key);
        self.finish(key, sequel)
    }

    /// Changes the value of `key` atomically, by what `decide` makes of the present one.
    ///
    /// `decide` runs under the leaf's latch, so it must not use the tree. It runs again if the leaf
    /// has to be split first, and only its last answer takes effect.
    pub fn update(
        &self,
        key: &[u8],
        mut decide: impl FnMut(Option<&[u8]>) -> Change,
    ) -> Result<()> {
        let mut old = Vec::new();
        loop {
            let mut leaf = self.latch_leaf(key)?;
            let found = self.copy_value(Node::of(&leaf), key, &mut old)?;
            let sequel = match decide(found.then_some(&old)) {
                Change::Keep => return Ok(()),
                Change::Delete => remove(&mut leaf, key),
                Change::Put(value) => {
                    self.with_stored(key, &value, |stored| Ok(store(&mut leaf, key, stored)))?
                }
            };
            drop(leaf);
            match sequel {
                Sequel::Split(len) => self.split_leaf(key, len, Arrival::Unknown)?,
                done => return self.finish(key, done).map(drop),
            }
        }
    }

    fn latch_leaf(&self, key: &[u8]) -> Result<P::Exclusive<'_>> {
        loop {
            if let Some(guard) = self.leaf(key)?.snapshot.upgrade()? {
                return Ok(guard);
            }
        }
    }

    pub(crate) fn fits_inline(&self, key: &[u8], value: &[u8]) -> bool {
        OVERHEAD + key.len() + value.len() <= max_entry(self.pages.payload_size())
    }

    /// Gives `store` what a leaf would hold for `value`. Overflow pages are freed unless it is stored.
    fn with_stored(
        &self,
        key: &[u8],
        value: &[u8],
        store: impl FnOnce(Stored<'_>) -> Result<Sequel>,
    ) -> Result<Sequel> {
        check_stored(key, value)?;
        if self.fits_inline(key, value) {
            return store(Stored::inline(value));
        }
        let chain = self.write_chain(value)?;
        let sequel = store(Stored { overflow: true, ..Stored::inline(&chain.to_bytes()) });
        if !matches!(sequel, Ok(Sequel::Done { .. })) {
            self.free_chain(chain)?;
        }
        sequel
    }

    fn finish(&self, key: &[u8], sequel: Sequel) -> Result<bool> {
        let Sequel::Done { old, existed, underfull } = sequel else { return Ok(false) };
        old.map_or(Ok(()), |chain| self.free_chain(chain))?;
        if underfull {
            self.merge_upwards(key)?;
        }
        Ok(existed)
    }
}

/// Whether a leaf has room to give `key` a value of `len` bytes.
pub(crate) fn has_room(
    leaf: Node<'_>,
    key: &[u8],
    len: usize,
    (slot, found): (usize, bool),
) -> bool {
    size_in(leaf, key, len) <= leaf.free() + if found { size_of_slot(leaf, slot) } else { 0 }
}

fn chain_in(leaf: Node<'_>, slot: usize) -> Option<Chain> {
    Some(leaf.stored(slot)).filter(|stored| stored.overflow).map(Chain::of)
}

/// These take the guard itself, since borrowing its bytes mutably makes the page dirty.
fn store(
    leaf: &mut impl std::ops::DerefMut<Target = [u8]>,
    key: &[u8],
    value: Stored<'_>,
) -> Sequel {
    let (slot, existed) = Node::of(leaf).search(key);
    if !has_room(Node::of(leaf), key, value.bytes.len(), (slot, existed)) {
        return Sequel::Split(value.bytes.len());
    }
    let old = existed.then(|| chain_in(Node::of(leaf), slot)).flatten();
    match existed {
        true => Editor(leaf).replace(slot, key, value),
        false => Editor(leaf).insert(slot, key, value),
    }
    Sequel::Done { old, existed, underfull: false }
}

fn remove(leaf: &mut impl std::ops::DerefMut<Target = [u8]>, key: &[u8]) -> Sequel {
    let (slot, existed) = Node::of(leaf).search(key);
    let old = existed.then(|| chain_in(Node::of(leaf), slot)).flatten();
    if existed {
        Editor(leaf).remove(slot);
    }
    Sequel::Done { old, existed, underfull: existed && crate::merge::is_underfull(Node::of(leaf)) }
}
