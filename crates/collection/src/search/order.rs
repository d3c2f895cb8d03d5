//! The rows that pass a filter, in the order of a field.
//!
//! The filter index has each field's values in order, so the first rows are found by walking it. If few rows pass, it is
//! cheaper to read them all. Either way, a row's place comes from its record.

use super::collect::{Detail, Key};
use super::plan::RECORD;
use super::selection::Selection;
use super::source::Run;
use super::view::{READ_AHEAD, View};
use crate::indexed::Indexed;
use crate::scalar::{Verdict, spend};
use calico_request::filter::terms;
use calico_request::{Keys, Order, Position, Result, Row, Select, parse_metadata};
use roaring::RoaringBitmap;

/// Passing over a row in the walk costs as much as so many keys.
const WALKED_ROW: u64 = 4;
/// Up to so many rows that tie are read whole, beyond those that are wanted.
const FEW_TIES: usize = 32;

/// The first rows so far.
struct First<'a> {
    run: Run<'a>,
    order: &'a Order,
    wanted: usize,
    rows: Vec<(Position, Key)>,
}

impl First<'_> {
    fn missing(&self) -> usize {
        self.wanted.saturating_sub(self.rows.len())
    }

    fn settle(&mut self) {
        self.rows.sort_by(|a, b| self.order.compare(&a.0, &b.0));
        self.rows.dedup_by(|a, b| a.0 == b.0);
        self.rows.truncate(self.wanted);
    }

    fn push(&mut self, id: &[u8], metadata: &[u8], row: Option<u32>) {
        let id = self.run.view.id(id);
        let key = row.filter(|_| !self.run.by_id).map_or_else(|| Key::Id(id.clone()), Key::Row);
        let metadata = parse_metadata(metadata).unwrap_or_default();
        self.rows.push((self.order.position(id, &metadata), key));
        if self.rows.len() / 2 > self.wanted.max(READ_AHEAD) {
            self.settle();
        }
    }

    fn verdict(&self, row: u32) -> Verdict {
        self.run.selection.map_or(Verdict::Yes, |selection| selection.verdict(row))
    }

    /// Takes those of `rows` that pass, and that the reader sees.
    fn admit(&mut self, indexed: &Indexed, rows: impl IntoIterator<Item = u32>) -> Result<()> {
        let mut rest = rows.into_iter();
        loop {
            let possible = rest.by_ref().filter(|&row| self.verdict(row) != Verdict::No);
            let some = Vec::from_iter(possible.take(READ_AHEAD));
            if some.is_empty() {
                return Ok(());
            }
            for (&row, record) in
                some.iter().zip(indexed.rows.records(&some, self.run.judge.extent())?)
            {
                let Some(record) = record else { continue };
                let passes = self.verdict(row) == Verdict::Yes
                    || self.run.judge.passes_record(indexed, row, &record)?;
                if passes && !(self.run.merging && self.run.view.covers(record.id())?) {
                    self.push(record.id(), record.json(), Some(row));
                }
            }
        }
    }

    /// Takes rows that tie in the order of their ids, until it has enough. They are some `rows`, or all but the `seen`.
    fn admit_by_id(
        &mut self,
        indexed: &Indexed,
        rows: Option<&RoaringBitmap>,
        seen: &RoaringBitmap,
    ) -> Result<()> {
        let (mut keys, reverse, mut step) = (Keys::default(), self.order.reverses_ids(), 0);
        while self.missing() > 0 {
            step = self.missing().max(2 * step).min(1 << 16);
            let (ids, is_all) = indexed.rows.first_ids(rows, (&keys, reverse), step)?;
            let mut rest = &ids[..];
            while self.missing() > 0 && !rest.is_empty() {
                let some =
                    rest.split_off(..self.missing().max(8).min(rest.len())).unwrap_or_default();
                self.admit(
                    indexed,
                    some.iter().map(|&(_, row)| row).filter(|&row| !seen.contains(row)),
                )?;
            }
            let Some((last, _)) = ids.last().filter(|_| !is_all) else { break };
            keys.skip_past(last, reverse);
        }
        Ok(())
    }

    /// False if it gave up, since reading all the rows that pass costs less.
    fn walk(&mut self, indexed: &Indexed) -> Result<bool> {
        let (all, selection) = (u64::from(indexed.rows.len()), self.run.selection);
        let passing = selection.map_or(all, |selection| selection.count() as u64);
        let mut budget = passing * RECORD;
        if (self.wanted as u64).saturating_mul(WALKED_ROW * all) / passing.max(1) > budget {
            return Ok(false);
        }
        let listed = selection.map_or(Ok(None), Selection::at_hand)?;
        let (mut seen, mut waiting) = (RoaringBitmap::new(), Vec::new());
        let mut ranges = Vec::from_iter(&self.order.ranges);
        if self.order.is_descending {
            ranges.reverse();
        }
        for range in ranges {
            let mut walk = indexed.scalars.walk(range, self.order.is_descending);
            while let Some((term, members)) = walk.next()? {
                if !spend(&mut budget, WALKED_ROW + members.cost()) {
                    return Ok(false);
                }
                let mut rows = members.to_rows();
                if let Some(listed) = listed {
                    rows &= listed;
                }
                rows -= &seen;
                if rows.len() as usize > self.missing().saturating_add(FEW_TIES)
                    && !terms::is_long(term)
                {
                    self.admit(indexed, std::mem::take(&mut waiting))?;
                    self.admit_by_id(indexed, Some(&rows), &seen)?;
                } else {
                    waiting.extend(rows.iter().filter(|&row| self.verdict(row) != Verdict::No));
                }
                if waiting.len() >= self.missing() {
                    self.admit(indexed, std::mem::take(&mut waiting))?;
                }
                if self.missing() == 0 {
                    return Ok(true);
                }
                seen |= rows;
            }
        }
        self.admit(indexed, waiting)?;
        self.admit_by_id(indexed, listed, &seen).map(|()| true)
    }
}

impl View<'_> {
    pub fn select(&self, select: &Select) -> Result<Vec<Row>> {
        self.select_from(select, select.offset)
    }

    /// Its rows from that position on.
    pub(super) fn select_from(&self, select: &Select, first: usize) -> Result<Vec<Row>> {
        let (order, judge) = (select.order()?, self.judge(select.filter.as_ref()));
        let selection = self.selection(judge.filter, 1)?;
        self.merging_if_needed(|merging| {
            let selection = selection.as_ref();
            let run =
                Run { view: *self, judge: &judge, selection, merging, by_id: merging, trace: None };
            let mut found = First { run, order: &order, wanted: select.end(), rows: Vec::new() };
            if let Some(indexed) = &self.contents.indexed
                && !found.walk(indexed)?
            {
                match selection {
                    Some(selection) => found.admit(indexed, selection.possible()?)?,
                    None => found.admit(indexed, 0..indexed.rows.end())?,
                }
            }
            if merging {
                self.unindexed_rows(&mut |row, is_seen| {
                    if judge.passes(row) && is_seen()? {
                        found.push(row.id, row.metadata, None);
                    }
                    Ok(())
                })?;
            }
            found.settle();
            let keys = Vec::from_iter(found.rows.into_iter().skip(first).map(|(_, key)| key));
            let rows = run.fetch(
                &keys,
                if select.without_vectors { Detail::Text } else { Detail::Vectors },
            )?;
            Ok(rows.into_iter().flatten().collect())
        })
    }
}
