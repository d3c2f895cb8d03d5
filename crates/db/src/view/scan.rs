//! Scanning a tree with an overlay, a stretch of keys at a time.

use super::overlay::Overlay;
use crate::store::Tree;
use calico_btree::Cursor;
use calico_request::Keys;
use calico_request::Result;

/// The first stretch is short, since many scans want only an entry or two. What is read in vain is costly, so a later
/// one is a quarter of all before it, within these limits.
const FIRST_ENTRIES: usize = 4;
const MIN_ENTRIES: usize = 16;
const MAX_ENTRIES: usize = 256;
const MAX_BYTES: usize = 256 << 10;

type Key = smallvec::SmallVec<[u8; 32]>;

/// Keys and values, one after another.
#[derive(Debug, Default)]
struct Stretch {
    bytes: Vec<u8>,
    /// Where each key and its value start, and where the value ends.
    entries: Vec<[usize; 3]>,
}

impl Stretch {
    #[inline]
    fn push(&mut self, key: &[u8], value: &[u8]) {
        let at = self.bytes.len();
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
        self.entries.push([at, at + key.len(), self.bytes.len()]);
    }

    #[inline]
    fn get(&self, at: usize) -> Option<(&[u8], &[u8])> {
        self.entries
            .get(at)
            .map(|&[key, value, end]| (&self.bytes[key..value], &self.bytes[value..end]))
    }
}

#[derive(Debug)]
pub(crate) struct Scan {
    /// What comes after the stretch, unless that is the last.
    rest: Option<Keys>,
    pub reverse: bool,
    /// At the start of the rest, and what the caller said about the tree then.
    cursor: Option<(Cursor, u64)>,
    stretch: Stretch,
    /// Whether the stretch is the cursor's own copy of a leaf. That needs an empty overlay, and a caller who does not look
    /// [ahead](Self::ahead).
    is_lent: bool,
    pub may_lend: bool,
    next: usize,
    wanted: usize,
    read: usize,
}

impl Scan {
    pub fn new(keys: Keys, reverse: bool) -> Self {
        Self {
            rest: Some(keys),
            reverse,
            cursor: None,
            stretch: Stretch::default(),
            is_lent: false,
            may_lend: false,
            next: 0,
            wanted: FIRST_ENTRIES,
            read: 0,
        }
    }

    /// Whether [`fill`](Self::fill) must come before the next entry.
    #[inline]
    pub fn is_dry(&self) -> bool {
        match &self.cursor {
            Some((cursor, _)) if self.is_lent => !cursor.has_copied(),
            _ => self.next >= self.stretch.entries.len() && self.rest.is_some(),
        }
    }

    #[inline]
    pub fn is_last(&self) -> bool {
        self.rest.is_none()
    }

    pub fn has_ended(&self) -> bool {
        self.is_last() && self.next > self.stretch.entries.len()
    }

    #[inline]
    pub fn next(&mut self) -> Option<(&[u8], &[u8])> {
        if self.is_lent {
            return self.cursor.as_mut()?.0.next_copied();
        }
        self.next += 1;
        self.stretch.get(self.next - 1)
    }

    /// The entries of the stretch that are yet to be taken.
    pub fn ahead(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        (self.next..).map_while(|at| self.stretch.get(at))
    }

    /// Makes it read again what comes after the last entry that it gave, of `all` its keys.
    pub fn forget_ahead(&mut self, all: &Keys) {
        if let Some((last, _)) = self.stretch.get(self.next.wrapping_sub(1)) {
            let mut rest = all.clone();
            rest.skip_past(last, self.reverse);
            *self = Self::new(rest, self.reverse);
        }
    }

    pub fn finish(&mut self) {
        (self.rest, self.stretch, self.cursor) = (None, Stretch::default(), None);
        self.is_lent = false;
        self.next = 1;
    }

    /// Reads the next stretch, which may be empty. `moves` changes whenever the tree has taken in what the
    /// overlay had. Keys that come from the overlay get their `values`, or else empty ones. After an error
    /// this can be called again.
    pub fn fill(
        &mut self,
        tree: &Tree,
        overlay: &Overlay<'_>,
        moves: u64,
        values: bool,
    ) -> Result<()> {
        let (Some(rest), reverse) = (&mut self.rest, self.reverse) else { return Ok(()) };
        if let (true, Some((cursor, _))) = (std::mem::take(&mut self.is_lent), &self.cursor) {
            rest.skip_past(cursor.last_key(), reverse);
        }
        let mut cursor = self
            .cursor
            .take()
            .filter(|&(_, then)| then == moves)
            .map_or_else(|| rest.cursor(reverse), |(cursor, _)| cursor);
        if self.may_lend
            && cursor.advance(tree)?.is_some()
            && cursor.has_copied()
            && overlay.is_empty()
        {
            self.cursor = Some((cursor, moves));
            self.is_lent = true;
            return Ok(());
        }
        let (mut stored, mut more) = (std::mem::take(&mut self.stretch), true);
        stored.bytes.clear();
        stored.entries.clear();
        stored.entries.reserve(MIN_ENTRIES);
        stored.bytes.reserve(1000);
        while more && stored.entries.len() < self.wanted && stored.bytes.len() < MAX_BYTES {
            more = cursor.next(tree)?.map(|(key, value)| stored.push(key, value)).is_some();
        }
        let mut last = stored
            .get(stored.entries.len().wrapping_sub(1))
            .filter(|_| more)
            .map(|(key, _)| Key::from(key));
        let mut whole = true;
        if !overlay.is_empty() {
            let mut reach = rest.clone();
            last.iter().for_each(|last| reach.stop_after(last, reverse));
            let covered = overlay.keys(&reach, reverse, self.wanted)?;
            let (mut merged, mut at, count) = (Stretch::default(), 0, covered.len());
            for (number, key) in (1..).zip(covered) {
                while let Some((own, value)) = stored
                    .get(at)
                    .filter(|(own, _)| if reverse { **own >= *key } else { **own <= *key })
                {
                    if own != key {
                        merged.push(own, value);
                    }
                    at += 1;
                }
                let value = if values {
                    overlay.get(&key)?.flatten()
                } else {
                    (overlay.has(&key)? == Some(true)).then(Vec::new)
                };
                value.inspect(|value| merged.push(&key, value));
                // The overlay may have more before the stored keys' end.
                if number == self.wanted || merged.bytes.len() >= MAX_BYTES && number < count {
                    (last, whole) = (Some(key.into()), false);
                    break;
                }
            }
            (at..)
                .map_while(|at| stored.get(at).filter(|_| whole))
                .for_each(|(key, value)| merged.push(key, value));
            stored = merged;
        }
        match last {
            Some(last) => rest.skip_past(&last, reverse),
            None => self.rest = None,
        }
        // The cursor has a copy of its leaf, whose deleted rows no later overlay would hide.
        whole &= overlay.deletion.is_none();
        (self.cursor, self.stretch, self.next) = (whole.then_some((cursor, moves)), stored, 0);
        self.read += self.wanted;
        self.wanted = (self.read / 4).clamp(MIN_ENTRIES, MAX_ENTRIES);
        Ok(())
    }
}
