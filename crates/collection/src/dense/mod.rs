//! One of a collection's vectors: its index, and the way between rows and the index's slots.

mod growth;
mod rebuild;
mod slots;

pub use growth::BULK_ROWS;
pub use rebuild::{STORING, Successor};

use crate::budget::Share;
use crate::host::{Host, Parts};
use calico_pool::{File, Priority};
use calico_request::{Id, IdType, Result, VectorSchema, integer};
use calico_vector::{Index, KeyedCodes, Kind, Part};
use growth::Growth;
use slots::SlotMap;
use std::sync::Arc;
use twox_hash::XxHash3_64;

/// Set in the label of a string id. Formats 1 and 2 numbered those, and so never set it.
const HASHED: u64 = 1 << 63;

/// What the index keeps beside an exact vector: an integer id itself, so that a search for ids reads no record, and
/// the hash of a string id.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Label(pub u64);

impl Label {
    pub fn of(id: &[u8], id_type: IdType) -> Self {
        Self(if id_type == IdType::Int { integer(id) } else { XxHash3_64::oneshot(id) | HASHED })
    }

    pub fn id(self, id_type: IdType) -> Option<Id> {
        (id_type == IdType::Int).then_some(Id::Int(self.0))
    }

    /// False if the vector is another row's. A new one is in its slot before the map says whose it is.
    pub fn may_belong_to(self, id: &[u8], id_type: IdType) -> bool {
        id_type != IdType::Int && self.0 & HASHED == 0 || self == Self::of(id, id_type)
    }
}

pub struct Dense {
    pub settings: VectorSchema,
    pub index: Index<File>,
    pub growth: Growth,
    pub(crate) map: Arc<SlotMap>,
    /// In a partitioned collection: codes by the rows' numbers.
    pub(crate) codes: Option<Arc<KeyedCodes<File>>>,
    parts: Vec<(Part, File)>,
    share: Share,
}

/// The name of a part of the vector with that number.
pub(crate) fn part_name(part: &str, number: u32) -> String {
    if number == 0 { part.to_owned() } else { format!("{part}.{number}") }
}

type IndexParts<'a> = &'a mut dyn FnMut(Part) -> calico_pool::Result<File>;

impl Dense {
    pub(crate) fn create(
        host: &Host,
        settings: &VectorSchema,
        is_partitioned: bool,
        parts: Parts<'_>,
    ) -> Result<Self> {
        let create = |parts: IndexParts<'_>| Index::create(settings.config(), parts);
        Self::assemble(host.share(), settings.number(), is_partitioned, parts, create)
    }

    pub(crate) fn open(
        host: &Host,
        number: u32,
        is_partitioned: bool,
        parts: Parts<'_>,
    ) -> Result<Self> {
        Self::assemble(host.share(), number, is_partitioned, parts, |parts| Index::open(parts))
    }

    fn assemble(
        share: Share,
        number: u32,
        is_partitioned: bool,
        parts: Parts<'_>,
        index: impl FnOnce(IndexParts<'_>) -> calico_pool::Result<Index<File>>,
    ) -> Result<Self> {
        let parts: Parts<'_> = &|part| parts(&part_name(part, number));
        let mut used = Vec::new();
        let index =
            index(&mut |part| parts(part.name()).inspect(|file| used.push((part, file.clone()))))?;
        let codes =
            is_partitioned.then(|| KeyedCodes::open(parts("codes-by-row")?, index.config().dim));
        let codes = codes.transpose()?.map(Arc::new);
        Ok(Self::new(number, (index, used), SlotMap::open(parts)?.into(), codes, share))
    }

    fn new(
        number: u32,
        (index, parts): (Index<File>, Vec<(Part, File)>),
        map: Arc<SlotMap>,
        codes: Option<Arc<KeyedCodes<File>>>,
        share: Share,
    ) -> Self {
        for (part, file) in &parts {
            file.set_priority(if part.is_hot() { Priority::High } else { Priority::Normal });
        }
        index.set_memory(share.granted());
        let settings = VectorSchema::of(index.config(), number);
        Self { settings, index, growth: Growth::default(), map, codes, parts, share }
    }

    pub fn files(&self) -> impl Iterator<Item = File> {
        let codes = self.codes.iter().map(|codes| codes.pages().clone());
        self.parts.iter().map(|(_, file)| file.clone()).chain(self.map.files()).chain(codes)
    }

    /// Notes a use of the index, with `more` vectors to come, and gives the memory that it may count on.
    pub fn take_memory(&self, more: usize) -> usize {
        let memory = self.share.take(self.index.demand(more));
        if memory != self.index.memory() {
            self.index.set_memory(memory);
        }
        memory
    }

    pub(crate) fn release_memory(&self) {
        self.share.release();
    }

    /// The slot that the row's vector has, if it has one. It may be free.
    pub(crate) fn slot(&self, row: u32) -> Result<Option<u32>> {
        Ok(self.map.slot(row)?.filter(|&slot| slot < self.index.slots()))
    }

    /// The slot and the vector of the row with that number and id.
    pub(crate) fn get(
        &self,
        row: u32,
        id: &[u8],
        id_type: IdType,
    ) -> Result<Option<(u32, Vec<f32>)>> {
        let Some(slot) = self.slot(row)? else { return Ok(None) };
        let stored = self.index.get(slot)?;
        let own = stored.filter(|&(label, _)| Label(label).may_belong_to(id, id_type));
        Ok(own.map(|(_, vector)| (slot, vector)))
    }

    /// The slots of those of `rows` that may have this vector.
    pub(crate) fn slots(&self, rows: &[u32]) -> Result<Vec<u32>> {
        rows.iter().filter_map(|&row| self.slot(row).transpose()).collect()
    }

    /// Makes a vector that was just inserted the row's.
    pub(crate) fn link(&self, row: u32, slot: u32, vector: &[f32]) -> Result<()> {
        self.map.link(row, slot)?;
        Ok(self.codes.as_ref().map_or(Ok(()), |codes| codes.put(&self.index, row, vector))?)
    }

    /// Gives a row another vector, or none. The new one is in place before the old one goes, so a search never
    /// misses the row. One that is unchanged keeps its slot, which also makes replay quick.
    pub(crate) fn replace(
        &self,
        row: u32,
        id: &[u8],
        id_type: IdType,
        new: Option<&[u8]>,
    ) -> Result<()> {
        let old = self.get(row, id, id_type)?;
        if old.as_ref().map(|(_, vector)| bytemuck::cast_slice(vector)) == new {
            return Ok(());
        }
        match new.map(bytemuck::pod_collect_to_vec::<u8, f32>) {
            Some(vector) => {
                let slot = self.index.insert(Label::of(id, id_type).0, &vector)?;
                self.link(row, slot, &vector)?;
            }
            None => self.codes.as_ref().map_or(Ok(()), |codes| codes.remove(row))?,
        }
        Ok(old.map_or(Ok(()), |(slot, _)| self.index.remove(slot))?)
    }

    /// Lists want tending after so many changes, which may all fall into one list.
    pub(crate) fn changes_between_tending(&self) -> usize {
        match self.settings.index {
            Kind::Ivf => {
                ((1 << 19) / self.settings.dim).min(self.index.memory() >> 13).clamp(32, 1024)
            }
            _ => usize::MAX,
        }
    }
}
