//! The database's graph beside other libraries in memory, and from disk.

use super::data::Dataset;
use super::peer::Peer;
use super::race::{self, Entrant, enter};
use super::systems::{Calico, Request, Searcher};
use super::{HIGH_RECALL, RECALL, SHARES};
use crate::measure::Bench;
use anyhow::Result;
use calicodb::IndexKind;

/// The fastest that install.
const PEERS: [&str; 7] = [
    "faiss",
    "symphonyqg: exact",
    "symphonyqg: 8 bits",
    "symphonyqg: 64 edges",
    "glass",
    "scann",
    "zvec",
];

/// The values of a peer's second setting to choose among.
fn depths(peer: &str) -> &'static [usize] {
    match peer {
        "glass" | "zvec" => &[1, 2],
        "scann" => &[2, 3, 5, 8, 12, 20],
        _ => &[1],
    }
}

/// Gives Faiss's graph, if there is one.
pub fn run<'a>(bench: &Bench<'_>, data: &'a Dataset, calico: &Calico<'a>) -> Result<Vec<Peer<'a>>> {
    let (name, per_row) = (&data.name, |bytes: u64| bytes as f64 / data.rows() as f64);
    bench.report(
        "calico",
        &format!("{name}, disk"),
        per_row(calico.stats().stored_bytes),
        "bytes/row",
    );
    let mut own = [calico.clone(), calico.clone().one_at_a_time()];
    let mut peers = Peer::build(bench, data, data.rows(), &PEERS)?;

    let request = Request { ef: 7, ..data.request() };
    for recall in [RECALL, HIGH_RECALL] {
        let case = format!("{name}, recall {recall}");
        let mut entrants: Vec<Entrant<'_>> = enter(&mut own, request).collect();
        for (peer, request) in enter(&mut peers, request) {
            let depths = depths(peer.name());
            entrants.extend(
                race::tune_depth(peer, (request, depths), &data.truth, recall)?
                    .map(|request| (peer, request)),
            );
        }
        if recall == RECALL {
            race::curves(bench, data, &mut entrants)?;
        }
        race::tune_all(bench, &case, &mut entrants, &data.truth, recall)?;
        race::in_memory(bench, &case, &mut entrants, &[1, 2])?;
    }
    let memory = per_row(calico.stats().resident_bytes);
    bench.report("calico", &format!("{name}, memory"), memory, "bytes/row");
    peers.retain(|peer| peer.name() == "faiss");

    if data.is_large() {
        from_disk(bench, data, calico, request)?;
        // How the time to build grows with the rows.
        Calico::build(bench, data, data.rows() / 10, IndexKind::Hnsw, false)?;
        Peer::build(bench, data, data.rows() / 10, &["faiss"])?;
    }
    Ok(peers)
}

fn from_disk(
    bench: &Bench<'_>,
    data: &Dataset,
    calico: &Calico<'_>,
    request: Request,
) -> Result<()> {
    let stats = calico.stats();
    bench.report("calico", "direct I/O", f64::from(u8::from(stats.direct_io)), "(1 is yes)");
    let budget = |share: usize| (stats.stored_bytes as usize / share).max(1 << 20);
    for share in SHARES {
        let case = format!("{}, pool of 1/{share}", data.name);
        let small = || calico.with_memory(budget(share));
        // Without its edges a search needs more effort. Tuning has a pool of its own, so that the
        // timed ones have not seen the queries.
        let tuned = race::tune(&mut small()?, request, &data.truth, RECALL)?.0;
        let mut own = [small()?.one_at_a_time(), small()?];
        let mut entrants: Vec<Entrant<'_>> =
            enter(&mut own, Request { threads: 1, ..tuned }).collect();
        race::from_disk(bench, &case, data, &mut entrants)?;
        if share == 10 {
            entrants.remove(0);
            entrants.iter_mut().for_each(|(_, request)| request.threads = 8);
            race::from_disk(bench, &case, data, &mut entrants)?;
        }
    }
    Ok(())
}
