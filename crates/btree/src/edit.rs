//! Changing a node that is latched exclusively. The layout is in [`crate::node`].

use crate::node::*;
use calico_pool::View;
use std::ops::Range;

pub(crate) struct Editor<'a>(pub &'a mut [u8]);

impl<'a> Stored<'a> {
    pub fn inline(bytes: &'a [u8]) -> Self {
        Self { bytes: View::from(bytes), overflow: false }
    }
}

impl<'a> Editor<'a> {
    /// Makes `bytes` an empty node.
    pub fn init(bytes: &'a mut [u8], level: u8, prefix: &[u8], last_child: u32) -> Self {
        let heap = bytes.len() - prefix.len();
        bytes[..SLOTS].fill(0);
        bytes[0] = level;
        bytes[LAST_CHILD..][..4].copy_from_slice(&last_child.to_le_bytes());
        bytes[heap..].copy_from_slice(prefix);
        let mut editor = Self(bytes);
        editor.set(PREFIX_LEN, prefix.len());
        editor.set(HEAP, heap);
        editor
    }

    pub fn node(&self) -> Node<'_> {
        Node::of(self.0)
    }

    fn set(&mut self, field: usize, value: usize) {
        self.0[field..][..2].copy_from_slice(&(value as u16).to_le_bytes());
    }

    /// Inserts an entry, for which there is room, before `slot`.
    pub fn insert(&mut self, slot: usize, key: &[u8], value: Stored<'_>) {
        let (count, follows) =
            (self.node().count(), self.0[LAST_INSERT].wrapping_add(1) == slot as u8);
        let run = if follows { self.0[RUN].saturating_add(1) } else { 0 };
        let needed = size_in(self.node(), key, value.bytes.len());
        if self.node().field(HEAP) < SLOTS + SLOT * count + needed {
            self.compact();
        }
        self.0.copy_within(SLOTS + SLOT * slot..SLOTS + SLOT * count, SLOTS + SLOT * (slot + 1));
        self.place(slot, key, value);
        (self.0[RUN], self.0[LAST_INSERT]) = (run, slot as u8);
        if self.node().level() > 0 && slot < count {
            self.compact();
        }
        self.update_hints();
    }

    /// Adds an entry after all others. [`update_hints`](Self::update_hints) must follow the last.
    pub fn push(&mut self, key: &[u8], value: Stored<'_>) {
        self.place(self.node().count(), key, value);
    }

    /// As [`push`](Self::push), for entries of another node.
    pub fn push_all(&mut self, from: Node<'_>, slots: Range<usize>) {
        let mut key = Vec::new();
        for slot in slots {
            from.copy_key(slot, &mut key);
            self.push(&key, from.stored(slot));
        }
        self.update_hints();
    }

    fn place(&mut self, slot: usize, key: &[u8], value: Stored<'_>) {
        let (suffix, len) = (&key[self.node().field(PREFIX_LEN)..], value.bytes.len());
        let at = self.node().field(HEAP) - 2 - suffix.len() - len;
        self.set(at, len | if value.overflow { usize::from(OVERFLOW) } else { 0 });
        self.0[at + 2..][..suffix.len()].copy_from_slice(suffix);
        value.bytes.copy_to(0, &mut self.0[at + 2 + suffix.len()..][..len]);
        let packed = u64::from(head(suffix)) | (at as u64) << 32 | (suffix.len() as u64) << 48;
        self.0[SLOTS + SLOT * slot..][..SLOT].copy_from_slice(&packed.to_le_bytes());
        self.set(HEAP, at);
        self.set(COUNT, self.node().count() + 1);
    }

    /// Replaces a slot's value, given room for the difference.
    pub fn replace(&mut self, slot: usize, key: &[u8], value: Stored<'_>) {
        let (old, (at, suffix)) = (self.node().stored(slot), self.node().record(slot));
        if (old.bytes.len(), old.overflow) == (value.bytes.len(), value.overflow) {
            return value.bytes.copy_to(0, &mut self.0[at + 2 + suffix..][..value.bytes.len()]);
        }
        self.remove(slot);
        self.insert(slot, key, value);
    }

    pub fn remove(&mut self, slot: usize) {
        let (count, garbage) = (
            self.node().count(),
            self.node().field(GARBAGE) + size_of_slot(self.node(), slot) - SLOT,
        );
        self.0.copy_within(SLOTS + SLOT * (slot + 1)..SLOTS + SLOT * count, SLOTS + SLOT * slot);
        self.set(GARBAGE, garbage);
        self.set(COUNT, count - 1);
        self.update_hints();
    }

    pub fn set_child(&mut self, index: usize, child: u32) {
        let at = self.node().child_at(index);
        self.0[at..][..4].copy_from_slice(&child.to_le_bytes());
    }

    pub fn update_hints(&mut self) {
        let spacing = hint_spacing(self.node().count());
        for hint in (0..HINTS).filter(|_| spacing > 0) {
            self.0.copy_within(
                SLOTS + SLOT * spacing * (hint + 1)..SLOTS + SLOT * spacing * (hint + 1) + 4,
                HINTS_AT + 4 * hint,
            );
        }
    }

    /// Closes the gaps in the heap, and puts the records in the order of their slots.
    fn compact(&mut self) {
        let copy = self.0.to_vec();
        let old = Node::of(&copy);
        let mut heap = copy.len() - old.prefix().len();
        for slot in 0..old.count() {
            let size = size_of_slot(old, slot) - SLOT;
            heap -= size;
            self.0[heap..][..size].copy_from_slice(&copy[old.record(slot).0..][..size]);
            self.set(SLOTS + SLOT * slot + 4, heap);
        }
        self.set(HEAP, heap);
        self.set(GARBAGE, 0);
    }
}

/// The bytes that an entry would take in `node`.
pub(crate) fn size_in(node: Node<'_>, key: &[u8], value_len: usize) -> usize {
    OVERHEAD + key.len().saturating_sub(node.field(PREFIX_LEN)) + value_len
}

/// The bytes that an entry takes.
pub(crate) fn size_of_slot(node: Node<'_>, slot: usize) -> usize {
    OVERHEAD + node.record(slot).1 + node.stored(slot).bytes.len()
}

/// The most that one entry may take, which lets any node hold three.
pub(crate) fn max_entry(payload: usize) -> usize {
    (payload - SLOTS) / 3
}
