//! Going through a collection's rows.

use super::collection::Collection;
use super::scope::Scanning;
use crate::engine::At;
use crate::view::{Read, Scan};
use calico_collection::parallel::contain;
use calico_collection::{Contents, Listing, ROW_KEYS_END};
use calico_request::Result;
use calico_request::{Filter, Keys, Row, Select};
use std::sync::atomic::Ordering::SeqCst;

/// The rows that pass a filter are read this many ahead.
const AHEAD: usize = 32;

impl Collection {
    /// All rows in the order of their ids. It shows them as they were when the first was asked for.
    pub fn rows(&self) -> RowIter {
        RowIter {
            scanning: Scanning::new(&self.scope, Keys::new(..ROW_KEYS_END), false),
            collection: self.clone(),
            filtered: None,
            with_vectors: true,
        }
    }

    /// The same, but only those that pass `filter`.
    pub fn rows_where(&self, filter: &Filter) -> RowIter {
        RowIter {
            filtered: Some((Listing::new(Some(filter)), Vec::new().into_iter())),
            ..self.rows()
        }
    }

    /// A page of rows, in the order of their ids or of a field.
    pub fn select(&self, select: &Select) -> Result<Vec<Row>> {
        if !select.order()?.is_plain() {
            return self.read((At::Once, select.filter.as_ref().into()), |view| {
                view.rows().select(select)
            });
        }
        let rows = select.filter.as_ref().map_or_else(|| self.rows(), |it| self.rows_where(it));
        let rows = RowIter { with_vectors: !select.without_vectors, ..rows };
        rows.skip(select.offset).take(select.limit.unwrap_or(usize::MAX)).collect()
    }
}

/// The rows of a collection, ending after an error. Made by [`Collection::rows`]. Those that are skipped are not read, unless rows can expire.
#[derive(Debug)]
pub struct RowIter {
    scanning: Scanning,
    collection: Collection,
    /// With a filter: how far the listing has come, and its ids that are in hand.
    filtered: Option<(Listing, std::vec::IntoIter<Vec<u8>>)>,
    with_vectors: bool,
}

impl RowIter {
    /// The next id. If it is `wanted`, so are those after it.
    fn next_id(&mut self, wanted: bool) -> Result<Option<Vec<u8>>> {
        let (collection, scanning) = (&self.collection, &mut self.scanning);
        let Some((listing, ids)) = &mut self.filtered else {
            // A page that cannot be read gives its error with its row.
            fn load<const VECTORS: bool>(contents: &Contents, scan: &Scan) {
                let _ = contents.load(&Vec::from_iter(scan.ahead().map(|(id, _)| id)), VECTORS);
            }
            let filled: fn(&Contents, &Scan) = match (wanted, self.with_vectors) {
                (false, _) => |_, _| {},
                (true, false) => load::<false>,
                (true, true) => load::<true>,
            };
            scanning.prepare(
                (&collection.scope, &collection.object),
                Contents::ids,
                Some(filled),
            )?;
            return Ok(scanning.scan.next().map(|(id, _)| id.to_vec()));
        };
        scanning.begin(&collection.scope, &collection.object.identity)?;
        while ids.len() == 0 && !listing.has_ended() {
            let (more, next) =
                collection.read((scanning.at(), listing.filter.as_ref().into()), |view| {
                    let mut next = listing.clone();
                    view.rows().next_ids(&mut next).map(|ids| (ids, next))
                })?;
            (*ids, *listing) = (more.into_iter(), next);
        }
        if wanted && ids.len() > 0 && ids.len().is_multiple_of(AHEAD) {
            collection.read((scanning.at(), Read::Later), |view| {
                view.contents.load(&ids.as_slice()[..AHEAD], self.with_vectors)
            })?;
        }
        Ok(ids.next())
    }

    fn try_nth(&mut self, mut skipped: usize) -> Result<Option<Row>> {
        // A scan gives the ids of expired rows too, and only their records tell.
        let may_expire = self.filtered.is_none() && self.collection.object.may_expire.load(SeqCst);
        while skipped > 0 && !may_expire {
            if self.next_id(false)?.is_none() {
                return Ok(None);
            }
            skipped -= 1;
        }
        while let Some(id) = self.next_id(true)? {
            let filter = self.filtered.as_ref().and_then(|(listing, _)| listing.filter.as_ref());
            let row = self.collection.read((self.scanning.at(), Read::Later), |view| {
                let (rows, is_changed) = (view.rows(), view.overlay.own.is_some());
                // A transaction may have deleted or changed it meanwhile.
                Ok(rows
                    .get(&id, self.with_vectors)?
                    .filter(|row| !is_changed || rows.passes(row, filter)))
            })?;
            match row {
                Some(_) if skipped > 0 => skipped -= 1,
                Some(row) => return Ok(Some(row)),
                None => {}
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
