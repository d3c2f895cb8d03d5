//! The slots that every kind of index shares: rows, codes, nodes, and handing them out.

use crate::codec::code;
use crate::codec::node::Layout;
use crate::codec::row::{self, Header, NONE, State};
use crate::codec::{Encoded, Form, Origin};
use crate::config::{Config, Metric};
use crate::kernels::squared_length;
use crate::meta::{Meta, Stage};
use crate::part::Part;
use crate::records::Records;
use calico_pool::{Error, Pages, Result, View};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

/// A link is a slot plus one, in 31 bits.
const MAX_SLOTS: u64 = (1 << 31) - 1;
/// The nodes' records are given up once this many vectors, or a sixteenth of all, were added while
/// they did not fit. So a few writes under a small budget leave them alone.
const MAX_CRAMPED: u32 = 1000;

pub(crate) const META: Part = Part::new("meta", true);

/// A graph's [node records](crate::codec::node).
pub(crate) struct Nodes<P> {
    pub layout: Layout,
    pub records: Records<P>,
    /// The start of each.
    pub anchors: Records<P>,
}

impl<P: Pages> Nodes<P> {
    fn open(pages: P, config: &Config, signs: u32) -> Result<Self> {
        let layout = Layout::new(config, signs as usize, pages.payload_size());
        let layout = layout
            .ok_or_else(|| pages.damaged(0, "its records cannot be as long as the index says"))?;
        let view = |size| Records::strided(pages.clone(), size, layout.stride);
        Ok(Self { records: view(layout.size), anchors: view(layout.anchor_size()), layout })
    }
}

pub(crate) struct Store<P> {
    pub config: Config,
    pub stage: Stage,
    pub rows: Records<P>,
    /// Lists have none.
    pub codes: Records<P>,
    pub nodes: Option<Nodes<P>>,
    keeps_nodes: AtomicBool,
    pub meta_pages: P,
    meta: Mutex<Meta>,
    centre: OnceLock<Vec<f32>>,
    /// Copies of what searches need from `meta`.
    slots: AtomicU32,
    stored: AtomicU32,
    entry: AtomicU32,
    appended: AtomicU32,
    unlinked: AtomicU32,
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
            nodes: (meta.signs > 0)
                .then(|| Nodes::open(parts(Part::new("nodes", false))?, &config, meta.signs))
                .transpose()?,
            keeps_nodes: (meta.keeps_nodes != 0).into(),
            centre: meta.load_centre(&meta_pages)?.map(OnceLock::from).unwrap_or_default(),
            meta_pages,
            slots: meta.slots.into(),
            stored: meta.stored.into(),
            entry: meta.entry.into(),
            appended: meta.appended.into(),
            unlinked: meta.unlinked.into(),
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

    pub fn appended(&self) -> u32 {
        self.appended.load(Acquire)
    }

    /// The first slot of a graph that waits to be linked again.
    pub fn first_unlinked(&self) -> Option<u32> {
        self.unlinked.load(Acquire).checked_sub(1)
    }

    pub fn memory(&self) -> u64 {
        self.memory.load(Relaxed)
    }

    pub fn set_memory(&self, bytes: u64) {
        self.memory.store(bytes, Relaxed);
    }

    /// The nodes' records, unless they were given up.
    #[inline]
    pub fn kept_nodes(&self) -> Option<&Nodes<P>> {
        self.nodes.as_ref().filter(|_| self.keeps_nodes.load(Acquire))
    }

    /// Whether the budget has room for the rows, the links and the nodes' records of so many slots.
    pub fn has_room_for(&self, layout: &Layout, slots: u32) -> bool {
        let page = self.meta_pages.payload_size();
        let nodes = u64::from(slots).div_ceil((page / layout.stride) as u64) * page as u64;
        let wanted =
            self.rows.bytes_for(slots) + nodes + u64::from(slots) * 8 * self.config.m as u64;
        wanted + wanted / 16 <= self.memory()
    }

