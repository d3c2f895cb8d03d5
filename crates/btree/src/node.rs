//! Reading a node. Everything here tolerates torn bytes.
//!
//! ```text
//! header   0 level: u8 | 2 count: u16 | 4 prefix length: u16 | 6 heap start: u16
//!          8 garbage: u16 | 10 last insert: u8 run, u8 position | 12 last child: u32 | 16 hints: 16 x u32
//! slots    80, in key order: head: u32 | record's offset: u16 | suffix length: u16
//! heap     records, growing downwards: value length: u16 | key suffix | value
//! prefix   at the very end
//! ```
//!
//! The prefix is common to the node's whole key range, so a search skips it without comparing. A
//! head is the first four bytes of a suffix as a number, which settles most comparisons within the
//! slots. The hints are evenly spaced heads, which narrow the search within one cache line.
//!
//! In an inner node a value is the child for the keys below the slot's, and the last child has the rest.

use calico_pool::View;
use std::cmp::Ordering;
use std::hint::select_unpredictable;

pub(crate) const COUNT: usize = 2;
pub(crate) const PREFIX_LEN: usize = 4;
pub(crate) const HEAP: usize = 6;
pub(crate) const GARBAGE: usize = 8;
pub(crate) const RUN: usize = 10;
pub(crate) const LAST_INSERT: usize = 11;
pub(crate) const LAST_CHILD: usize = 12;
pub(crate) const HINTS_AT: usize = 16;
pub(crate) const HINTS: usize = 16;
pub(crate) const SLOTS: usize = 80;
pub(crate) const SLOT: usize = 8;
/// What an entry takes besides its key suffix and value.
pub(crate) const OVERHEAD: usize = SLOT + 2;
/// In a value length: the value is a reference to overflow pages.
pub(crate) const OVERFLOW: u16 = 1 << 15;
/// The level of a node that was merged away.
pub(crate) const RETIRED: u8 = u8::MAX;

#[derive(Clone, Copy)]
pub(crate) struct Node<'a>(pub View<'a>);

/// What a slot stores for its key.
#[derive(Clone, Copy)]
pub(crate) struct Stored<'a> {
    pub bytes: View<'a>,
    pub overflow: bool,
}

#[inline]
pub(crate) fn head(suffix: &[u8]) -> u32 {
    match *suffix {
        [] => 0,
        [a] => u32::from_be_bytes([a, 0, 0, 0]),
        [a, b] => u32::from_be_bytes([a, b, 0, 0]),
        [a, b, c] => u32::from_be_bytes([a, b, c, 0]),
        [a, b, c, d, ..] => u32::from_be_bytes([a, b, c, d]),
    }
}

/// The slots from one hint to the next, or 0 if the node is too small to have hints.
#[inline]
pub(crate) fn hint_spacing(count: usize) -> usize {
    if count > 2 * HINTS { count / (HINTS + 1) } else { 0 }
}

pub(crate) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

/// The shortest key that is above `left` and not above `right`.
pub(crate) fn separator<'k>(left: &[u8], right: &'k [u8]) -> &'k [u8] {
    &right[..right.len().min(common_prefix(left, right) + 1)]
}

impl<'a> Node<'a> {
    pub fn of(bytes: &'a [u8]) -> Self {
        Self(View::from(bytes))
    }

    #[inline]
    pub fn field(self, at: usize) -> usize {
        usize::from(self.0.u16(at))
    }

    /// 0 for a leaf.
    #[inline]
    pub fn level(self) -> u8 {
        self.0.u8(0)
    }

    #[inline]
    pub fn count(self) -> usize {
        self.field(COUNT)
    }

