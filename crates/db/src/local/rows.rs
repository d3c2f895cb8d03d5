//! Going through a collection's rows, in the order of their ids.

use super::collection::Collection;
use super::scanning::Scanning;
use super::scope::Scope;
use crate::view::{Read, Scan};
use calico_collection::parallel::contain;
use calico_collection::{Contents, Listing, ROW_KEYS_END};
use calico_request::{Filter, Keys, Result, Row};
use std::sync::atomic::Ordering::SeqCst;

/// The rows that pass a filter are read this many ahead.
const AHEAD: usize = 32;

pub(crate) struct RowCursor {
    scanning: Scanning,
    /// With a filter: how far the listing has come, and its ids that are in hand.
    filtered: Option<(Listing, std::vec::IntoIter<Vec<u8>>)>,
    with_vectors: bool,
}

impl RowCursor {
    pub fn new(scope: &Scope<'_>, filter: Option<&Filter>, with_vectors: bool) -> Self {
        Self {
            scanning: Scanning::new(scope, Keys::new(..ROW_KEYS_END), false),
            filtered: filter.map(|filter| (Listing::new(Some(filter)), Vec::new().into_iter())),
            with_vectors,
        }
    }

    /// The next row after so many that are `skipped`. It must not be called again after an error, or the end.
    pub fn nth(&mut self, collection: &Collection<'_>, skipped: usize) -> Result<Option<Row>> {
        contain(|| self.try_nth(collection, skipped))
    }

    /// The next id. If it is `wanted`, so are those after it.
    fn next_id(&mut self, collection: &Collection<'_>, wanted: bool) -> Result<Option<Vec<u8>>> {
        let scanning = &mut self.scanning;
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
                (&collection.scope, &*collection.object),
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

    fn try_nth(&mut self, collection: &Collection<'_>, mut skipped: usize) -> Result<Option<Row>> {
        // A scan gives the ids of expired rows too, and only their records tell.
        let may_expire = self.filtered.is_none() && collection.object.may_expire.load(SeqCst);
        while skipped > 0 && !may_expire {
            if self.next_id(collection, false)?.is_none() {
                return Ok(None);
            }
            skipped -= 1;
        }
        while let Some(id) = self.next_id(collection, true)? {
            let filter = self.filtered.as_ref().and_then(|(listing, _)| listing.filter.as_ref());
            let row = collection.read((self.scanning.at(), Read::Later), |view| {
                // A transaction may have deleted or changed it meanwhile.
                view.rows().get_if(
                    &id,
                    self.with_vectors,
                    filter.filter(|_| view.overlay.own.is_some()),
                )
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
