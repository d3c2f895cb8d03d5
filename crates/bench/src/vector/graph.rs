//! The database's graph beside other libraries in memory, and from disk.

use super::data::{Dataset, K};
use super::peer::Peer;
use super::race::{self, Entrant, enter};
use super::systems::{Calico, Request};
use super::{HIGH_RECALL, RECALL, SHARES};
use crate::measure::{Bench, MIB};
use anyhow::Result;
use calicodb::IndexKind;
use serde_json::json;

/// Gives Faiss's graph, if there is one.
pub fn run<'a>(bench: &Bench<'_>, data: &'a Dataset, calico: &Calico<'a>) -> Result<Vec<Peer<'a>>> {
    let (name, size) = (&data.name, calico.stats().stored_bytes as f64);
    let case = format!("{name}, size on disk");
    bench.report("calico", &case, size / MIB, "MiB");
    bench.report(
        "calico",
        &case,
        size / (data.rows() * (5 * data.dim + 128)) as f64,
        "x vectors, codes and links",
    );
    let mut own = [calico.clone(), calico.compacted(bench)?, calico.clone().one_at_a_time()];
    let mut peers =
        Peer::build(bench, data, data.rows(), &["faiss", "hnswlib", "usearch", "caliby"])?;
    if let Some(python) = bench.args.python.as_ref().filter(|_| bench.args.wants_peer("faiss")) {
        let graph = json!({"graph": peers[0].folder.path()});
        peers.push(Peer::start(bench, data, python, "faiss sq8", graph)?.0);
    }

    let request = Request { ef: K, ..data.request() };
    let mut entrants: Vec<_> = enter(&mut own, request).chain(enter(&mut peers, request)).collect();
    race::curves(bench, data, &mut entrants)?;
    let mut tuned = None;
    for (recall, threads) in [(RECALL, &[1, 2][..]), (HIGH_RECALL, &[1])] {
        let case = format!("{name}, recall {recall}");
        race::tune_all(bench, &case, &mut entrants, &data.truth, recall)?;
        race::in_memory(bench, &case, &mut entrants, threads)?;
        tuned = tuned.or(Some(entrants[0].1));
    }
    peers.truncate(1);

    if let Some(tuned) = tuned.filter(|_| data.is_large()) {
        from_disk(bench, data, &own, tuned)?;
        // How the time to build grows with the rows.
        Calico::build(bench, data, data.rows() / 10, IndexKind::Hnsw, false)?;
        Peer::build(bench, data, data.rows() / 10, &["faiss"])?;
    }
    Ok(peers)
}

fn from_disk(
    bench: &Bench<'_>,
    data: &Dataset,
    own: &[Calico<'_>; 3],
    tuned: Request,
) -> Result<()> {
    let stats = own[0].stats();
    bench.report("calico", "direct I/O", f64::from(u8::from(stats.direct_io)), "(1 is yes)");
    let budget = |share: usize| (stats.stored_bytes as usize / share).max(1 << 20);
    for share in SHARES {
        let case = format!("{}, pool of 1/{share}", data.name);
        let small = |at: usize| own[at].with_memory(budget(share));
        let mut own = [small(0)?.one_at_a_time(), small(0)?, small(1)?];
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
