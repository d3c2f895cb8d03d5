//! The slots that every kind of index shares: rows, codes, and handing them out.

use crate::code;
use crate::config::{Config, Metric};
use crate::meta::Meta;
use crate::records::Records;
use crate::row::{self, Header, NONE, State};
use calico_pool::{Error, Pages, Result, View};
use parking_lot::Mutex;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

/// The upper layers of a graph number their records with 32 bits too.
const MAX_SLOTS: u64 = 1 << 31;

pub(crate) struct Store<P> {
    pub config: Config,
    pub rows: Records<P>,
    pub codes: Records<P>,
    pub meta_pages: P,
    meta: Mutex<Meta>,
    centre: OnceLock<Vec<f32>>,
    /// Copies of what searches need from `meta`.
    slots: AtomicU32,
    stored: AtomicU32,
    entry: AtomicU32,
}

impl<P: Pages> Store<P> {
    pub fn open(meta_pages: P, rows: P, codes: P) -> Result<Self> {
        let (meta, config) = Meta::load(&meta_pages)?;
        Ok(Self {
            config,
            rows: Records::new(rows, row::HEADER + 4 * config.dim),
            codes: Records::new(codes, code::size(config.dim)),
            centre: meta.load_centre(&meta_pages)?.map(OnceLock::from).unwrap_or_default(),
            meta_pages,
            slots: meta.slots.into(),
            stored: meta.stored.into(),
            entry: meta.entry.into(),
            meta: meta.into(),
        })
    }

    #[inline]
    pub fn slots(&self) -> u32 {
        self.slots.load(Acquire)
    }

    pub fn stored(&self) -> u32 {
        self.stored.load(Acquire)
    }

    pub fn entry(&self) -> Option<u32> {
        Some(self.entry.load(Acquire)).filter(|&entry| entry != NONE)
    }

    pub fn meta(&self) -> Meta {
        *self.meta.lock()
    }

    /// Changes the counters, one thread at a time. After an error they are as they were.
    pub fn change<T>(&self, change: impl FnOnce(&mut Meta) -> Result<T>) -> Result<T> {
        let mut current = self.meta.lock();
        let mut meta = *current;
        let result = change(&mut meta)?;
        meta.save(&self.meta_pages)?;
        *current = meta;
        self.slots.store(meta.slots, Release);
        self.stored.store(meta.stored, Release);
        self.entry.store(meta.entry, Release);
        Ok(result)
    }

