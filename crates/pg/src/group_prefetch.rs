//! Group prefetch of cache lines. These are hints: they take no pin, and may read torn bytes.

use crate::buffers::Buffers;
use crate::page;
use crate::table::Tag;
use crate::view::prefetch_line;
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

impl Buffers<'_> {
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
