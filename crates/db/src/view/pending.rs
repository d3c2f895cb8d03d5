//! What a transaction has written and read so far.

use super::changes::Changes;
use super::overlay::Overlay;
use crate::log::Op;
use crate::order::Sight;
use crate::store::{Identity, Object, Target, Versions};
use calico_collection::View;
use calico_request::{Error, ErrorKind, Filter, Keys, Result};
use smallvec::SmallVec;
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;
use std::sync::Arc;

type Key = SmallVec<[u8; 24]>;

/// A thread keeps a transaction's buffers up to this size.
const KEPT_BYTES: usize = 64 << 10;
/// A commit tests at most so many filters on so many changed rows, while the collection's writers wait.
/// With more of either, any change is a conflict.
const MAX_FILTERS: usize = 64;
const MAX_TESTED: usize = 4096;

/// What a call reads of its object.
#[derive(Clone, Copy)]
pub(crate) enum Read<'a> {
    Key(&'a [u8]),
    /// What the caller says afterwards.
    Later,
    /// The rows that pass a filter.
    Passing(&'a Filter),
    All,
}

impl<'a> From<Option<&'a Filter>> for Read<'a> {
    fn from(filter: Option<&'a Filter>) -> Self {
        filter.map_or(Self::All, Self::Passing)
    }
}

/// For one object.
#[derive(Default)]
struct Touched {
    /// Where each key's last change is in the record.
    written: BTreeMap<Key, usize>,
    keys: Vec<Key>,
    ranges: Vec<Keys>,
    filters: Vec<Filter>,
    all: bool,
}

pub(crate) struct Pending {
    pub changes: Changes,
    /// In the order of the targets. There may be more, which are empty.
    touched: Vec<Touched>,
}

/// Those of a thread's last transaction, emptied. The next would otherwise grow its own several times.
#[derive(Default)]
struct Buffers {
    changes: Changes,
    touched: Vec<Touched>,
}

thread_local! {
    static SPARE: Cell<Buffers> = Cell::default();
}

impl Default for Pending {
    fn default() -> Self {
        let Buffers { changes, touched } = SPARE.try_with(Cell::take).unwrap_or_default();
        Self { changes, touched }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let keys: usize = self.touched.iter().map(|touched| touched.keys.capacity()).sum();
        if self.changes.record.capacity() + keys * size_of::<Key>() > KEPT_BYTES {
            return;
        }
        let (mut changes, mut touched) = (take(&mut self.changes), take(&mut self.touched));
        changes.clear();
        for one in &mut touched {
            one.keys.clear();
            *one = Touched { keys: take(&mut one.keys), ..Touched::default() };
        }
        let _ = SPARE.try_with(|spare| spare.set(Buffers { changes, touched }));
    }
}

impl Pending {
    fn touch<T: Object>(&mut self, object: &Arc<T>) -> usize {
        let at = self.changes.target(object);
        if at >= self.touched.len() {
            self.touched.resize_with(at + 1, Touched::default);
        }
        at
    }

    /// Lets `write` add changes to one object, and makes them visible to this transaction's reads.
    pub fn write<T: Object>(
        &mut self,
        object: &Arc<T>,
        write: impl FnOnce(&mut Changes) -> Result<()>,
    ) -> Result<()> {
        let (at, mut offset) = (self.touch(object), self.changes.record.len());
        write(&mut self.changes)?;
        for op in Op::decode(&self.changes.record[offset..]) {
            let op = op?;
            op.key().map(|key| self.touched[at].written.insert(Key::from_slice(key), offset));
            offset += op.size();
        }
        Ok(())
    }

    pub fn note<T: Object>(&mut self, object: &Arc<T>, read: Read<'_>) {
        let at = self.touch(object);
        let (touched, claim) = (&mut self.touched[at], &mut self.changes.claims[at]);
        match read {
            Read::Key(key) if !touched.written.contains_key(key) => {
                claim.reads.add(key);
                touched.keys.push(Key::from_slice(key));
            }
            Read::Passing(filter) if touched.filters.contains(filter) => {}
            Read::Passing(filter) if touched.filters.len() < MAX_FILTERS => {
                claim.reads.add_all();
                touched.filters.push(filter.clone());
            }
            Read::Passing(_) | Read::All => {
                claim.reads.add_all();
                touched.all = true;
            }
            _ => {}
        }
    }

