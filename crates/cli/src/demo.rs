//! `calico demo`: the main job from start to end, in a temporary database.

use crate::args::{Common, Demo};
use crate::{progress, serve};
use anyhow::{Result, ensure};
use calico_ingest::files::{Input, Reader};
use calicodb::{Collection, Database, Id, Options, Rows, Schema, Search, Value, json};
use indicatif::{HumanBytes, HumanCount};
use std::io::{IsTerminal, Write};
use std::ops::ControlFlow::{Break, Continue};
use std::time::Instant;

const QUERIES: usize = 1000;
const K: usize = 10;

/// Like embeddings, the rows vary in far fewer directions than they have components.
fn generate() -> impl Iterator<Item = Vec<f32>> {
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
        vector
    })
}

/// A row's metadata and its text.
type Content = (Value, Option<String>);

/// Something to filter and to search for in a generated row. The rows around one centre are alike in it too.
fn content(row: usize) -> Content {
    const COATS: [&str; 5] = ["calico", "tabby", "ginger", "black", "tortoiseshell"];
    const DEEDS: [&str; 5] = ["sleeps", "hunts", "purrs", "hides", "stretches"];
    const PLACES: [&str; 4] = ["in the garden", "on the roof", "under the stairs", "by the fire"];
    const TIMES: [&str; 4] = ["at dawn", "all afternoon", "after supper", "at midnight"];
    let (centre, mut rng) = (row % 100, fastrand::Rng::with_seed(row as u64));
    let (coat, deed, place) = (COATS[centre % 5], DEEDS[centre / 5 % 5], PLACES[centre / 25]);
    let text = format!("A {coat} cat {deed} {place} {}.", TIMES[rng.usize(..4)]);
    (json!({"coat": coat, "year": rng.u16(2000..2027)}), Some(text))
}

/// The demo's rows and queries, which are read as often as needed.
struct Data<'a> {
    args: &'a Demo,
    input: Option<Input>,
    rows: usize,
    dim: usize,
    /// The first half only warms the pool up.
    queries: Vec<f32>,
}

impl<'a> Data<'a> {
    fn new(args: &'a Demo) -> Result<Self> {
        let input = args.file.as_deref().map(Input::open).transpose()?;
        let (mut data, mut queries) =
            (Self { args, input, rows: args.rows, dim: 0, queries: Vec::new() }, Vec::new());
        let (mut rows, mut dim) = (0, 0);
        data.read(
            |vector| queries.extend(vector),
            |_, vector, _| {
                (rows, dim) = (rows + 1, vector.len());
                Ok(())
            },
        )?;
        ensure!(!queries.is_empty(), "the demo needs at least two rows");
        (data.rows, data.dim, data.queries) = (rows, dim, queries);
        Ok(data)
    }

