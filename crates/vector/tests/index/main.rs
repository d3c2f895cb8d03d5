//! The indexes against exact answers.
#![cfg(test)]

mod building;
mod calibration;
mod changes;
mod data;
mod filters;
mod graph;
mod lists;
mod recall;

use calico_pool::storage::SimDisk;
use calico_pool::{File, IoEngine, Options, Pool};
use calico_vector::{Config, Hit, Index, Kind, Metric, Search};
use std::sync::Arc;

const KINDS: [Kind; 3] = [Kind::Hnsw, Kind::Ivf, Kind::Flat];

fn config(dim: usize, kind: Kind, metric: Metric) -> Config {
    let mut config = Config::new(dim);
    (config.kind, config.metric) = (kind, metric);
    config
}

fn pool(frames: usize) -> Pool {
    let options = Options::new().frames(frames).huge_pages(false).io_engine(IoEngine::Inline);
    Pool::with_storage(Arc::new(SimDisk::new()), options).unwrap()
}

fn insert(index: &Index<File>, label: u64, vector: &[f32]) -> u32 {
    let slot = index.insert(label, vector).unwrap();
    while index.tend().unwrap() {}
    slot
}

fn remove(index: &Index<File>, slot: u32) {
    index.remove(slot).unwrap();
    while index.tend().unwrap() {}
}

/// An index in which each vector's label and slot is its position.
fn build_in(pool: &Pool, config: Config, vectors: &[Vec<f32>]) -> Index<File> {
    let index = Index::create(config, |part| pool.create_file(part.name())).unwrap();
    for (label, vector) in (0..).zip(vectors) {
        assert_eq!(u64::from(insert(&index, label, vector)), label);
    }
    index.check().unwrap();
    index
}

fn build(config: Config, vectors: &[Vec<f32>]) -> Index<File> {
    build_in(&pool(20_000), config, vectors)
}

fn search(k: usize, ef: usize) -> Search {
    let mut search = Search::new(k);
    search.ef = ef;
    search
}

fn labels(hits: &[Hit]) -> Vec<u64> {
    hits.iter().map(|hit| hit.label).collect()
}

fn distance(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    let sum = |term: fn(f64, f64) -> f64| {
        a.iter().zip(b).map(|(&a, &b)| term(a.into(), b.into())).sum::<f64>()
    };
    match metric {
        Metric::L2 => sum(|a, b| (a - b) * (a - b)),
        Metric::Cosine => 1.0 - sum(|a, b| a * b) / (sum(|a, _| a * a) * sum(|_, b| b * b)).sqrt(),
        _ => 1.0 - sum(|a, b| a * b),
    }
}

/// The share of hits that are as near as the true `k`th, among the vectors that are `present`.
/// Every search must give full results of present vectors, in order and with exact distances.
fn recall_among(
    index: &Index<File>,
    vectors: &[Vec<f32>],
    queries: &[Vec<f32>],
    search: &Search,
    present: impl Fn(usize) -> bool,
    filter: Option<&roaring::RoaringBitmap>,
) -> f64 {
    let (metric, mut found, mut wanted) = (index.config().metric, 0, 0);
    for query in queries {
        let mut truth: Vec<_> = (0..vectors.len())
            .filter(|&n| present(n))
            .map(|n| distance(metric, query, &vectors[n]))
            .collect();
        truth.sort_by(f64::total_cmp);
        truth.truncate(search.k);
        let hits = index.search(query, search, filter).unwrap();
        assert_eq!(hits.len(), truth.len());
        assert!(hits.is_sorted_by_key(|hit| hit.distance));
        for hit in hits {
            let exact = distance(metric, query, &vectors[hit.label as usize]);
            assert!(
                present(hit.label as usize)
                    && (exact - f64::from(hit.distance)).abs() <= 1e-4 * exact.abs().max(1.0)
            );
            found += usize::from(exact <= truth[truth.len() - 1]);
        }
        wanted += truth.len();
    }
    if wanted == 0 { 1.0 } else { found as f64 / wanted as f64 }
}

fn recall(index: &Index<File>, vectors: &[Vec<f32>], queries: &[Vec<f32>], search: &Search) -> f64 {
    recall_among(index, vectors, queries, search, |_| true, None)
}
