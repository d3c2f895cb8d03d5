//! The parts of a collection that has indexes, and keeping them in step as rows come and go.

use crate::dense::{Dense, Label};
use crate::head::Head;
use crate::host::{Host, Parts};
use crate::rows::{Extent, Record, RowStore};
use crate::scalar::{Scalars, Terms};
use crate::text::{NewText, TextIndex};
use crate::vector_tree::VectorTree;
use calico_pool::File;
use calico_request::filter::terms;
use calico_request::{EncodedRow, IdType, Result, Row, RowBuffer, Schema, VectorSchema};
use roaring::RoaringBitmap;
use std::sync::Arc;

/// The rows whose pages are read together in a pass over all.
const READ_AHEAD: usize = 64;

/// What is left of adding a row.
pub struct Added<'a> {
    /// Whether there was a row with its id.
    pub replaced: bool,
    pub deferred: Option<Deferred<'a>>,
}

/// A row whose postings are made together with those of others. Until then, words do not find its new text, and it has
/// its old sparse vectors and multi-vectors.
pub struct Deferred<'a> {
    row: u32,
    new: EncodedRow<'a>,
    has_new_text: bool,
}

/// A successor shares the parts that stay.
#[derive(Clone)]
pub(crate) struct Indexed {
    pub rows: Arc<RowStore>,
    pub scalars: Arc<Scalars>,
    pub text: Arc<TextIndex>,
    pub vectors: Vec<Arc<Dense>>,
    pub trees: Vec<Arc<VectorTree>>,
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
            trees: Vec::new(),
            id_type: schema.id_type,
            partition_by: schema.partition_by.clone(),
        })
    }

    pub fn files(&self) -> impl Iterator<Item = File> {
        let own =
            self.rows.files().into_iter().chain([self.scalars.file()]).chain(self.text.files());
        let dense = self.vectors.iter().flat_map(|dense| dense.files());
        own.chain(dense).chain(self.trees.iter().flat_map(|tree| tree.files()))
    }

    /// Gives it one more vector, whose files are there unless it `is_new`.
    pub fn attach(
        &mut self,
        host: &Host,
        settings: &VectorSchema,
        is_new: bool,
        parts: Parts<'_>,
    ) -> Result<()> {
        let is_partitioned = self.partition_by.is_some();
        if !settings.is_dense() {
            self.trees.push(VectorTree::open(settings, parts)?.into());
        } else if is_new {
            self.vectors.push(Dense::create(host, settings, is_partitioned, parts)?.into());
        } else {
            self.vectors.push(Dense::open(host, settings.number(), is_partitioned, parts)?.into());
        }
        Ok(())
    }

    pub fn tree(&self, number: u32) -> Option<&VectorTree> {
        self.trees.iter().map(|tree| &**tree).find(|tree| tree.settings.number() == number)
    }

    pub fn dense(&self, number: u32) -> Option<&Arc<Dense>> {
        self.vectors.iter().find(|dense| dense.settings.number() == number)
    }

    /// Whether the row with that number and id has the vector with that number.
    pub fn has_vector(&self, row: u32, id: &[u8], vector: u32) -> Result<bool> {
        match (self.dense(vector), self.tree(vector)) {
            (Some(dense), _) => Ok(dense.get(row, id, self.id_type)?.is_some()),
            (_, Some(tree)) => Ok(tree.get(row)?.is_some()),
            _ => Ok(false),
        }
    }

    pub fn partition<'t>(&self, terms: &'t Terms) -> Option<&'t [u8]> {
        terms::first_of(terms, self.partition_by.as_ref()?)
    }

    /// Inserts or replaces a row. It keeps its number unless it changes its partition.
    pub fn put<'a>(&self, new: EncodedRow<'a>) -> Result<Added<'a>> {
        let (old, record) = (self.rows.get(new.id)?, Record::new(new.id, new.metadata, new.text));
        let terms = record.terms()?;
        let row = match &old {
            None => self.insert(new, &record, &terms)?,
            Some((row, old)) => {
                let old_terms = old.terms()?;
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
        let has_new_text = new.text.is_some() && !self.text.has(row)?;
        let is_due = has_new_text || !self.trees.is_empty();
        let deferred = is_due.then_some(Deferred { row, new, has_new_text });
        Ok(Added { replaced: old.is_some(), deferred })
    }

    /// Does what [`put`](Self::put) has left. `operation` runs each step that changes pages.
    pub fn finish(
        &self,
        mut rows: Vec<Deferred<'_>>,
        operation: impl Fn(&dyn Fn() -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        rows.sort_unstable_by_key(|it| it.row);
        for tree in &self.trees {
            let values = rows.iter().map(|it| (it.row, it.new.vector(tree.settings.number())));
            tree.replace(&Vec::from_iter(values), &operation)?;
        }
        let texts = rows.iter().filter(|it| it.has_new_text);
        let texts =
            texts.filter_map(|it| Some(NewText { id: it.new.id, row: it.row, text: it.new.text? }));
        self.text.insert(texts.collect(), operation)?;
        self.scalars.note_change();
        Ok(())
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
        self.scalars.replace(number.row, new.id, &Terms::new(), terms)?;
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
            self.scalars.replace(row, new.id, old_terms, terms)?;
        }
        Ok(())
    }

    /// Says whether the row was there.
    pub fn remove(&self, id: &[u8]) -> Result<bool> {
        let Some((row, record)) = self.rows.get(id)? else { return Ok(false) };
        self.remove_row(row, &record, &record.terms()?)?;
        self.scalars.note_change();
        Ok(true)
    }

    fn remove_row(&self, row: u32, record: &Record, terms: &Terms) -> Result<()> {
        if let Some(text) = record.text()? {
            self.text.remove(record.id(), row, text)?;
        }
        self.scalars.replace(row, record.id(), terms, &Terms::new())?;
        self.trees.iter().try_for_each(|tree| tree.replace(&[(row, None)], |step| step()))?;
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
        for tree in &self.trees {
            tree.get(row)?.inspect(|value| buffer.push(tree.settings.number(), value));
        }
        Ok(Some(buffer.row(id, record.json(), record.text()?).to_bytes()))
    }

    /// The row as users get it, with its vectors if there is a `schema` to name them.
    pub fn to_row(&self, number: u32, record: &Record, schema: Option<&Schema>) -> Result<Row> {
        let mut row = record.to_row(self.id_type, Extent::Whole)?;
        for (name, settings) in schema.iter().flat_map(|schema| schema.vectors()) {
            if let Some(dense) = self.dense(settings.number()) {
                let found = dense.get(number, record.id(), self.id_type)?;
                row.set_vector(name, found.map(|(_, vector)| vector));
            } else if let Some(tree) = self.tree(settings.number()) {
                row.set_stored(name, settings, tree.get(number)?.as_deref());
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
            for term in record.terms()? {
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
        for tree in &self.trees {
            if !tree.describes(&rows)? {
                return damaged("has sparse vectors or multi-vectors that differ from their index");
            }
        }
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
