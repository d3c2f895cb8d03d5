//! The database's lists beside other libraries', wholly in memory.

use super::data::Dataset;
use super::peer::Peer;
use super::race::{self, Entrant, enter};
use super::systems::Calico;
use super::{HIGH_RECALL, RECALL};
use crate::measure::{Bench, MIB};
use anyhow::Result;

/// The rows that a peer reranks for each hit.
const DEPTHS: [usize; 7] = [1, 2, 3, 5, 8, 12, 20];

pub fn run(bench: &Bench<'_>, data: &Dataset, calico: &Calico<'_>) -> Result<()> {
    let (case, size) = (format!("{}, size on disk", data.name), calico.stats().stored_bytes as f64);
    bench.report("calico", &case, size / MIB, "MiB");
    bench.report("calico", &case, size / data.raw_bytes() as f64, "x the vectors");
    let mut own = [calico.clone(), calico.clone().one_at_a_time()];
    let mut peers = Peer::build(bench, data, data.rows(), &["faiss fastscan", "scann", "rabitq"])?;
    for recall in [RECALL, HIGH_RECALL] {
        let case = format!("{}, recall {recall}", data.name);
        let mut entrants: Vec<Entrant<'_>> = enter(&mut own, data.request()).collect();
        for (peer, request) in enter(&mut peers, data.request()) {
            let depths = if peer.name() == "rabitq" { &DEPTHS[..2] } else { &DEPTHS[1..] };
            entrants.extend(
                race::tune_depth(peer, (request, depths), &data.truth, recall)?
                    .map(|request| (peer, request)),
            );
        }
        race::tune_all(bench, &case, &mut entrants, &data.truth, recall)?;
        race::in_memory(bench, &case, &mut entrants, &[1])?;
    }
    Ok(())
}
