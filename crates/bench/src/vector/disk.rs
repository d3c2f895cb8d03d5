//! Searching a graph that is several times the pool.

use super::data::{Dataset, K, recall};
use super::no_prefetch::MaybePrefetch;
use super::systems::{Answer, Calico, Request, search_collection};
use crate::measure::{Bench, timed};
use anyhow::Result;
use calico_pool::Pool;
use calico_pool::storage::{Directory, Overlay};
use calico_vector::{Index, Search, Walk};
use calicodb::{Database, Options};
use std::path::Path;
use std::sync::Arc;

const ROUNDS: usize = 7;

/// Answers queries, and gives the pages read since opening.
type Ask = Box<dyn Fn(&[f32]) -> Result<(Answer, u64)>>;

/// A way to search, with a pool of its own.
struct Entrant {
    name: &'static str,
    /// The queries of one round.
    count: usize,
    ask: Ask,
}

pub fn run(bench: &Bench<'_>, data: &Dataset, calico: &Calico<'_>, tuned: Request) -> Result<()> {
    let (path, memory) =
        (calico.folder.path(), |share: usize| (calico.stored_bytes as usize / share).max(1 << 20));
    let entrant = |name, count, ask| Entrant { name, count: bench.size(count, 10), ask };
    let quarter = [
        entrant("calico", 1000, database(bench, path, memory(4), tuned)?),
        entrant("exact walk", 50, exact_walk(path, memory(4), tuned.ef, true)?),
        entrant("exact, no prefetch", 25, exact_walk(path, memory(4), tuned.ef, false)?),
    ];
    race(bench, &format!("{}, pool of 1/4", data.name), data, &quarter)?;
    let tenth = [entrant("calico", 50, database(bench, path, memory(10), tuned)?)];
    race(bench, &format!("{}, pool of 1/10", data.name), data, &tenth)
}

/// No query is asked twice of one pool.
fn race(bench: &Bench<'_>, case: &str, data: &Dataset, entrants: &[Entrant]) -> Result<()> {
    let mut tallies = Vec::new();
    for Entrant { count, ask, .. } in entrants {
        let (_, reads) = ask(&data.queries[data.queries.len() - 3 * count * data.dim..])?;
        tallies.push((Vec::new(), reads..reads));
    }
    let rates = bench.medians(ROUNDS, entrants.len(), |at| {
        let (Entrant { count, ask, .. }, (ids, reads)) = (&entrants[at], &mut tallies[at]);
        let answer;
        (answer, reads.end) = ask(&data.queries[ids.len() * data.dim..][..count * data.dim])?;
        ids.extend(answer.ids);
        Ok(*count as f64 / answer.seconds)
    })?;
    for ((Entrant { name, .. }, (ids, reads)), rate) in entrants.iter().zip(tallies).zip(rates) {
        bench.report(name, case, recall(&ids, &data.truth), "recall@10");
        bench.report(name, case, rate, "queries/s");
        bench.report(
            name,
            case,
            (reads.end - reads.start) as f64 / ids.len() as f64,
            "reads/query",
        );
    }
    Ok(())
}

fn database(bench: &Bench<'_>, path: &Path, memory: usize, tuned: Request) -> Result<Ask> {
    let db = Database::open(path, Options::new().memory(memory).read_only(true))?;
    let (collection, request) = (db.collection("bench")?, Request { threads: 1, ..tuned });
    bench.report("calico", "direct I/O", f64::from(u8::from(db.stats().direct_io)), "(1 is yes)");
    Ok(Box::new(move |queries| {
        Ok((search_collection(&collection, queries, request)?, db.stats().reads))
    }))
}

/// The paper's search over the same graph, with or without group prefetch.
fn exact_walk(path: &Path, memory: usize, ef: usize, prefetch: bool) -> Result<Ask> {
    let storage = Arc::new(Overlay::new(Arc::new(Directory::open_read_only(path)?)));
    let options =
        calico_pool::Options::new().memory(memory).format(u64::from_be_bytes(*b"calico01"));
    let pool = Pool::with_storage(storage, options)?;
    let index = Index::open(|part| {
        let name = format!("collection/{}/bench", part.name());
        Ok(MaybePrefetch {
            file: pool.file(&name).ok_or(calico_pool::Error::NoSuchFile(name))?,
            prefetch,
        })
    })?;
    let mut search = Search::new(K);
    (search.ef, search.walk) = (ef, Walk::Exact);
    Ok(Box::new(move |queries| {
        let labels = |query| {
            Ok(index.search(query, &search, None)?.iter().map(|hit| hit.label as i64).collect())
        };
        let (ids, seconds) = timed(|| queries.chunks(index.config().dim).map(labels).collect())?;
        Ok((Answer { ids, seconds }, pool.stats().reads))
    }))
}
