//! Reading a collection of format 1 or 2, and migrating it. Its vector index stays as it is, and each row takes its
//! vector's slot as its number. Its fields and words are indexed anew.
//!
//! ```text
//! ids     id                            slot: u32 | label: u64, if ids are strings
//! docs    the empty key                 string ids: u8 | next id: u64 | from format 2 on: u8 | the language's name
//! docs    label                         length of a string id: u16 | that id | the metadata
//! docs    0xff | label | piece: u16     the text in pieces, after 16 bytes
//! ```
//!
//! The label of an integer id is the id.

use crate::array::Array;
use crate::contents::Contents;
use crate::copy::Indexer;
use crate::dense::Dense;
use crate::head::{HEAD, Head};
use crate::host::{Host, Parts, Tree};
use crate::indexed::Indexed;
use crate::parallel::{Executor, Workers};
use crate::rows::Record;
use calico_btree::{Cursor, Loader};
use calico_pool::{Pages, View};
use calico_request::{Error, ErrorKind, IdType, Result, Schema, integer};
use std::sync::Arc;

/// The parts that a migration replaces. Only such a collection has the first.
pub const LEGACY_PARTS: [&str; 3] = ["docs", "ids", "fields"];
const TEXT_HEADER: usize = 16;
/// The rows between two reports of progress.
const REPORT_EVERY: u32 = 256;

pub struct Legacy {
    ids: Tree,
    docs: Tree,
    /// It has no new parts yet.
    index: calico_vector::Index<calico_pool::File>,
}

impl Legacy {
    pub fn open(parts: Parts<'_>) -> Result<Self> {
        let index = calico_vector::Index::open(|part| parts(part.name()))?;
        Ok(Self { ids: Tree::open(parts("ids")?), docs: Tree::open(parts("docs")?), index })
    }

    pub fn rows(&self) -> u64 {
        self.index.len() as u64
    }

    fn damaged(&self, problem: &str) -> Error {
        self.docs.pages().damaged(0, &format!("the collection {problem}")).into()
    }

    /// The schema, and the next unused id.
    fn settings(&self) -> Result<(Schema, u64)> {
        let header = self.docs.get(b"")?.unwrap_or_default();
        let (view, mut schema) = (View::from(&header[..]), Schema::new(1));
        *schema = calico_request::VectorSchema::of(self.index.config(), 0);
        schema.id_type = if view.u8(0) == 0 { IdType::Int } else { IdType::Str };
        if let Some(name) = header.get(10..).filter(|name| !name.is_empty()) {
            let language = String::from_utf8_lossy(name).parse();
            schema.language = Some(language.map_err(|_| self.damaged("has an unknown language"))?);
        }
        Ok((schema, view.u64(1)))
    }

    fn record(&self, label: u64, id_type: IdType) -> Result<Record> {
        let key = label.to_be_bytes();
        let doc = self.docs.get(&key)?.unwrap_or_default();
        let rest = doc.get(2..).unwrap_or_default();
        let (name, metadata) = rest.split_at(rest.len().min(View::from(&doc[..]).u16(0).into()));
        let (mut pieces, mut bytes) =
            (Cursor::prefix(&[&[0xff], &key[..]].concat(), false), Vec::new());
        while let Some((_, piece)) = pieces.next(&self.docs)? {
            bytes.extend_from_slice(piece);
        }
        let text = bytes.get(TEXT_HEADER..).map(str::from_utf8).transpose();
        let text = text.map_err(|_| self.damaged("has a text that is not UTF-8"))?;
        Ok(Record::new(if id_type == IdType::Int { &key } else { name }, metadata, text))
    }

    /// `parts` gives the old files, and creates the new ones. It changes none of the old. `progress` is told how many
    /// rows are done, and may stop the work with an error.
    pub fn migrate(
        &self,
        host: &Arc<Host>,
        parts: Parts<'_>,
        progress: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<Contents> {
        let ((schema, next_id), head) = (self.settings()?, Head::create(parts(HEAD)?)?);
        head.set_settings(&schema, true)?;
        head.raise_next_id(next_id)?;

        // For each slot, the halves of one more than its label. Rows are then stored in the order of their numbers.
        let scratch = [host.cache_file()?, host.cache_file()?];
        let [low, high] = scratch.each_ref().map(|it| Array::<4>::new(it.file.clone()));
        let (mut numbers, mut cursor) =
            (Loader::new(parts(crate::rows::IDS)?)?, Cursor::new(.., false));
        while let Some((id, value)) = cursor.next(&self.ids)? {
            let slot = View::from(value).u32(0);
            let label =
                if schema.id_type == IdType::Int { integer(id) } else { View::from(value).u64(4) };
            numbers.push(id, &slot.to_le_bytes())?;
            low.set(slot, (label + 1) as u32)?;
            high.set(slot, ((label + 1) >> 32) as u32)?;
            if slot.is_multiple_of(REPORT_EVERY) {
                progress(0)?;
            }
        }
        numbers.finish()?;

        let mut indexed = Indexed::open(host, &head, &schema, parts)?;
        indexed.vectors.push(Dense::open(host, 0, false, parts)?.into());
        let mut indexer = Indexer::new(&indexed);
        for slot in 0..self.index.slots() {
            if slot.is_multiple_of(REPORT_EVERY) {
                progress(indexed.rows.len().into())?;
            }
            let label = u64::from(high.get(slot)?) << 32 | u64::from(low.get(slot)?);
            let Some(label) = label.checked_sub(1) else { continue };
            let record = self.record(label, schema.id_type)?;
            let terms = record.terms()?;
            indexed.rows.take_number(None, Some(slot))?;
            indexed.rows.replace(slot, &record)?;
            indexer.push(slot, record, &terms)?;
        }
        indexer.flush()?;
        if u64::from(indexed.rows.len()) != self.rows() {
            return Err(self.damaged("has vectors that belong to no id"));
        }
        for dense in indexed.vectors.iter().filter(|dense| dense.index.needs_calibration()) {
            dense.take_memory(0);
            let executor = Executor::default();
            let calibrated = Workers::new(&executor, 1, |_| progress(self.rows()))
                .directing(|runner| dense.index.calibrate(runner));
            // The rows are whole without their index, and whoever searches it hears of its damage.
            if !calibrated.as_ref().is_err_and(|error| error.kind() == ErrorKind::Damaged) {
                calibrated?;
            }
        }
        progress(self.rows())?;
        Ok(Contents::new(host, head, &schema, Some(indexed)))
    }
}
