//! `calico search`.

use crate::args::{self, Common};
use crate::{note, progress, warn};
use anyhow::{Context, Result};
use calico_formats::{Input, Part, ReadOptions, Reader};
use calicodb::{Collection, Hit, Search, Value};
use std::io::{BufWriter, IsTerminal, Write};
use std::time::{Duration, Instant};

/// The bytes of queries and hits that are held at once. The more, the faster they are answered.
const GROUP: usize = 12 << 20;

pub fn run(common: &Common, args: &args::Search) -> Result<()> {
    let (db, input) =
        (common.read(&args.db)?, args.queries.as_deref().map(Input::open).transpose()?);
    let (collection, mut options) = (db.collection(&args.collection)?, args.reading.options());
    options.part = Part::Queries;
    let reader = input.as_ref().map(|input| Reader::new(input, &options)).transpose()?;
    warn(&db);
    match (input, reader, &args.text) {
        (Some(input), Some(reader), None) => by_vectors(&collection, &input, reader, args),
        (_, reader, text) => {
            crate::words::run(&collection, text.as_deref().unwrap_or_default(), reader, args)
        }
    }
}

fn by_vectors(
    collection: &Collection,
    input: &Input,
    mut reader: Reader,
    args: &args::Search,
) -> Result<()> {
    let db = collection.database();
    let mut truth = args.truth.as_ref().map(|path| Truth::open(path)).transpose()?;
    let search =
        args.ef.into_iter().fold(Search::new(args.k).exact_walk(args.exact_walk), Search::ef);
    let search = args.filter.clone().into_iter().fold(search, Search::filter);

    let (schema, mut out) = (collection.schema(), BufWriter::new(std::io::stdout().lock()));
    let bar = if out.get_ref().is_terminal() {
        indicatif::ProgressBar::hidden()
    } else {
        progress::bytes("searching", input.progress().1)
    };
    let each = 4 * schema.dim + args.k.saturating_mul(size_of::<Hit>()).min(GROUP) + 128;
    let (mut count, mut spent, reads) = (0, Duration::ZERO, db.stats().reads);
    loop {
        let mut queries = Vec::new();
        while queries.len() / schema.dim * each < GROUP
            && let Some(row) = reader.read()?
        {
            let first = queries.len();
            queries.extend(row.vector());
            schema.check_query(&queries[first..]).map_err(|error| reader.error(error))?;
        }
        if queries.is_empty() {
            break;
        }
        let start = Instant::now();
        let results = collection.search_many(&queries, &search)?;
        spent += start.elapsed();
        for hits in results {
            truth.as_mut().map(|truth| truth.score(&hits, args.k)).transpose()?;
            if args.json {
                print_json(&mut out, count, hits)?
            } else {
                print_table(&mut out, count, hits)?
            }
            count += 1;
        }
        bar.set_position(input.progress().0);
    }
    out.flush()?;
    bar.finish_and_clear();

    let (rate, reads) = (
        count as f64 / spent.as_secs_f64().max(1e-9),
        (db.stats().reads - reads) as f64 / count.max(1) as f64,
    );
    let recall = truth.map(|truth| {
        format!(", recall@{} {:.4}", args.k, truth.found as f64 / truth.wanted.max(1) as f64)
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
    reader: Reader,
    found: usize,
    wanted: usize,
}

impl Truth {
    fn open(path: &std::path::Path) -> Result<Self> {
        let (input, mut options) = (Input::open(path)?, ReadOptions::default());
        options.part = Part::Truth;
        Ok(Self {
            name: input.name().to_owned(),
            reader: Reader::new(&input, &options)?,
            found: 0,
            wanted: 0,
        })
    }

    /// Negative ids are padding.
    fn score(&mut self, hits: &[Hit], k: usize) -> Result<()> {
        let row = self
            .reader
            .read()?
            .with_context(|| format!("{}: it has fewer rows than there are queries", self.name))?;
        let Some(nearest) =
            row.values.get(..k).filter(|ids| ids.iter().all(|id| id.fract() == 0.0))
        else {
            return Err(self
                .reader
                .error(format!("recall@{k} needs {k} integer ids for each query"))
                .into());
        };
        let nearest: std::collections::HashSet<_> =
            nearest.iter().filter(|&&id| id >= 0.0).map(|&id| (id as u64).to_string()).collect();
        self.found += hits.iter().filter(|hit| nearest.contains(&hit.id.to_string())).count();
        self.wanted += nearest.len();
        Ok(())
    }
}
