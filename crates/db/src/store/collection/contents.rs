//! What a collection is made of, and reading its rows.
//!
//! | part | from | to |
//! |---|---|---|
//! | the vector index | slot | label and vector |
//! | `ids` | id | slot, and the label if ids are strings |
//! | `docs` | label | length of the string id: u16, that id, the metadata |
//! | `fields` | term | slots |
//!
//! A label is the id itself if that is an integer, and otherwise a number that the row keeps for
//! life. `docs` also has the [header](super::header) and the texts, and `fields` has the texts' words.

use super::header::Header;
use super::matches::Cache;
use super::tally::Growth;
use crate::error::{Error, Result};
use crate::model::{Id, IdType, NewRow, Op, Row, Schema, parse_metadata};
use crate::store::names::Tree;
use crate::store::text::{TEXTS, TextIndex, first_key};
use calico_btree::{BTree, Cursor};
use calico_pool::{File, Pages, Priority, View};
use calico_vector::{Index, Part};
use serde_json::Value;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// The rows whose vectors are read together in a scan.
pub(crate) const READ_AHEAD: usize = 256;

pub(crate) struct Contents {
    pub schema: Schema,
    pub index: Index<File>,
    pub(crate) ids: Tree,
    pub(crate) docs: Tree,
    pub(crate) fields: Tree,
    pub texts: TextIndex,
    /// Whether `fields` has nested fields too.
    pub(super) deep: bool,
    pub files: Vec<File>,
    pub(crate) rows_file: File,
    pub growth: Growth,
    pub(super) next_label: AtomicU64,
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
        Self::assemble(Some(schema), parts, index)
    }

    pub fn open(parts: impl Fn(&str) -> calico_pool::Result<File>) -> Result<Self> {
        Self::assemble(None, parts, |part| Index::open(part))
    }

    /// `new` has the settings, if the trees are yet to be made.
    fn assemble(
        new: Option<&Schema>,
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
        new.map_or(Ok(()), |schema| Header::create(&docs, schema))?;
        let index = index(&mut |of| {
            let file = prioritised(of, part(of.name())?);
            rows_file = rows_file.take().or((of == Part::ROWS).then(|| file.clone()));
            Ok(file)
        })?;
        let Header { id_type, deep, language, .. } = Header::read(&docs)?;
        let last_label =
            Cursor::new(..&TEXTS[..], true).next(&docs)?.map_or(0, |(key, _)| integer(key));
        Ok(Self {
            schema: Schema::of(index.config(), id_type, language),
            texts: TextIndex::new(&docs, &fields, language),
            deep,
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
            schema: Schema::of(index.config(), self.schema.id_type, self.schema.language),
            texts: TextIndex::new(&self.docs, &self.fields, self.schema.language),
            deep: self.deep,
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

    pub(crate) fn next_id(&self) -> Result<u64> {
        Ok(Header::read(&self.docs)?.next_id)
    }

    pub(super) fn place_from(&self, id: &[u8], value: &[u8]) -> Place {
        let value = View::from(value);
        Place {
            slot: value.u32(0),
            label: if self.schema.id_type == IdType::Int { integer(id) } else { value.u64(4) },
        }
    }

    pub(crate) fn place(&self, id: &[u8]) -> Result<Option<Place>> {
        Ok(self.ids.get(id)?.map(|value| self.place_from(id, &value)))
    }

    pub(super) fn metadata(&self, label: u64) -> Result<Value> {
        self.parse(split_doc(&self.docs.get(&label.to_be_bytes())?.unwrap_or_default()).1)
    }

    /// Calls `visit` with the position and the metadata of each of `labels` that has any, in no fixed order.
    pub(super) fn each_metadata(
        &self,
        labels: &[u64],
        mut visit: impl FnMut(usize, Value),
    ) -> Result<()> {
        let (keys, mut outcome) =
            (Vec::from_iter(labels.iter().map(|label| label.to_be_bytes())), Ok(()));
        self.docs.get_many(&keys, |at, doc| match self.parse(split_doc(doc).1) {
            Ok(metadata) => visit(at, metadata),
            Err(error) => outcome = Err(error),
        })?;
        outcome
    }

    /// The ids of those of `labels` that are still there.
    pub(super) fn ids_of(&self, labels: impl Iterator<Item = u64>) -> Result<Vec<Option<Id>>> {
        if self.schema.id_type == IdType::Int {
            return Ok(labels.map(|label| Some(Id::Int(label))).collect());
        }
        let keys: Vec<_> = labels.map(u64::to_be_bytes).collect();
        let mut ids = vec![None; keys.len()];
        self.docs.get_many(&keys, |at, doc| {
            ids[at] = Some(Id::from_key(split_doc(doc).0, IdType::Str))
        })?;
        Ok(ids)
    }

    /// The id in each of `slots`, unless that is free.
    pub fn ids_in(&self, slots: &[u32]) -> Result<Vec<Option<Id>>> {
        let labels = self.index.labels(slots)?;
        let mut ids = self.ids_of(labels.iter().flatten().copied())?.into_iter();
        Ok(labels.into_iter().map(|label| label.and_then(|_| ids.next().flatten())).collect())
    }

    pub(super) fn parse(&self, metadata: &[u8]) -> Result<Value> {
        parse_metadata(metadata).ok_or_else(|| self.damaged("has metadata that is not JSON"))
    }

    /// A row as the log would have it.
    pub fn logged(&self, id: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some(Place { slot, label }) = self.place(id)? else { return Ok(None) };
        let (_, vector) =
            self.index.get(slot)?.ok_or_else(|| self.damaged("has an id without its vector"))?;
        let (doc, text) =
            (self.docs.get(&label.to_be_bytes())?.unwrap_or_default(), self.texts.get(label)?);
        Ok(Some(
            Op::Add(NewRow {
                id,
                vector: bytemuck::cast_slice(&vector),
                metadata: split_doc(&doc).1,
                text: text.as_deref(),
            })
            .to_bytes(),
        ))
    }

    /// It may fail or mix two versions if the row changes meanwhile. The row's vector is empty unless it is
    /// asked for.
    pub(crate) fn get(&self, id: &[u8], with_vector: bool) -> Result<Option<Row>> {
        let Some(Place { slot, label }) = self.place(id)? else { return Ok(None) };
        let mut vector = Vec::new();
        if with_vector {
            let stored = self.index.get(slot)?.filter(|(found, _)| *found == label);
            vector = stored.ok_or_else(|| self.damaged("has an id without its vector"))?.1;
        }
        let (metadata, text) = (self.metadata(label)?, self.texts.get(label)?);
        Ok(Some(Row { id: Id::from_key(id, self.schema.id_type), vector, metadata, text }))
    }

    /// Reads what these rows are made of, so that the reads overlap. It does nothing if the collection is small beside the budget.
    pub fn load(&self, ids: &[Vec<u8>], with_vectors: bool) -> Result<()> {
        if self.files.iter().map(Pages::page_count).sum::<u64>() * 4096
            < self.index.memory() as u64 / 2
        {
            return Ok(());
        }
        let mut places = Vec::new();
        self.ids.get_many(ids, |at, place| places.push(self.place_from(&ids[at], place)))?;
        self.index.load(places.iter().filter(|_| with_vectors).map(|place| place.slot));
        let keys = places.iter().flat_map(|place| {
            [place.label.to_be_bytes().to_vec(), first_key(place.label).to_vec()]
        });
        Ok(self.docs.get_many(&Vec::from_iter(keys), |_, _| {})?)
    }

    pub fn text(&self, id: &[u8]) -> Result<Option<String>> {
        self.place(id)?.map_or(Ok(None), |place| self.texts.get(place.label))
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
            let row = self.get(id, true)?;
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
