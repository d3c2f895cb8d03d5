//! A row's record: its id, its metadata and its text.
//!
//! ```text
//! flags: u8 | lengths of the id: u16, the metadata: u32 and the text: u32 | pages: u16 | each: u32 | the first bytes
//! ```
//!
//! That is its cell. The bytes are the id, the metadata and the text. Those that the cell has no room for *spill* onto
//! whole pages. If there are very many of those, the pages that the cell lists hold the list of them.

use super::page::MAX_CELL;
use crate::array::PAYLOAD;
use calico_pool::View;
use calico_request::filter::terms;
use calico_request::{Error, ErrorKind, Id, IdType, Result, Row};
use std::collections::BTreeSet;

const HEADER: usize = 13;
const HAS_TEXT: u8 = 1;
const IS_INDIRECT: u8 = 2;
/// The most pages that a cell lists.
pub(super) const MAX_LISTED: usize = 256;
/// A long record's cell holds its id and metadata up to this length, so that a filter needs no more pages.
const MAX_FIELDS_IN_CELL: usize = 2048;

/// How much of a record is wanted.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Extent {
    IdAndMetadata,
    Whole,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Record {
    has_text: bool,
    /// Where the id, the metadata and the text end.
    ends: [usize; 3],
    /// All of them, or the first so many.
    pub(super) bytes: Vec<u8>,
}

/// The pages that a cell lists.
#[derive(Default)]
pub(super) struct Spill {
    pub pages: Vec<u32>,
    pub is_indirect: bool,
}

impl Record {
    pub fn new(id: &[u8], metadata: &[u8], text: Option<&str>) -> Self {
        let bytes = [id, metadata, text.unwrap_or_default().as_bytes()].concat();
        let ends = [id.len(), id.len() + metadata.len(), bytes.len()];
        Self { has_text: text.is_some(), ends, bytes }
    }

    pub fn id(&self) -> &[u8] {
        self.bytes.get(..self.ends[0]).unwrap_or_default()
    }

    pub fn json(&self) -> &[u8] {
        self.bytes.get(self.ends[0]..self.ends[1]).unwrap_or_default()
    }

    /// The terms of its metadata and its expiry.
    pub fn terms(&self) -> Result<BTreeSet<Vec<u8>>> {
        terms::of(self.json()).ok_or_else(|| damaged("metadata that is not JSON"))
    }

    /// The row without its vectors. It lacks its text too, unless that was read.
    pub fn to_row(&self, id_type: IdType, extent: Extent) -> Result<Row> {
        let mut row = Row::new(Id::from_key(self.id(), id_type));
        row.set_stored_metadata(self.json()).ok_or_else(|| damaged("metadata that is not JSON"))?;
        row.text = self.text_in(extent)?.map(str::to_owned);
        Ok(row)
    }

    /// Its text, if it was read to that extent.
    pub fn text_in(&self, extent: Extent) -> Result<Option<&str>> {
        if extent == Extent::Whole { self.text() } else { Ok(None) }
    }

    /// It must have been read [whole](Extent::Whole).
    pub fn text(&self) -> Result<Option<&str>> {
        let text =
            self.bytes.get(self.ends[1]..self.ends[2]).and_then(|it| str::from_utf8(it).ok());
        self.has_text.then(|| text.ok_or_else(|| damaged("a text that is not UTF-8"))).transpose()
    }

    /// The bytes that it still lacks of an extent.
    pub(super) fn missing(&self, extent: Extent) -> usize {
        self.ends[if extent == Extent::Whole { 2 } else { 1 }].saturating_sub(self.bytes.len())
    }

    /// How many of its bytes its cell holds.
    pub(super) fn bytes_in_cell(&self) -> usize {
        let (len, most) = (self.bytes.len(), MAX_CELL - HEADER - 4 * MAX_LISTED);
        match len % PAYLOAD {
            _ if len <= MAX_CELL - HEADER => len,
            rest if rest <= most => rest.max(self.ends[1].min(MAX_FIELDS_IN_CELL)),
            _ => self.ends[1].min(MAX_FIELDS_IN_CELL),
        }
    }

    pub(super) fn to_cell(&self, spill: &Spill) -> Vec<u8> {
        let ([id, metadata, text], own) = (self.ends, &self.bytes[..self.bytes_in_cell()]);
        let mut cell = Vec::with_capacity(HEADER + 4 * spill.pages.len() + own.len());
        cell.push(
            (u8::from(self.has_text) * HAS_TEXT) | (u8::from(spill.is_indirect) * IS_INDIRECT),
        );
        cell.extend((id as u16).to_le_bytes());
        cell.extend(((metadata - id) as u32).to_le_bytes());
        cell.extend(((text - metadata) as u32).to_le_bytes());
        cell.extend((spill.pages.len() as u16).to_le_bytes());
        cell.extend(spill.pages.iter().flat_map(|page| page.to_le_bytes()));
        cell.extend_from_slice(own);
        cell
    }

    /// The cell may be torn, so this trusts nothing in it.
    pub(super) fn from_cell(cell: View<'_>) -> (Self, Spill) {
        let id = usize::from(cell.u16(1));
        let metadata = id + cell.u32(3) as usize;
        let ends = [id, metadata, metadata + cell.u32(7) as usize];
        let listed = usize::from(cell.u16(11)).min(MAX_LISTED);
        let pages = (0..listed).map(|at| cell.u32(HEADER + 4 * at)).collect();
        let (start, mut bytes) = (HEADER + 4 * listed, Vec::new());
        cell.slice(start, cell.len().saturating_sub(start)).append_to(&mut bytes);
        let record = Self { has_text: cell.u8(0) & HAS_TEXT != 0, ends, bytes };
        (record, Spill { pages, is_indirect: cell.u8(0) & IS_INDIRECT != 0 })
    }
}

fn damaged(what: &str) -> Error {
    Error::new(ErrorKind::Damaged, format!("the collection has {what}"))
}
