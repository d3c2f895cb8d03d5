//! The slots that every kind of index shares: rows, codes, sketches, and handing them out.

use crate::config::{Config, Kind, Metric};
use crate::kernels::squared_length;
use crate::meta::{Meta, Stage};
use crate::part::Part;
use crate::records::Records;
use crate::row::{self, Header, NONE, State};
use crate::ruler::Origin;
use crate::{code, sketch};
use calico_pool::{Error, Pages, Result, View};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

/// The upper layers of a graph number their records with 32 bits too.
const MAX_SLOTS: u64 = 1 << 31;

pub(crate) const META: Part = Part::new("meta", true);

/// A vector in all the forms that are stored.
pub(crate) struct Encoded<'a> {
    pub origin: Origin<'a>,
    pub code: Vec<u8>,
    pub sketch: Vec<u8>,
}

pub(crate) struct Store<P> {
    pub config: Config,
    pub stage: Stage,
    pub rows: Records<P>,
    /// Lists have none.
    pub codes: Records<P>,
    /// Only a graph has any.
    pub sketches: Records<P>,
    pub meta_pages: P,
    meta: Mutex<Meta>,
    centre: OnceLock<Vec<f32>>,
    /// Copies of what searches need from `meta`.
    slots: AtomicU32,
    stored: AtomicU32,
    entry: AtomicU32,
    coarse_share: AtomicU32,
    appended: AtomicU32,
    /// The pool's budget in bytes.
    memory: AtomicU64,
    /// While a rebuild runs, the slots whose rows have changed since it last asked.
    changed: Mutex<Option<RoaringBitmap>>,
}

