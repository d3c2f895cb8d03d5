//! Going through a collection's rows.

use super::collection::Collection;
use super::scope::Scanning;
use crate::view::{Read, Scan};
use calico_collection::parallel::contain;
use calico_collection::{Contents, Listing, ROW_KEYS_END};
use calico_request::Result;
use calico_request::{Filter, Keys, Row};

/// The rows that pass a filter are read this many ahead.
const AHEAD: usize = 32;

impl Collection {
    /// All rows in the order of their ids. It shows them as they were when the first was asked for.
    pub fn rows(&self) -> RowIter {
        RowIter {
            scanning: Scanning::new(&self.scope, Keys::new(..ROW_KEYS_END), false),
            collection: self.clone(),
            filtered: None,
        }
    }

    /// The same, but only those that pass `filter`.
    pub fn rows_where(&self, filter: &Filter) -> RowIter {
        RowIter {
            filtered: Some((Listing::new(Some(filter)), Vec::new().into_iter())),
            ..self.rows()
        }
    }
}

/// The rows of a collection, ending after an error. Made by [`Collection::rows`]. Those that are skipped are not read.
#[derive(Debug)]
pub struct RowIter {
    scanning: Scanning,
    collection: Collection,
    /// With a filter: how far the listing has come, and its ids that are in hand.
    filtered: Option<(Listing, std::vec::IntoIter<Vec<u8>>)>,
}

impl RowIter {
    /// The next id. If it is `wanted`, so are those after it.
    fn next_id(&mut self, wanted: bool) -> Result<Option<Vec<u8>>> {
        let (collection, scanning) = (&self.collection, &mut self.scanning);
        let Some((listing, ids)) = &mut self.filtered else {
            // A page that cannot be read gives its error with its row.
            let load = |contents: &Contents, scan: &Scan| {
                let _ = contents.load(&Vec::from_iter(scan.ahead().map(|(id, _)| id)), true);
            };
            let filled: fn(&Contents, &Scan) = if wanted { load } else { |_, _| {} };
            scanning.prepare(
                (&collection.scope, &collection.object),
                Contents::ids,
                Some(filled),
            )?;
            return Ok(scanning.scan.next().map(|(id, _)| id.to_vec()));
        };
        scanning.begin(&collection.scope, &collection.object.identity)?;
        while ids.len() == 0 && !listing.has_ended() {
            let (more, next) = collection.read((scanning.at(), Read::All), |view| {
                let mut next = listing.clone();
                view.rows().next_ids(&mut next).map(|ids| (ids, next))
            })?;
            (*ids, *listing) = (more.into_iter(), next);
        }
        if wanted && ids.len() > 0 && ids.len().is_multiple_of(AHEAD) {
            collection.read((scanning.at(), Read::Later), |view| {
                view.contents.load(&ids.as_slice()[..AHEAD], true)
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
                .read((self.scanning.at(), Read::Later), |view| view.rows().get(&id, true))?;
            // A transaction may have deleted or changed it meanwhile.
            let passes = |row: &Row| {
                let filter =
                    self.filtered.as_ref().and_then(|(listing, _)| listing.filter.as_ref());
                filter.is_none_or(|filter| filter.condition().holds(Some(&row.id), &row.metadata))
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
