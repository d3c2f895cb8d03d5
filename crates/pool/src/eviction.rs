//! Choosing victims with CLOCK, and evicting them in batches.
//!
//! 1. Eviction never waits for a latch: its caller may hold some. A latched page is skipped, and
//!    when nothing else is left the caller gets [`Error::Exhausted`].
//! 2. Only clean pages leave. Dirty victims gather until they make a batch worth writing.
//! 3. Use is one bit in the entry. The hand turns it into heat, so a page that is used turn after
//!    turn, or whose file has priority, outlives one that was touched once.
//! 4. Retired pages leave first, and then those that a scan brought in: the oldest first, unless
//!    something has used them since.

use crate::cache::Cache;
use crate::dirt::Dirt;
use crate::error::{Error, Result};
use crate::frames::{Frames, OwnedFrame, Taker};
use crate::guard::Exclusive;
use crate::id::PageId;
use crate::lanes::Lanes;
use crate::sync::{Mutex, sleep};
use crate::translation::{FileState, Priority};
use crate::write_back::WriteBack;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

const MAX_HEAT: u8 = 16;
/// A fault gives up after this many pauses in a row in which no thread could evict anything.
const PATIENCE: u32 = if cfg!(shuttle) { 20 } else { 1000 };
const PAUSE: Duration = Duration::from_micros(200);

/// Frames that are to leave before their turn, each with the page that it held then.
#[derive(Default)]
struct Queue(Mutex<VecDeque<(u32, PageId)>>);

impl Queue {
    fn push(&self, frames: &Frames, frame: u32, id: PageId) {
        let mut queue = self.0.lock();
        if queue.len() >= frames.count() {
            queue.pop_front();
        }
        queue.push_back((frame, id));
    }

    /// The oldest, unless it is among the newest `keep`.
    fn pop(&self, keep: usize) -> Option<(u32, PageId)> {
        let mut queue = self.0.lock();
        if queue.len() > keep { queue.pop_front() } else { None }
    }
}

#[derive(Default)]
pub(crate) struct Clock {
    hand: AtomicUsize,
    /// Counts the victims that could not be written before the running checkpoint ends.
    held_back: AtomicU64,
    retired: Queue,
    scanned: Queue,
    dirty_victims: Mutex<Vec<u32>>,
}

impl Clock {
    #[cfg(not(shuttle))]
    pub fn is_locked(&self) -> bool {
        self.retired.0.is_locked() || self.scanned.0.is_locked() || self.dirty_victims.is_locked()
    }

