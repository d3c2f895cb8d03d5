//! What a collection is made of, and keeping those parts in step.
//!
//! | part | from | to |
//! |---|---|---|
//! | the vector index | slot | label and vector |
//! | `ids` | id | slot, and the label if ids are strings |
//! | `docs` | label | length of the string id: u16, that id, the metadata |
//! | `fields` | term | slots |
//!
//! A label is the id itself if that is an integer, and otherwise a number that the row keeps for
//! life. The empty key of `docs` holds the type of the ids and the next unused integer id.

use super::matches::Cache;
use super::postings;
use super::tally::Growth;
use crate::error::{Error, Result};
use crate::model::{Id, IdType, NewRow, Op, Row, Schema, parse_metadata, terms};
use crate::store::names::Tree;
use calico_btree::{BTree, Change, Cursor};
use calico_pool::{File, Pages, Priority, View};
use calico_vector::{Index, Kind, Part};
use serde_json::Value;
use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

const HEADER: &[u8] = b"";
/// The rows whose vectors are read together in a scan.
pub(crate) const READ_AHEAD: usize = 256;

pub(crate) struct Contents {
    pub schema: Schema,
    pub index: Index<File>,
    pub(crate) ids: Tree,
    pub(crate) docs: Tree,
    pub(crate) fields: Tree,
    pub files: Vec<File>,
    pub(crate) rows_file: File,
    pub growth: Growth,
    next_label: AtomicU64,
    pub(crate) cache: Cache,
}

#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub slot: u32,
    pub label: u64,
}

type IndexParts<'a> = &'a mut dyn FnMut(Part) -> calico_pool::Result<File>;

fn prioritised(part: Part, file: File) -> File {
    file.set_priority(if part.is_hot() { Priority::High } else { Priority::Normal });
    file
}

pub(crate) fn integer(key: &[u8]) -> u64 {
    View::from(key).u64(0).swap_bytes()
}

impl Contents {
    pub const IDS: &str = "ids";
    pub(crate) const DOCS: &str = "docs";
    pub(crate) const FIELDS: &str = "fields";

    pub fn create(
        schema: &Schema,
        parts: impl Fn(&str) -> calico_pool::Result<File>,
    ) -> Result<Self> {
        Self::create_with(schema, parts, |part| Index::create(schema.config(), part))
    }

