//! Finding the effort that reaches a recall.
//!
//! | file | job |
//! |---|---|
//! | `curve` | what is stored: how the share of misses falls as the effort rises |
//! | `calibrate` | measuring that, with stored vectors as stand-ins for queries |
//! | `audit` | correcting it by a few real queries, which are searched again with more effort |
//! | `drift` | noticing that the queries are unlike the stand-ins |
//!
//! A search gets the effort at which the stand-ins missed a little less than it may, times a factor that audits find.

mod audit;
mod calibrate;
mod curve;
mod drift;
mod tuning;

use crate::config::{Kind, MAX_EF, Search};
use crate::filter::Filter;
use crate::index::{Index, Structure};
use crate::search::Found;
use crate::shortlist::{Hit, Prefetched};
use audit::Audits;
pub use audit::RecallEstimate;
use calico_pool::{Pages, Result};
use curve::{CLASSES, Calibration, Class, SharedCalibration};
use drift::{Drift, RANKS, remoteness};
use tuning::{AUDITED_HITS, FEW_VECTORS, LESS_MEMORY_MARGIN, OUTGROWN, RECALL_BANDS, STALE_SHARE};

pub(crate) struct Tuner {
    calibration: SharedCalibration,
    drift: Drift,
    /// For queries like the stand-ins and for others, those of each class and each band of recalls.
    audits: [[[Audits; RECALL_BANDS.len() + 1]; CLASSES.len()]; 2],
}

impl Tuner {
    pub fn open(meta_pages: &impl Pages) -> Result<Self> {
        let audits = [false, true]
            .map(|is_foreign| CLASSES.map(|_| std::array::from_fn(|_| Audits::new(is_foreign))));
        Ok(Self {
            calibration: SharedCalibration::load(meta_pages)?,
            drift: Drift::default(),
            audits,
        })
    }
}

impl<P: Pages> Index<P> {
    /// Whether [`calibrate`](Self::calibrate) is due, since the vectors have changed much.
    pub fn needs_calibration(&self) -> bool {
        if matches!(self.structure, Structure::Flat)
            || self.len() < FEW_VECTORS
            || self.store.first_unlinked().is_some()
        {
            return false;
        }
        let Calibration { vectors, changes, .. } = self.tuner.calibration.get();
        let changed = self.store.meta().changes.wrapping_sub(changes);
        let (then, now) = (vectors as f32, self.len() as f32);
        (changed as f32).max(now - then) >= STALE_SHARE * then || 2.0 * now <= then
    }

    /// Whether it has a calibration that it can go by. If not, a search for a recall scans.
    pub fn is_calibrated(&self) -> bool {
        self.len() < OUTGROWN * self.tuner.calibration.get().vectors as usize
    }

    /// Whether the calibration is newer than the one on its pages.
    pub fn has_unsaved_calibration(&self) -> bool {
        self.tuner.calibration.is_unsaved()
    }

    /// Writes the calibration to its pages, which are consistent with the old one too.
    pub fn save_calibration(&self) -> Result<()> {
        self.tuner.calibration.save(&self.store.meta_pages)
    }

    /// `search` with the `ef` that its recall takes among so many vectors, if it asks for a recall.
    pub fn tuned(&self, search: Search, matches: usize) -> Search {
        let Some(recall) = search.recall else { return search };
        if search.is_exact() || !self.is_calibrated() {
            return Search { ef: MAX_EF, ..search };
        }
        let (calibration, share) =
            (self.tuner.calibration.get(), matches as f32 / self.len() as f32);
        let has_less = self.memory_level() < calibration.memory_level;
        let misses = (1.0 - recall) / if has_less { LESS_MEMORY_MARGIN } else { 1.0 };
        let ef = calibration.effort(self.config(), search.k, share, misses, self.len());
        let ef = ef * self.audits(&search, share).factor();
        // Where efforts are small, curves are steep, and one more costs little.
        Search { ef: (ef.ceil() as usize).saturating_add(1).clamp(1, MAX_EF), ..search }
    }

    fn audits(&self, search: &Search, share: f32) -> &Audits {
        let band = RECALL_BANDS.partition_point(|&limit| Some(limit) <= search.recall);
        &self.tuner.audits[usize::from(self.tuner.drift.is_foreign())]
            [Class::nearest(search.k.max(AUDITED_HITS), share)][band]
    }

    /// Searches with the effort that a recall takes, and learns from it.
    pub(crate) fn find_tuned(
        &self,
        prefetched: Option<Prefetched<'_, P>>,
        query: &[f32],
        search: &Search,
        filter: Option<&dyn Filter>,
    ) -> Result<Found<Hit>> {
        let matches = self.count(filter);
        let (search, share) = (&self.tuned(*search, matches), matches as f32 / self.len() as f32);
        if search.ef == MAX_EF {
            return self.find(prefetched, query, search, filter, &[]);
        }
        let audits = self.audits(search, share);
        let found = match audits.is_due(query) {
            // What was prefetched is done again, since only the time of a whole search says what an audit will take.
            true if search.k >= AUDITED_HITS => self.find_audited(audits, query, search, filter)?,
            true => {
                let is_unknown = audits.is_unknown();
                let more = self.tuned(Search { k: AUDITED_HITS, ..*search }, matches);
                let mut better = self.find_audited(audits, query, &more, filter)?;
                better.hits.truncate(search.k);
                if is_unknown { better } else { self.find(prefetched, query, search, filter, &[])? }
            }
            false => self.find(prefetched, query, search, filter, &[])?,
        };
        // The first hit may be a copy of the query, so a later one says more.
        let place = found.hits.len().min(RANKS[1]).min((RANKS[2] as f32 * share) as usize);
        if let Some(hit) = found.hits[..place].last() {
            let remoteness = remoteness(self.config().metric, query, hit.distance);
            self.tuner.drift.note(
                &self.tuner.calibration.get().spreads,
                place as f32 / share,
                remoteness,
            );
        }
        Ok(found)
    }

    /// What the audits since it was opened say.
    pub fn recall_estimate(&self) -> RecallEstimate {
        self.tuner.audits.iter().flatten().flatten().map(Audits::estimate).sum()
    }

    /// Rises with each form of the vectors that the budget has room for. At one effort, each level misses differently.
    fn memory_level(&self) -> u32 {
        match &self.structure {
            Structure::Ivf(lists) => lists.memory_level(&self.store),
            _ => u32::from(self.config().kind == Kind::Hnsw && self.store.nodes_fit()),
        }
    }
}
