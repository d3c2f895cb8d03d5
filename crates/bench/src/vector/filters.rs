//! Filtered search, beside Faiss's graph and its exact scan, each with a bitmap of the ids that pass.

use super::RECALL;
use super::data::Dataset;
use super::peer::Peer;
use super::race::{self, enter};
use super::systems::{Calico, Request, Searcher};
use crate::measure::Bench;
use anyhow::Result;
use calicodb::IndexKind;

/// `peers` is Faiss's graph if that is built already.
pub fn run<'a>(bench: &Bench<'_>, data: &'a Dataset, mut peers: Vec<Peer<'a>>) -> Result<()> {
    let mut calico = Calico::build(bench, data, data.rows(), IndexKind::Hnsw, true)?;
    let missing = &["faiss", "faiss-flat"][peers.len()..];
    peers.extend(Peer::build(bench, data, data.rows(), missing)?);
    calico.search(Request { ef: 200, ..Request::new(data.truth.len()) })?;
    for below in [500, 100, 10, 1] {
        let request = Request { below: Some(below), ef: 4, ..Request::new(200) };
        let case = format!("{}, {}% pass", data.name, below as f64 / 10.0);
        // The peers are handed their bitmap. Calico finds its own once that pays, and keeps it.
        let first = calico.search(Request { count: 1, ef: 64, ..request })?.seconds;
        bench.report("calico", &format!("{case}, first query"), 1e3 * first, "ms");
        // Each peer is left out where it is hopeless: the scan for wide filters, the graph for the narrowest.
        let suited = peers
            .get_mut(usize::from(below < 10)..1 + usize::from(below <= 10))
            .unwrap_or_default();
        let mut entrants: Vec<_> = enter(std::slice::from_mut(&mut calico), request)
            .chain(enter(suited, request))
            .collect();
        race::tune_all(bench, &case, &mut entrants, &data.exact(request.count, below), RECALL)?;
        race::in_memory(bench, &case, &mut entrants, &[1])?;
    }
    Ok(())
}
