//! Candidates by words.
//!
//! The texts outside the index are read one by one: first for the statistics, and again for their scores.

use super::collect::{Candidate, Cost, Key};
use super::listing::Listing;
use super::selection::Selection;
use super::source::{Found, Run};
use crate::indexed::Indexed;
use crate::postings::Heads;
use crate::scalar::Verdict;
use crate::text::{Counts, Scorer, Statistics};
use calico_request::{EncodedRow, Error, Result};
use std::collections::HashMap;

/// A query's words, ready to score texts.
pub(super) struct Words {
    pub scorer: Scorer,
    heads: Heads,
}

impl Words {
    fn cost(&mut self, row: EncodedRow<'_>) -> Option<f64> {
        let score = self.scorer.score(row.text?);
        (score > 0).then(|| -self.scorer.unscaled(score))
    }
}

pub(super) fn no_texts() -> Error {
    Error::invalid(
        "no row has a text, so words cannot be searched: add the rows with texts=, or name \
         their column with text= in add_frame or --text-column in import",
    )
}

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

    /// How common the query's words are among the rows that the reader sees.
    pub fn statistics(&self, query: &str) -> Result<(Statistics, Heads)> {
        match &self.view.contents.indexed {
            None => Ok((self.count_all(query)?, Heads::default())),
            Some(indexed) if !self.merging => indexed.text.statistics(query),
            Some(indexed) => {
                let (mut statistics, heads, past) = indexed.text.statistics_with_past(query)?;
                self.correct(&mut statistics, |id| Ok(past.of(id, indexed_text(indexed, id)?)))?;
                Ok((statistics, heads))
            }
        }
    }

    /// A shard is given the `counts` of all.
    pub fn words(&self, query: &str, counts: Option<&Counts>) -> Result<Words> {
        let (mut statistics, heads) = self.statistics(query)?;
        match counts {
            Some(counts) => statistics.counts = counts.clone(),
            None if statistics.counts.texts == 0 && self.sees_any_row()? => return Err(no_texts()),
            None => {}
        }
        Ok(Words { scorer: statistics.into_scorer(), heads })
    }

    /// The `k` rows whose texts match best, best first.
    pub fn by_words(&self, words: &mut Words, k: usize) -> Result<Vec<Candidate>> {
        self.begin_source(None);
        let mut best = Vec::new();
        if let Some(planner) = self.view.planner() {
            self.note_source(|step| step.method = "postings".into());
            let (Words { scorer, heads }, indexed) = (&*words, planner.indexed);
            best = self.stored_exactly(&planner, k, |wanted, selection| {
                let passes = |row| selection.is_none_or(|it| it.verdict(row) != Verdict::No);
                let among = Selection::among(selection, &passes)?;
                let found =
                    indexed.text.best((heads, scorer), wanted, indexed.rows.end(), among)?;
                Ok(found
                    .into_iter()
                    .map(|(score, row)| Found::exact(row, -scorer.unscaled(score)))
                    .collect())
            })?;
        }
        self.merge(&mut best, k, |row| words.cost(row))?;
        self.note_source(|step| step.candidates = best.len());
        Ok(best)
    }

    pub fn word_costs(&self, words: &mut Words, keys: &[Key]) -> Result<Vec<Option<Cost>>> {
        let words = std::cell::RefCell::new(words);
        let stored = |indexed: &Indexed, rows: &[u32]| {
            let Words { scorer, heads } = &**words.borrow();
            let scores = indexed.text.scores(heads, scorer, rows)?.into_iter();
            Ok(scores.map(|score| Some((-scorer.unscaled(score?)).into())).collect())
        };
        self.costs(keys, stored, |row| words.borrow_mut().cost(row))
    }

    pub fn sees_any_row(&self) -> Result<bool> {
        let mut listing = Listing::new(None);
        while !listing.has_ended() {
            if !self.view.next_ids(&mut listing)?.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
