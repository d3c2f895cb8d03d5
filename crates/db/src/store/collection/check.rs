//! Checking that a collection's parts agree.

use super::contents::Contents;
use super::postings;
use crate::error::Result;
use crate::model::{IdType, terms};
use crate::store::text::TEXTS;
use calico_btree::Cursor;
use std::collections::VecDeque;

impl Contents {
    /// Checks each part, and that they all describe the same rows.
    pub fn check(&self) -> Result<()> {
        self.index.check()?;
        let (rows, _, _) = (self.ids.check()?, self.docs.check()?, self.fields.check()?);
        let (mut cursor, mut docs) = (Cursor::new(..&TEXTS[..], false), 0);
        while cursor.next(&self.docs)?.is_some() {
            docs += 1;
        }
        let (mut cursor, mut ahead, mut found_docs, mut found_terms) =
            (Cursor::new(.., false), VecDeque::new(), 1, 0);
        while let Some(row) = self.next_row(&mut cursor, &mut ahead)? {
            let (id, strings) = (row.id.to_key(), self.schema.id_type == IdType::Str);
            let place = self
                .place(&id)?
                .ok_or_else(|| self.damaged("has an id that cannot be looked up"))?;
            if strings && self.ids_of([place.label].into_iter())? != [Some(row.id)] {
                return Err(self.damaged("has a vector under the wrong id"));
            }
            found_docs += u64::from(strings || !row.metadata.is_null());
            for term in terms::of(&row.metadata, self.deep) {
                found_terms += 1;
                if !postings::has(&self.fields, &term, place.slot)? {
                    return Err(self.damaged("has metadata that its index lacks"));
                }
            }
        }
        let mut cursor = Cursor::new(.., false);
        let places = std::iter::from_fn(|| {
            let place =
                cursor.next(&self.ids).transpose()?.map(|(id, value)| self.place_from(id, value));
            Some(place.map(|place| (place.slot, place.label)).map_err(Into::into))
        });
        if !self.texts.describes(places)? {
            return Err(self.damaged("has texts that differ from the index of their words"));
        }
        match (rows, docs, postings::count(&self.fields)?)
            == (self.index.len() as u64, found_docs, found_terms)
        {
            true => Ok(()),
            false => Err(self.damaged("has vectors or metadata that belong to no id")),
        }
    }
}
