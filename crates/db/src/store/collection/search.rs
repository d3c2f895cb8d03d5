//! Searching the rows as they are stored. What is found of a row that changes meanwhile means nothing.

use super::contents::Contents;
use super::postings::Lookup;
use crate::error::Result;
use crate::model::{Condition, Filter, Hit, Id, IdType};
use calico_pool::File;
use calico_vector::{Lead, Search};
use roaring::RoaringBitmap;
use std::sync::Arc;

impl Contents {
    /// The slots that pass.
    pub fn matches(&self, filter: &Filter) -> Result<Arc<RoaringBitmap>> {
        let test = |slot, condition: &Condition| match self.index.get(slot)? {
            Some((label, _)) => Ok(condition.holds(&self.terms_of(label)?)),
            None => Ok(false),
        };
        self.cache.get(filter, || {
            Lookup { tree: &self.fields, slots: self.index.slots(), test: &test }.matches(&filter.0)
        })
    }

    /// The hits `among` some slots, and how many there were with those that were removed meanwhile.
    pub fn nearest(
        &self,
        query: &[f32],
        lead: Lead<'_, File>,
        plan: &Search,
        among: Option<&RoaringBitmap>,
    ) -> Result<(Vec<Hit>, usize)> {
        let found = self.index.search_on(lead, query, plan, among)?;
        let ids = match self.schema.id_type {
            IdType::Int => found.iter().map(|hit| Some(Id::Int(hit.label))).collect(),
            IdType::Str => self.string_ids(found.iter().map(|hit| hit.label))?,
        };
        let hits = found
            .iter()
            .zip(ids)
            .filter_map(|(hit, id)| Some(Hit { id: id?, distance: hit.distance }));
        Ok((hits.collect(), found.len()))
    }
}
