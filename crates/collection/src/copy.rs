//! Making a collection's successor in new files. Nothing may change the collection meanwhile.

use crate::array::Array;
use crate::contents::Contents;
use crate::dense::Dense;
use crate::head::{HEAD, Head};
use crate::host::Staging;
use crate::indexed::Indexed;
use crate::parallel::Workers;
use crate::rows::Record;
use crate::scalar::Terms;
use crate::text::NewText;
use crate::vector_tree::VectorTree;
use calico_pool::Pages;
use calico_request::{EncodedRow, Result, RowBuffer, Schema, VectorSchema};

/// An `add` that is too large for one batch commits in pieces of this size, and a copy takes the same.
pub const PIECE: usize = 4 << 20;
/// The share of a copy's work that all but the vectors is, if there are any.
const RECORDS: f32 = 0.2;
/// A copy is worth making once this part of the room is unused.
const SLACK: u64 = 20;

/// Indexes the fields and the words of records that were stored.
pub(crate) struct Indexer<'a> {
    into: &'a Indexed,
    /// The records with texts that wait, and their bytes.
    waiting: Vec<(u32, Record)>,
    bytes: usize,
}

impl<'a> Indexer<'a> {
    pub fn new(into: &'a Indexed) -> Self {
        Self { into, waiting: Vec::new(), bytes: 0 }
    }

