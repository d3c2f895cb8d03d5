//! A *column*: for each row, a 16-bit code for its value of one type in one field. It is a column sketch, after
//! Hentschel, Kester and Idreos.
//!
//! Some of the field's values are *bounds*: all the common ones, and others at even steps between. Each bound has a
//! code, and so has each gap between two. So a range of values is a range of codes, and only the rows in the gaps at
//! its ends are in doubt.
//!
//! A column is a cache. It is built from the filter index, lies on pages of the pool, and ends with the opening.

use super::index;
use crate::array::Array;
use crate::budget::Share;
use crate::host::{CacheFile, Host, RowSet, Tree};
use calico_btree::{Cursor, Loader};
use calico_pool::{Pages, Priority, View};
use calico_request::Result;
use roaring::RoaringBitmap;
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The most bounds, and the fewest rows from one to the next.
const BOUNDS: u32 = 8192;
const LEAST_STEP: u32 = 16;
/// The codes of a row without such a value, and of one with several or with an unknown one.
const ABSENT: u32 = 0;
const SEVERAL: u32 = 1;
/// The gap below the first bound. Each bound and each further gap has the next code.
const FIRST_GAP: u32 = 2;

/// Whether a row passes a test.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    No,
    Maybe,
    Yes,
}

pub(crate) struct Column {
    /// What its terms start with.
    pub stem: Vec<u8>,
    codes: Array<2>,
    /// How many rows have each code.
    counts: Array<4>,
    /// From each bound to its code: u16.
    bounds: Tree,
    last_gap: u32,
    /// The rows that have changed since it was built.
    pub changes: AtomicU64,
    share: Share,
    files: [CacheFile; 3],
}

/// A test of a column's codes.
pub(crate) struct CodeTest {
    /// For each code.
    verdicts: Vec<Verdict>,
    /// The rows that pass, and those that may.
    pub sure: u64,
    pub unsure: u64,
}

impl Column {
    /// Reads the terms that start with `stem`, in a collection of so many `rows`.
    pub fn build(host: &Host, index: &Tree, stem: &[u8], rows: u32) -> Result<Self> {
        let files = [host.cache_file()?, host.cache_file()?, host.cache_file()?];
        files.iter().for_each(|it| it.file.set_priority(Priority::High));
        let (codes, counts) =
            (Array::new(files[0].file.clone()), Array::new(files[1].file.clone()));
        let mut bounds = Loader::new(files[2].file.clone())?;
        let step = u64::from((rows / BOUNDS).max(LEAST_STEP));
        let (mut gap, mut since_bound, mut tally) = (FIRST_GAP, 0, vec![0u32; FIRST_GAP as usize]);
        index::for_each_term(index, stem, |term, members| {
            since_bound += members.len();
            let is_bound = since_bound >= step && gap < 4 * BOUNDS;
            let code = gap + u32::from(is_bound);
            if is_bound {
                bounds.push(&term[stem.len()..], &(code as u16).to_le_bytes())?;
                (gap, since_bound) = (gap + 2, 0);
            }
            tally.resize(tally.len().max(code as usize + 1), 0);
            for row in members {
                let old = codes.update(row, |old| if old == ABSENT { code } else { SEVERAL })?;
                tally[if old == ABSENT { code } else { SEVERAL } as usize] += 1;
                tally[old as usize] -= u32::from(old != ABSENT);
            }
            Ok(())
        })?;
        (0..).zip(tally).try_for_each(|(code, count)| counts.set(code, count))?;
        let (stem, bounds, share) = (stem.to_vec(), bounds.finish()?, host.share());
        Ok(Self { stem, codes, counts, bounds, last_gap: gap, changes: 0.into(), share, files })
    }

    /// The code of the first bound from `term` on, and whether it is that term. Past the last bound, it is the code
    /// that another would have.
    fn next_bound(&self, term: &[u8]) -> Result<(u32, bool)> {
        let beyond = (self.last_gap + 1, false);
        let Some(value) = term.strip_prefix(&self.stem[..]) else { return Ok(beyond) };
        let mut cursor = Cursor::new(value.., false);
        let found = cursor.next(&self.bounds)?;
        Ok(found.map_or(beyond, |(bound, code)| (View::from(code).u16(0).into(), bound == value)))
    }

