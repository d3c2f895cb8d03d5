//! The parts of a collection that has indexes, and keeping them in step as rows come and go.

use crate::dense::{Dense, Label};
use crate::head::Head;
use crate::host::{Host, Parts};
use crate::rows::{Record, RowStore};
use crate::scalar::{Scalars, Terms};
use crate::text::{NewText, TextIndex};
use calico_pool::File;
use calico_request::filter::terms;
use calico_request::{
    EncodedRow, Id, IdType, Result, Row, RowBuffer, Schema, malformed, parse_metadata,
};
use roaring::RoaringBitmap;
use std::sync::Arc;

/// The rows whose pages are read together in a pass over all.
const READ_AHEAD: usize = 64;

/// What is left of adding a row.
pub struct Added<'a> {
    /// Whether there was a row with its id.
    pub replaced: bool,
    /// A new text, to be indexed with others. Until then, words do not find the row.
    pub text: Option<NewText<'a>>,
}

/// A successor shares the parts that stay.
#[derive(Clone)]
pub(crate) struct Indexed {
    pub rows: Arc<RowStore>,
    pub scalars: Arc<Scalars>,
    pub text: Arc<TextIndex>,
    pub vectors: Vec<Arc<Dense>>,
    pub id_type: IdType,
    pub partition_by: Option<String>,
}

impl Indexed {
    /// All but the vectors. Files that are empty make empty parts.
    pub fn open(host: &Host, head: &Head, schema: &Schema, parts: Parts<'_>) -> Result<Self> {
        Ok(Self {
            rows: RowStore::open(host, head, parts)?.into(),
            scalars: Scalars::open(host, parts)?.into(),
            text: TextIndex::open(host, schema.language, parts)?.into(),
            vectors: Vec::new(),
            id_type: schema.id_type,
            partition_by: schema.partition_by.clone(),
        })
    }

    pub fn files(&self) -> impl Iterator<Item = File> {
        let own =
            self.rows.files().into_iter().chain([self.scalars.file()]).chain(self.text.files());
        own.chain(self.vectors.iter().flat_map(|dense| dense.files()))
    }

    pub fn dense(&self, number: u32) -> Option<&Arc<Dense>> {
        self.vectors.iter().find(|dense| dense.settings.number() == number)
    }