    pub(crate) fn create_with(
        schema: &Schema,
        parts: impl Fn(&str) -> calico_pool::Result<File>,
        index: impl FnOnce(IndexParts<'_>) -> calico_pool::Result<Index<File>>,
    ) -> Result<Self> {
        Self::assemble(Some(schema.id_type), parts, index)
    }

    pub fn open(parts: impl Fn(&str) -> calico_pool::Result<File>) -> Result<Self> {
        Self::assemble(None, parts, |part| Index::open(part))
    }

    /// `new` has the type of the ids, if the trees are yet to be made.
    fn assemble(
        new: Option<IdType>,
        parts: impl Fn(&str) -> calico_pool::Result<File>,
        index: impl FnOnce(IndexParts<'_>) -> calico_pool::Result<Index<File>>,
    ) -> Result<Self> {
        let (mut files, mut rows_file) = (Vec::new(), None);
        let mut part = |name: &str| parts(name).inspect(|file| files.push(file.clone()));
        let mut tree = |name| {
            part(name).and_then(|file| {
                if new.is_some() { BTree::create(file) } else { Ok(BTree::open(file)) }
            })
        };
        let (ids, docs, fields) = (tree(Self::IDS)?, tree(Self::DOCS)?, tree(Self::FIELDS)?);
        if let Some(id_type) = new {
            docs.put(HEADER, &[&[u8::from(id_type == IdType::Str)][..], &[0; 8]].concat())?;
        }
        let index = index(&mut |of| {
            let file = prioritised(of, part(of.name())?);
            rows_file = rows_file.take().or((of == Part::ROWS).then(|| file.clone()));
            Ok(file)
        })?;
        let id_type = if View::from(&docs.get(HEADER)?.unwrap_or_default()[..]).u8(0) == 0 {
            IdType::Int
        } else {
            IdType::Str
        };
        let last_label = Cursor::new(.., true).next(&docs)?.map_or(0, |(key, _)| integer(key));
        Ok(Self {
            schema: Schema::of(index.config(), id_type),
            index,
            ids,
            docs,
            fields,
            files,
            rows_file: rows_file
                .ok_or_else(|| calico_pool::Error::NoSuchFile(Part::ROWS.name().into()))?,
            growth: Growth::default(),
            next_label: AtomicU64::new(last_label + 1),
            cache: Cache::default(),
        })
    }

    /// The same trees and rows under another index, which is made of `parts`.
    pub(crate) fn with_index(&self, index: Index<File>, parts: Vec<(Part, File)>) -> Self {
        let trees = [&self.ids, &self.docs, &self.fields].map(|tree| tree.pages().clone());
        Self {
            schema: Schema::of(index.config(), self.schema.id_type),
            index,
            ids: self.ids.clone(),
            docs: self.docs.clone(),
            fields: self.fields.clone(),
            files: trees
                .into_iter()
                .chain(parts.into_iter().map(|(of, file)| prioritised(of, file)))
                .collect(),
            rows_file: self.rows_file.clone(),
            growth: Growth::default(),
            next_label: self.next_label.load(SeqCst).into(),
            cache: Cache::default(),
        }
    }

    /// Lists want tending after so many changes, which may all fall into one list.
    pub fn rows_between_tending(&self) -> usize {
        match self.schema.index {
            Kind::Ivf => {
                ((1 << 19) / self.schema.dim).min(self.index.memory() >> 13).clamp(32, 1024)
            }
            _ => usize::MAX,
        }
    }

    /// Starts reading what replacing or removing these rows will change in lists.
    pub fn load_for_removal<'i>(&self, ids: impl Iterator<Item = &'i [u8]>) -> Result<()> {
        if self.schema.index != Kind::Ivf || self.index.is_unlisted() {
            return Ok(());
        }
        let (ids, mut slots): (Vec<_>, _) = (ids.collect(), Vec::new());
        if ids.len() > 1 {
            self.ids.get_many(&ids, |_, place| slots.push(View::from(place).u32(0)))?;
        }
        Ok(self.index.load_for_removal(&slots)?)
    }

    pub(crate) fn next_id(&self) -> Result<u64> {
        Ok(View::from(&self.docs.get(HEADER)?.unwrap_or_default()[..]).u64(1))
    }

    pub(crate) fn raise_next_id(&self, next: u64) -> Result<()> {
        Ok(self.docs.update(HEADER, |header| match View::from(header.unwrap_or_default()) {
            header if header.u64(1) >= next => Change::Keep,
            header => Change::Put([&[header.u8(0)][..], &next.to_le_bytes()].concat()),
        })?)
    }

    /// What is done once for a run of rows, before they are added.
    pub fn prepare_for(&self, rows: &[NewRow<'_>]) -> Result<()> {
        if self.index.slots() == 0 {
            let sample: Vec<_> =
                rows.iter().step_by(rows.len() / 256 + 1).map(|row| row.floats()).collect();
            self.index.prime(sample.iter().map(Vec::as_slice))?;
        }
        let highest = rows
            .iter()
            .map(|row| integer(row.id))
            .max()
            .filter(|_| self.schema.id_type == IdType::Int);
        highest.map_or(Ok(()), |highest| self.raise_next_id(highest + 1))
    }

    fn place_from(&self, id: &[u8], value: &[u8]) -> Place {
        let value = View::from(value);
        Place {
            slot: value.u32(0),
            label: if self.schema.id_type == IdType::Int { integer(id) } else { value.u64(4) },
        }
    }

    pub(crate) fn place(&self, id: &[u8]) -> Result<Option<Place>> {
        Ok(self.ids.get(id)?.map(|value| self.place_from(id, &value)))
    }

    /// The string id, if there is one, and the metadata of a label.
    pub(crate) fn doc(&self, label: u64) -> Result<Option<(Vec<u8>, Value)>> {
        let Some(doc) = self.docs.get(&label.to_be_bytes())? else { return Ok(None) };
        let (id, metadata) = split_doc(&doc);
        Ok(Some((id.to_vec(), self.parse(metadata)?)))
    }

    /// The string ids of those of `labels` that are still there.
    pub(crate) fn string_ids(&self, labels: impl Iterator<Item = u64>) -> Result<Vec<Option<Id>>> {
        let keys: Vec<_> = labels.map(u64::to_be_bytes).collect();
        let mut ids = vec![None; keys.len()];
        self.docs.get_many(&keys, |at, doc| {
            ids[at] = Some(Id::from_key(split_doc(doc).0, IdType::Str))
        })?;
        Ok(ids)
    }

    fn parse(&self, metadata: &[u8]) -> Result<Value> {
        parse_metadata(metadata).ok_or_else(|| self.damaged("has metadata that is not JSON"))
    }

    pub(crate) fn terms_of(&self, label: u64) -> Result<BTreeSet<Vec<u8>>> {
        Ok(self.doc(label)?.map(|(_, metadata)| terms::of(&metadata)).unwrap_or_default())
    }

    /// Inserts or replaces a row. The new vector is in place before the old one goes, so a search
    /// never misses the row. One that is unchanged keeps its slot, which also makes replay quick.
    pub fn add(&self, row: NewRow<'_>) -> Result<()> {
        let _change = self.cache.change();
        let (old, strings) = (self.place(row.id)?, self.schema.id_type == IdType::Str);
        let label = match old {
            Some(old) => old.label,
            None if strings => self.next_label.fetch_add(1, SeqCst),
            None => integer(row.id),
        };
        let (old_terms, new_terms) = (
            old.map(|_| self.terms_of(label)).transpose()?.unwrap_or_default(),
            terms::of(&self.parse(row.metadata)?),
        );
        let name = if strings { row.id } else { &[] };
        if strings || !row.metadata.is_empty() {
            self.docs.put(
                &label.to_be_bytes(),
                &[&(name.len() as u16).to_le_bytes(), name, row.metadata].concat(),
            )?;
        } else if old.is_some() {
            self.docs.delete(&label.to_be_bytes())?;
        }

        let stored = old.map(|old| self.index.get(old.slot)).transpose()?.flatten();
        if let Some(old) = old.filter(|_| {
            stored.is_some_and(|(_, vector)| bytemuck::cast_slice::<f32, u8>(&vector) == row.vector)
        }) {
            self.post(new_terms.difference(&old_terms), old.slot, true)?;
            return self.post(old_terms.difference(&new_terms), old.slot, false);
        }
        let slot = self.index.insert(label, &row.floats())?;
        self.post(&new_terms, slot, true)?;
        self.ids.put(
            row.id,
            &[&slot.to_le_bytes()[..], &label.to_le_bytes()[..8 * usize::from(strings)]].concat(),
        )?;
        old.map_or(Ok(()), |old| self.vacate(old.slot, &old_terms))
    }

    /// Returns whether the row was there.
    pub fn remove(&self, id: &[u8]) -> Result<bool> {
        let _change = self.cache.change();
        let Some(Place { slot, label }) = self.place(id)? else { return Ok(false) };
        self.vacate(slot, &self.terms_of(label)?)?;
        self.docs.delete(&label.to_be_bytes())?;
        Ok(self.ids.delete(id)?)
    }

    /// The terms go first, since another thread may take the slot as soon as it is free.
    fn vacate(&self, slot: u32, terms: &BTreeSet<Vec<u8>>) -> Result<()> {
        self.post(terms, slot, false)?;
        Ok(self.index.remove(slot)?)
    }

    fn post<'t>(
        &self,
        terms: impl IntoIterator<Item = &'t Vec<u8>>,
        slot: u32,
        present: bool,
    ) -> Result<()> {
        terms.into_iter().try_for_each(|term| postings::set(&self.fields, term, slot, present))
    }

    /// A row as the log would have it.
    pub fn logged(&self, id: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some(Place { slot, label }) = self.place(id)? else { return Ok(None) };
        let (_, vector) =
            self.index.get(slot)?.ok_or_else(|| self.damaged("has an id without its vector"))?;
        let doc = self.docs.get(&label.to_be_bytes())?.unwrap_or_default();
        Ok(Some(
            Op::Add(NewRow {
                id,
                vector: bytemuck::cast_slice(&vector),
                metadata: split_doc(&doc).1,
            })
            .to_bytes(),
        ))
    }

    /// It may fail or mix two versions if the row changes meanwhile.
    pub(crate) fn get(&self, id: &[u8]) -> Result<Option<Row>> {
        let Some(Place { slot, label }) = self.place(id)? else { return Ok(None) };
        let stored = self.index.get(slot)?.filter(|(found, _)| *found == label);
        let (_, vector) = stored.ok_or_else(|| self.damaged("has an id without its vector"))?;
        let metadata = self.doc(label)?.map(|(_, metadata)| metadata).unwrap_or_default();
        Ok(Some(Row { id: Id::from_key(id, self.schema.id_type), vector, metadata }))
    }

    /// The next row of a scan over the ids. After an error it can be called again.
    pub(crate) fn next_row(
        &self,
        cursor: &mut Cursor,
        ahead: &mut VecDeque<Vec<u8>>,
    ) -> Result<Option<Row>> {
        loop {
            if ahead.is_empty() {
                let mut slots = Vec::new();
                while ahead.len() < READ_AHEAD
                    && let Some((id, value)) = cursor.next(&self.ids)?
                {
                    slots.push(self.place_from(id, value).slot);
                    ahead.push_back(id.to_vec());
                }
                self.index.load(slots.into_iter());
            }
            let Some(id) = ahead.front() else { return Ok(None) };
            let row = self.get(id)?;
            ahead.pop_front();
            if row.is_some() {
                return Ok(row);
            }
        }
    }

    pub(crate) fn damaged(&self, problem: &str) -> Error {
        self.ids.pages().damaged(0, &format!("the collection {problem}")).into()
    }
}

fn split_doc(doc: &[u8]) -> (&[u8], &[u8]) {
    let (len, rest) = (View::from(doc).u16(0), doc.get(2..).unwrap_or_default());
    rest.split_at(rest.len().min(len.into()))
}
