//! Making a collection's successor: with another index for the same rows, as a copy without unused space,
//! or with a graph's neighbours on the same pages.

use super::contents::Contents;
use super::header::Header;
use super::postings;
use crate::error::Result;
use crate::model::{NewRow, Schema, encode_metadata};
use crate::parallel::Workers;
use crate::store::text::NewText;
use calico_btree::{Cursor, Loader};
use calico_pool::{File, Pages, View};
use calico_vector::{Index, Kind, Part, Rebuild, Successor};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::collections::VecDeque;

/// The share of a copy's work that storing the rows is, if they are then indexed all at once.
pub(crate) const STORING: f32 = 0.3;

/// An `add` that is too large for one batch commits in pieces of this size, and a copy takes the same.
pub(crate) const PIECE: usize = 4 << 20;

/// A graph of fewer rows than this is made by inserting them.
const FEW_ROWS: usize = 1000;

/// Where a successor gets its files. Asking twice for one name gives the same file.
pub(crate) trait Parts {
    fn part(&self, part: &str) -> calico_pool::Result<File>;
    fn scratch(&self, name: &str) -> calico_pool::Result<File>;
    fn drop_scratch(&self) -> calico_pool::Result<()>;
}

/// Contents that are ready to replace others.
pub(crate) struct Heir {
    pub contents: Contents,
    /// The slots to release once they have.
    pub ghosts: RoaringBitmap,
    /// Whether they were made from the rows alone, and so hold nothing of earlier ones.
    pub is_clean: bool,
}

impl Contents {
    /// Whether at least a twentieth of the slots or the pages is unused.
    pub fn has_slack(&self) -> bool {
        let (free, all) = self.files.iter().fold((0, 0), |(free, all), file| {
            (free + file.free_page_count(), all + file.page_count())
        });
        let slots = self.index.slots() as usize;
        (slots - self.index.len()) * 20 >= slots.max(1) || free * 20 >= all
    }

