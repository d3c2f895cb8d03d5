//! Adding and removing rows, with all parts of a collection kept in step.

use super::contents::{Contents, Place, integer};
use super::header::Header;
use super::postings;
use crate::error::Result;
use crate::model::{IdType, NewRow, terms};
use crate::store::text::{Inversion, NewText};
use calico_pool::View;
use calico_vector::Kind;
use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;

/// The least and the most bytes of text that are indexed together. That takes a few times as much memory.
const TEXT_TOGETHER: (usize, usize) = (64 << 10, 4 << 20);

/// What is left of adding a row.
pub(crate) struct Added<'a> {
    /// Whether there was a row with its id.
    pub replaced: bool,
    /// A new text, to be [added](Contents::add_texts) with others. Until then the row has none.
    pub text: Option<NewText<'a>>,
}

impl Contents {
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
        highest.map_or(Ok(()), |highest| Header::raise_next_id(&self.docs, highest + 1))
    }

    fn terms_of(&self, label: u64) -> Result<BTreeSet<Vec<u8>>> {
        Ok(terms::of(&self.metadata(label)?, self.deep))
    }

    /// Inserts or replaces a row. The new vector is in place before the old one goes, so a search
    /// never misses the row. One that is unchanged keeps its slot, which also makes replay quick.
    pub fn add<'a>(&self, row: NewRow<'a>) -> Result<Added<'a>> {
        let (old, strings) = (self.place(row.id)?, self.schema.id_type == IdType::Str);
        let label = match old {
            Some(old) => old.label,
            None if strings => self.next_label.fetch_add(1, SeqCst),
            None => integer(row.id),
        };
        let (old_terms, new_terms) = (
            old.map(|_| self.terms_of(label)).transpose()?.unwrap_or_default(),
            terms::of(&self.parse(row.metadata)?, self.deep),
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
        let text_for = |slot| row.text.map(|text| NewText { id: row.id, slot, label, text });
        if let Some(old) = old.filter(|_| {
            stored.is_some_and(|(_, vector)| bytemuck::cast_slice::<f32, u8>(&vector) == row.vector)
        }) {
            self.post(new_terms.difference(&old_terms), old.slot, true)?;
            self.post(old_terms.difference(&new_terms), old.slot, false)?;
            self.cache.note_change(old.slot);
            let kept = self.texts.remove(row.id, old.slot, label, row.text)?;
            return Ok(Added { replaced: true, text: text_for(old.slot).filter(|_| !kept) });
        }
        let slot = self.index.insert(label, &row.floats())?;
        self.post(&new_terms, slot, true)?;
        self.ids.put(
            row.id,
            &[&slot.to_le_bytes()[..], &label.to_le_bytes()[..8 * usize::from(strings)]].concat(),
        )?;
        self.cache.note_change(slot);
        if let Some(old) = old {
            self.unindex(row.id, old, &old_terms)?;
            self.free(old.slot)?;
        }
        Ok(Added { replaced: old.is_some(), text: text_for(slot) })
    }

    /// Has `operation` run each step that stores some of the `texts`.
    pub fn add_texts(
        &self,
        mut texts: Vec<NewText<'_>>,
        operation: impl Fn(&dyn Fn() -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        texts.sort_unstable_by_key(|new| new.slot);
        let (most, mut rest) =
            ((self.index.memory() / 16).clamp(TEXT_TOGETHER.0, TEXT_TOGETHER.1), &texts[..]);
        while let Some(first) = rest.first() {
            if first.is_long() {
                operation(&|| self.texts.insert_long(first))?;
                rest = &rest[1..];
            } else {
                let inversion = Inversion::new(rest, most, self.schema.language);
                operation(&|| self.texts.insert(&inversion))?;
                rest = &rest[inversion.len()..];
            }
        }
        Ok(())
    }

    /// Returns whether the row was there.
    pub fn remove(&self, id: &[u8]) -> Result<bool> {
        let Some(place) = self.place(id)? else { return Ok(false) };
        self.unindex(id, place, &self.terms_of(place.label)?)?;
        self.ids.delete(id)?;
        self.free(place.slot)?;
        self.docs.delete(&place.label.to_be_bytes())?;
        Ok(true)
    }

    /// Takes a row's terms and words out of their indexes.
    fn unindex(&self, id: &[u8], place: Place, terms: &BTreeSet<Vec<u8>>) -> Result<()> {
        self.post(terms, place.slot, false)?;
        self.texts.remove(id, place.slot, place.label, None).map(drop)
    }

    /// No term, word or id may lead to the slot any more, since another thread may take it at once.
    fn free(&self, slot: u32) -> Result<()> {
        self.index.remove(slot)?;
        self.cache.note_change(slot);
        Ok(())
    }

    fn post<'t>(
        &self,
        terms: impl IntoIterator<Item = &'t Vec<u8>>,
        slot: u32,
        present: bool,
    ) -> Result<()> {
        terms.into_iter().try_for_each(|term| postings::set(&self.fields, term, slot, present))
    }
}
