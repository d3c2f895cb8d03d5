//! Searching a graph that is several times the pool.

use super::data::{Dataset, K, recall};
use super::no_prefetch::MaybePrefetch;
use super::systems::{Answer, Calico, Request, search_collection};
use crate::measure::{Bench, timed};
use anyhow::Result;
use calico_pool::storage::{Directory, Overlay};
use calico_pool::{Pool, Stats};
use calico_vector::{Index, Search, Walk};
use calicodb::{Database, Options};
use std::sync::Arc;

pub fn run(bench: &Bench<'_>, data: &Dataset, calico: &Calico<'_>, tuned: Request) -> Result<()> {
    for share in [4, 10] {
        let (memory, case) = (
            (calico.stored_bytes as usize / share).max(1 << 20),
            format!("{}, pool of 1/{share}", data.name),
        );
        let db =
            Database::open(calico.folder.path(), Options::new().memory(memory).read_only(true))?;
        let (collection, count) = (
            db.collection("bench")?,
            (data.truth.len() / 2).min(if share == 4 { 2000 } else { 300 }),
        );
        let search = |queries: &[f32]| {
            search_collection(&collection, queries, Request { threads: 1, ..tuned })
        };
        search(&data.queries[data.queries.len() - count * data.dim..])?;
        let reads = db.stats().reads;
        let answer = search(&data.queries[..count * data.dim])?;
        report(bench, "calico", &case, data, &answer, db.stats().reads - reads);
        if share == 4 {
            bench.report(
                "calico",
                &case,
                f64::from(u8::from(db.stats().direct_io)),
                "direct I/O (1 is yes)",
            );
            exact_walks(bench, &case, data, calico, memory, tuned.ef)?;
        }
    }
    Ok(())
}

fn report(
    bench: &Bench<'_>,
    system: &str,
    case: &str,
    data: &Dataset,
    answer: &Answer,
    reads: u64,
) {
    let count = answer.ids.len() as f64;
    bench.report(system, case, recall(&answer.ids, &data.truth), "recall@10");
    bench.report(system, case, count / answer.seconds, "queries/s");
    bench.report(system, case, reads as f64 / count, "reads/query");
}

/// The paper's search over the same graph, with and without group prefetch.
fn exact_walks(
    bench: &Bench<'_>,
    case: &str,
    data: &Dataset,
    calico: &Calico<'_>,
    memory: usize,
    ef: usize,
) -> Result<()> {
    let storage =
        Arc::new(Overlay::new(Arc::new(Directory::open_read_only(calico.folder.path())?)));
    let pool = Pool::with_storage(
        storage,
        calico_pool::Options::new().memory(memory).format(u64::from_be_bytes(*b"calico01")),
    )?;
    let mut search = Search::new(K);
    (search.ef, search.walk) = (ef, Walk::Exact);
    let ask = |prefetch: bool, queries: &[f32]| {
        let index = Index::open(|part| {
            let name = format!("collection/{}/bench", part.name());
            Ok(MaybePrefetch {
                file: pool.file(&name).ok_or(calico_pool::Error::NoSuchFile(name))?,
                prefetch,
            })
        })?;
        let labels = |query| {
            Ok(index.search(query, &search, None)?.iter().map(|hit| hit.label as i64).collect())
        };
        let Stats { reads, .. } = pool.stats();
        let (ids, seconds) = timed(|| queries.chunks(data.dim).map(labels).collect())?;
        anyhow::Ok((Answer { ids, seconds }, pool.stats().reads - reads))
    };
    let count = bench.size(200, 20) * data.dim;
    for (system, prefetch) in [("exact walk", true), ("exact, no prefetch", false)] {
        ask(true, &data.queries[data.queries.len() - count..])?;
        let (answer, reads) = ask(prefetch, &data.queries[..count])?;
        report(bench, system, case, data, &answer, reads);
    }
    Ok(())
}
