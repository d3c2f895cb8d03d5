//! The vector experiments. They share each data set's indexes, which take minutes to build.

pub mod data;
mod disk;
mod filters;
mod memory;
mod no_prefetch;
mod systems;

use crate::measure::{Bench, timed};
use anyhow::{Result, bail};
use calicodb::IndexKind;
use data::Dataset;
use systems::{Calico, Peer, Request, Searcher, bare_index};

const RECALL: f64 = 0.95;
const BUILD_THREADS: usize = 2;
/// How many of a data set's queries one timed run asks.
const QUERIES: usize = 3000;

/// The least effort that reaches `recall`, and the recall that it gives.
fn tune(
    system: &mut dyn Searcher,
    request: Request,
    truth: &[Vec<i64>],
    recall: f64,
) -> Result<(Request, f64)> {
    let mut at =
        |ef| anyhow::Ok(data::recall(&system.search(Request { ef, ..request })?.ids, truth));
    let (mut low, mut high, mut found) = (0, 8, at(8)?);
    while found < recall {
        if high >= 1 << 14 {
            bail!("recall stays at {found:.3}");
        }
        (low, high, found) = (high, 2 * high, at(2 * high)?);
    }
    while high - low > (high / 64).max(1) {
        match ((low + high) / 2, at((low + high) / 2)?) {
            (middle, enough) if enough >= recall => (high, found) = (middle, enough),
            (middle, _) => low = middle,
        }
    }
    Ok((Request { ef: high, ..request }, found))
}

/// Tunes each system and then races them, on each number of threads. Gives the tuned requests.
fn race(
    bench: &Bench<'_>,
    case: &str,
    systems: &mut [&mut dyn Searcher],
    request: Request,
    truth: &[Vec<i64>],
    (recall, threads): (f64, &[usize]),
) -> Result<Vec<Request>> {
    let mut tuned = Vec::new();
    for system in systems.iter_mut() {
        let (request, found) = tune(*system, request, truth, recall)?;
        bench.report(system.name(), &format!("{case}, ef {}", request.ef), found, "recall@10");
        tuned.push(request);
    }
    let entrants: Vec<_> = (0..systems.len())
        .flat_map(|system| threads.iter().map(move |&threads| (system, threads)))
        .collect();
    let rates = bench.medians(5, entrants.len(), |at| {
        let (system, threads) = entrants[at];
        Ok(request.count as f64
            / systems[system].search(Request { threads, ..tuned[system] })?.seconds)
    })?;
    for ((system, threads), rate) in entrants.into_iter().zip(rates) {
        bench.report(
            systems[system].name(),
            &format!("{case}, {threads} threads"),
            rate,
            "queries/s",
        );
    }
    Ok(tuned)
}

fn with_peers<'a>(
    calico: &'a mut Calico<'_>,
    peers: &'a mut [Peer<'_>],
) -> Vec<&'a mut dyn Searcher> {
    [calico as &mut dyn Searcher]
        .into_iter()
        .chain(peers.iter_mut().map(|peer| peer as &mut dyn Searcher))
        .collect()
}

pub fn run(benches: [Option<Bench<'_>>; 6]) -> Result<()> {
    let Some(any) = benches.iter().flatten().next() else { return Ok(()) };
    let [hnsw, filters, ivf, python, memory, durability] = &benches;
    for name in any.size(&any.args.sets[..], &["generated".to_owned()]) {
        let data = Dataset::load(any, name)?;
        let mut peers = Vec::new();
        if hnsw.is_some() || python.is_some() || durability.is_some() {
            let mut calico = Calico::build(any, &data, data.rows(), IndexKind::Hnsw, false)?;
            durability.as_ref().map(|bench| logging_overhead(bench, &data, &calico)).transpose()?;
            if let Some(bench) = hnsw {
                peers = Peer::build(bench, &data, data.rows(), &["faiss", "hnswlib"])?;
                graph(bench, &data, &mut calico, &mut peers)?;
                peers.truncate(1);
            }
            python.as_ref().map(|bench| python_overhead(bench, &data, &mut calico)).transpose()?;
        }
        filters.as_ref().map(|bench| filters::run(bench, &data, peers)).transpose()?;
        memory.as_ref().map(|bench| memory::run(bench, &data)).transpose()?;
        if let Some(bench) = ivf {
            let mut calico = Calico::build(bench, &data, data.rows(), IndexKind::Ivf, false)?;
            let mut peers = Peer::build(bench, &data, data.rows(), &["faiss-ivf"])?;
            let request = Request::new(data.truth.len().min(QUERIES));
            race(
                bench,
                name,
                &mut with_peers(&mut calico, &mut peers),
                request,
                &data.truth,
                (RECALL, &[1]),
            )?;
        }
    }
    Ok(())
}

fn graph(
    bench: &Bench<'_>,
    data: &Dataset,
    calico: &mut Calico<'_>,
    peers: &mut [Peer<'_>],
) -> Result<()> {
    let (name, request) = (&data.name, Request::new(data.truth.len().min(QUERIES)));
    let content = data.rows() * (5 * data.dim + 128);
    bench.report(
        "calico",
        &format!("{name}, size on disk"),
        calico.stored_bytes as f64 / content as f64,
        "x vectors, codes and links",
    );
    let tuned = race(
        bench,
        &format!("{name}, recall 0.95"),
        &mut with_peers(calico, peers),
        request,
        &data.truth,
        (RECALL, &[1, 2]),
    )?;
    race(
        bench,
        &format!("{name}, recall 0.99"),
        &mut with_peers(calico, peers),
        request,
        &data.truth,
        (0.99, &[1]),
    )?;
    disk::run(bench, data, calico, tuned[0])?;
    // How the time to build grows with the rows.
    Calico::build(bench, data, data.rows() / 10, IndexKind::Hnsw, false)?;
    Peer::build(bench, data, data.rows() / 10, &["faiss"]).map(drop)
}

fn logging_overhead(bench: &Bench<'_>, data: &Dataset, calico: &Calico<'_>) -> Result<()> {
    let (folder, case) = (bench.scratch()?, format!("{}, build {} rows", data.name, data.rows()));
    let bare = timed(|| bare_index(&folder, data, data.rows()).map(drop))?.1;
    bench.report("calico, no log", &case, bare, "s");
    bench.report("calico", &case, calico.build_seconds / bare, "x the time with no log");
    Ok(())
}

fn python_overhead(bench: &Bench<'_>, data: &Dataset, calico: &mut Calico<'_>) -> Result<()> {
    let Some(mut python) = Peer::open_calicodb(bench, data, calico)? else { return Ok(()) };
    let (request, _) =
        tune(calico, Request::new(data.truth.len().min(QUERIES)), &data.truth, RECALL)?;
    python.search(request)?;
    for (case, singly) in [("a batch", false), ("one at a time", true)] {
        let mut systems: [&mut dyn Searcher; 2] = [calico, &mut python];
        let seconds = bench
            .paired(21, |at| Ok(systems[at].search(Request { singly, ..request })?.seconds))?;
        for (system, seconds) in ["rust", "python"].into_iter().zip(seconds) {
            bench.report(
                system,
                &format!("{}, {case}", data.name),
                1e6 * seconds / request.count as f64,
                "us/query",
            );
        }
    }
    Ok(())
}