    /// Fixes the centre as the mean of `sample`, unless it is fixed already. A dot product has no
    /// use for one.
    pub fn prime<'v>(&self, sample: impl Iterator<Item = &'v [f32]>) -> Result<()> {
        if self.centre.get().is_some() {
            return Ok(());
        }
        let (zero, metric) = (vec![0.0; self.config.dim], self.config.metric);
        let mut centre = zero.clone();
        for (count, vector) in (1..).zip(sample).filter(|_| metric != Metric::InnerProduct) {
            for (mean, value) in centre.iter_mut().zip(code::prepare(metric, &zero, vector)) {
                *mean += (value - *mean) / count as f32;
            }
        }
        self.change(|meta| {
            if self.centre.get().is_none() {
                meta.save_centre(&self.meta_pages, &centre)?;
                self.centre.get_or_init(|| centre);
            }
            Ok(())
        })
    }

    /// `vector` as its code sees it, or nothing while the index has never held a vector.
    pub fn prepare(&self, vector: &[f32]) -> Option<Vec<f32>> {
        Some(code::prepare(self.config.metric, self.centre.get()?, vector))
    }

    /// Stores a vector in a free or new slot. `reset` readies the index's own records for the slot,
    /// before anyone can see it as taken.
    pub fn add(
        &self,
        header: Header,
        vector: &[f32],
        code: &[u8],
        reset: impl FnOnce(u32) -> Result<()>,
    ) -> Result<u32> {
        self.change(|meta| {
            let slot = if meta.first_free != NONE {
                let next = self.header(meta.first_free)?.next;
                std::mem::replace(&mut meta.first_free, next)
            } else {
                let limit = MAX_SLOTS.min(self.rows.capacity());
                if u64::from(meta.slots) >= limit {
                    return Err(Error::Invalid(format!(
                        "the index is at its limit of {limit} vectors"
                    )));
                }
                meta.slots += 1;
                self.rows.grow(meta.slots)?;
                self.codes.grow(meta.slots)?;
                meta.slots - 1
            };
            reset(slot)?;
            self.rows.update(slot, |row| {
                header.write(row);
                row[row::HEADER..].copy_from_slice(bytemuck::cast_slice(vector));
            })?;
            self.codes.update(slot, |record| {
                record.copy_from_slice(code);
                code::set_state(record, header.state);
            })?;
            meta.stored += 1;
            Ok(slot)
        })
    }

    pub fn header(&self, slot: u32) -> Result<Header> {
        self.rows.read(slot, Header::read)
    }

    pub fn update_header(&self, slot: u32, change: impl FnOnce(&mut Header)) -> Result<()> {
        let (before, after) = self.rows.update(slot, |row| {
            let mut header = Header::read(View::from(&*row));
            let before = header.state;
            change(&mut header);
            header.write(row);
            (before, header.state)
        })?;
        if before != after {
            self.codes.update(slot, |record| code::set_state(record, after))?;
        }
        Ok(())
    }

    /// Counts one vector less.
    pub fn forget_one(&self) -> Result<()> {
        self.change(|meta| {
            meta.stored = meta.stored.saturating_sub(1);
            Ok(())
        })
    }

    /// Makes a slot free for reuse.
    pub fn release(&self, slot: u32) -> Result<()> {
        self.change(|meta| {
            let next = std::mem::replace(&mut meta.first_free, slot);
            self.update_header(slot, |header| {
                *header = Header { next, ..Header::new(0, State::Free) }
            })
        })
    }

    pub fn damaged(&self, slot: u32, reason: &str) -> Error {
        self.rows.pages.damaged(self.rows.page_of(slot), &format!("slot {slot} {reason}"))
    }

    /// Checks that codes match their rows, and that the counts and the free list are right.
    pub fn check(&self) -> Result<()> {
        let (meta, rows) = (self.meta(), self.rows.for_scan());
        let (mut stored, mut free) = (0, 0);
        rows.scan(
            0..meta.slots,
            |row| (Header::read(row).state, row::to_vector(row)),
            |slot, (state, vector)| {
                let found =
                    self.codes.read(slot, |record| (code::state(record), code::step(record)))?;
                let step = self
                    .prepare(&vector)
                    .map_or(f32::NAN, |prepared| code::step_for(&prepared, 127.0));
                // Normalising rounds differently from one kernel to another.
                let tolerance =
                    step * 1e-3 + if self.config.metric == Metric::Cosine { 1e-6 } else { 0.0 };
                let agrees = found.0 == state
                    && (state == State::Free || (found.1 - step).abs() <= tolerance);
                stored += u32::from(state.is_stored());
                free += u32::from(state == State::Free);
                if agrees { Ok(()) } else { Err(self.damaged(slot, "disagrees with its code")) }
            },
        )?;
        let mut slot = meta.first_free;
        while slot != NONE {
            let header =
                if slot < meta.slots && free > 0 { Some(self.header(slot)?) } else { None };
            let header = header.filter(|header| header.state == State::Free);
            (slot, free) = (
                header.ok_or_else(|| self.damaged(slot, "is wrongly on the free list"))?.next,
                free - 1,
            );
        }
        match (stored == meta.stored, free) {
            (true, 0) => Ok(()),
            (true, _) => Err(self.meta_pages.damaged(0, &format!("{free} free slots are leaked"))),
            (false, _) => Err(self
                .meta_pages
                .damaged(0, &format!("it counts {} vectors, not {stored}", meta.stored))),
        }
    }
}
