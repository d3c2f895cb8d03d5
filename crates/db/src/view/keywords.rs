//! Searching by words, as one reader sees the rows.
//!
//! The overlay's texts are read one by one: first for the statistics, and again for their scores.

use super::rows::Shown;
use crate::error::{Error, Result};
use crate::model::{Filter, Id, NewRow};
use crate::store::collection::Sieve;
use crate::store::text::{Past, Statistics};
use std::cmp::Reverse;
use std::collections::BTreeSet;

impl Shown<'_> {
    /// Takes the texts that the overlay covers out of the statistics, and puts its own in. A row that comes to be
    /// covered meanwhile was counted rightly.
    fn correct(&self, statistics: &mut Statistics, past: &Past) -> Result<()> {
        self.covered(|ids| {
            for id in ids {
                let (counted, row) =
                    (past.of(id, self.contents.text(id)?), self.overlay.get(id)?.flatten());
                let seen = row.as_deref().map(NewRow::decode).transpose()?.and_then(|row| row.text);
                if counted.as_deref() != seen {
                    counted.inspect(|text| statistics.count(text, -1));
                    seen.inspect(|text| statistics.count(text, 1));
                }
            }
            Ok(())
        })
    }

    /// The id, unless its slot was free or the overlay covers it.
    fn if_uncovered(&self, id: Option<Id>) -> Result<Option<Id>> {
        let covered = id
            .as_ref()
            .filter(|_| !self.overlay.is_empty())
            .map(|id| self.overlay.has(&id.to_key()))
            .transpose()?;
        Ok(id.filter(|_| covered.flatten().is_none()))
    }

    /// The `k` rows whose texts match best, best first, with their scores.
    pub(super) fn by_words(
        &self,
        query: &str,
        k: usize,
        filter: Option<&Filter>,
    ) -> Result<Vec<(Id, f32)>> {
        let contents = self.contents;
        let (mut statistics, mut heads) = contents.texts.statistics(query)?;
        if !self.overlay.is_empty() {
            let past;
            (statistics, heads, past) = contents.texts.statistics_with_past(query)?;
            self.correct(&mut statistics, &past)?;
        }
        if statistics.texts == 0 && self.len()? > 0 {
            return Err(Error::invalid(
                "no row has a text, so words cannot be searched: add the rows with texts=, or name \
                 their column with text= in add_frame or --text-column in import",
            ));
        }
        let (mut scorer, mut sieve) =
            (statistics.into_scorer(), filter.map(|filter| Sieve::new(contents, filter)));
        let (scores, slots): (Vec<_>, Vec<_>) = contents
            .texts
            .best(&heads, &scorer, k, |slot| {
                Ok(sieve.as_mut().map_or(Ok(true), |sieve| sieve.passes(slot))?
                    && (self.overlay.is_empty()
                        || self.if_uncovered(contents.ids_in(&[slot])?.remove(0))?.is_some()))
            })?
            .into_iter()
            .unzip();
        // A row that has changed since it was let in comes back with the overlay's, under the same score.
        let mut best = BTreeSet::new();
        for (score, id) in scores.into_iter().zip(contents.ids_in(&slots)?) {
            best.extend(self.if_uncovered(id)?.map(|id| (Reverse(score), id)));
        }
        self.overlay.rows(|row, is_taken| {
            let least =
                best.last().filter(|_| best.len() >= k).map_or(1, |(Reverse(score), _)| *score);
            let score = row.text.map_or(0, |text| scorer.score(text));
            if score >= least && self.passes(row, filter) && is_taken()? {
                best.insert((Reverse(score), Id::from_key(row.id, contents.schema.id_type)));
                (best.len() > k).then(|| best.pop_last());
            }
            Ok(())
        })?;
        Ok(best.into_iter().map(|(Reverse(score), id)| (id, scorer.unscaled(score))).collect())
    }
}