    /// Does nearly all the work of indexing the rows, which may change meanwhile. Unless it is
    /// `indexed`, the successor only stores them.
    pub fn build_index(
        &self,
        schema: &Schema,
        parts: &impl Parts,
        indexed: bool,
        workers: &mut Workers<'_>,
    ) -> Result<Rebuild<'_, File>> {
        let part = |of: Part| {
            if of == Part::ROWS { Ok(self.rows_file.clone()) } else { parts.part(of.name()) }
        };
        let mut rebuild = match indexed {
            true => self.index.rebuild(schema.config(), part)?,
            false => self.index.unlist(schema.config(), part)?,
        };
        workers.directing(|crew| rebuild.run(&mut |name| parts.scratch(name), crew))?;
        Ok(rebuild)
    }

    /// The successor, which shares all but its index with these contents. Nothing may change them
    /// from now on.
    pub fn succeed(
        &self,
        rebuild: Rebuild<'_, File>,
        parts: &impl Parts,
        workers: &mut Workers<'_>,
    ) -> Result<Heir> {
        let Successor { index, parts: new, ghosts } =
            workers.directing(|crew| rebuild.finish(&mut |name| parts.scratch(name), crew))?;
        parts.drop_scratch()?;
        Ok(Heir { contents: self.with_index(index, new), ghosts, is_clean: false })
    }

    /// The same rows in new parts, indexed afresh. Nothing may change these contents meanwhile.
    pub fn copy(
        &self,
        schema: &Schema,
        parts: &impl Parts,
        workers: &mut Workers<'_>,
    ) -> Result<Heir> {
        let bulk = schema.index == Kind::Ivf
            || (schema.index == Kind::Hnsw && self.index.len() >= FEW_ROWS);
        let new = match bulk {
            true => {
                let lasting = [Self::IDS, Self::DOCS, Self::FIELDS, Part::ROWS.name()];
                let part = |name: &str| {
                    if lasting.contains(&name) { parts.part(name) } else { parts.scratch(name) }
                };
                Self::create_with(schema, part, |part| {
                    Index::create_unlisted(schema.config(), part)
                })?
            }
            false => Self::create(schema, |name| parts.part(name))?,
        };
        new.index.set_memory(self.index.memory());
        Header::raise_next_id(&new.docs, self.next_id()?)?;
        let (mut cursor, mut ahead) = (Cursor::new(.., false), VecDeque::new());
        loop {
            let (mut piece, mut bytes) = (Vec::new(), 0);
            while bytes < PIECE
                && let Some(row) = self.next_row(&mut cursor, &mut ahead)?
            {
                let metadata = encode_metadata(&row.metadata);
                bytes += 128
                    + 4 * row.vector.len()
                    + metadata.len()
                    + row.text.as_ref().map_or(0, String::len);
                piece.push((row.id.to_key(), row.vector, metadata, row.text));
            }
            let rows: Vec<_> = piece
                .iter()
                .map(|(id, vector, metadata, text)| NewRow {
                    id,
                    vector: bytemuck::cast_slice(vector),
                    metadata,
                    text: text.as_deref(),
                })
                .collect();
            if rows.is_empty() {
                break;
            }
            new.prepare_for(&rows)?;
            let share = |rows: usize| {
                rows as f32 / self.index.len().max(1) as f32 * if bulk { STORING } else { 1.0 }
            };
            let done = share(new.index.len())..share(new.index.len() + rows.len());
            // Rows that are only stored keep their order, and gain nothing from threads.
            let (each, texts) = (if bulk { rows.len() } else { 1 }, Mutex::new(Vec::new()));
            workers.for_each(done, rows.len() / each, &|at| {
                rows[at * each..][..each]
                    .iter()
                    .try_for_each(|&row| new.add(row).map(|added| texts.lock().extend(added.text)))
            })?;
            new.add_texts(texts.into_inner(), |step| step())?;
        }
        if !bulk {
            return Ok(Heir { contents: new, ghosts: RoaringBitmap::new(), is_clean: true });
        }
        workers.begin_at(STORING);
        let rebuild = new.build_index(schema, parts, true, workers)?;
        Ok(Heir { is_clean: true, ..new.succeed(rebuild, parts, workers)? })
    }

    pub fn is_scattered(&self) -> bool {
        self.index.is_scattered()
    }

    /// The same rows and the same graph in new parts, with the slots in a better order.
    pub fn renumber(&self, parts: &impl Parts, workers: &mut Workers<'_>) -> Result<Heir> {
        let (_, numbers) =
            self.index.renumber(|of| parts.part(of.name()), parts.scratch("numbers")?, workers)?;
        let (mut ids, mut cursor) = (Loader::new(parts.part(Self::IDS)?)?, Cursor::new(.., false));
        while let Some((id, place)) = cursor.next(&self.ids)? {
            let slot = numbers.new_slot(View::from(place).u32(0))?;
            ids.push(id, &[&slot.to_le_bytes(), place.get(4..).unwrap_or_default()].concat())?;
        }
        ids.finish()?;
        self.docs.copy(parts.part(Self::DOCS)?)?;
        postings::renumber(&self.fields, parts.part(Self::FIELDS)?, |slot| numbers.new_slot(slot))?;
        let new = Self::open(|name| parts.part(name))?;
        new.index.set_memory(self.index.memory());
        new.index_texts()?;
        Ok(Heir { contents: new, ghosts: RoaringBitmap::new(), is_clean: false })
    }

    /// Fills an empty index of words from the texts.
    fn index_texts(&self) -> Result<()> {
        let mut slots = 0..if self.texts.is_empty()? { 0 } else { self.index.slots() };
        while !slots.is_empty() {
            let (mut texts, mut bytes) = (Vec::new(), 0);
            while bytes < PIECE && !slots.is_empty() {
                let some: Vec<_> = slots.by_ref().take(4).collect();
                for (&slot, label) in some.iter().zip(self.index.labels(&some)?) {
                    if let Some(label) = label
                        && let Some(text) = self.texts.get(label)?
                    {
                        bytes += 64 + text.len();
                        texts.push((slot, label, text));
                    }
                }
            }
            let texts =
                texts.iter().map(|&(slot, label, ref text)| NewText { id: &[], slot, label, text });
            self.add_texts(texts.collect(), |step| step())?;
        }
        Ok(())
    }
}