    pub fn admit(&self, frames: &Frames, frame: u32, id: PageId, scan: bool) {
        frames.descriptor(frame).heat.store(1, Relaxed);
        if scan {
            self.scanned.push(frames, frame, id);
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Mercy {
    /// Cool the page down, and take it only once it is cold.
    Cool,
    /// Take the page unless it was used.
    IfUsed,
    None,
}

enum Verdict {
    Evicted,
    Dirty,
    Spared,
    Unavailable,
}

/// The parts that freeing a frame needs.
#[derive(Clone, Copy)]
pub(crate) struct Eviction<'a> {
    pub cache: &'a Cache,
    pub clock: &'a Clock,
    pub lanes: &'a Lanes,
    pub write_back: WriteBack<'a>,
}

impl Eviction<'_> {
    /// A frame to put a page in, evicting and waiting as needed.
    pub fn take_frame(&self, taker: Taker) -> Result<OwnedFrame> {
        let progress =
            || self.cache.counters.evictions.load(Relaxed) + self.clock.held_back.load(Relaxed);
        let (mut idle, mut seen) = (0, progress());
        while idle < PATIENCE {
            if let Some(frame) = self.try_take_frame(taker)? {
                return Ok(frame);
            }
            if !self.lanes.finish_all(self.cache, self.write_back.disk)
                && !self.write_back.write_staged()?
            {
                sleep(PAUSE);
            }
            self.cache.epochs.check_not_stopped()?;
            // Others' success shows that frames do come free, and so will those that wait for a checkpoint.
            idle = if std::mem::replace(&mut seen, progress()) == seen { idle + 1 } else { 0 };
        }
        Err(Error::Exhausted { frames: self.cache.frames.count() })
    }

    /// As [`take_frame`](Self::take_frame), but gives nothing when no page can be evicted now.
    pub fn try_take_frame(&self, taker: Taker) -> Result<Option<OwnedFrame>> {
        self.cache.epochs.check_process()?;
        loop {
            if let Some(frame) = self.cache.frames.take(taker) {
                return Ok(Some(frame));
            }
            if self.evict_batch()? == 0 {
                return Ok(self.cache.frames.take(taker));
            }
        }
    }

    fn evict_batch(&self) -> Result<usize> {
        self.cache.epochs.check_not_stopped().or_else(|error| self.carry_on_despite(error))?;
        let batch = (self.cache.frames.count() / 32).clamp(1, 64);
        let mut dirty = Vec::new();
        let mut evicted = self.evict_queued(&self.clock.retired, 0, batch, &mut dirty);
        if evicted + dirty.len() == 0 {
            // The newest stay: they are read-ahead that the scans have yet to reach.
            let keep = (self.cache.frames.count() / 8).min(1024);
            evicted = self.evict_queued(&self.clock.scanned, keep, batch, &mut dirty);
        }
        if evicted + dirty.len() == 0 {
            evicted = self.sweep(batch, Some(&mut dirty));
        }
        if !dirty.is_empty() {
            let mut victims = self.clock.dirty_victims.lock();
            victims.append(&mut dirty);
            if evicted == 0 || victims.len() >= 2 * batch {
                std::mem::swap(&mut dirty, &mut victims);
            }
        }
        if !dirty.is_empty() {
            let written = self.write_back.write(&dirty, true);
            let freed = dirty.iter().map(|&frame| self.try_evict(frame, None, Mercy::IfUsed));
            evicted += freed.filter(|verdict| matches!(verdict, Verdict::Evicted)).count();
            if evicted == 0 {
                written.clone().or_else(|error| self.carry_on_despite(error))?;
                evicted = self.sweep(batch, None);
                if evicted == 0 {
                    written?;
                }
            }
        }
        self.cache.puncher.after_evicting(evicted, &self.cache.index);
        Ok(evicted)
    }

    /// Readers can carry on while nothing can be written, if enough pages are clean. With too few, one
    /// that needs two pages at once would evict each for the other without end.
    fn carry_on_despite(&self, error: Error) -> Result<()> {
        let mut clean = (1..=self.cache.frames.used())
            .filter(|&frame| Dirt::of(self.cache.frames.descriptor(frame)).is_clean());
        clean.nth((self.cache.frames.count() / 2).min(16)).map(drop).ok_or(error)
    }

    pub fn retire(&self, file: &FileState, pages: &[u32]) {
        for &page in pages {
            let Some(entry) = file.array.entry(page) else { continue };
            let word = entry.load();
            if !word.is_evicted() && !word.is_latched() {
                entry.set_referenced(word, false);
                self.clock.retired.push(
                    &self.cache.frames,
                    word.frame(),
                    PageId { file: file.id, page },
                );
            }
        }
    }

    fn evict_queued(
        &self,
        queue: &Queue,
        keep: usize,
        batch: usize,
        dirty: &mut Vec<u32>,
    ) -> usize {
        let mut evicted = 0;
        while evicted + dirty.len() < batch {
            let Some((frame, id)) = queue.pop(keep) else { break };
            match self.try_evict(frame, Some(id), Mercy::IfUsed) {
                Verdict::Evicted => evicted += 1,
                Verdict::Dirty => dirty.push(frame),
                Verdict::Spared | Verdict::Unavailable => {}
            }
        }
        evicted
    }

    /// Turns the hand until it has found `batch` victims. Without `dirty`, only clean ones count.
    fn sweep(&self, batch: usize, mut dirty: Option<&mut Vec<u32>>) -> usize {
        let frames = self.cache.frames.count();
        let (mut evicted, mut found, mut unavailable) = (0, 0, 0);
        // Readers can mark a small pool faster than the hand cools it, so the last turn is merciless.
        let merciful = frames * (usize::from(MAX_HEAT) + 2);
        for step in 0..merciful + frames {
            let frame = (self.clock.hand.fetch_add(1, Relaxed) % frames) as u32 + 1;
            let mercy = if step < merciful { Mercy::Cool } else { Mercy::None };
            match (self.try_evict(frame, None, mercy), &mut dirty) {
                (Verdict::Evicted, _) => (evicted, found) = (evicted + 1, found + 1),
                (Verdict::Dirty, Some(dirty)) => {
                    dirty.push(frame);
                    found += 1;
                }
                (Verdict::Spared, _) => unavailable = 0,
                (Verdict::Dirty | Verdict::Unavailable, _) => unavailable += 1,
            }
            if found == batch || unavailable >= frames || (found > 0 && step >= frames) {
                break;
            }
        }
        evicted
    }

    fn try_evict(&self, frame: u32, expected: Option<PageId>, mercy: Mercy) -> Verdict {
        let descriptor = self.cache.frames.descriptor(frame);
        let tenant = descriptor.tenant().filter(|&id| expected.is_none_or(|other| other == id));
        let Some(id) = tenant else { return Verdict::Unavailable };
        let judge = |file: &FileState| {
            let entry = file.array.entry(id.page)?;
            let word = entry.load();
            if word.frame() != frame || word.is_latched() {
                return None;
            }
            let (heat, unwanted) =
                (descriptor.heat.load(Relaxed), self.cache.epochs.is_discardable(file));
            if mercy == Mercy::Cool && !unwanted && word.is_referenced() {
                entry.set_referenced(word, false);
                let heat = match file.priority() {
                    Priority::Normal => (heat + 1).min(4),
                    Priority::High => MAX_HEAT,
                };
                descriptor.heat.store(heat, Relaxed);
                return Some(Verdict::Spared);
            } else if mercy == Mercy::Cool && !unwanted && heat > 2 {
                descriptor.heat.store(heat - 1, Relaxed);
                return Some(Verdict::Spared);
            } else if mercy == Mercy::IfUsed && word.is_referenced() {
                return Some(Verdict::Spared);
            }
            let guard = Exclusive::try_new(self.cache, entry, word, false)?;
            let dirt = Dirt::of(descriptor);
            if !dirt.is_clean() && !unwanted {
                if self.cache.epochs.may_write(dirt) {
                    return Some(Verdict::Dirty);
                }
                self.clock.held_back.fetch_add(1, Relaxed);
                return None;
            }
            guard.discard(file, id.page);
            self.cache.counters.evictions.fetch_add(1, Relaxed);
            Some(Verdict::Evicted)
        };
        self.cache.index.with(id.file, judge).flatten().unwrap_or(Verdict::Unavailable)
    }

    pub fn evict_page(&self, file: &FileState, page: u32) {
        let word = file.array.entry(page).map(|entry| entry.load());
        if let Some(word) = word.filter(|word| !word.is_evicted()) {
            self.try_evict(word.frame(), Some(PageId { file: file.id, page }), Mercy::None);
        }
    }

    /// Evicts the pages of a file that is clean or dropped, except those that are latched.
    pub fn evict_file(&self, file: &FileState) {
        if file.page_count() < u64::from(self.cache.frames.used()) {
            (0..file.page_count() as u32).for_each(|page| self.evict_page(file, page));
        } else {
            for frame in 1..=self.cache.frames.used() {
                let tenant = self.cache.frames.descriptor(frame).tenant();
                if tenant.is_some_and(|id| id.file == file.id) {
                    self.try_evict(frame, tenant, Mercy::None);
                }
            }
        }
    }
}
