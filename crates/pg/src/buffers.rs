//! The buffer pool as a whole: optimistic copies of items, and group prefetch of cache lines.

use crate::descriptor::Descriptor;
use crate::page;
use crate::table::{Table, Tag};
use crate::view::{View, prefetch_line};
use core::sync::atomic::Ordering::Relaxed;

/// This much of an item is prefetched. The processor's own prefetcher takes over from there.
const ITEM_PREFETCH: usize = 1024;
/// A scan prefetches headers this many blocks ahead, and tuples half as many.
const SCAN_DISTANCE: u32 = 8;
/// The tuples of a page that a scan prefetches. More lie close enough for the processor to follow.
const SCAN_TUPLES: u16 = 16;

/// PostgreSQL's `ItemPointerData`.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct ItemPointer {
    block: [u16; 2],
    number: u16,
}

/// What an optimistic copy must be validated with.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Ticket {
    buffer: u32,
    version: u32,
}

pub struct Buffers<'a> {
    pub table: Table<'a>,
    pub descriptors: &'a [Descriptor],
    pub blocks: View<'a>,
    pub block_size: usize,
}

impl Buffers<'_> {
    #[inline]
    fn page(&self, buffer: u32) -> View<'_> {
        self.blocks.slice(buffer as usize * self.block_size, self.block_size)
    }

    /// Copies an item to the start of `out`, and gives its length.
    pub fn copy_item(&self, tag: Tag, number: u16, out: &mut [u8]) -> Option<(usize, Ticket)> {
        let buffer = self.table.lookup(tag)?;
        let version = self.descriptors[buffer as usize].begin(tag)?;
        let item = page::item(self.page(buffer), number)?;
        item.copy_to(0, out.get_mut(..item.len())?);
        Some((item.len(), Ticket { buffer, version }))
    }

    /// Whether the copy is sound. If so, it counts as a use of the page.
    pub fn validate(&self, Ticket { buffer, version }: Ticket) -> bool {
        let descriptor = self.descriptors.get(buffer as usize);
        descriptor.filter(|it| it.validate(version)).inspect(|it| it.touch()).is_some()
    }

    /// Prefetches up to 64 items of `file`, and gives a bit for each that is not resident. There is
    /// one pass for each step from an item pointer to its bytes, so the misses of a step overlap.
    pub fn prefetch_items(&self, file: [u32; 4], items: &[ItemPointer]) -> u64 {
        let (mut entries, mut pages, mut absent) = ([None; 64], [None; 64], 0);
        for (entry, &ItemPointer { block: [high, low], .. }) in entries.iter_mut().zip(items) {
            let tag = Tag { file, block: u32::from(high) << 16 | u32::from(low) };
            *entry = self.table.entry(tag).inspect(|&entry| prefetch_line(entry));
        }
        for (at, (entry, item)) in entries.iter().zip(items).enumerate() {
            pages[at] = entry.and_then(|entry| entry.load(Relaxed).checked_sub(1));
            match pages[at] {
                Some(buffer) => self.prefetch_header(buffer, item.number),
                None => absent |= 1 << at,
            }
        }
        for (buffer, item) in pages.iter().zip(items) {
            if let Some(item) = buffer.and_then(|buffer| page::item(self.page(buffer), item.number))
            {
                item.slice(0, item.len().min(ITEM_PREFETCH)).prefetch();
            }
        }
        absent
    }

    #[inline]
    fn prefetch_header(&self, buffer: u32, number: u16) {
        prefetch_line(self.descriptors.as_ptr().wrapping_add(buffer as usize));
        prefetch_line(self.page(buffer).as_ptr());
        prefetch_line(page::line_pointer(self.page(buffer), number).as_ptr());
    }

    /// Prefetches for a heap scan that is going forward from `tag`.
    pub fn prefetch_scan(&self, tag: Tag) {
        let ahead = |by| self.table.lookup(Tag { block: tag.block.saturating_add(by), ..tag });
        if let Some(buffer) = ahead(SCAN_DISTANCE) {
            self.prefetch_header(buffer, SCAN_TUPLES);
        }
        if let Some(page) = ahead(SCAN_DISTANCE / 2).map(|buffer| self.page(buffer)) {
            (1..=SCAN_TUPLES)
                .map_while(|number| page::item(page, number))
                .for_each(|tuple| tuple.slice(0, tuple.len().min(40)).prefetch());
        }
    }

    /// Prefetches part of a page, and its descriptor.
    pub fn prefetch_bytes(&self, tag: Tag, offset: usize, len: usize) {
        if let Some(buffer) = self.table.lookup(tag) {
            self.prefetch_header(buffer, SCAN_TUPLES);
            self.page(buffer).slice(offset, len).prefetch();
        }
    }
}