    /// The keys that a scan has passed, which it keeps up to date. `number` tells it from other scans.
    pub fn range<T: Object>(&mut self, object: &Arc<T>, number: &mut Option<usize>) -> &mut Keys {
        let at = self.touch(object);
        self.changes.claims[at].reads.add_all();
        let ranges = &mut self.touched[at].ranges;
        let number = *number.get_or_insert(ranges.len());
        ranges.resize(ranges.len().max(number + 1), Keys::default());
        &mut ranges[number]
    }

    fn written(&self, object: &Identity) -> Option<&BTreeMap<Key, usize>> {
        let at = self.changes.claims.iter().position(|claim| claim.object == object.id)?;
        Some(&self.touched.get(at)?.written).filter(|written| !written.is_empty())
    }

    pub fn has_written(&self, object: &Identity) -> bool {
        self.written(object).is_some()
    }

    /// The value or the row that a change leaves.
    fn result(&self, offset: usize) -> Option<&[u8]> {
        let bytes = &self.changes.record[offset..];
        match Op::take(&mut { bytes })? {
            Op::Put { value, .. } => Some(value),
            add @ Op::Add(_) => Some(&bytes[..add.size()]),
            _ => None,
        }
    }

    pub fn get(&self, object: &Identity, key: &[u8]) -> Option<Option<&[u8]>> {
        Some(self.result(*self.written(object)?.get(key)?))
    }

    pub fn entries<'a>(
        &'a self,
        object: &Identity,
        keys: &Keys,
    ) -> impl DoubleEndedIterator<Item = (&'a [u8], Option<&'a [u8]>)> + use<'a> {
        let range = self
            .written(object)
            .filter(|_| !keys.is_empty())
            .map(|written| written.range::<[u8], _>(keys.bounds()));
        range.into_iter().flatten().map(|(key, &offset)| (&key[..], self.result(offset)))
    }

    /// Checks that no commit which `sight` does not see has changed what was read. All of those that meet
    /// this one's claims must have ended. They have kept versions, since the snapshot was open.
    pub fn validate(&self, versions: &Versions, sight: &Sight) -> Result<()> {
        for (target, touched) in self.changes.targets.iter().zip(&self.touched) {
            let (object, mut changed) = (target.identity(), BTreeSet::new());
            if !versions.may_cover(object, sight) {
                continue;
            }
            for keys in touched.all.then(Keys::default).iter().chain(&touched.ranges) {
                versions.keys(object, sight, (keys, false), 1, &mut changed)?;
            }
            for key in &touched.keys {
                changed.extend(versions.has(object, sight, key)?.map(|_| key.to_vec()));
            }
            if !changed.is_empty()
                || changes_passing_rows(target, &touched.filters, versions, sight)?
            {
                return Err(Error::new(
                    ErrorKind::Conflict,
                    format!(
                        "another commit has changed what this transaction read in {object}. Nothing was changed: run it again."
                    ),
                ));
            }
        }
        Ok(())
    }
}

/// Whether a row that has changed since `sight` passed one of `filters` then, or passes one now.
fn changes_passing_rows(
    target: &Target,
    filters: &[Filter],
    versions: &Versions,
    sight: &Sight,
) -> Result<bool> {
    let (Target::Collection(collection), [_, ..]) = (target, filters) else { return Ok(false) };
    let (object, mut changed) = (target.identity(), BTreeSet::new());
    versions.keys(object, sight, (&Keys::default(), false), MAX_TESTED + 1, &mut changed)?;
    if changed.len() > MAX_TESTED {
        return Ok(true);
    }
    collection.read(|contents| {
        for sight in [Some(sight), None] {
            let overlay = Overlay { object, versions, sight, era: 0, own: None, deletion: None };
            // At the time 0, no row has expired.
            let view = View { contents, overlay: &overlay, now: 0 };
            if view.any_passes(&changed, filters)? {
                return Ok(true);
            }
        }
        Ok(false)
    })
}
