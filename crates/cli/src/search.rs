//! `calico search`.

use crate::args::{self, Common};
use crate::queries::{self, Queries};
use crate::{note, progress};
use anyhow::{Context, Result};
use calico_ingest::files::{Input, Part, ReadOptions, Reader};
use calicodb::{Collection, Hit, Value};
use std::collections::HashSet;
use std::io::{BufWriter, IsTerminal, Write};
use std::time::{Duration, Instant};

/// The bytes of queries and hits that are held at once. The more, the faster they are answered.
const GROUP: usize = 12 << 20;

pub fn run(common: &Common, args: &args::Search) -> Result<()> {
    let (collection, queries) = queries::open(common, &args.question)?;
    match (queries, args.question.is_plain()) {
        (Some(queries), true) => by_vectors(&collection, queries, args),
        (queries, _) => crate::words::run(&collection, queries, args),
    }
}

fn by_vectors(collection: &Collection, mut source: Queries, args: &args::Search) -> Result<()> {
    let (db, input) = (collection.database(), source.input().clone());
    let (k, dim) = (args.question.k, source.dim());
    let mut truth = args.truth.as_ref().map(|path| Truth::read(path, k)).transpose()?;
    let search = args.question.search();

    let mut out = BufWriter::new(std::io::stdout().lock());
    let bar = if out.get_ref().is_terminal() {
        indicatif::ProgressBar::hidden()
    } else {
        progress::bytes("searching", input.progress().1)
    };
    let each = 4 * dim + k.saturating_mul(size_of::<Hit>()).min(GROUP) + 128;
    let (mut count, mut spent, reads) = (0, Duration::ZERO, db.stats().reads);
    let mut answer = |queries: Vec<f32>| {
        let start = Instant::now();
        let results = collection.search_many(&queries, &search)?;
        spent += start.elapsed();
        for hits in results {
            truth.as_mut().map(|truth| truth.score(&hits)).transpose()?;
            if args.json {
                print_json(&mut out, count, hits)?
            } else {
                print_table(&mut out, count, hits)?
            }
            count += 1;
        }
        bar.set_position(input.progress().0);
        anyhow::Ok(())
    };
    let mut queries = Vec::new();
    source.for_each(|vector| {
        queries.extend(vector);
        let is_full = queries.len() / dim * each >= GROUP;
        if is_full { answer(std::mem::take(&mut queries)) } else { Ok(()) }
    })?;
    answer(queries)?;
    out.flush()?;
    bar.finish_and_clear();

    let (rate, reads) = (
        count as f64 / spent.as_secs_f64().max(1e-9),
        (db.stats().reads - reads) as f64 / count.max(1) as f64,
    );
    let recall = truth.map(|truth| {
        format!(", recall@{k} {:.4}", truth.found as f64 / truth.wanted.max(1) as f64)
    });
    note!(
        "{count} queries, {rate:.0} queries/s, {reads:.1} reads/query{}",
        recall.unwrap_or_default()
    );
    Ok(())
}

fn print_json(out: &mut impl Write, query: usize, hits: Vec<Hit>) -> Result<()> {
    let distances =
        serde_json::to_string(&hits.iter().map(|hit| hit.distance).collect::<Vec<_>>())?;
    let ids: Value = hits.into_iter().map(|hit| hit.id).collect();
    Ok(writeln!(out, "{{\"query\":{query},\"ids\":{ids},\"distances\":{distances}}}")?)
}

fn print_table(out: &mut impl Write, query: usize, hits: Vec<Hit>) -> Result<()> {
    if query == 0 {
        writeln!(out, "{:>6} {:>5} {:>14}  id", "query", "rank", "distance")?;
    }
    for (rank, hit) in (1..).zip(hits) {
        writeln!(
            out,
            "{query:>6} {rank:>5} {:>14}  {}",
            format!("{:?}", hit.distance),
            crate::kv::escape(hit.id.to_string().as_bytes())
        )?;
    }
    Ok(())
}

struct Truth {
    name: String,
    /// The nearest ids of each query that has yet to be scored.
    nearest: std::vec::IntoIter<Vec<u64>>,
    found: usize,
    wanted: usize,
}

impl Truth {
    fn read(path: &std::path::Path, k: usize) -> Result<Self> {
        let options = ReadOptions { part: Part::Truth, ..ReadOptions::default() };
        let mut reader = Reader::new(Input::open(path)?, &options)?;
        let mut nearest = Vec::new();
        reader.for_each(|row, place| {
            let ids = row.unrounded.as_deref().and_then(|ids| ids.get(..k));
            let Some(ids) = ids.filter(|ids| ids.iter().all(|id| id.fract() == 0.0)) else {
                return Err(place.error(format!("recall@{k} needs {k} integer ids for each query")));
            };
            // Negative ids are padding.
            nearest.push(ids.iter().filter(|&&id| id >= 0.0).map(|&id| id as u64).collect());
            Ok(())
        })?;
        let name = reader.input().name().to_owned();
        Ok(Self { name, nearest: nearest.into_iter(), found: 0, wanted: 0 })
    }

    fn score(&mut self, hits: &[Hit]) -> Result<()> {
        let too_few = || format!("{}: it has fewer rows than there are queries", self.name);
        let nearest = self.nearest.next().with_context(too_few)?;
        let nearest: HashSet<_> = nearest.iter().map(u64::to_string).collect();
        self.found += hits.iter().filter(|hit| nearest.contains(&hit.id.to_string())).count();
        self.wanted += nearest.len();
        Ok(())
    }
}
