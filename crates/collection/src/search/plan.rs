//! The planner: how each test of a filter is decided, and how a vector is searched.
//!
//! A test is looked up in the filter index if that costs no more than an *allowance*. Nobody knows beforehand, so
//! the lookup is begun and given up. A field whose lookups have been dear gets a column, which then takes their
//! place. A test that has neither is left to the candidates' records, and a source that finds too few comes back with
//! a larger allowance.
//!
//! A vector is then searched in the way that costs least for the number of rows that pass.

use super::judge::Judge;
use super::selection::{Selection, Test};
use crate::dense::Dense;
use crate::host::{Host, RowSet};
use crate::indexed::Indexed;
use crate::rows::number_in;
use crate::scalar::spend;
use crate::text::Matcher;
use calico_btree::Cursor;
use calico_request::filter::{Condition, Wanted, WantedIds};
use calico_request::{Filter, FilterStep, Id, Result, Schema};
use calico_vector::Search;
use roaring::RoaringBitmap;
use serde_json::Value;
use std::sync::Arc;

/// Allowances count keys of a tree, each about as dear as four codes scanned. One search is allowed what reading its
/// candidates' records would cost in place of the lookup, and each further round so many times as much.
const ALLOWANCE: u64 = 1024;
const GROWTH: u64 = 8;
/// What it costs to read and test a record, and to find an id.
pub(super) const RECORD: u64 = 32;
const DESCENT: u64 = 8;
/// A lookup of up to so many keys reads a page or two. It is not worth a column.
const CHEAP: u64 = 256;
/// A column serves a search if it is sure of this many times the rows that it leaves in doubt.
const SURE_PER_UNSURE: u64 = 8;
/// In a collection of so few rows, every filter is decided at once.
const FEW_ROWS: u32 = 4096;
/// The rows of a filter are listed if they are at most this part of all. A walk would pass over too many others.
const NARROW: usize = 32;
/// From this round on, no row is left in doubt.
pub(super) const LAST_ROUND: u32 = 3;
/// The records that are tested together.
const TOGETHER: usize = 64;
/// Reading a page takes as long as scanning so many pages of codes.
const PAGES_PER_READ: u64 = 16;

/// How a vector is searched.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Method {
    /// Through its graph or its nearest lists.
    Index,
    /// Through the index's codes of all the rows that pass.
    Scan,
    /// Through those rows' codes in the order of their numbers, which a partition has on a few pages.
    PartitionScan,
}

pub(super) struct Planner<'a> {
    pub host: &'a Host,
    pub schema: &'a Schema,
    pub indexed: &'a Indexed,
}

/// One attempt to decide a filter's tests.
struct Attempt<'a> {
    planner: &'a Planner<'a>,
    /// For each test.
    allowance: u64,
    /// Whether all rows in doubt will be read, and not only the candidates among them.
    is_exact: bool,
    steps: Vec<FilterStep>,
}

