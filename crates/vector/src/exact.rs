//! The true nearest vectors of many queries, in one pass over the exact vectors.

use crate::aligned::{AlignedFloats, LINE};
use crate::codec::row;
use crate::codec::scorer::ExactScorer;
use crate::nearest::Nearest;
use crate::store::Store;
use calico_pool::{Pages, Result, View};

/// The vectors that each query is measured against in one go. They stay in the processor's first cache.
const TILE_BYTES: usize = 24 << 10;
/// The most that is read ahead, twice over.
const READ_BYTES: u64 = 256 << 10;

pub(crate) struct ExactScan<'a, P> {
    store: &'a Store<P>,
    queries: &'a [ExactScorer],
    /// For each query, tagged with their slots.
    pub nearest: Vec<Nearest>,
}

impl<'a, P: Pages> ExactScan<'a, P> {
    pub fn new(store: &'a Store<P>, queries: &'a [ExactScorer], k: usize) -> Self {
        Self { store, queries, nearest: vec![Nearest::new(k); queries.len()] }
    }

    /// Measures the vectors in `slots`. Their pages do not stay in the pool at the cost of any other.
    pub fn measure(&mut self, mut slots: impl Iterator<Item = u32>) -> Result<()> {
        let (rows, dim) = (&self.store.rows, self.store.config.dim);
        let together = (READ_BYTES.min(self.store.memory() / 32) as usize / rows.size()).max(1);
        let mut read_ahead = || {
            let some = Vec::from_iter(slots.by_ref().take(together));
            (rows.load_once(some.iter().copied()), some)
        };
        let stride = dim.next_multiple_of(LINE);
        let mut tile = AlignedFloats::zeros((TILE_BYTES / (4 * stride)).max(1) * stride);
        let (mut next, mut tiled) = (read_ahead(), Vec::new());
        while !next.1.is_empty() {
            let (_loaded, some) = std::mem::replace(&mut next, read_ahead());
            for slot in some {
                let vector = &mut tile[tiled.len() * stride..][..dim];
                let copy = |row: View<'_>| {
                    row::widen(row::components(row), vector);
                    row::state(row).is_stored()
                };
                if rows.read(slot, copy)? {
                    tiled.push(slot);
                }
                if tiled.len() * stride == tile.len() {
                    self.measure_tile(&tiled, &tile);
                    tiled.clear();
                }
            }
        }
        self.measure_tile(&tiled, &tile);
        Ok(())
    }

    fn measure_tile(&mut self, slots: &[u32], vectors: &[f32]) {
        let dim = self.store.config.dim;
        let vectors = vectors
            .chunks(dim.next_multiple_of(LINE))
            .map(|it| bytemuck::cast_slice::<f32, u8>(&it[..dim]));
        for (query, nearest) in self.queries.iter().zip(&mut self.nearest) {
            for (&slot, vector) in slots.iter().zip(vectors.clone()) {
                let distance = query.distance(vector.into());
                if distance < nearest.bound() {
                    nearest.push(distance, slot);
                }
            }
        }
    }
}