impl<P: Pages> Store<P> {
    pub fn open(mut parts: impl FnMut(Part) -> Result<P>) -> Result<Self> {
        let meta_pages = parts(META)?;
        let (meta, config) = Meta::load(&meta_pages)?;
        let layout = if meta.unsplit_rows == 0 { Records::new } else { Records::unsplit };
        Ok(Self {
            config,
            stage: meta.stage(),
            rows: layout(parts(Part::ROWS)?, row::HEADER + config.dtype.size() * config.dim),
            codes: Records::new(parts(Part::new("codes", true))?, code::size(config.dim)),
            sketches: Records::new(parts(Part::new("sketches", true))?, sketch::size(config.dim)),
            centre: meta.load_centre(&meta_pages)?.map(OnceLock::from).unwrap_or_default(),
            meta_pages,
            slots: meta.slots.into(),
            stored: meta.stored.into(),
            entry: meta.entry.into(),
            coarse_share: meta.coarse_share.into(),
            appended: meta.appended.into(),
            memory: u64::MAX.into(),
            changed: Mutex::default(),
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

    pub fn coarse_share(&self) -> u32 {
        self.coarse_share.load(Acquire)
    }

    pub fn appended(&self) -> u32 {
        self.appended.load(Acquire)
    }

    pub fn memory(&self) -> u64 {
        self.memory.load(Relaxed)
    }

    pub fn set_memory(&self, bytes: u64) {
        self.memory.store(bytes, Relaxed);
    }

    /// The codes and the sketches, as far as there are any. Both start with the slot's state.
    pub fn compact_forms(&self) -> impl Iterator<Item = &Records<P>> {
        [&self.codes, &self.sketches].into_iter().take(
            usize::from(self.stage == Stage::Coded) + usize::from(self.config.kind == Kind::Hnsw),
        )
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
        self.coarse_share.store(meta.coarse_share, Release);
        self.appended.store(meta.appended, Release);
        Ok(result)
    }

    /// Fixes the centre as the mean of `sample` without its outliers, unless it is fixed already. A dot product has no
    /// use for one.
    pub fn prime(&self, sample: impl Iterator<Item = impl AsRef<[f32]>>) -> Result<()> {
        if self.centre.get().is_some() {
            return Ok(());
        }
        let (zero, metric) = (vec![0.0; self.config.dim], self.config.metric);
        let mut centre = zero.clone();
        let mut sample: Vec<_> = sample.filter(|_| metric != Metric::InnerProduct).collect();
        // Far from the centre, floats and codes cannot tell ordinary rows apart.
        let mut squares: Vec<_> =
            sample.iter().map(|vector| squared_length(vector.as_ref())).collect();
        squares.sort_unstable_by(f32::total_cmp);
        sample.retain(|vector| {
            squared_length(vector.as_ref()) <= 1e4 * squares[(squares.len() - 1) / 2]
        });
        for (count, vector) in (1..).zip(sample) {
            for (mean, value) in
                centre.iter_mut().zip(code::prepare(metric, &zero, vector.as_ref()))
            {
                *mean += (value - *mean) / count as f32;
            }
        }
        self.set_centre(centre)
    }

    pub fn centre(&self) -> Option<&Vec<f32>> {
        self.centre.get()
    }

    /// Fixes the centre, unless it is fixed already.
    pub fn set_centre(&self, centre: Vec<f32>) -> Result<()> {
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

    pub fn encode<'a>(&self, origin: Origin<'a>) -> Encoded<'a> {
        let sketch =
            (self.config.kind == Kind::Hnsw).then(|| sketch::encode(origin.prepared, State::Live));
        let code = (self.stage == Stage::Coded).then(|| code::encode(origin.prepared, State::Live));
        Encoded { origin, code: code.unwrap_or_default(), sketch: sketch.unwrap_or_default() }
    }

    pub fn vector_of(&self, row: View<'_>) -> Vec<f32> {
        let mut vector = vec![0.0; self.config.dim];
        row::widen(row::components(row), &mut vector);
        vector
    }

    /// Adds pages until there are records for `slots`. Callers take turns.
    pub fn grow(&self, slots: u32) -> Result<()> {
        self.compact_forms().chain([&self.rows]).try_for_each(|records| records.grow(slots))
    }

    /// Stores a vector in a free or new slot. `reset` readies the index's own records for the slot,
    /// before anyone can see it as taken.
    pub fn add(
        &self,
        header: Header,
        new: &Encoded<'_>,
        reset: impl FnOnce(u32, &mut Meta) -> Result<()>,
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
                self.grow(meta.slots)?;
                meta.slots - 1
            };
            reset(slot, meta)?;
            self.rows.update(slot, |row| {
                header.write(row);
                row::narrow(new.origin.vector, &mut row[row::HEADER..]);
            })?;
            self.note_change(slot);
            for (records, bytes) in self.compact_forms().zip([&new.code, &new.sketch]) {
                records.update(slot, |record| {
                    record.copy_from_slice(bytes);
                    code::set_state(record, header.state);
                })?;
            }
            (meta.stored, meta.scattered) = (meta.stored + 1, meta.scattered.saturating_add(1));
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
        self.note_change(slot);
        for records in self.compact_forms().filter(|_| before != after) {
            records.update(slot, |record| code::set_state(record, after))?;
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

    /// Starts noting the slots that change. Gives the slots and the rows that there are by then.
    pub fn note_changes(&self) -> (u32, u32) {
        let meta = self.meta.lock();
        *self.changed.lock() = Some(RoaringBitmap::new());
        (meta.slots, meta.stored)
    }

    fn note_change(&self, slot: u32) {
        self.changed.lock().as_mut().map(|changed| changed.insert(slot));
    }

    pub fn take_changes(&self) -> RoaringBitmap {
        self.changed.lock().as_mut().map(std::mem::take).unwrap_or_default()
    }

    pub fn forget_changes(&self) {
        *self.changed.lock() = None;
    }

    /// For a store whose rows are still another's: how many it will have.
    pub fn expect(&self, rows: u32) -> Result<()> {
        self.change(|meta| {
            meta.stored = rows;
            Ok(())
        })
    }

    pub fn damaged(&self, slot: u32, reason: &str) -> Error {
        self.rows.pages.damaged(self.rows.page_of(slot), &format!("slot {slot} {reason}"))
    }
}
