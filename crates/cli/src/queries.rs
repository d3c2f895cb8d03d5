//! The queries of `calico search`, and `calico explain` and `calico recall`.

use crate::args::{Common, Question};
use crate::{note, settings, warn};
use anyhow::{Context, Result, ensure};
use calico_ingest::files::{Input, Part, ReadOptions, Reader};
use calicodb::{Collection, Query, VectorSchema};
use std::io::Write;

/// The bytes of queries and hits that `calico recall` holds at once.
const GROUP: usize = 8 << 20;

/// A file of queries for one of a collection's vectors.
pub struct Queries {
    reader: Reader,
    name: String,
    vector: VectorSchema,
}

impl Queries {
    pub fn input(&self) -> &Input {
        self.reader.input()
    }

    pub fn dim(&self) -> usize {
        self.vector.dim
    }

    /// Calls `visit` with each query. Of an export's vectors, it is the one that has the same name.
    pub fn for_each(&mut self, mut visit: impl FnMut(&[f32]) -> Result<()>) -> Result<()> {
        self.reader.for_each(|row, place| {
            let query = row.vectors.get(&self.name).unwrap_or(&row.vector);
            self.vector.check_query(query).map_err(|error| place.error(error))?;
            visit(query)
        })
    }
}

/// The collection that is asked, and the vectors that it is asked for.
pub fn open(common: &Common, args: &Question) -> Result<(Collection, Option<Queries>)> {
    let db = common.read(&args.db)?;
    let collection = db.collection(&args.collection)?;
    warn(&db);
    let Some(path) = &args.queries else { return Ok((collection, None)) };
    let schema = collection.schema();
    let (name, vector) = settings::one(schema, args.using.as_deref())?;
    schema.resolve_dense(Some(name)).context("a file of queries is for a dense vector")?;
    let options = ReadOptions { part: Part::Queries, ..args.reading.options() };
    let reader = Reader::new(Input::open(path)?, &options)?;
    let queries = Queries { reader, name: name.to_owned(), vector: vector.clone() };
    Ok((collection, Some(queries)))
}

/// Calls `ask` with a query for each of the `vectors`, or without them with one for the words.
pub fn each(
    args: &Question,
    vectors: Option<Queries>,
    mut ask: impl FnMut(&Query<'_>) -> Result<()>,
) -> Result<()> {
    let query = args.text.as_deref().into_iter().fold(args.search().query, Query::text);
    let query = args.weight.into_iter().fold(query, Query::weight);
    let query = args.fusion.into_iter().fold(query, Query::fusion);
    let query = args.offset.into_iter().fold(query, Query::offset);
    let query = args.group_by.as_deref().into_iter().fold(query, Query::group_by);
    let query = args.per_group.into_iter().fold(query, Query::per_group);
    match vectors {
        Some(mut vectors) => vectors.for_each(|vector| ask(&query.clone().vector(vector))),
        None => ask(&query),
    }
}

pub fn explain(common: &Common, args: &Question) -> Result<()> {
    let (collection, vectors) = open(common, args)?;
    let mut out = std::io::stdout().lock();
    each(args, vectors, |query| Ok(writeln!(out, "{}", collection.explain(query)?.to_json())?))
}

pub fn recall(common: &Common, args: &Question) -> Result<()> {
    let (collection, vectors) = open(common, args)?;
    let mut vectors = vectors
        .filter(|_| args.is_plain())
        .context("recall is for vectors, and not for --text, --offset or --group-by")?;
    let (search, dim) = (args.search(), vectors.dim());
    let together = (GROUP / (4 * dim + 2 * args.k * size_of::<calicodb::Hit>())).max(1);
    let (mut waiting, mut count, mut sum) = (Vec::new(), 0, 0.0);
    let mut measure = |queries: Vec<f32>| {
        if !queries.is_empty() {
            sum += collection.measure_recall(&queries, &search)? * (queries.len() / dim) as f64;
            count += queries.len() / dim;
        }
        anyhow::Ok(())
    };
    vectors.for_each(|vector| {
        waiting.extend(vector);
        if waiting.len() == together * dim { measure(std::mem::take(&mut waiting)) } else { Ok(()) }
    })?;
    measure(waiting)?;
    ensure!(count > 0, "{} has no queries", vectors.input().name());
    note!("recall@{} over {count} queries:", args.k);
    Ok(writeln!(std::io::stdout(), "{:.4}", sum / count as f64)?)
}
