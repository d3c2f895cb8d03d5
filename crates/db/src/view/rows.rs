//! A collection as one reader sees it.
//!
//! A search asks the index, drops the hits whose rows the overlay covers, and measures the overlay's rows one by one.

use super::overlay::Overlay;
use crate::error::Result;
use crate::model::{Filter, Hit, Id, IdType, Keys, NewRow, Row, Search, malformed, parse_metadata};
use crate::store::StoredCollection;
use crate::store::collection::{Contents, integer};
use calico_pool::{File, View};
use calico_vector::Lead;
use roaring::RoaringBitmap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

/// The most hits that the index can be asked for.
const MAX_HITS: usize = 1 << 16;
/// The covered rows whose slots are looked up together.
const TOGETHER: usize = 4096;

pub(crate) struct Shown<'a> {
    pub object: &'a StoredCollection,
    pub contents: &'a Contents,
    pub overlay: Overlay<'a>,
}

impl Shown<'_> {
    /// Whether a row of the overlay passes.
    pub(super) fn passes(&self, row: NewRow<'_>, filter: Option<&Filter>) -> bool {
        filter.is_none_or(|filter| {
            let id = Id::from_key(row.id, self.contents.schema.id_type);
            parse_metadata(row.metadata)
                .is_some_and(|metadata| filter.0.holds(Some(&id), &metadata))
        })
    }

    /// The row's vector may be empty unless it is asked for.
    pub fn get(&self, id: &[u8], with_vector: bool) -> Result<Option<Row>> {
        let stored = self.contents.get(id, with_vector);
        let Some(version) = self.overlay.get(id)? else { return stored };
        let decode = |bytes: Vec<u8>| {
            let row = NewRow::decode(&bytes)?;
            let metadata = parse_metadata(row.metadata).ok_or_else(malformed)?;
            Ok(Row {
                id: Id::from_key(id, self.contents.schema.id_type),
                vector: row.floats(),
                metadata,
                text: row.text.map(str::to_owned),
            })
        };
        version.map(decode).transpose()
    }

    pub fn contains(&self, id: &[u8]) -> Result<bool> {
        let stored = self.contents.place(id)?.is_some();
        Ok(self.overlay.has(id)?.unwrap_or(stored))
    }

    pub fn len(&self) -> Result<usize> {
        let Some(sight) = self.overlay.sight else { return Ok(self.contents.index.len()) };
        let mut len =
            self.object.first_len.load(SeqCst) as i64 + sight.growth(self.object.identity.id);
        let before = Shown { overlay: Overlay { own: None, ..self.overlay }, ..*self };
        for (id, row) in self
            .overlay
            .own
            .iter()
            .flat_map(|own| own.entries(&self.object.identity, &Keys::default()))
        {
            len += i64::from(row.is_some()) - i64::from(before.contains(id)?);
        }
        Ok(len as usize)
    }

    pub fn next_id(&self) -> Result<u64> {
        let own = self.overlay.own.filter(|_| self.contents.schema.id_type == IdType::Int);
        let added = own.and_then(|own| {
            own.entries(&self.object.identity, &Keys::default()).rfind(|(_, row)| row.is_some())
        });
        Ok(self
            .contents
            .next_id()?
            .max(self.object.logged_next_id.load(SeqCst))
            .max(added.map_or(0, |(id, _)| integer(id) + 1)))
    }

    /// The slots that pass the filter, if there is one and they are worth finding for so many `searches`. They stay
    /// right for the rows that are not covered.
    pub fn matches(&self, search: &Search, searches: usize) -> Result<Option<Arc<RoaringBitmap>>> {
        let find = |filter| self.contents.matches_if_cheaper(filter, searches, search.plan.k);
        search.filter.as_ref().map_or(Ok(None), find)
    }

    pub fn search(
        &self,
        query: &[f32],
        mut lead: Lead<'_, File>,
        search: &Search,
        matches: Option<&RoaringBitmap>,
    ) -> Result<Vec<Hit>> {
        let (mut plan, mut uncovered, mut round) = (search.plan, None, 0);
        let mut hits = loop {
            let (found, count) = match (uncovered.as_ref().or(matches), &search.filter) {
                (None, Some(filter)) => self.contents.nearest_passing(query, &plan, filter),
                (among, _) => self.contents.nearest(query, std::mem::take(&mut lead), &plan, among),
            }?;
            if self.overlay.is_empty() {
                return Ok(found);
            }
            let mut hits = Vec::with_capacity(found.len());
            for hit in found {
                hits.extend(self.overlay.has(&hit.id.to_key())?.is_none().then_some(hit));
            }
            let enough =
                hits.len() >= search.plan.k || count < plan.k || round >= 2 && plan.k == MAX_HITS;
            if enough || self.overlay.own.is_none() && self.len()? == 0 {
                break hits;
            } else if round > 0 {
                uncovered = Some(self.uncovered(search.filter.as_ref())?);
            }
            (plan.k, round) = ((2 * plan.k + 8).min(MAX_HITS), round + 1);
        };
        let (k, measure) = (search.plan.k, self.contents.index.measurer(query));
        hits.truncate(k);
        self.overlay.rows(|row, is_taken| {
            let distance = measure(row.vector);
            if hits.get(k - 1).is_none_or(|last| distance < last.distance)
                && self.passes(row, search.filter.as_ref())
                && is_taken()?
            {
                // A row that changed after the index was asked is among the hits already.
                let id = Id::from_key(row.id, self.contents.schema.id_type);
                if hits.iter().all(|hit| hit.id != id) {
                    hits.insert(
                        hits.partition_point(|hit| hit.distance <= distance),
                        Hit { id, distance },
                    );
                    hits.truncate(k);
                }
            }
            Ok(())
        })?;
        Ok(hits)
    }

    /// Calls `visit` with the ids that the overlay covers, some at a time.
    pub(super) fn covered(&self, mut visit: impl FnMut(&[Vec<u8>]) -> Result<()>) -> Result<()> {
        let mut rest = Keys::default();
        loop {
            let ids = self.overlay.keys(&rest, false, TOGETHER)?;
            visit(&ids)?;
            let Some(last) = ids.get(TOGETHER - 1) else { return Ok(()) };
            rest.skip_past(last, false);
        }
    }

    /// The slots that pass, without those of the rows that the overlay covers.
    fn uncovered(&self, filter: Option<&Filter>) -> Result<RoaringBitmap> {
        let mut slots = RoaringBitmap::new();
        match filter {
            Some(filter) => slots.clone_from(&*self.contents.matches(filter)?),
            None => drop(slots.insert_range(..self.contents.index.slots())),
        }
        self.covered(|ids| {
            Ok(self
                .contents
                .ids
                .get_many(ids, |_, place| _ = slots.remove(View::from(place).u32(0)))?)
        })?;
        Ok(slots)
    }
}
