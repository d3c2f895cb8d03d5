//! Candidates by words.
//!
//! The texts outside the index are read one by one: first for the statistics, and again for their scores.

use super::listing::Listing;
use super::source::{Candidate, Found, Run};
use crate::indexed::Indexed;
use crate::postings::Among;
use crate::scalar::Verdict;
use crate::text::Statistics;
use calico_request::{EncodedRow, Error, Result};
use std::collections::HashMap;

/// The text of that id whose words are in the index.
fn indexed_text(indexed: &Indexed, id: &[u8]) -> Result<Option<String>> {
    let Some(row) = indexed.rows.find(id)? else { return Ok(None) };
    match indexed.rows.record(row)? {
        Some(record) if record.id() == id && indexed.text.has(row)? => {
            Ok(record.text()?.map(str::to_owned))
        }
        _ => Ok(None),
    }
}

impl Run<'_> {
    /// Takes the texts that the overlay covers out of the statistics, and puts its own in. `counted` gives the text
    /// that they have for an id. A row that comes to be covered meanwhile was counted rightly.
    fn correct(
        &self,
        statistics: &mut Statistics,
        counted: impl Fn(&[u8]) -> Result<Option<String>>,
    ) -> Result<()> {
        self.view.covered_ids(|ids| {
            for id in ids {
                let (counted, row) = (counted(id)?, self.view.overlay.get(id)?.flatten());
                let seen =
                    row.as_deref().map(EncodedRow::decode).transpose()?.and_then(|row| row.text);
                if counted.as_deref() != seen {
                    counted.inspect(|text| statistics.count(text, -1));
                    seen.inspect(|text| statistics.count(text, 1));
                }
            }
            Ok(())
        })
    }

    /// The statistics of a small collection.
    fn count_all(&self, query: &str) -> Result<Statistics> {
        let contents = self.view.contents;
        let (mut statistics, mut texts) =
            (Statistics::new(query, contents.schema.language)?, HashMap::new());
        contents.head.for_each_row(|row| {
            if let Some(text) = row.text {
                statistics.count(text, 1);
                texts.insert(row.id.to_vec(), text.to_owned());
            }
            Ok(())
        })?;
        self.correct(&mut statistics, |id| Ok(texts.get(id).cloned())).map(|()| statistics)
    }

    /// The `k` rows whose texts match best, best first.
    pub fn by_words(&self, query: &str, k: usize) -> Result<Vec<Candidate>> {
        self.begin_source(None);
        let planner = self.view.planner();
        let (statistics, heads) = match planner.as_ref().map(|planner| planner.indexed) {
            None => (self.count_all(query)?, Default::default()),
            Some(indexed) if !self.merging => indexed.text.statistics(query)?,
            Some(indexed) => {
                let (mut statistics, heads, past) = indexed.text.statistics_with_past(query)?;
                self.correct(&mut statistics, |id| Ok(past.of(id, indexed_text(indexed, id)?)))?;
                (statistics, heads)
            }
        };
        if statistics.texts == 0 && self.sees_any_row()? {
            return Err(Error::invalid(
                "no row has a text, so words cannot be searched: add the rows with texts=, or name \
                 their column with text= in add_frame or --text-column in import",
            ));
        }
        let (mut scorer, mut best) = (statistics.into_scorer(), Vec::new());
        if let Some(planner) = &planner {
            self.note_source(|step| step.method = "postings".into());
            best = self.stored(planner, k, |wanted, selection| {
                let passes = |row| selection.is_none_or(|it| it.verdict(row) != Verdict::No);
                let among =
                    Among { passes: &passes, rows: selection.map_or(Ok(None), |it| it.at_hand())? };
                let found = planner.indexed.text.best(&heads, &scorer, wanted, among)?.into_iter();
                let cost = |score| -scorer.unscaled(score);
                Ok(found
                    .map(|(score, row)| Found { row, label: None, cost: cost(score), error: 0.0 })
                    .collect())
            })?;
        }
        self.merge(&mut best, k, |row| {
            let score = scorer.score(row.text?);
            (score > 0).then(|| -scorer.unscaled(score))
        })?;
        self.note_source(|step| step.candidates = best.len());
        Ok(best)
    }

    fn sees_any_row(&self) -> Result<bool> {
        let mut listing = Listing::new(None);
        while !listing.has_ended() {
            if !self.view.next_ids(&mut listing)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
