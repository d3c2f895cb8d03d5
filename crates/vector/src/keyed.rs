//! Codes in an order of the caller's choice, so that vectors which are searched together share pages.
//!
//! The first records hold a flag and the centre. The code of key `n` is the `n`th after those.

use crate::codec::code;
use crate::codec::row::State;
use crate::codec::scorer::{CodeScorer, ExactScorer, Scorer};
use crate::config::{Kind, Search};
use crate::index::Index;
use crate::records::Records;
use crate::shortlist::{Hit, Shortlist};
use calico_pool::{Pages, Result, View};
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::sync::OnceLock;

/// A vector is read exactly if its code is within so many deviations of being a hit. On `sift` that misses under
/// one hit in a thousand, and reads 12 vectors for 10 hits.
const DEVIATIONS: f32 = 2.5;
/// A search for a higher recall than this allows for the worst error.
const RECALL: f32 = 0.995;

/// A second set of codes for an index's vectors, each under a key.
pub struct KeyedCodes<P> {
    records: Records<P>,
    /// The records before that of key 0.
    reserved: u32,
    centre: OnceLock<Vec<f32>>,
    growing: Mutex<()>,
}

impl<P: Pages> KeyedCodes<P> {
    /// Opens them on `pages`, which may be empty.
    pub fn open(pages: P, dim: usize) -> Result<Self> {
        let records = Records::new(pages, code::size(dim));
        let reserved = (4 + 4 * dim).div_ceil(records.size()) as u32;
        let centre = OnceLock::new();
        if records.pages.page_count() > 0 {
            let bytes = records.read_run(0..reserved)?;
            centre.get_or_init(|| bytemuck::pod_collect_to_vec(&bytes[4..4 + 4 * dim]));
        }
        Ok(Self { records, reserved, centre, growing: Mutex::new(()) })
    }

    /// The pages that hold them.
    pub fn pages(&self) -> &P {
        &self.records.pages
    }

    /// The memory that so many take.
    pub fn bytes_for(&self, count: u32) -> u64 {
        self.records.bytes_for(count)
    }

    /// Stores the code of a vector that `index` holds.
    pub fn put(&self, index: &Index<P>, key: u32, vector: &[f32]) -> Result<()> {
        let growing = self.growing.lock();
        let centre = match self.centre.get() {
            Some(centre) => centre,
            None => {
                let centre = index.store.centre().cloned().unwrap_or(vec![0.0; vector.len()]);
                let mut bytes = [&1u32.to_le_bytes(), bytemuck::cast_slice(&centre)].concat();
                bytes.resize(self.reserved as usize * self.records.size(), 0);
                self.records.write_run(0, &bytes)?;
                self.centre.get_or_init(|| centre)
            }
        };
        self.records.grow(self.reserved + key + 1)?;
        drop(growing);
        let code = code::encode(&code::prepare(index.config().metric, centre, vector), State::Live);
        self.records.update(self.reserved + key, |record| record.copy_from_slice(&code))
    }

    /// Removes a code that was stored.
    pub fn remove(&self, key: u32) -> Result<()> {
        self.records.update(self.reserved + key, |record| record.fill(0))
    }

    /// The nearest vectors among `keys`. `slot_of` gives a key's slot in `index`. It is `None` if vectors changed
    /// under the scan, so that it may have missed some.
    pub fn search(
        &self,
        index: &Index<P>,
        query: &[f32],
        search: &Search,
        keys: &RoaringBitmap,
        slot_of: impl Fn(u32) -> Result<u32>,
    ) -> Result<Option<Vec<Hit>>> {
        let Some(centre) = self.centre.get() else { return Ok(Some(Vec::new())) };
        let metric = index.config().metric;
        let is_exact =
            index.config().kind == Kind::Flat || search.recall.is_some_and(|it| it > RECALL);
        let exact = ExactScorer::from_vector(metric, query);
        let scorer = CodeScorer::from_prepared(metric, &code::prepare(metric, centre, query));
        let measure = |code: View<'_>| {
            let measure = scorer.measure(code);
            match is_exact {
                true => (measure, scorer.worst_error(measure, code)),
                false => (measure, DEVIATIONS * scorer.noise(measure)),
            }
        };
        let pages = self.records.pages.page_count();
        let records = keys.iter().map(|key| self.reserved + key);
        let records = records.take_while(|&record| self.records.pages_for(record + 1) <= pages);
        let mut shortlist = Shortlist::new(&index.store, &exact, search, None);
        shortlist.reads_once = true;
        shortlist.offer_codes(&self.records, records, measure, |it| slot_of(it - self.reserved))?;
        let hits = shortlist.finish()?;
        Ok((!shortlist.disturbed).then_some(hits))
    }
}