    pub fn push(&mut self, row: u32, record: Record, terms: &Terms) -> Result<()> {
        self.into.scalars.replace(row, record.id(), &Terms::new(), terms)?;
        if let Some(text) = record.text()? {
            self.bytes += 128 + record.id().len() + record.json().len() + text.len();
            self.waiting.push((row, record));
        }
        if self.bytes >= PIECE { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> Result<()> {
        let mut texts = Vec::with_capacity(self.waiting.len());
        for &(row, ref record) in &self.waiting {
            texts.extend(record.text()?.map(|text| NewText { id: record.id(), row, text }));
        }
        self.into.text.insert(texts, |step| step())?;
        self.waiting.clear();
        self.bytes = 0;
        Ok(())
    }
}

/// `numbers` has the new number of each row.
fn copy_values(
    from: &VectorTree,
    into: &VectorTree,
    numbers: &Array<4>,
    workers: &mut Workers<'_>,
) -> Result<()> {
    let (mut waiting, mut bytes) = (Vec::new(), 0);
    let mut flush = |waiting: &mut Vec<(u32, Vec<u8>)>| {
        let values = Vec::from_iter(waiting.iter().map(|(row, value)| (*row, Some(&value[..]))));
        into.replace(&values, |step| step())?;
        waiting.clear();
        workers.report(RECORDS)
    };
    from.for_each(|row, value| {
        waiting.push((numbers.get(row)?, value.to_vec()));
        bytes += 64 + value.len();
        if bytes >= PIECE {
            bytes = 0;
            flush(&mut waiting)?;
        }
        Ok(())
    })?;
    flush(&mut waiting)
}

impl Contents {
    /// Whether a twentieth of its pages, or of some vector's slots, is unused.
    pub fn has_slack(&self) -> bool {
        let files = self.files();
        let free: u64 = files.iter().map(|file| file.free_page_count()).sum();
        let has_free_slots = |dense: &Dense| {
            let slots = u64::from(dense.index.slots());
            (slots - dense.index.len() as u64) * SLACK >= slots.max(1)
        };
        free * SLACK >= files.iter().map(Pages::page_count).sum()
            || self.vectors().iter().any(|dense| has_free_slots(dense))
    }

    /// An empty successor's head and, if it is to be `indexed`, all its other parts but the vectors.
    fn begin_copy(
        &self,
        schema: &Schema,
        staging: &dyn Staging,
        indexed: bool,
    ) -> Result<(Head, Option<Indexed>)> {
        let head = Head::create(staging.part(HEAD)?)?;
        head.set_settings(schema, indexed)?;
        head.raise_next_id(self.next_id()?)?;
        let open = || Indexed::open(&self.host, &head, schema, &|part| staging.part(part));
        let parts = indexed.then(open).transpose()?;
        Ok((head, parts))
    }

    /// The rows of a small collection, in one that has indexes.
    pub fn with_indexes(&self, staging: &dyn Staging) -> Result<Self> {
        let (head, indexed) = self.begin_copy(&self.schema, staging, true)?;
        let empty = Self::new(&self.host, head, &self.schema, indexed);
        let new = empty.with_schema(&self.schema, Some(&|part| staging.part(part)))?;
        self.copy_small_rows(&new).map(|()| new)
    }

    /// It leaves out the vectors that were dropped.
    fn copy_small_rows(&self, into: &Self) -> Result<()> {
        let (mut stored, mut buffer) = (Vec::new(), RowBuffer::default());
        self.head.for_each_row(|row| {
            buffer.clear();
            let kept = row.vectors().filter(|&(number, _)| self.schema.numbered(number).is_some());
            kept.for_each(|(number, floats)| buffer.push(number, floats));
            stored.push(buffer.row(row.id, row.metadata, row.text).to_bytes());
            Ok(())
        })?;
        let rows = stored.iter().map(|row| EncodedRow::decode(row)).collect::<Result<Vec<_>>>()?;
        into.prepare_for(&rows)?;
        let deferred =
            rows.into_iter().filter_map(|row| into.put(row).map(|it| it.deferred).transpose());
        into.finish(deferred.collect::<Result<_>>()?, |step| step())
    }

    /// The same rows under new numbers, indexed afresh. It holds nothing of what was deleted or overwritten.
    /// `schema` may have other partitions.
    pub fn copy(
        &self,
        schema: &Schema,
        staging: &dyn Staging,
        workers: &mut Workers<'_>,
    ) -> Result<Self> {
        let (head, new) = self.begin_copy(schema, staging, !self.is_small())?;
        let Some((old, mut new)) = self.indexed.as_ref().zip(new) else {
            let new = Self::new(&self.host, head, schema, None);
            return self.copy_small_rows(&new).map(|()| new);
        };
        let (rows, scratch) = (old.rows.all()?, self.host.cache_file()?);
        let (numbers, mut indexer) = (Array::<4>::new(scratch.file.clone()), Indexer::new(&new));
        old.for_each_record(&rows, |row, record| {
            let terms = record.terms()?;
            let number = new.rows.take_number(new.partition(&terms), None)?;
            new.rows.insert(number, &record)?;
            numbers.set(row, number.row)?;
            indexer.push(number.row, record, &terms)?;
            workers.report(RECORDS * new.rows.len() as f32 / rows.len() as f32)
        })?;
        indexer.flush()?;
        for tree in &old.trees {
            let copy = VectorTree::open(&tree.settings, &|part| staging.part(part))?;
            copy_values(tree, &copy, &numbers, workers)?;
            new.trees.push(copy.into());
        }
        let start = |at: usize| RECORDS + (1.0 - RECORDS) * at as f32 / old.vectors.len() as f32;
        for (at, dense) in old.vectors.iter().enumerate() {
            workers.within(start(at)..start(at + 1));
            let copy = dense.copy(
                &dense.settings,
                schema.partition_by.is_some(),
                &rows,
                &|row| Ok(numbers.get(row)?),
                staging,
                workers,
            )?;
            new.vectors.push(copy.into());
            staging.drop_scratch()?;
        }
        Ok(Self::new(&self.host, head, schema, Some(new)))
    }

    /// One vector in new parts, indexed afresh with these `settings`.
    pub fn copy_dense(
        &self,
        dense: &Dense,
        settings: &VectorSchema,
        staging: &dyn Staging,
        workers: &mut Workers<'_>,
    ) -> Result<Dense> {
        let rows = self.indexed.as_ref().map_or(Ok(Default::default()), |it| it.rows.all())?;
        dense.copy(settings, dense.codes.is_some(), &rows, &Ok, staging, workers)
    }
}
