//! Going through a collection's rows.

use super::collection::Collection;
use super::scope::Scanning;
use crate::error::Result;
use crate::model::{Filter, Keys, Row};
use crate::parallel::contain;
use crate::store::collection::Contents;
use crate::view::{Passing, Read, Scan};
use calico_pool::View;

/// The rows that pass a filter are read this many ahead.
const AHEAD: usize = 32;

impl Collection {
    /// All rows in the order of their ids. It shows them as they were when the first was asked for.
    pub fn rows(&self) -> RowIter {
        RowIter {
            scanning: Scanning::new(&self.scope, Keys::default(), false),
            collection: self.clone(),
            filtered: None,
        }
    }

    /// The same, but only those that pass `filter`.
    pub fn rows_where(&self, filter: &Filter) -> RowIter {
        RowIter { filtered: Some((Passing::new(filter), Vec::new().into_iter())), ..self.rows() }
    }
}

/// The rows of a collection, ending after an error. Made by [`Collection::rows`]. Those that are skipped are not read.
#[derive(Debug)]
pub struct RowIter {
    scanning: Scanning,
    collection: Collection,
    /// With a filter: how far the listing has come, and its ids that are in hand.
    filtered: Option<(Passing, std::vec::IntoIter<Vec<u8>>)>,
}

impl RowIter {
    /// The next id. If it is `wanted`, so are those after it.
    fn next_id(&mut self, wanted: bool) -> Result<Option<Vec<u8>>> {
        let (collection, scanning) = (&self.collection, &mut self.scanning);
        let Some((listing, ids)) = &mut self.filtered else {
            let load = |contents: &Contents, scan: &Scan| {
                contents.index.load(
                    scan.ahead()
                        .filter(|(_, place)| !place.is_empty())
                        .map(|(_, place)| View::from(place).u32(0)),
                );
            };
            let filled: fn(&Contents, &Scan) = if wanted { load } else { |_, _| {} };
            scanning.prepare(
                (&collection.scope, &collection.object),
                |contents| &contents.ids,
                Some(filled),
            )?;
            return Ok(scanning.scan.next().map(|(id, _)| id.to_vec()));
        };
        scanning.begin(&collection.scope, &collection.object.identity)?;
        while ids.len() == 0 && !listing.has_ended() {
            let (more, next) =
                collection.read((scanning.at(), Read::All), |shown| shown.passing(listing))?;
            (*ids, *listing) = (more.into_iter(), next);
        }
        if wanted && ids.len() > 0 && ids.len().is_multiple_of(AHEAD) {
            collection.read((scanning.at(), Read::Later), |shown| {
                shown.contents.load(&ids.as_slice()[..AHEAD], true)
            })?;
        }
        Ok(ids.next())
    }

    fn try_nth(&mut self, skipped: usize) -> Result<Option<Row>> {
        for _ in 0..skipped {
            if self.next_id(false)?.is_none() {
                return Ok(None);
            }
        }
        while let Some(id) = self.next_id(true)? {
            let row = self
                .collection
                .read((self.scanning.at(), Read::Later), |shown| shown.get(&id, true))?;
            // A transaction may have deleted or changed it meanwhile.
            let passes = |row: &Row| {
                self.filtered
                    .as_ref()
                    .is_none_or(|(listing, _)| listing.filter.0.holds(Some(&row.id), &row.metadata))
            };
            if let Some(row) = row.filter(passes) {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }
}

impl Iterator for RowIter {
    type Item = Result<Row>;

    fn next(&mut self) -> Option<Result<Row>> {
        self.nth(0)
    }

    fn nth(&mut self, skipped: usize) -> Option<Result<Row>> {
        let row = if self.scanning.scan.has_ended() {
            None
        } else {
            contain(|| self.try_nth(skipped)).transpose()
        };
        if !matches!(row, Some(Ok(_))) {
            self.scanning.finish();
        }
        row
    }
}
