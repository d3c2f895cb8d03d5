//! The two ways to make a better copy of a collection: without its unused space, and with
//! neighbours on the same pages.

use super::contents::Contents;
use super::postings;
use super::rows::encode_metadata;
use crate::error::Result;
use crate::op::NewRow;
use crate::parallel;
use calico_btree::{Cursor, Loader};
use calico_pool::{File, Pages, View};
use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};

impl Contents {
    /// Whether at least a twentieth of the slots or the pages is unused.
    pub fn has_slack(&self) -> bool {
        let (free, all) = self.files.iter().fold((0, 0), |(free, all), file| {
            (free + file.free_page_count(), all + file.page_count())
        });
        let slots = self.index.slots() as usize;
        (slots - self.index.len()) * 20 >= slots.max(1) || free * 20 >= all
    }

    /// The same rows in new parts, indexed afresh.
    pub fn copy(
        &self,
        parts: impl Fn(&str) -> calico_pool::Result<File>,
        threads: usize,
    ) -> Result<Self> {
        let new = Self::create(&self.schema, parts)?;
        new.raise_next_id(self.next_id()?)?;
        let (mut cursor, mut ahead) = (Cursor::new(.., false), VecDeque::new());
        loop {
            let (mut piece, mut bytes) = (Vec::new(), 0);
            while bytes < super::PIECE
                && let Some(row) = self.next_row(&mut cursor, &mut ahead)?
            {
                let metadata = encode_metadata(&row.metadata);
                bytes += 128 + 4 * row.vector.len() + metadata.len();
                piece.push((row.id.to_key(), row.vector, metadata));
            }
            let rows: Vec<_> = piece
                .iter()
                .map(|(id, vector, metadata)| NewRow {
                    id,
                    vector: bytemuck::cast_slice(vector),
                    metadata,
                })
                .collect();
            if rows.is_empty() {
                return Ok(new);
            }
            new.prepare_for(&rows)?;
            parallel::for_each(rows.len(), threads, |at| new.add(rows[at]))?;
        }
    }

    pub fn is_scattered(&self) -> bool {
        self.index.is_scattered()
    }

    /// The same rows and the same graph in new parts, with the slots in a better order.
    pub fn renumber(
        &self,
        parts: impl Fn(&str) -> calico_pool::Result<File>,
        scratch: File,
    ) -> Result<Self> {
        let made = RefCell::new(HashMap::new());
        let part = |name: &str| {
            parts(name)
                .inspect(|file| drop(made.borrow_mut().insert(name.to_owned(), file.clone())))
        };
        let (_, numbers) = self.index.renumber(|of| part(of.name()), scratch)?;

        let (mut ids, mut cursor) = (Loader::new(part(Self::IDS)?)?, Cursor::new(.., false));
        while let Some((id, place)) = cursor.next(&self.ids)? {
            let slot = numbers.new_slot(View::from(place).u32(0))?;
            ids.push(id, &[&slot.to_le_bytes(), place.get(4..).unwrap_or_default()].concat())?;
        }
        ids.finish()?;
        self.docs.copy(part(Self::DOCS)?)?;
        postings::renumber(&self.fields, part(Self::FIELDS)?, |slot| numbers.new_slot(slot))?;
        Self::open(|name| {
            made.borrow_mut()
                .remove(name)
                .ok_or_else(|| calico_pool::Error::NoSuchFile(name.into()))
        })
    }
}
