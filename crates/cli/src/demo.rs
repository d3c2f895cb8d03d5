//! `calico demo`: the main job from start to end, in a temporary database.

use crate::args::{Common, Demo};
use crate::progress;
use anyhow::{Result, ensure};
use calico_formats::{Input, Reader};
use calicodb::{Database, Hit, Id, IndexKind, Rows, Schema, Search};
use indicatif::{HumanBytes, HumanCount};
use std::io::Write;
use std::time::Instant;

const QUERIES: usize = 500;
const K: usize = 10;

/// Like embeddings, the rows vary in far fewer directions than they have components.
fn generate() -> impl Iterator<Item = Result<Vec<f32>>> {
    const DIM: usize = 128;
    let mut rng = fastrand::Rng::with_seed(1);
    let mut noise = move |count: usize| {
        (0..count).map(|_| rng.f32() + rng.f32() + rng.f32() - 1.5).collect::<Vec<_>>()
    };
    let (centres, axes) = (noise(100 * DIM), noise(24 * DIM));
    (0..).map(move |row| {
        let mut vector = centres[row % 100 * DIM..][..DIM].to_vec();
        for (weight, axis) in noise(24).into_iter().zip(axes.chunks(DIM)) {
            vector.iter_mut().zip(axis).for_each(|(value, along)| *value += 0.6 * weight * along);
        }
        Ok(vector)
    })
}

fn source(args: &Demo) -> Result<Box<dyn Iterator<Item = Result<Vec<f32>>>>> {
    let Some(path) = &args.file else { return Ok(Box::new(generate())) };
    let mut reader = Reader::new(&Input::open(path)?, &args.reading.options())?;
    Ok(Box::new(std::iter::from_fn(move || {
        reader.read().map(|row| Some(row?.vector().collect())).map_err(Into::into).transpose()
    })))
}

/// Indexes the rows, and gives the queries that were held out with their true neighbours.
fn build(
    db: &Database,
    exact: &Database,
    args: &Demo,
    out: &mut impl Write,
) -> Result<(Vec<f32>, Vec<Vec<Hit>>)> {
    let (mut rows, bar, start) =
        (source(args)?.enumerate(), progress::rows("indexing", args.rows as u64), Instant::now());
    let (mut queries, mut count, mut collections) = (Vec::new(), 0, None);
    while count < args.rows {
        let (mut piece, mut ids) = (Vec::new(), Vec::new());
        while piece.len() < 1 << 19
            && count + ids.len() < args.rows
            && let Some((position, row)) = rows.next()
        {
            if position % 10 == 1 && position < 10 * QUERIES {
                queries.extend(row?);
            } else {
                piece.extend(row?);
                ids.push(Id::Int(position as u64));
            }
        }
        let Some(dim) = piece.len().checked_div(ids.len()) else { break };
        if collections.is_none() {
            collections = Some([
                db.create_collection("demo", Schema::new(dim))?,
                exact.create_collection("demo", Schema::new(dim).with_index(IndexKind::Flat))?,
            ]);
        }
        collections
            .iter()
            .flatten()
            .try_for_each(|collection| collection.add(Rows::new(&ids, &piece)))?;
        count += ids.len();
        bar.set_position(count as u64);
    }
    bar.finish_and_clear();
    ensure!(!queries.is_empty(), "the demo needs at least two rows");
    let (dim, size) = (db.collection("demo")?.schema().dim, HumanBytes(db.stats().stored_bytes));
    writeln!(
        out,
        "Indexed {} vectors of {dim} dimensions in {:.1?}: {size} on disk.\n",
        HumanCount(count as u64),
        start.elapsed()
    )?;
    let truth = exact.collection("demo")?.search_many(&queries, &Search::new(K))?;
    Ok((queries, truth))
}

pub fn run(common: &Common, args: &Demo) -> Result<()> {
    let (directory, mut out) = (tempfile::tempdir()?, std::io::stdout().lock());
    let open = |name| Database::open(directory.path().join(name), common.options().sync(false));
    let db = open("index")?;
    let (queries, truth) = build(&db, &open("exact")?, args, &mut out)?;
    let size = db.stats().stored_bytes as usize;
    db.close()?;
    drop(db);

    writeln!(
        out,
        "{:<32} {:>9} {:>10} {:>12}",
        "index in memory", "recall@10", "queries/s", "reads/query"
    )?;
    for (label, memory) in
        [("all", size + size / 16 + (1 << 20)), ("a quarter", (size / 4).max(1 << 20))]
    {
        let db = Database::open(
            directory.path().join("index"),
            common.options().memory(memory).read_only(true),
        )?;
        let (collection, search) =
            (db.collection("demo")?, Search::new(K).threads(common.threads.unwrap_or(1)));
        collection.search_many(&queries, &search)?;
        let (reads, start) = (db.stats().reads, Instant::now());
        let results = collection.search_many(&queries, &search)?;
        let (count, seconds) = (results.len() as f64, start.elapsed().as_secs_f64());
        // A hit that ties with the true last counts too.
        let good = |(hits, truth): (&Vec<Hit>, &Vec<Hit>)| {
            hits.iter()
                .filter(|hit| truth.iter().any(|other| hit.distance <= other.distance))
                .count()
        };
        let recall = results.iter().zip(&truth).map(good).sum::<usize>() as f64
            / truth.iter().map(Vec::len).sum::<usize>() as f64;
        let (label, reads) = (
            format!("{label} ({})", HumanBytes(memory as u64)),
            (db.stats().reads - reads) as f64 / count,
        );
        writeln!(out, "{label:<32} {recall:>9.3} {:>10.0} {reads:>12.1}", count / seconds)?;
    }
    Ok(())
}
