//! Rows at random.

use super::collection::Collection;
use calico_request::{Filter, Result, Row};
use std::collections::BTreeSet;

impl Collection {
    /// Up to `count` rows that pass `filter`, each as likely as any other, in the order of their ids. It steps through all
    /// the ids that pass, and reads only the rows that it gives.
    pub fn sample(&self, filter: Option<&Filter>, count: usize) -> Result<Vec<Row>> {
        self.scope.at_one_moment(|scope| {
            let fixed = Self { scope: scope.clone(), ..self.clone() };
            let (all, mut rows) = match filter {
                Some(filter) => (fixed.count(filter)?, fixed.rows_where(filter)),
                None => (fixed.len()?, fixed.rows()),
            };
            // This is Floyd's algorithm.
            let mut places = BTreeSet::new();
            for last in all.saturating_sub(count)..all {
                if !places.insert(fastrand::usize(..=last)) {
                    places.insert(last);
                }
            }
            let (mut chosen, mut next) = (Vec::with_capacity(places.len()), 0);
            for place in places {
                chosen.extend(rows.nth(place - next).transpose()?);
                next = place + 1;
            }
            Ok(chosen)
        })
    }
}
