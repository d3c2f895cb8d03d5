//! The last-level array of one file, reserved in chunks as its pages are first used.
//!
//! 1. A chunk, once there, neither moves nor goes away while the array lives.
//! 2. The table of chunks grows by copying. Outgrown tables are kept, as a reader may be in one.
//! 3. The first pages have their entries in two *pieces* instead, which share OS pages with those of
//!    other files and are never punched. So a small file costs a few bytes.
#![allow(unsafe_code)]

use super::arena::{Arena, CHUNK_ENTRIES, Chunk, PIECE_ENDS, Piece};
use super::home::Home;
use crate::entry::Entry;
use crate::error::Result;
use crate::memory::Zeroed;
use crate::sync::Mutex;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicUsize};

// SAFETY: an entry is one atomic, and zero means evicted.
unsafe impl Zeroed for Entry {}

#[derive(Default)]
struct Slot {
    entries: AtomicPtr<Entry>,
    /// Set after `entries`.
    chunk: AtomicPtr<Chunk>,
}

impl Slot {
    #[inline]
    fn entry(&self, page: u32) -> Option<&Entry> {
        let entries = self.entries.load(Acquire);
        // SAFETY: a pointer that is set leads to `CHUNK_ENTRIES` entries that the array keeps alive.
        (!entries.is_null()).then(|| unsafe { &*entries.add(page as usize % CHUNK_ENTRIES) })
    }

    #[inline]
    fn position(&self, page: u32) -> Option<Position<'_>> {
        // SAFETY: a pointer that is set leads to a chunk that the array keeps alive.
        let chunk = unsafe { self.chunk.load(Acquire).as_ref() }?;
        Some(Position { chunk, index: page as usize % CHUNK_ENTRIES })
    }
}

pub(crate) struct Array {
    /// The newest table. It is published before `len`, so it has at least `len` slots.
    table: AtomicPtr<Slot>,
    len: AtomicUsize,
    pieces: [AtomicPtr<Entry>; 2],
    owned: Mutex<Owned>,
}

#[derive(Default)]
struct Owned {
    tables: Vec<Vec<Slot>>,
    chunks: Vec<Arc<Chunk>>,
    pieces: Vec<Piece>,
}

/// Where a page's entry lies, for those who must also count it in its group.
#[derive(Clone, Copy)]
pub(crate) struct Position<'a> {
    pub(super) chunk: &'a Chunk,
    pub(super) index: usize,
}

impl<'a> Position<'a> {
    pub fn entry(self) -> &'a Entry {
        &self.chunk.entries()[self.index]
    }

    #[inline]
    pub fn home(self) -> &'a Home {
        self.chunk.home(self.index)
    }
}

impl Array {
    pub fn new() -> Self {
        Self {
            table: AtomicPtr::default(),
            len: AtomicUsize::new(0),
            pieces: Default::default(),
            owned: Mutex::default(),
        }
    }

    #[inline]
    fn slot(&self, page: u32) -> Option<&Slot> {
        let index = page as usize / CHUNK_ENTRIES;
        if index >= self.len.load(Acquire) {
            return None;
        }
        // SAFETY: the table has at least `len` slots, and lives as long as `self`.
        Some(unsafe { NonNull::new_unchecked(self.table.load(Acquire)).add(index).as_ref() })
    }

    /// The entry of `page`, or nothing if no page near it was ever resident.
    #[inline]
    pub fn entry(&self, page: u32) -> Option<&Entry> {
        if page < PIECE_ENDS[1] { self.early_entry(page) } else { self.slot(page)?.entry(page) }
    }

    #[inline]
    fn early_entry(&self, page: u32) -> Option<&Entry> {
        let piece = usize::from(page >= PIECE_ENDS[0]);
        let entries = self.pieces[piece].load(Acquire);
        // SAFETY: a pointer that is set leads to the entries of all the piece's pages, which the array keeps alive.
        (!entries.is_null())
            .then(|| unsafe { &*entries.add(page as usize - piece * PIECE_ENDS[0] as usize) })
    }

    #[inline]
    pub fn entry_and_home(&self, page: u32) -> Option<(&Entry, Option<&Home>)> {
        if page < PIECE_ENDS[1] {
            return Some((self.early_entry(page)?, None));
        }
        let slot = self.slot(page)?;
        Some((slot.entry(page)?, slot.position(page).map(Position::home)))
    }

    pub fn position(&self, page: u32) -> Option<Position<'_>> {
        self.slot(page).filter(|_| page >= PIECE_ENDS[1])?.position(page)
    }

    /// The entry of `page`, reserving its place if need be, and its position if that is in a chunk.
    pub fn reserve(&self, page: u32, arena: &Arc<Arena>) -> Result<(&Entry, Option<Position<'_>>)> {
        loop {
            match (self.position(page), self.entry(page)) {
                (Some(position), _) => return Ok((position.entry(), Some(position))),
                _ if page >= PIECE_ENDS[1] => self.add_chunk(page, arena)?,
                (_, Some(entry)) => return Ok((entry, None)),
                _ => self.add_piece(usize::from(page >= PIECE_ENDS[0]), arena)?,
            }
        }
    }

    #[cold]
    fn add_piece(&self, number: usize, arena: &Arc<Arena>) -> Result<()> {
        let mut owned = self.owned.lock();
        if self.pieces[number].load(Relaxed).is_null() {
            let piece = arena.piece(number)?;
            self.pieces[number].store(piece.entries().as_ptr().cast_mut(), Release);
            owned.pieces.push(piece);
        }
        Ok(())
    }

    #[cold]
    fn add_chunk(&self, page: u32, arena: &Arc<Arena>) -> Result<()> {
        let mut owned = self.owned.lock();
        if self.slot(page).is_none() {
            let len = (page as usize / CHUNK_ENTRIES + 1).next_power_of_two();
            let table: Vec<Slot> = (0..len).map(|_| Slot::default()).collect();
            for (new, old) in table.iter().zip(owned.tables.last().into_iter().flatten()) {
                new.entries.store(old.entries.load(Relaxed), Relaxed);
                new.chunk.store(old.chunk.load(Relaxed), Relaxed);
            }
            self.table.store(table.as_ptr().cast_mut(), Release);
            self.len.store(len, Release);
            owned.tables.push(table);
        }
        if let Some(slot) = self.slot(page).filter(|slot| slot.chunk.load(Relaxed).is_null()) {
            let chunk = Arc::new(arena.chunk()?);
            slot.entries.store(chunk.entries().as_ptr().cast_mut(), Release);
            slot.chunk.store(Arc::as_ptr(&chunk).cast_mut(), Release);
            owned.chunks.push(chunk);
        }
        Ok(())
    }
}
