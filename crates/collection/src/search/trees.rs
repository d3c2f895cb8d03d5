//! Candidates by a sparse vector, through its postings, and by a multi-vector, which is scanned. Both are exact.

use super::collect::{Candidate, Cost, Key};
use super::selection::Selection;
use super::source::{Found, Run};
use crate::scalar::Verdict;
use crate::vector_tree::{VectorTree, inner_product};
use calico_request::{Result, SparseVector, VectorRef, VectorSchema};
use calico_vector::MaxSim;

/// The multi-vectors whose first pages are read together.
const TOGETHER: usize = 16;

enum Measure<'a> {
    Sparse(&'a SparseVector),
    Multi(MaxSim),
}

impl<'a> Measure<'a> {
    fn new(settings: &VectorSchema, value: VectorRef<'a>) -> Self {
        match value {
            VectorRef::Sparse(vector) => Self::Sparse(vector),
            VectorRef::Floats(floats) => {
                Self::Multi(MaxSim::new(settings.metric, settings.dim, floats))
            }
        }
    }

    fn cost(&self, stored: &[u8]) -> Option<f64> {
        match self {
            Self::Sparse(vector) => inner_product(vector, stored).map(|product| -product),
            Self::Multi(scorer) => Some(scorer.cost(stored)),
        }
    }

    /// The cost of each of `rows`, which ascend.
    fn costs(&self, tree: &VectorTree, rows: &[u32]) -> Result<Vec<Option<f64>>> {
        if let Self::Sparse(vector) = self {
            let products = tree.inner_products(vector, rows)?.into_iter();
            return Ok(products.map(|product| product.map(|it| -it)).collect());
        }
        let mut costs = vec![None; rows.len()];
        for (rows, costs) in rows.chunks(TOGETHER).zip(costs.chunks_mut(TOGETHER)) {
            tree.get_many(rows, |at, value| costs[at] = self.cost(value))?;
        }
        Ok(costs)
    }

    /// The `k` best and all that tie with the last, best first.
    fn scan(
        &self,
        tree: &VectorTree,
        k: usize,
        selection: Option<&Selection>,
    ) -> Result<Vec<(f64, u32)>> {
        let (mut best, mut trim_at) = (Vec::new(), 2 * k);
        let trim = |best: &mut Vec<(f64, u32)>| {
            best.sort_by(|a, b| a.0.total_cmp(&b.0));
            let last = best.get(k - 1).map_or(f64::INFINITY, |last| last.0);
            best.truncate(best.partition_point(|one| one.0 <= last));
        };
        let mut offer = |cost: Option<f64>, row: u32| {
            best.extend(cost.map(|cost| (cost, row)));
            if best.len() >= trim_at {
                trim(&mut best);
                trim_at = 2 * best.len();
            }
        };
        match selection {
            Some(selection) => {
                let mut rest = selection.possible()?.iter();
                while rest.len() > 0 {
                    let some = Vec::from_iter(rest.by_ref().take(TOGETHER));
                    self.costs(tree, &some)?
                        .into_iter()
                        .zip(some)
                        .for_each(|(cost, row)| offer(cost, row));
                }
            }
            None => tree.for_each(|row, value| {
                offer(self.cost(value), row);
                Ok(())
            })?,
        }
        trim(&mut best);
        Ok(best)
    }
}

impl Run<'_> {
    pub fn by_tree(
        &self,
        settings: &VectorSchema,
        value: VectorRef<'_>,
        k: usize,
    ) -> Result<Vec<Candidate>> {
        let (number, measure) = (settings.number(), Measure::new(settings, value));
        self.begin_source(self.view.contents.schema.numbered(number).map(|(name, _)| name));
        let mut best = Vec::new();
        if let Some(planner) = self.view.planner()
            && let Some(tree) = planner.indexed.tree(number)
        {
            let method = if matches!(measure, Measure::Sparse(_)) { "postings" } else { "scan" };
            self.note_source(|step| step.method = method.into());
            best = self.stored_exactly(&planner, k, |wanted, selection| match measure {
                Measure::Sparse(vector) => {
                    let passes = |row| selection.is_none_or(|it| it.verdict(row) != Verdict::No);
                    let among = Selection::among(selection, &passes)?;
                    let found = tree.best(vector, wanted, planner.indexed.rows.end(), among)?;
                    Ok(found
                        .into_iter()
                        .map(|(product, row)| Found::exact(row, -product))
                        .collect())
                }
                Measure::Multi(_) => {
                    let found = measure.scan(tree, wanted, selection)?.into_iter();
                    Ok(found.map(|(cost, row)| Found::exact(row, cost)).collect())
                }
            })?;
        }
        self.merge(&mut best, k, |row| measure.cost(row.vector(number)?))?;
        self.note_source(|step| step.candidates = best.len());
        Ok(best)
    }

    pub fn tree_costs(
        &self,
        settings: &VectorSchema,
        value: VectorRef<'_>,
        keys: &[Key],
    ) -> Result<Vec<Option<Cost>>> {
        let (number, measure) = (settings.number(), Measure::new(settings, value));
        self.costs(
            keys,
            |indexed, rows| match indexed.tree(number) {
                Some(tree) => Ok(measure
                    .costs(tree, rows)?
                    .into_iter()
                    .map(|it| it.map(Cost::from))
                    .collect()),
                None => Ok(Vec::new()),
            },
            |row| measure.cost(row.vector(number)?),
        )
    }
}