impl Planner<'_> {
    fn selection(&self, test: Test) -> Selection {
        Selection::new(test, self.indexed.rows.len(), self.indexed.rows.end())
    }

    fn attempt(&self, filter: &Filter, allowance: u64, is_exact: bool) -> Result<Selection> {
        let mut attempt = Attempt { planner: self, allowance, is_exact, steps: Vec::new() };
        let mut selection = self.selection(attempt.test(filter.condition())?);
        selection.steps = attempt.steps;
        Ok(selection)
    }

    /// The rows that so many `searches` look among in that `round`. It is `None` for all.
    pub fn select(
        &self,
        filter: Option<&Filter>,
        hidden: Option<Arc<RoaringBitmap>>,
        searches: usize,
        round: u32,
    ) -> Result<Option<Selection>> {
        let passing = filter.map(|filter| self.passing(filter, searches, round)).transpose()?;
        let Some(hidden) = hidden else { return Ok(passing) };
        Ok(Some(passing.unwrap_or_else(|| self.selection(Test::All(Vec::new()))).hiding(hidden)))
    }

    fn passing(&self, filter: &Filter, searches: usize, round: u32) -> Result<Selection> {
        let (version, len) = (self.indexed.scalars.version(), self.indexed.rows.len());
        let remembered =
            self.host.recall(version, filter).filter(|rows| round == 0 || rows.unsure.is_empty());
        let (rows, steps) = match remembered {
            Some(rows) => (rows, vec![step("", "remembered")]),
            None if round >= LAST_ROUND || len <= FEW_ROWS => self.decide(filter)?,
            None => {
                let allowance = (ALLOWANCE * GROWTH.pow(round)).saturating_mul(searches as u64);
                let selection = self.attempt(filter, allowance, false)?;
                if !selection.is_listed() && selection.count() > len as usize / NARROW {
                    return Ok(selection);
                }
                let rows = selection.to_rows()?;
                if rows.unsure.len() * SURE_PER_UNSURE <= rows.sure.len() {
                    self.host.remember(version, filter, &rows);
                }
                (rows, selection.steps)
            }
        };
        let mut selection = self.selection(Test::Rows(rows));
        selection.steps = steps;
        Ok(selection)
    }

    /// Exactly the rows that pass.
    pub fn rows(&self, filter: &Filter) -> Result<Arc<RoaringBitmap>> {
        match self.host.recall(self.indexed.scalars.version(), filter) {
            Some(rows) if rows.unsure.is_empty() => Ok(rows.sure),
            _ => Ok(self.decide(filter)?.0.sure),
        }
    }

    /// Raises the allowance until it pays for the records of the rows in doubt. So narrow tests are done first, and a
    /// wide one beside them is never looked up.
    fn decide(&self, filter: &Filter) -> Result<(RowSet, Vec<FilterStep>)> {
        let version = self.indexed.scalars.version();
        let is_single = !matches!(filter.condition(), Condition::All(_));
        let mut allowance = if is_single { u64::MAX } else { ALLOWANCE };
        loop {
            let selection = self.attempt(filter, allowance, true)?;
            let RowSet { mut sure, unsure } = selection.to_rows()?;
            if unsure.len() * RECORD <= allowance {
                if !unsure.is_empty() {
                    *Arc::make_mut(&mut sure) |= self.sift(&unsure, filter)?;
                }
                let rows = RowSet { sure, unsure: Arc::default() };
                self.host.remember(version, filter, &rows);
                return Ok((rows, selection.steps));
            }
            allowance = allowance.saturating_mul(GROWTH);
        }
    }

    /// Those of `rows` whose records pass.
    fn sift(&self, rows: &RoaringBitmap, filter: &Filter) -> Result<RoaringBitmap> {
        let judge = Judge::new(Some(filter), self.schema);
        let takes_free = filter.condition().holds(&(None, &Value::Null));
        let (mut rest, mut passing) = (rows.iter(), RoaringBitmap::new());
        while rest.len() > 0 {
            let some = Vec::from_iter(rest.by_ref().take(TOGETHER));
            for (&row, record) in some.iter().zip(self.indexed.rows.records(&some, judge.extent())?)
            {
                if record.map_or(Ok(takes_free), |record| {
                    judge.passes_record(self.indexed, row, &record)
                })? {
                    passing.insert(row);
                }
            }
        }
        Ok(passing)
    }

    /// Each method that can find the nearest among so many rows, with its cost in codes scanned. The cheapest is first.
    pub fn methods(
        &self,
        dense: &Dense,
        search: &Search,
        filter: Option<&Filter>,
        passing: usize,
    ) -> Vec<(Method, u64)> {
        let (costs, mut methods) = (dense.index.costs(search, passing), Vec::with_capacity(3));
        let partition = self.indexed.partition_by.as_ref().zip(filter);
        if let Some(codes) = &dense.codes
            && partition.is_some_and(|(field, filter)| filter.condition().fixes(field))
        {
            let stays = codes.bytes_for(passing as u32) <= self.host.memory() as u64 / 2;
            methods.push((
                Method::PartitionScan,
                passing as u64 * if stays { 1 } else { PAGES_PER_READ },
            ));
        }
        methods.extend(costs.index.map(|cost| (Method::Index, cost)));
        methods.push((Method::Scan, costs.scan));
        methods.sort_by_key(|&(_, cost)| cost);
        methods
    }
}

