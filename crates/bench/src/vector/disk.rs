//! Searching lists with memory for a small part of the vectors, beside DiskANN and LanceDB.
//!
//! Each system is tuned on the first queries, and timed on others that it has not seen.

use super::data::Dataset;
use super::peer::Peer;
use super::race::{self, Entrant};
use super::systems::{Calico, Request, Searcher};
use super::{HIGH_RECALL, RECALL};
use crate::measure::{Bench, median, timed};
use anyhow::Result;
use calico_pool::{Options, Pages, Pool};
use serde_json::json;

const THREADS: [usize; 4] = [1, 2, 4, 16];
/// DiskANN's beam widths, and the rows that LanceDB reranks for each hit.
const DEPTHS: [usize; 5] = [2, 4, 8, 16, 32];

/// So much of the raw vectors.
pub fn budget(data: &Dataset, share: usize) -> usize {
    (data.raw_bytes() / share).max(1 << 20)
}

/// The request for tuning. Timed runs take the queries after these.
pub fn tuning(data: &Dataset) -> Request {
    Request { ef: 4, ..Request::new(data.truth.len() / 10) }
}

/// The request for the timed run of that `turn`, from 0 to 7.
fn timing(data: &Dataset, tuned: Request, turn: usize, threads: usize) -> Request {
    let count = data.truth.len() / 10;
    Request { first: (1 + turn) * count, count, threads, ..tuned }
}

/// Tunes the lists within `memory`, and then times a fresh pool on one thread: one query at a time
/// and in batches. Gives the two rates.
pub fn alone(
    bench: &Bench<'_>,
    case: &str,
    data: &Dataset,
    calico: &Calico<'_>,
    memory: usize,
    recall: f64,
) -> Result<Vec<f64>> {
    let mut own = [calico.with_memory(memory)?.one_at_a_time(), calico.with_memory(memory)?];
    let (tuned, found) =
        race::tune(&mut calico.with_memory(memory)?, tuning(data), &data.truth, recall)?;
    bench.report("calico", &format!("{case}, ef {}", tuned.ef), found, "recall@10 in tuning");
    let request = Request { count: data.truth.len() * 6 / 10, ..timing(data, tuned, 0, 1) };
    race::from_disk(bench, case, data, &mut race::enter(&mut own, request).collect::<Vec<_>>())
}

pub fn run(bench: &Bench<'_>, data: &Dataset, calico: &Calico<'_>) -> Result<()> {
    bench.report(
        "calico",
        "direct I/O",
        f64::from(u8::from(calico.stats().direct_io)),
        "(1 is yes)",
    );
    for recall in [RECALL, HIGH_RECALL] {
        let (case, before) = (
            |share| format!("{}, recall {recall}, 1/{share} of raw", data.name),
            lone_read(bench)?,
        );
        let tenth = alone(bench, &case(10), data, calico, budget(data, 10), recall)?;
        let lone = (before + lone_read(bench)?) / 2.0;
        bench.report("disk", "a lone read", lone * 1e6, "us");
        bench.report(
            "calico, one at a time",
            &case(10),
            1.0 / tenth[0] / lone,
            "lone reads a query",
        );
        let thirtieth = alone(bench, &case(30), data, calico, budget(data, 30), recall)?;
        for (at, name) in ["calico, one at a time", "calico"].into_iter().enumerate() {
            bench.report(name, &case(30), thirtieth[at] / tenth[at], "x the speed in a tenth");
        }
    }
    beside_peers(bench, data, calico, 10, &[RECALL, HIGH_RECALL], &THREADS)?;
    [30, 3]
        .into_iter()
        .try_for_each(|share| beside_peers(bench, data, calico, share, &[RECALL], &[1]))
}

/// Each system has that `share` of the raw vectors as its memory.
fn beside_peers(
    bench: &Bench<'_>,
    data: &Dataset,
    calico: &Calico<'_>,
    share: usize,
    recalls: &[f64],
    threads: &[usize],
) -> Result<()> {
    let (args, memory, mut peers) = (bench.args, budget(data, share), Vec::new());
    for (name, python) in [
        ("diskann", &args.diskann_python),
        ("lancedb pq", &args.python),
        ("lancedb rq", &args.python),
    ] {
        if let Some(python) = python.as_ref().filter(|_| args.wants_peer(name)) {
            peers.push(Peer::start(bench, data, python, name, json!({"memory": memory}))?.0);
        }
    }
    if peers.is_empty() {
        return Ok(());
    }
    for (first_turn, &recall) in (0..).step_by(threads.len()).zip(recalls) {
        let case = format!("{}, recall {recall}, 1/{share} of raw, beside peers", data.name);
        let mut own = [calico.with_memory(memory)?.one_at_a_time(), calico.with_memory(memory)?];
        let tuned = race::tune(&mut own[1], tuning(data), &data.truth, recall)?.0;
        // Tuning warms every other entrant with these queries.
        own[0].search(tuned)?;
        let mut entrants: Vec<Entrant<'_>> = race::enter(&mut own, tuned).collect();
        for peer in &mut peers {
            let start = match peer.name() {
                "diskann" => Request { ef: 10, threads: 8, ..tuning(data) },
                _ => Request { count: tuning(data).count / 3, ..tuning(data) },
            };
            let tuned = race::tune_depth(peer, (start, &DEPTHS), &data.truth, recall)?;
            entrants.extend(tuned.map(|tuned| (peer as &mut dyn Searcher, tuned)));
        }
        for (system, request) in &entrants {
            bench.report(
                system.name(),
                &format!("{case}, ef {}", request.ef),
                request.depth as f64,
                "depth",
            );
        }
        for (turn, &threads) in (first_turn..).zip(threads) {
            // Single queries have one thread.
            let entrants = &mut entrants[usize::from(threads > 1)..];
            entrants
                .iter_mut()
                .for_each(|(_, request)| *request = timing(data, *request, turn, threads));
            race::from_disk(bench, &case, data, entrants)?;
        }
    }
    Ok(())
}

/// The median seconds of reading one page at random and waiting for it.
fn lone_read(bench: &Bench<'_>) -> Result<f64> {
    let (folder, pages) = (bench.scratch()?, bench.size(1 << 15, 1 << 9));
    let pool = Pool::open(folder.path(), Options::new().frames(64))?;
    let (file, mut rng) = (pool.create_file("pages")?, fastrand::Rng::with_seed(1));
    (0..pages).try_for_each(|_| file.allocate().map(|(_, mut page)| page.fill(1)))?;
    pool.checkpoint()?;
    let read = |_| Ok(timed(|| Ok(file.read(rng.u32(..pages), |page| page.u8(0))?))?.1);
    Ok(median((0..pages / 4).map(read).collect::<Result<_>>()?))
}
