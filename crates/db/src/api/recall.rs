//! Checking a search's recall against an exact scan.

use super::collection::Collection;
use calico_request::{Error, Hit, Result, Search};
use std::ops::ControlFlow;

impl Collection {
    /// The share of the true nearest rows that `search` finds for the `queries`, which lie one after another. A hit that
    /// is as near as the last true one counts too. It is 1 if no row passes the filter.
    pub fn measure_recall(&self, queries: &[f32], search: &Search) -> Result<f64> {
        self.measure_recall_with_progress(queries, search, |_| ControlFlow::Continue(()))
    }

    /// As [`measure_recall`](Self::measure_recall), with `progress` as in
    /// [`search_many_with_progress`](Self::search_many_with_progress).
    pub fn measure_recall_with_progress(
        &self,
        queries: &[f32],
        search: &Search,
        mut progress: impl FnMut(usize) -> ControlFlow<()>,
    ) -> Result<f64> {
        if queries.is_empty() {
            return Err(Error::invalid("measuring a recall takes at least one query"));
        }
        // Both searches have to see the same rows.
        let (found, truth) = self.scope.at_one_moment(|scope| {
            let rows = Self { scope: scope.clone(), ..self.clone() };
            let found = rows.search_many_with_progress(queries, search, |_| progress(0))?;
            let exact = Search { query: search.query.clone().exact(), threads: search.threads };
            Ok((found, rows.search_many_with_progress(queries, &exact, &mut progress)?))
        })?;
        let right = |(hits, truth): (&Vec<Hit>, &Vec<Hit>)| {
            let limit = truth.last().map_or(f32::MIN, |last| last.distance);
            hits.iter().filter(|hit| hit.distance <= limit).count()
        };
        let wanted: usize = truth.iter().map(Vec::len).sum();
        Ok(if wanted == 0 {
            1.0
        } else {
            found.iter().zip(&truth).map(right).sum::<usize>() as f64 / wanted as f64
        })
    }
}
