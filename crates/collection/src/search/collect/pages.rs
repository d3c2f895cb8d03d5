//! Pages that neither repeat nor skip a hit.
//!
//! An exact ranking is simply cut. An approximate one changes with the number of hits that are asked for, so it is made
//! in *tiers*: the first page, and then four times as many hits each time. A tier adds those of its hits that no earlier
//! one has. So a row that the first page missed heads the second.

use super::{Collector, Key, Ranked, Source};
use calico_request::{MAX_MATCHES, Result};
use foldhash::HashSet;

const GROWTH: usize = 4;

/// Each hit by itself, or each group.
fn entries(ranked: &[Ranked]) -> impl Iterator<Item = &[Ranked]> {
    ranked.chunk_by(|a, b| a.group.is_some() && a.group == b.group)
}

fn name(entry: &[Ranked]) -> std::result::Result<u64, &Key> {
    entry[0].group.ok_or(&entry[0].key)
}

impl Collector<'_> {
    /// Whether the best hits are the same however many are asked for.
    fn is_exact(&self) -> bool {
        let is_sure = |source: &Source<'_>| !source.is_dense() || self.query.effort(1).is_exact();
        let has_one_stage = self.query.diversity == 0.0 && !self.query.reranks();
        has_one_stage
            && if self.finders == 1 { is_sure(&self.asked[0]) } else { self.query.fuses_exactly() }
    }

    pub(super) fn page(&self) -> Result<Vec<Ranked>> {
        let offset = self.query.offset;
        let k = if self.query.is_for_all() { MAX_MATCHES - offset } else { self.query.wanted() };
        let given = if self.is_exact() || self.query.is_for_all() {
            self.entries(offset + k)?
        } else {
            let given = if offset == 0 { self.entries(k)? } else { self.tiers(k, offset + k)? };
            self.sources.remember(&given)?;
            given
        };
        if offset == 0 {
            return Ok(given);
        }
        self.sources.note("page");
        let mut page = Vec::from_iter(entries(&given).skip(offset).take(k));
        if self.query.diversity == 0.0 {
            page.sort_by(|a, b| b[0].score.total_cmp(&a[0].score));
        }
        Ok(page.concat())
    }

    /// At least the first `end` entries, as far as there are any.
    fn tiers(&self, k: usize, end: usize) -> Result<Vec<Ranked>> {
        let (mut given, mut tier) = (self.sources.recall(), k);
        loop {
            let count = entries(&given).count();
            if count >= end {
                return Ok(given);
            } else if count < tier {
                let found = self.entries(tier)?;
                let known = HashSet::from_iter(entries(&given).map(name));
                let new = entries(&found).filter(|entry| !known.contains(&name(entry)));
                let new = Vec::from_iter(new.take(tier - count));
                let has_ended = count + new.len() < tier;
                given.extend(new.concat());
                if has_ended {
                    return Ok(given);
                }
            }
            tier = (GROWTH * tier).min(self.query.most_wanted());
        }
    }
}