    /// Some of the first rows are held out as queries.
    fn read(
        &self,
        mut query: impl FnMut(Vec<f32>),
        mut row: impl FnMut(Id, Vec<f32>, &dyn Fn() -> Content) -> Result<()>,
    ) -> Result<()> {
        let (mut position, mut left) = (0, self.rows);
        let mut take = |vector, content: &dyn Fn() -> Content| {
            if position % 10 == 1 && position < 10 * QUERIES as u64 {
                query(vector);
            } else {
                row(Id::Int(position), vector, content)?;
                left -= 1;
            }
            position += 1;
            anyhow::Ok(if left == 0 { Break(()) } else { Continue(()) })
        };
        if let Some(input) = &self.input {
            let mut reader = Reader::new(input.clone(), &self.args.reading.options())?;
            return reader.until(|row, place| match row.lacks_vector {
                true => Err(place
                    .error("the demo needs a vector in every row: give --vector-columns")
                    .into()),
                false => take(row.vector.clone(), &|| (row.metadata.clone(), row.text.clone())),
            });
        }
        for (row, vector) in generate().enumerate() {
            if take(vector, &|| content(row))?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Loads a new database as `calico import` would. Rows that are only measured have just their vectors.
    fn load(&self, db: &Database, schema: Schema) -> Result<Collection> {
        let (collection, bar) =
            (db.create_collection("demo", schema)?, progress::rows("adding", self.rows as u64));
        let (load, mut lot) = (collection.load(self.rows)?, Vec::new());
        let add = |lot: Vec<(Id, Vec<f32>, Value, Option<String>)>| {
            let (ids, vectors, metadata, texts): (Vec<_>, Vec<_>, Vec<_>, Vec<_>) =
                lot.into_iter().collect();
            let texts = Vec::from_iter(texts.iter().map(Option::as_deref));
            bar.inc(ids.len() as u64);
            load.add(Rows::new(&ids, &vectors.concat()).metadata(&metadata).texts(&texts))
        };
        self.read(drop, |id, vector, content| {
            let (metadata, text) = if self.args.serve { content() } else { Content::default() };
            lot.push((id, vector, metadata, text));
            if lot.len() * self.dim >= 1 << 19 {
                add(std::mem::take(&mut lot))?;
            }
            Ok(())
        })?;
        add(lot)?;
        bar.finish_and_clear();
        load.finish_with_progress(progress::shares("indexing"))?;
        Ok(collection)
    }
}

fn show(common: &Common, args: &Demo) -> Result<()> {
    let (server, data, directory) =
        (serve::bind(&args.listening)?, Data::new(args)?, tempfile::tempdir()?);
    let db = Database::open(directory.path(), common.options().sync(false))?;
    data.load(&db, Schema::new(data.dim))?;
    serve::serve(server, &db, |address| {
        // The address has been printed, for where there is no browser.
        if std::io::stdout().is_terminal() {
            let _ = open::that_detached(address);
        }
    })
}

pub fn run(common: &Common, args: &Demo) -> Result<()> {
    if args.serve {
        return show(common, args);
    }
    let (data, directory, mut out) =
        (Data::new(args)?, tempfile::tempdir()?, std::io::stdout().lock());
    let open = |name: &str, options: Options| {
        Database::open(directory.path().join(name), options.sync(false))
    };
    let (raw, (warming, queries)) = (
        4 * data.rows * data.dim,
        data.queries.split_at(data.queries.len() / data.dim / 2 * data.dim),
    );
    writeln!(
        out,
        "{} vectors of {} dimensions take {}. Each index below is chosen and built within its memory.\n",
        HumanCount(data.rows as u64),
        data.dim,
        HumanBytes(raw as u64)
    )?;

    writeln!(
        out,
        "{:<28} {:>6} {:>9} {:>9} {:>10} {:>12}",
        "memory", "index", "built in", "recall@10", "queries/s", "reads/query"
    )?;
    let room = common.memory.unwrap_or(3 * raw + 512 * data.rows);
    for (label, memory) in [
        (if common.memory.is_some() { "as given" } else { "plenty" }, room),
        ("a tenth", raw / 10),
        ("a thirtieth", raw / 30),
    ] {
        let (memory, start) = (memory.max(1 << 20), Instant::now());
        let db = open(label, common.options().memory(memory))?;
        let collection = data.load(&db, Schema::new(data.dim))?;
        db.checkpoint()?;
        let (built, search) =
            (start.elapsed(), Search::new(K).threads(common.threads.unwrap_or(1)));
        collection.search_many(warming, &search)?;

        let (reads, start) = (db.stats().reads, Instant::now());
        let results = collection.search_many(queries, &search)?;
        let (count, seconds) = (results.len() as f64, start.elapsed().as_secs_f64());
        let (label, reads) = (
            format!("{label} ({})", HumanBytes(memory as u64)),
            (db.stats().reads - reads) as f64 / count,
        );
        let (kind, recall) =
            (collection.schema().index, collection.measure_recall(queries, &search)?);
        writeln!(
            out,
            "{label:<28} {kind:>6} {built:>9.1?} {recall:>9.3} {:>10.0} {reads:>12.1}",
            count / seconds
        )?;
    }
    Ok(())
}