    #[inline]
    pub fn prefix(self) -> View<'a> {
        let len = self.field(PREFIX_LEN);
        self.0.slice(self.0.len().wrapping_sub(len), len)
    }

    /// The bytes that a rebuilt node would have left.
    pub fn free(self) -> usize {
        (self.field(HEAP) + self.field(GARBAGE)).saturating_sub(SLOTS + SLOT * self.count())
    }

    #[inline]
    pub fn head(self, slot: usize) -> u32 {
        self.0.u32(SLOTS + SLOT * slot)
    }

    /// The offset of a slot's record, and the length of its key suffix.
    #[inline]
    pub fn record(self, slot: usize) -> (usize, usize) {
        let both = self.0.u32(SLOTS + SLOT * slot + 4) as usize;
        (both & 0xffff, both >> 16)
    }

    #[inline]
    pub fn suffix(self, slot: usize) -> View<'a> {
        let (at, len) = self.record(slot);
        self.0.slice(at + 2, len)
    }

    #[inline]
    pub fn stored(self, slot: usize) -> Stored<'a> {
        let (at, suffix) = self.record(slot);
        let len = self.0.u16(at);
        Stored {
            bytes: self.0.slice(at + 2 + suffix, usize::from(len & !OVERFLOW)),
            overflow: len & OVERFLOW != 0,
        }
    }

    /// Replaces the content of `key` with a slot's whole key.
    pub fn copy_key(self, slot: usize, key: &mut Vec<u8>) {
        key.clear();
        self.prefix().append_to(key);
        self.suffix(slot).append_to(key);
    }

    pub fn key(self, slot: usize) -> Vec<u8> {
        let mut key = Vec::new();
        self.copy_key(slot, &mut key);
        key
    }

    /// Where the number of child `index` is stored.
    #[inline]
    pub fn child_at(self, index: usize) -> usize {
        let (at, suffix) = self.record(index);
        if index < self.count() { at + 2 + suffix } else { LAST_CHILD }
    }

    #[inline]
    pub fn child(self, index: usize) -> u32 {
        self.0.u32(self.child_at(index))
    }

    /// The slots among which the search for `key` must look.
    #[inline(always)]
    pub fn narrow(self, key: &[u8]) -> (usize, usize) {
        let (count, wanted) =
            (self.count(), head(key.get(self.field(PREFIX_LEN)..).unwrap_or_default()));
        let spacing = hint_spacing(count);
        if spacing == 0 {
            return (0, count);
        }
        let hints: [u8; 4 * HINTS] = self.0.array(HINTS_AT);
        let hints = hints.as_chunks().0.iter().map(|&hint| u32::from_le_bytes(hint));
        let (below, not_above) = hints.fold((0u32, 0u32), |(below, not_above), hint| {
            (below + u32::from(hint < wanted), not_above + u32::from(hint <= wanted))
        });
        (
            below as usize * spacing,
            if (not_above as usize) < HINTS { (not_above as usize + 1) * spacing } else { count },
        )
    }

    /// Starts moving a range of slots into the processor's cache.
    #[inline]
    pub fn prefetch_slots(self, (low, high): (usize, usize)) {
        self.0.slice(SLOTS + SLOT * low, SLOT * high.saturating_sub(low)).prefetch();
    }

    /// The same for those slots' records in an inner node. Its records are kept in order, so their
    /// place can be estimated without waiting for the slots.
    #[inline]
    pub fn prefetch_children(self, (low, high): (usize, usize)) {
        let (heap, end) = (self.field(HEAP), self.0.len().saturating_sub(self.field(PREFIX_LEN)));
        let size = end.saturating_sub(heap) as u32 * 64 / self.count().max(1) as u32;
        let at = |slot: usize| end.saturating_sub(slot * size as usize / 64).max(heap);
        self.0.slice(at(high + 1), at(low).saturating_sub(at(high + 1)).min(256)).prefetch();
    }

    /// Starts moving a record into the processor's cache. Its length is inside it, so `len` is a guess.
    #[inline]
    pub fn prefetch_record(self, slot: usize, len: usize) {
        let (at, suffix) = self.record(slot);
        self.0.slice(at, (2 + suffix + len).min(self.0.len().saturating_sub(at))).prefetch();
    }

    /// The first slot whose key is not below `key`, and whether it is equal. `key` lies in the
    /// node's range.
    #[inline]
    pub fn search(self, key: &[u8]) -> (usize, bool) {
        let range = self.narrow(key);
        if range.1 - range.0.min(range.1) < self.count() {
            self.prefetch_slots(range);
        }
        self.search_within(key, range)
    }

    #[inline(always)]
    pub fn search_within(self, key: &[u8], (mut low, mut high): (usize, usize)) -> (usize, bool) {
        let suffix = key.get(self.field(PREFIX_LEN)..).unwrap_or_default();
        let wanted = head(suffix);
        while low < high {
            let middle = (low + high) / 2;
            let found = self.head(middle);
            let mut below = found < wanted;
            if found == wanted {
                match compare_tails(self.suffix(middle), suffix) {
                    Ordering::Equal => return (middle, true),
                    order => below = order.is_lt(),
                }
            }
            (low, high) = select_unpredictable(below, (middle + 1, high), (low, middle));
        }
        (low, false)
    }

    /// The index of the child whose range holds `key`.
    #[inline]
    pub fn route(self, key: &[u8]) -> usize {
        let range = self.narrow(key);
        self.prefetch_slots(range);
        self.prefetch_children(range);
        let (slot, equal) = self.search_within(key, range);
        slot + usize::from(equal)
    }
}

/// Orders two suffixes that have the same head.
#[inline(never)]
fn compare_tails(stored: View<'_>, suffix: &[u8]) -> Ordering {
    let (shared, mut at) = (stored.len().min(suffix.len()), 4);
    while let Some(&word) = suffix.get(at..shared).and_then(<[u8]>::first_chunk) {
        match stored.u64(at).swap_bytes().cmp(&u64::from_be_bytes(word)) {
            Ordering::Equal => at += 8,
            order => return order,
        }
    }
    let differing =
        (at..shared).map(|at| stored.u8(at).cmp(&suffix[at])).find(|order| order.is_ne());
    differing.unwrap_or(stored.len().cmp(&suffix.len()))
}
