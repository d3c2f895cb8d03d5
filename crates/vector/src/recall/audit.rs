//! Checking a few real queries, by searching for them again with more effort. Nothing of a query is kept but a count.
//!
//! Misses come in lumps, of a size that depends on `k`. Counted in lumps they are about Poisson, so a sum's variance is
//! about the sum itself.

use super::tuning::{
    AIM, AUDIT_EFFORT, AUDIT_SECONDS, DOUBTFUL_INTERVAL, EARLY_INTERVAL, FACTORS, FEW_AUDITS,
    FIRST_AUDITS, LUMP_POWER, MISSES_POWER, REMEMBERED_LUMPS, SETTLED_INTERVAL, STEP_FACTORS,
};
use crate::codec::rotation::scramble;
use crate::config::{MAX_EF, Search};
use crate::filter::Filter;
use crate::index::Index;
use crate::search::Found;
use crate::shortlist::Hit;
use calico_pool::{Pages, Result};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Instant;

/// What audits say of recent searches for a recall.
#[derive(Clone, Copy, Debug, Default)]
pub struct RecallEstimate {
    /// The searches that were audited. Old ones count less.
    pub audits: f32,
    /// The sum of their recalls, had they been made with today's effort.
    pub recalls: f32,
}

impl RecallEstimate {
    /// The mean recall. There is none until a search has been audited.
    pub fn mean(self) -> Option<f32> {
        (self.audits > 0.0).then(|| self.recalls / self.audits)
    }
}

impl std::iter::Sum for RecallEstimate {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            audits: a.audits + b.audits,
            recalls: a.recalls + b.recalls,
        })
    }
}

/// Sums over recent audits.
#[derive(Default)]
struct Tally {
    audits: f32,
    /// The shares of the nearest that were missed, and the same in lumps.
    misses: f32,
    lumps: f32,
    /// The lumps that they were allowed to miss.
    allowed: f32,
}

impl Tally {
    /// Makes the audits so far count that much less, and their misses less again.
    fn fade(&mut self, audits: f32, misses: f32) {
        self.audits *= audits;
        self.allowed *= audits;
        self.misses *= audits * misses;
        self.lumps *= audits * misses;
    }
}

/// The audits of one kind of search. Only an audit writes here.
pub(super) struct Audits {
    /// Whether the queries are unlike the stand-ins, so that nothing is known of them beforehand.
    is_foreign: bool,
    tally: Mutex<Tally>,
    /// The bits of a float.
    factor: AtomicU32,
    interval: AtomicU32,
    done: AtomicU32,
}

impl Audits {
    pub fn new(is_foreign: bool) -> Self {
        let interval = if is_foreign { 1 } else { EARLY_INTERVAL };
        Self {
            is_foreign,
            tally: Mutex::default(),
            factor: 1f32.to_bits().into(),
            interval: interval.into(),
            done: 0.into(),
        }
    }

    /// How many times the stand-ins' effort the queries take.
    pub fn factor(&self) -> f32 {
        f32::from_bits(self.factor.load(Relaxed))
    }

    /// Whether to audit a query. That is drawn from the query itself, so no counter is shared.
    pub fn is_due(&self, query: &[f32]) -> bool {
        let seed = query.iter().fold(0u32, |sum, value| sum.wrapping_add(value.to_bits()));
        let draw = scramble(u64::from(seed) << 32 | u64::from(self.done.load(Relaxed)));
        draw.is_multiple_of(self.interval.load(Relaxed).into())
    }

    /// Whether so little is known of such queries that all are audited.
    pub fn is_unknown(&self) -> bool {
        self.interval.load(Relaxed) == 1
    }

    pub fn estimate(&self) -> RecallEstimate {
        let tally = self.tally.lock();
        RecallEstimate { audits: tally.audits, recalls: (tally.audits - tally.misses).max(0.0) }
    }

    fn note(&self, misses: f32, allowed: f32, k: usize) {
        let (mut tally, lump) = (self.tally.lock(), (k as f32).powf(LUMP_POWER));
        tally.fade(1.0 - (allowed / lump / REMEMBERED_LUMPS).min(0.5), 1.0);
        tally.audits += 1.0;
        tally.misses += misses;
        tally.lumps += misses / lump;
        tally.allowed += allowed / lump;
        let (ratio, error) = (tally.lumps / tally.allowed, tally.allowed.sqrt().recip());
        let is_first = self.done.fetch_add(1, Relaxed) < FIRST_AUDITS && self.is_foreign;
        // The effort changes only on good evidence, so that a query rarely gets other hits than it had before.
        let doubt = if self.is_foreign { 0.0 } else { 1.0 };
        let excess = if ratio - doubt * error > 1.0 && tally.lumps >= 3.0 + 3.0 * doubt {
            Some((ratio - doubt * error) / AIM)
        } else {
            (ratio + 2.0 * error < AIM).then(|| (ratio + error) / AIM)
        };
        if let Some(excess) = excess {
            let step = excess
                .powf(-MISSES_POWER.recip())
                .clamp(*STEP_FACTORS.start(), *STEP_FACTORS.end());
            let factor = (self.factor() * step).clamp(*FACTORS.start(), *FACTORS.end());
            self.factor.store(factor.to_bits(), Relaxed);
            // What they would have missed with the new effort is only a guess.
            tally.fade(step.min(step.recip()).powi(2), step.powf(MISSES_POWER));
        }
        let interval = match tally.audits < FEW_AUDITS {
            _ if is_first => 1,
            true if self.is_foreign => DOUBTFUL_INTERVAL,
            _ if ratio - error / 2.0 > 1.0 && tally.lumps >= 3.0 => DOUBTFUL_INTERVAL,
            true => EARLY_INTERVAL,
            false => SETTLED_INTERVAL,
        };
        self.interval.store(interval, Relaxed);
    }
}

impl<P: Pages> Index<P> {
    /// Makes a tuned search, and audits it unless it scans or takes so long that there is no time. While nothing is known
    /// of such queries, the better hits are its answer.
    pub(super) fn find_audited(
        &self,
        audits: &Audits,
        query: &[f32],
        search: &Search,
        filter: Option<&dyn Filter>,
    ) -> Result<Found<Hit>> {
        let begun = Instant::now();
        let found = self.find(None, query, search, filter, &[])?;
        let factor = (AUDIT_SECONDS / begun.elapsed().as_secs_f32() - 1.0).min(AUDIT_EFFORT);
        let Some(recall) = search.recall.filter(|_| factor >= 2.0 && !found.scanned) else {
            return Ok(found);
        };
        let thorough = Search { ef: ((search.ef as f32 * factor) as usize).min(MAX_EF), ..*search };
        let better = self.find(None, query, &thorough, filter, &[])?;
        let Some(kth) = better.hits.last() else { return Ok(found) };
        let wrong = found.hits.iter().filter(|hit| hit.distance > kth.distance).count();
        // Some misses are the audit's too.
        let seen = if better.scanned { 1.0 } else { 1.0 - factor.powf(MISSES_POWER) };
        let is_unknown = audits.is_unknown();
        audits.note(wrong as f32 / better.hits.len() as f32 / seen, 1.0 - recall, search.k);
        Ok(if is_unknown { better } else { found })
    }
}