    /// Whether a walk should use the nodes' records.
    pub fn nodes_fit(&self) -> bool {
        self.kept_nodes().is_some_and(|nodes| self.has_room_for(&nodes.layout, self.slots()))
    }

    /// Notes a vector that is being added, and says whether too many have come for which the nodes'
    /// records did not fit.
    pub fn count_cramped(&self, meta: &mut Meta) -> bool {
        meta.cramped = if meta.keeps_nodes == 0 || self.nodes_fit() { 0 } else { meta.cramped + 1 };
        meta.cramped > MAX_CRAMPED.min(meta.stored / 16)
    }

    /// The codes and the anchors, as far as there are any. Each starts with the slot's state.
    pub fn compact_forms(&self) -> impl Iterator<Item = &Records<P>> {
        let codes = (self.stage == Stage::Coded).then_some(&self.codes);
        codes.into_iter().chain(self.kept_nodes().map(|nodes| &nodes.anchors))
    }

    #[inline]
    pub fn records(&self, form: Form) -> &Records<P> {
        match (form, &self.nodes) {
            (Form::Exact, _) => &self.rows,
            (Form::Node, Some(nodes)) => &nodes.anchors,
            _ => &self.codes,
        }
    }

    /// What it costs to scan the codes of so many vectors. All of them, in order, go twice as fast.
    pub fn scan_cost(&self, matches: usize) -> usize {
        if matches < self.stored() as usize { matches } else { self.slots() as usize / 2 }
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
        self.appended.store(meta.appended, Release);
        self.unlinked.store(meta.unlinked, Release);
        self.keeps_nodes.store(meta.keeps_nodes != 0, Release);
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

    /// Readies `vector`, for the nodes' records too if those are `wanted` and kept.
    pub fn origin<'a>(&self, vector: &'a [f32], wanted: bool) -> Origin<'a> {
        let prepared = self.prepare(vector).unwrap_or_default();
        let nodes = self.kept_nodes().filter(|_| wanted);
        let rotated =
            nodes.map(|nodes| nodes.layout.rotation.apply(prepared.clone())).unwrap_or_default();
        Origin { metric: self.config.metric, vector, prepared, rotated }
    }

    pub fn encode<'a>(&self, vector: &'a [f32]) -> Encoded<'a> {
        let origin = self.origin(vector, true);
        let encode =
            |wanted, vector| if wanted { code::encode(vector, State::Live) } else { Vec::new() };
        Encoded {
            code: encode(self.stage == Stage::Coded, &origin.prepared),
            anchor: encode(!origin.rotated.is_empty(), &origin.rotated),
            origin,
        }
    }

    pub fn write_forms(&self, slot: u32, new: &Encoded<'_>, state: State) -> Result<()> {
        for (records, bytes) in self.compact_forms().zip([&new.code, &new.anchor]) {
            records.update(slot, |record| {
                record.copy_from_slice(bytes);
                code::set_state(record, state);
            })?;
        }
        Ok(())
    }

    pub fn set_state_of_forms(&self, slot: u32, state: State) -> Result<()> {
        self.compact_forms()
            .try_for_each(|records| records.update(slot, |record| code::set_state(record, state)))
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
            // Only a graph reads its latest vectors again soon.
            if self.stage != Stage::Coded && slot > 0 {
                self.rows.retire_between(slot - 1, slot);
            }
            self.note_change(slot);
            self.write_forms(slot, new, header.state)?;
            meta.stored += 1;
            meta.changes = meta.changes.wrapping_add(1);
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
        if before == after { Ok(()) } else { self.set_state_of_forms(slot, after) }
    }

    /// Counts one vector less.
    pub fn forget_one(&self) -> Result<()> {
        self.change(|meta| {
            meta.stored = meta.stored.saturating_sub(1);
            meta.changes = meta.changes.wrapping_add(1);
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
