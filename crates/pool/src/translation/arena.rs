//! Address space for last-level arrays, reserved a slab at a time and handed out in chunks.
//!
//! One mapping for each chunk would run into the kernel's limit on mappings, and one for each
//! file's whole range of pages into the limit on address space.

use super::group::Group;
use super::home::{HOME_PAGES, Home};
use crate::entry::Entry;
use crate::error::Result;
use crate::memory::{Region, os_page_size};
use crate::sync::Mutex;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// A chunk translates this many consecutive pages.
pub(super) const CHUNK_ENTRIES: usize = if cfg!(shuttle) { 16 } else { 1 << 16 };
/// The first pages of a file are translated by two pieces, which end at these.
pub(super) const PIECE_ENDS: [u32; 2] = if cfg!(shuttle) { [1, 2] } else { [8, 64] };
const PIECE_ENTRIES: [usize; 2] =
    [PIECE_ENDS[0] as usize, (PIECE_ENDS[1] - PIECE_ENDS[0]) as usize];
const MAX_SLAB_CHUNKS: usize = 64;

type Place = (Arc<Region<Entry>>, usize);

pub(crate) struct Arena {
    /// The entries in one OS page, the unit in which memory is given back.
    pub(super) group_entries: usize,
    /// Groups that have been written since they were last punched.
    pub(super) backed_groups: AtomicUsize,
    /// The entries of all pieces that were ever cut.
    cut_entries: AtomicUsize,
    slabs: Mutex<Slabs>,
}

#[derive(Default)]
struct Slabs {
    all: Vec<Arc<Region<Entry>>>,
    free: Vec<Place>,
    /// What is left of the chunk that pieces are cut from, and the pieces that were given back.
    uncut: Option<(Place, usize)>,
    free_pieces: [Vec<Place>; 2],
}

impl Slabs {
    /// The place of a chunk.
    fn take(&mut self) -> Result<Place> {
        if let Some(place) = self.free.pop() {
            return Ok(place);
        }
        let chunks = (2 * self.all.len() + 2).min(MAX_SLAB_CHUNKS);
        // A huge page here would be split by the first punch, or rebuilt over the hole.
        let slab = Arc::new(Region::new(chunks * CHUNK_ENTRIES, false)?.keep_from_children());
        self.all.push(slab.clone());
        self.free.extend((1..chunks).rev().map(|n| (slab.clone(), n * CHUNK_ENTRIES)));
        Ok((slab, 0))
    }
}

impl Arena {
    pub fn new() -> Arc<Self> {
        Self::with_os_page(os_page_size())
    }

    pub(super) fn with_os_page(bytes: usize) -> Arc<Self> {
        Arc::new(Self {
            group_entries: bytes / size_of::<u64>(),
            backed_groups: AtomicUsize::new(0),
            cut_entries: AtomicUsize::new(0),
            slabs: Mutex::default(),
        })
    }

    /// Bytes of translation memory in use, by the pool's own count.
    pub fn backed_bytes(&self) -> usize {
        (self.backed_groups.load(Relaxed) * self.group_entries + self.cut_entries.load(Relaxed))
            * size_of::<u64>()
    }

    /// Gives all memory back when the pool closes: path caches may keep its arrays for a while.
    pub fn punch_all(&self) {
        for slab in &self.slabs.lock().all {
            slab.punch(0..slab.len());
        }
    }

    pub(super) fn piece(self: &Arc<Self>, number: usize) -> Result<Piece> {
        let (mut slabs, len) = (self.slabs.lock(), PIECE_ENTRIES[number]);
        let place = match slabs.free_pieces[number].pop() {
            Some(place) => place,
            None => {
                let ((slab, start), left) =
                    match slabs.uncut.take().filter(|&(_, left)| left >= len) {
                        Some(uncut) => uncut,
                        None => (slabs.take()?, CHUNK_ENTRIES),
                    };
                slabs.uncut = Some(((slab.clone(), start + len), left - len));
                self.cut_entries.fetch_add(len, Relaxed);
                (slab, start)
            }
        };
        Ok(Piece { arena: self.clone(), place, number })
    }

    pub(super) fn chunk(self: &Arc<Self>) -> Result<Chunk> {
        let (slab, start) = self.slabs.lock().take()?;
        let groups = (0..CHUNK_ENTRIES / self.group_entries).map(|_| Group::default()).collect();
        let homes = std::array::from_fn(|_| Home::default());
        Ok(Chunk { arena: self.clone(), slab, start, groups, homes })
    }
}

/// The entries of some of a file's first pages.
pub(super) struct Piece {
    arena: Arc<Arena>,
    place: Place,
    number: usize,
}

impl Piece {
    pub fn entries(&self) -> &[Entry] {
        &self.place.0[self.place.1..][..PIECE_ENTRIES[self.number]]
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.arena.slabs.lock().free_pieces[self.number].push(self.place.clone());
    }
}

/// Part of a last-level array, with its part of the hole-punching array.
pub(crate) struct Chunk {
    pub(super) arena: Arc<Arena>,
    slab: Arc<Region<Entry>>,
    start: usize,
    pub(super) groups: Box<[Group]>,
    homes: [Home; CHUNK_ENTRIES / HOME_PAGES as usize],
}

impl Chunk {
    pub(super) fn entries(&self) -> &[Entry] {
        &self.slab[self.start..][..CHUNK_ENTRIES]
    }

    #[inline]
    pub(super) fn home(&self, index: usize) -> &Home {
        &self.homes[index / HOME_PAGES as usize]
    }

    pub(super) fn punch(&self, groups: Range<usize>) -> bool {
        let at = |group| self.start + group * self.arena.group_entries;
        self.slab.punch(at(groups.start)..at(groups.end))
    }
}

impl Drop for Chunk {
    /// A file leaves the index only when all its entries are zero, so the chunk is fit for reuse.
    fn drop(&mut self) {
        let backed = self.groups.iter().filter(|group| group.is_backed()).count();
        self.punch(0..self.groups.len());
        self.arena.backed_groups.fetch_sub(backed, Relaxed);
        self.arena.slabs.lock().free.push((self.slab.clone(), self.start));
    }
}