    pub fn partition<'t>(&self, terms: &'t Terms) -> Option<&'t [u8]> {
        terms::first_of(terms, self.partition_by.as_ref()?)
    }

    /// Inserts or replaces a row. It keeps its number unless it changes its partition.
    pub fn put<'a>(&self, new: EncodedRow<'a>) -> Result<Added<'a>> {
        let terms = terms::of(&parse_metadata(new.metadata).ok_or_else(malformed)?);
        let (old, record) = (self.rows.get(new.id)?, Record::new(new.id, new.metadata, new.text));
        let row = match &old {
            None => self.insert(new, &record, &terms)?,
            Some((row, old)) => {
                let old_terms = terms::of(&old.metadata()?);
                if self.partition(&old_terms) == self.partition(&terms) {
                    self.replace(*row, (old, &old_terms), (&record, &terms), new)?;
                    *row
                } else {
                    self.remove_row(*row, old, &old_terms)?;
                    self.insert(new, &record, &terms)?
                }
            }
        };
        self.scalars.note_change();
        let text = match new.text {
            Some(text) if !self.text.has(row)? => Some(NewText { id: new.id, row, text }),
            _ => None,
        };
        Ok(Added { replaced: old.is_some(), text })
    }

    /// The vectors go in first, so that the row can take the first one's slot as its number. That vector then needs
    /// no map.
    fn insert(&self, new: EncodedRow<'_>, record: &Record, terms: &Terms) -> Result<u32> {
        let (label, mut inserted) = (Label::of(new.id, self.id_type), Vec::new());
        for dense in &self.vectors {
            if let Some(vector) = new.floats(dense.settings.number()) {
                inserted.push((dense, dense.index.insert(label.0, &vector)?, vector));
            }
        }
        let first_slot = inserted.first().map(|&(_, slot, _)| slot);
        let number = self.rows.take_number(self.partition(terms), first_slot)?;
        inserted
            .iter()
            .try_for_each(|(dense, slot, vector)| dense.link(number.row, *slot, vector))?;
        self.rows.insert(number, record)?;
        self.scalars.replace(number.row, &Terms::new(), terms)?;
        Ok(number.row)
    }

    fn replace(
        &self,
        row: u32,
        (old, old_terms): (&Record, &Terms),
        (record, terms): (&Record, &Terms),
        new: EncodedRow<'_>,
    ) -> Result<()> {
        for dense in &self.vectors {
            dense.replace(row, new.id, self.id_type, new.vector(dense.settings.number()))?;
        }
        if let Some(text) = old.text()?.filter(|&text| Some(text) != new.text) {
            self.text.remove(new.id, row, text)?;
        }
        if old != record {
            self.rows.replace(row, record)?;
            self.scalars.replace(row, old_terms, terms)?;
        }
        Ok(())
    }

    /// Says whether the row was there.
    pub fn remove(&self, id: &[u8]) -> Result<bool> {
        let Some((row, record)) = self.rows.get(id)? else { return Ok(false) };
        self.remove_row(row, &record, &terms::of(&record.metadata()?))?;
        self.scalars.note_change();
        Ok(true)
    }

    fn remove_row(&self, row: u32, record: &Record, terms: &Terms) -> Result<()> {
        if let Some(text) = record.text()? {
            self.text.remove(record.id(), row, text)?;
        }
        self.scalars.replace(row, terms, &Terms::new())?;
        self.vectors
            .iter()
            .try_for_each(|dense| dense.replace(row, record.id(), self.id_type, None))?;
        self.rows.remove(record.id(), row, self.partition(terms))
    }

    /// A row as the log would have it.
    pub fn encoded(&self, id: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some((row, record)) = self.rows.get(id)? else { return Ok(None) };
        let mut buffer = RowBuffer::default();
        for dense in &self.vectors {
            if let Some((_, vector)) = dense.get(row, id, self.id_type)? {
                buffer.push(dense.settings.number(), bytemuck::cast_slice(&vector));
            }
        }
        Ok(Some(buffer.row(id, record.json(), record.text()?).to_bytes()))
    }

    /// The row as users get it, with its vectors if there is a `schema` to name them.
    pub fn to_row(&self, number: u32, record: &Record, schema: Option<&Schema>) -> Result<Row> {
        let mut row = Row::new(Id::from_key(record.id(), self.id_type));
        row.metadata = record.metadata()?;
        row.text = record.text()?.map(str::to_owned);
        for (name, settings) in schema.iter().flat_map(|schema| schema.vectors()) {
            if let Some(dense) = self.dense(settings.number()) {
                let found = dense.get(number, record.id(), self.id_type)?;
                row.set_vector(name, found.map(|(_, vector)| vector));
            }
        }
        Ok(row)
    }

    /// Starts reading the vectors of `rows`.
    pub fn load_vectors(&self, rows: &[u32]) -> Result<()> {
        for dense in &self.vectors {
            dense.index.load(dense.slots(rows)?.into_iter());
        }
        Ok(())
    }

    /// Calls `visit` with each of `rows` and its record. Nothing may change them meanwhile.
    pub fn for_each_record(
        &self,
        rows: &RoaringBitmap,
        mut visit: impl FnMut(u32, Record) -> Result<()>,
    ) -> Result<()> {
        let mut rest = rows.iter();
        while rest.len() > 0 {
            let some = Vec::from_iter(rest.by_ref().take(READ_AHEAD));
            self.rows.load(&some)?;
            for row in some {
                let record = self.rows.record(row)?;
                visit(row, record.ok_or_else(|| self.rows.damaged("lacks a row's record"))?)?;
            }
        }
        Ok(())
    }

    /// Checks each part, and that they all describe the same rows. Unless they are `whole`, some texts may wait for
    /// replay to index them.
    pub fn check(&self, is_whole: bool) -> Result<()> {
        self.vectors.iter().try_for_each(|dense| dense.index.check())?;
        let (rows, damaged) = (self.rows.check()?, |problem| Err(self.rows.damaged(problem)));
        let (mut pairs, mut with_text) = (0, RoaringBitmap::new());
        let (mut vectors, mut loaded) = (vec![0; self.vectors.len()], 0);
        self.for_each_record(&rows, |row, record| {
            if row >= loaded {
                let ahead = Vec::from_iter(rows.range(row..).take(READ_AHEAD));
                self.load_vectors(&ahead)?;
                loaded = ahead[ahead.len() - 1] + 1;
            }
            if self.rows.find(record.id())? != Some(row) {
                return damaged("has a record that its id does not lead to");
            }
            for term in terms::of(&record.metadata()?) {
                pairs += 1;
                if !self.scalars.has(&term, row)? {
                    return damaged("has metadata that its index lacks");
                }
            }
            for (dense, count) in self.vectors.iter().zip(&mut vectors) {
                *count += usize::from(dense.get(row, record.id(), self.id_type)?.is_some());
            }
            if record.text()?.is_some() && (is_whole || self.text.has(row)?) {
                with_text.insert(row);
            }
            Ok(())
        })?;
        let stored = self.vectors.iter().map(|dense| dense.index.len());
        if pairs != self.scalars.check()? || !stored.eq(vectors) {
            damaged("has vectors or metadata that belong to no id")
        } else if !self.text.describes(&with_text)? {
            damaged("has texts that differ from the index of their words")
        } else {
            Ok(())
        }
    }
}
