//! Which stored rows pass a filter, as far as that is known without their records.
//!
//! A number that no row has passes if a row without an id and metadata would.

use crate::host::RowSet;
use crate::postings::Among;
use crate::scalar::{CodeTest, Column, Verdict};
use calico_pool::Result;
use calico_request::FilterStep;
use roaring::RoaringBitmap;
use std::sync::{Arc, OnceLock};

/// A column is scanned whole, which is cheaper than testing at least this part of its rows one by one.
const SCAN_SHARE: u64 = 32;

/// A filter, with each of its tests in the form that the planner chose.
pub(super) enum Test {
    Rows(RowSet),
    Column(Arc<Column>, CodeTest),
    /// Only a row's record can tell.
    Unknown,
    Not(Box<Test>),
    All(Vec<Test>),
    Any(Vec<Test>),
}

impl Test {
    #[inline]
    fn verdict(&self, row: u32) -> Verdict {
        match self {
            Self::Rows(rows) if rows.sure.contains(row) => Verdict::Yes,
            Self::Rows(rows) if !rows.unsure.contains(row) => Verdict::No,
            Self::Rows(_) | Self::Unknown => Verdict::Maybe,
            Self::Column(column, test) => column.verdict(test, row),
            Self::Not(test) => match test.verdict(row) {
                Verdict::No => Verdict::Yes,
                Verdict::Maybe => Verdict::Maybe,
                Verdict::Yes => Verdict::No,
            },
            Self::All(tests) => {
                tests.iter().map(|test| test.verdict(row)).min().unwrap_or(Verdict::Yes)
            }
            Self::Any(tests) => {
                tests.iter().map(|test| test.verdict(row)).max().unwrap_or(Verdict::No)
            }
        }
    }

    /// The share of so many `rows` that surely passes, and the share that may. Tests count as independent.
    fn shares(&self, rows: f64) -> [f64; 2] {
        let of =
            |sure: u64, unsure: u64| [sure, sure + unsure].map(|it| (it as f64 / rows).min(1.0));
        let complement = |[sure, possible]: [f64; 2]| [1.0 - possible, 1.0 - sure];
        let product = |a: [f64; 2], b: [f64; 2]| [a[0] * b[0], a[1] * b[1]];
        match self {
            Self::Rows(set) => of(set.sure.len(), set.unsure.len()),
            Self::Column(_, test) => of(test.sure, test.unsure),
            Self::Unknown => [0.0, 1.0],
            Self::Not(test) => complement(test.shares(rows)),
            Self::All(tests) => tests.iter().map(|test| test.shares(rows)).fold([1.0; 2], product),
            Self::Any(tests) => complement(
                tests.iter().map(|test| complement(test.shares(rows))).fold([1.0; 2], product),
            ),
        }
    }

    /// Whether it is made of sets of rows alone.
    fn is_listed(&self) -> bool {
        match self {
            Self::Rows(_) => true,
            Self::Column(..) | Self::Unknown => false,
            Self::Not(test) => test.is_listed(),
            Self::All(tests) | Self::Any(tests) => tests.iter().all(Self::is_listed),
        }
    }

    /// The rows below `end` that pass, and those that may.
    fn rows(&self, end: u32) -> Result<RowSet> {
        let (mut sure, mut possible) = (RoaringBitmap::new(), RoaringBitmap::new());
        match self {
            Self::Rows(rows) => return Ok(rows.clone()),
            Self::Column(column, test) => return column.rows(test),
            Self::Unknown => _ = possible.insert_range(..end),
            Self::Not(test) => {
                let failing = test.rows(end)?;
                sure.insert_range(..end);
                sure -= &*failing.possible();
                return Ok(RowSet { sure: sure.into(), unsure: failing.unsure });
            }
            Self::Any(tests) => {
                for test in tests {
                    let more = test.rows(end)?;
                    sure |= &*more.sure;
                    possible |= &*more.unsure;
                }
            }
            Self::All(tests) => {
                let mut tests: Vec<_> =
                    tests.iter().map(|test| (test.shares(end.into())[1], test)).collect();
                tests.sort_by(|a, b| a.0.total_cmp(&b.0));
                sure.insert_range(..end);
                possible.insert_range(..end);
                for (_, test) in tests {
                    if test.is_listed() || possible.len() >= u64::from(end) / SCAN_SHARE {
                        let passing = test.rows(end)?;
                        sure &= &*passing.sure;
                        possible &= &*passing.possible();
                    } else {
                        sure =
                            sure.iter().filter(|&row| test.verdict(row) == Verdict::Yes).collect();
                        possible = possible
                            .iter()
                            .filter(|&row| test.verdict(row) != Verdict::No)
                            .collect();
                    }
                }
            }
        }
        Ok(RowSet { unsure: (possible - &sure).into(), sure: sure.into() })
    }
}