fn step(field: &str, method: &str) -> FilterStep {
    let mut step = FilterStep::default();
    step.field = field.into();
    step.method = method.into();
    step
}

impl Attempt<'_> {
    fn test(&mut self, condition: &Condition) -> Result<Test> {
        let mut each =
            |all: &[Condition]| all.iter().map(|it| self.test(it)).collect::<Result<_>>();
        let (field, test) = match condition {
            Condition::All(conditions) => return each(conditions).map(Test::All),
            Condition::Any(conditions) => return each(conditions).map(Test::Any),
            Condition::Not(condition) => return Ok(Test::Not(self.test(condition)?.into())),
            Condition::Has(wanted) => (&*wanted.field, self.field(wanted)?),
            Condition::Id(wanted) => ("$id", self.ids(wanted)?.map_or(Test::Unknown, Test::Rows)),
            Condition::Path(..) => ("$path", Test::Unknown),
            Condition::Vector(_) => ("$vector", Test::Unknown),
            Condition::AtLeast(..) => ("$at_least", Test::Unknown),
            Condition::Text(wanted) => {
                let (text, mut left) = (&self.planner.indexed.text, self.allowance);
                let found = text.look_up(&Matcher::new(wanted, text.language), &mut left)?;
                ("$text", found.map_or(Test::Unknown, Test::Rows))
            }
        };
        let method = match test {
            Test::Rows(_) if matches!(condition, Condition::Text(_)) => "postings",
            Test::Rows(_) => "index",
            Test::Column(..) => "column",
            _ => "records",
        };
        self.steps.push(step(field, method));
        Ok(test)
    }

    fn field(&self, wanted: &Wanted) -> Result<Test> {
        let Planner { host, indexed: Indexed { scalars, rows, .. }, .. } = self.planner;
        let (plain, mut fallback) = (wanted.plain_ranges(), Test::Unknown);
        if let Some((stem, ranges)) = plain
            && let Some(column) = scalars.column(stem)
        {
            let test = column.test(ranges, wanted.is_listed)?;
            let doubt = test.unsure * if self.is_exact { RECORD } else { SURE_PER_UNSURE };
            let is_better = test.sure > CHEAP && test.sure >= doubt;
            fallback = Test::Column(column, test);
            if is_better {
                return Ok(fallback);
            }
        }
        let mut left = self.allowance;
        let found = scalars.look_up(wanted, &mut left)?;
        // One that was given up would have cost more, and its rows' records will.
        let cost = (self.allowance - left).saturating_mul(if found.is_some() { 1 } else { 4 });
        if let Some((stem, _)) = plain.filter(|_| cost > CHEAP && rows.len() > FEW_ROWS) {
            scalars.charge(host, stem, cost, rows.len());
        }
        Ok(found.map_or(fallback, Test::Rows))
    }

    fn ids(&self, wanted: &WantedIds) -> Result<Option<RowSet>> {
        let Indexed { rows: store, id_type, .. } = self.planner.indexed;
        let (mut rows, mut left) = (RoaringBitmap::new(), self.allowance);
        match wanted {
            WantedIds::Listed(ids) if !spend(&mut left, DESCENT * ids.len() as u64) => {
                return Ok(None);
            }
            WantedIds::Listed(ids) => {
                for some in ids.chunks(super::READ_AHEAD) {
                    let possible = some.iter().filter(|id| id.check(*id_type).is_ok());
                    rows.extend(
                        store.find_many(&Vec::from_iter(possible.map(|id| id.to_key(*id_type))))?,
                    );
                }
            }
            WantedIds::Within { keys, .. } => {
                let mut cursor = Cursor::new(WantedIds::keys_of_type(keys, *id_type), false);
                while let Some((key, value)) = cursor.next(&store.ids)? {
                    if !spend(&mut left, 1) {
                        return Ok(None);
                    } else if wanted.takes(&Id::from_key(key, *id_type)) {
                        rows.insert(number_in(value));
                    }
                }
            }
        }
        Ok(Some(RowSet { sure: rows.into(), unsure: Arc::default() }))
    }
}