    /// Notes a row's `terms`, or with `None` that they are not known.
    pub fn set(&self, row: u32, terms: Option<&BTreeSet<Vec<u8>>>) -> Result<()> {
        let mut own = terms.into_iter().flatten().filter(|term| term.starts_with(&self.stem));
        let code = match (own.next(), own.next()) {
            (None, _) if terms.is_some() => ABSENT,
            (Some(term), None) => {
                let (bound, is_bound) = self.next_bound(term)?;
                bound - u32::from(!is_bound)
            }
            _ => SEVERAL,
        };
        if self.codes.get(row)? != code {
            let old = self.codes.update(row, |_| code)?;
            self.counts.update(old, |count| count.saturating_sub(1))?;
            self.counts.update(code, |count| count + 1)?;
            self.changes.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    /// The test for a term in one of `ranges`. If those are `single` values, one that is a bound fills its range.
    pub fn test(&self, ranges: &[Range<Vec<u8>>], single: bool) -> Result<CodeTest> {
        self.share.reserve(self.files.iter().map(|it| it.file.page_count()).sum());
        let mut verdicts = vec![Verdict::No; self.last_gap as usize + 1];
        verdicts[SEVERAL as usize] = Verdict::Maybe;
        for range in ranges {
            let (first, is_bound) = self.next_bound(&range.start)?;
            let end = if single {
                first + 2 * u32::from(is_bound)
            } else {
                self.next_bound(&range.end)?.0
            };
            let (first, last_gap) = (first as usize, end as usize - 1);
            if first < last_gap {
                verdicts[first..last_gap].fill(Verdict::Yes);
            }
            let gaps = [(!is_bound).then_some(first - 1), (!single).then_some(last_gap)];
            for gap in gaps.into_iter().flatten() {
                verdicts[gap] = verdicts[gap].max(Verdict::Maybe);
            }
        }
        let (mut sure, mut unsure) = (0, 0);
        self.counts.for_each_page(|first, counts| {
            let (mut yes, mut maybe) = (0u32, 0u32);
            for (&count, &verdict) in
                counts.iter().zip(verdicts.get(first as usize..).unwrap_or(&[]))
            {
                let count = u32::from_le_bytes(count);
                yes = yes.wrapping_add(if verdict == Verdict::Yes { count } else { 0 });
                maybe = maybe.wrapping_add(if verdict == Verdict::Maybe { count } else { 0 });
            }
            sure += u64::from(yes);
            unsure += u64::from(maybe);
        })?;
        Ok(CodeTest { verdicts, sure, unsure })
    }

    /// If its page cannot be read, the row's record has to decide.
    #[inline]
    pub fn verdict(&self, test: &CodeTest, row: u32) -> Verdict {
        let verdict = self.codes.get(row).ok().and_then(|code| test.verdicts.get(code as usize));
        verdict.copied().unwrap_or(Verdict::Maybe)
    }

    /// The rows that pass, and those that may.
    pub fn rows(&self, test: &CodeTest) -> calico_pool::Result<RowSet> {
        let ordered = &test.verdicts[FIRST_GAP as usize..];
        let first = ordered.iter().position(|&it| it != Verdict::No).unwrap_or(ordered.len());
        let len =
            ordered[first..].iter().rposition(|&it| it != Verdict::No).map_or(0, |last| last + 1);
        let (first, len) = (first as u16 + FIRST_GAP as u16, len as u16);
        let (mut sure, mut unsure, mut near) = (Vec::new(), Vec::new(), Vec::new());
        let mut rows = [RoaringBitmap::new(), RoaringBitmap::new()];
        self.codes.for_each_page(|start, codes| {
            // This pass has no branch, and so is vectorised.
            near.clear();
            near.extend(codes.iter().map(|&code| {
                let code = u16::from_le_bytes(code);
                u8::from((code.wrapping_sub(first) < len) | (code == SEVERAL as u16))
            }));
            for at in memchr::memchr_iter(1, &near) {
                match test.verdicts.get(usize::from(u16::from_le_bytes(codes[at]))) {
                    Some(Verdict::Yes) => sure.push(start + at as u32),
                    Some(Verdict::No) => {}
                    _ => unsure.push(start + at as u32),
                }
            }
            // They ascend, so these cannot fail.
            let _ = (rows[0].append(sure.drain(..)), rows[1].append(unsure.drain(..)));
        })?;
        let [sure, unsure] = rows.map(Into::into);
        Ok(RowSet { sure, unsure })
    }
}