pub(super) struct Selection {
    test: Test,
    /// The collection's rows, and the end of their numbers.
    len: u32,
    end: u32,
    /// The shares of the rows that surely pass, and that may.
    shares: [f64; 2],
    possible: OnceLock<Arc<RoaringBitmap>>,
    pub steps: Vec<FilterStep>,
}

impl Selection {
    pub fn new(test: Test, len: u32, end: u32) -> Self {
        let shares = test.shares(len.max(1).into());
        Self { test, len, end, shares, possible: OnceLock::new(), steps: Vec::new() }
    }

    /// The same, as the sets of rows that pass and that may.
    pub fn to_rows(&self) -> Result<RowSet> {
        self.test.rows(self.end)
    }

    /// Whether [`to_rows`](Self::to_rows) needs no column.
    pub fn is_listed(&self) -> bool {
        self.test.is_listed()
    }

    /// The same without some rows.
    pub fn hiding(self, rows: Arc<RoaringBitmap>) -> Self {
        let hidden = Test::Not(Test::Rows(RowSet { sure: rows, unsure: Arc::default() }).into());
        Self {
            steps: self.steps,
            ..Self::new(Test::All(vec![self.test, hidden]), self.len, self.end)
        }
    }

    #[inline]
    pub fn verdict(&self, row: u32) -> Verdict {
        self.test.verdict(row)
    }

    /// Whether each of `rows` may pass.
    pub fn may_pass(&self, rows: impl Iterator<Item = u32>) -> Vec<bool> {
        match &self.test {
            // The commonest test has a loop of its own, in which many cache misses overlap.
            Test::Column(column, test) => {
                rows.map(|row| column.verdict(test, row) != Verdict::No).collect()
            }
            test => rows.map(|row| test.verdict(row) != Verdict::No).collect(),
        }
    }

    /// About how many rows may pass. It is 0 only if none does.
    pub fn count(&self) -> usize {
        match &self.test {
            Test::Rows(rows) => (rows.sure.len() + rows.unsure.len()) as usize,
            _ => ((self.shares[1] * f64::from(self.len)).round() as usize).max(1),
        }
    }

    /// All rows that may pass.
    pub fn possible(&self) -> Result<&RoaringBitmap> {
        if let Some(rows) = self.possible.get() {
            return Ok(rows);
        }
        let rows = self.test.rows(self.end)?.possible();
        Ok(self.possible.get_or_init(|| rows))
    }

    /// The same, if that takes no work.
    pub fn at_hand(&self) -> Result<Option<&RoaringBitmap>> {
        matches!(self.test, Test::Rows(_)).then(|| self.possible()).transpose()
    }

    /// For a search of postings. `passes` says whether a row may.
    pub fn among<'a>(
        selection: Option<&'a Self>,
        passes: &'a dyn Fn(u32) -> bool,
    ) -> Result<Among<'a>> {
        Ok(Among { passes, rows: selection.map_or(Ok(None), Self::at_hand)? })
    }

    /// Whether any row may need its record.
    pub fn has_doubt(&self) -> bool {
        self.shares[0] < self.shares[1]
    }

    /// The candidates among which `k` very likely pass, if half of those in doubt do.
    pub fn candidates_for(&self, k: usize) -> usize {
        let ([sure, possible], k) = (self.shares, k as f64);
        let passing = if sure < possible { (sure + possible) / (2.0 * possible) } else { 1.0 };
        ((k + 2.0 * (k * (1.0 - passing)).sqrt()) / passing).round() as usize
    }
}
