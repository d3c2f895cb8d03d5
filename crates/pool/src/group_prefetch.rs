//! The I/O half of group prefetch: reads that run while the caller works. The half for the
//! processor's cache is [`Pages::prefetch_group`](crate::Pages::prefetch_group).

use crate::fault::Path;
use crate::guard::Exclusive;
use crate::io::{PageRead, ReadQueue};
use crate::lanes::choose_lane;
use crate::pager::Pager;
use std::sync::atomic::Ordering::Relaxed;

/// Reads are submitted in runs of this many, so that the disk starts before the last is ready.
const RUN: usize = 32;

impl Path<'_> {
    fn is_absent(self, page: u32) -> bool {
        self.file.array.entry(page).is_none_or(|entry| entry.load().is_evicted())
            && u64::from(page) < self.file.page_count()
    }

    pub fn load(self, pages: impl Iterator<Item = u32>) {
        let Pager { lanes, disk, cache, .. } = self.pager;
        // More than this would evict pages of the same group, or leave faults no frame.
        let limit = (cache.frames.count() / 4).max(1);
        let mut absent = pages.filter(|&page| self.is_absent(page)).take(limit).peekable();
        while absent.peek().is_some() && disk.held.is_empty() {
            let lane = choose_lane();
            if lanes.in_flight.load(Relaxed) >= 2 * limit {
                lanes.finish_all(cache, disk);
            }
            // Frames first: eviction may need to drive this very lane.
            let with_frame =
                |page| Some((page, self.pager.eviction().try_take_frame(self.file.taker()).ok()??));
            let run: Vec<_> = absent.by_ref().take(RUN).map_while(with_frame).collect();
            if run.is_empty() {
                return;
            }
            let mut queue = lanes.queues[lane].lock();
            let queue = queue.get_or_insert_with(|| ReadQueue::new(&disk.engine));
            queue.mend(&disk.engine);
            while !queue.has_room(run.len()) {
                lanes.reap(cache, disk, queue);
            }
            for (page, frame) in run {
                let Ok((file, offset)) = disk.segments.locate(self.id(page)) else {
                    cache.frames.give_back(frame);
                    continue;
                };
                if let Ok(Some((entry, frame))) = self.install(page, frame, Some(lane as u8)) {
                    // The file lacks a page that is held, which this one may have become meanwhile.
                    if !disk.held.is_empty() {
                        Exclusive::arrived(cache, entry, frame, false).discard(self.file, page);
                        continue;
                    }
                    lanes.in_flight.fetch_add(1, Relaxed);
                    queue.push(&disk.engine, PageRead { id: self.id(page), file, offset, frame });
                }
            }
            queue.submit(&disk.engine);
        }
    }
}
