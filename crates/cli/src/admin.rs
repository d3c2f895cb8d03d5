//! `calico info`, `check`, `compact`, `reindex` and `backup`, and the changes to a collection's name and vectors.

use crate::args::{Common, Reindex};
use crate::{note, progress, settings, warn};
use anyhow::{Result, ensure};
use calicodb::{Database, IndexKind, Schema, UNNAMED, VectorSchema, json};
use indicatif::HumanBytes;
use std::io::Write;
use std::path::Path;
use std::time::Instant;

/// A vector's settings, with `more` among them.
fn describe_vector(vector: &VectorSchema, more: &str) -> String {
    let VectorSchema { dim, metric, index, m, ef_construction, dtype, .. } = vector;
    let graph = format!(" (m {m}, ef_construction {ef_construction})");
    let graph = if *index == IndexKind::Hnsw { &graph[..] } else { "" };
    let chosen = if vector.is_automatic() { ", index chosen automatically" } else { "" };
    format!("{dim} dimensions, {metric}, {index}{graph}{more}, {dtype}{chosen}")
}

/// The rest of a collection's line, and a line for each named vector.
fn describe_schema(schema: &Schema) -> String {
    let ids = format!("{} ids", schema.id_type);
    let mut text = match schema.vector(UNNAMED) {
        Some(vector) => describe_vector(vector, &format!(", {ids}")),
        None if schema.vectors().next().is_none() => format!("no vectors, {ids}"),
        None => ids,
    };
    if let Some(field) = &schema.partition_by {
        text += &format!(", partitioned by {field:?}");
    }
    for (name, vector) in schema.vectors().filter(|&(name, _)| name != UNNAMED) {
        text += &format!("\n  vector {name:?}: {}", describe_vector(vector, ""));
    }
    text
}

pub fn info(common: &Common, path: &Path, as_json: bool) -> Result<()> {
    let (db, mut out) = (common.read(path)?, std::io::stdout().lock());
    let describe = |name: &str| {
        db.collection(name)
            .and_then(|collection| Ok((collection.len()?, collection.schema().clone())))
    };
    let collections: Vec<_> =
        db.collection_names()?.into_iter().map(|name| (describe(&name), name)).collect();
    warn(&db);
    // A damaged collection does not hide the others.
    let outcome = collections.iter().try_for_each(|(found, _)| found.clone().map(drop));
    let stats = db.stats();
    if as_json {
        let entry = |(found, name): &(calicodb::Result<(usize, Schema)>, String)| match found {
            Ok((rows, schema)) => {
                let mut fields = schema.to_json();
                (fields["name"], fields["rows"]) = (json!(name), json!(rows));
                fields
            }
            Err(error) => json!({"name": name, "error": error.to_string()}),
        };
        let collections: Vec<_> = collections.iter().map(entry).collect();
        writeln!(
            out,
            "{}",
            json!({"collections": collections, "tables": db.table_names()?, "stats": stats.to_json()})
        )?;
        return Ok(outcome?);
    }
    writeln!(out, "{}: {} in pages", path.display(), HumanBytes(stats.stored_bytes))?;
    for (found, name) in collections {
        let Ok((rows, schema)) = found else {
            writeln!(out, "collection {name:?}: cannot be read")?;
            continue;
        };
        writeln!(out, "collection {name:?}: {rows} rows, {}", describe_schema(&schema))?;
    }
    for name in db.table_names()? {
        writeln!(out, "table {name:?}")?;
    }
    let (io, pages) = (
        if stats.direct_io { "direct" } else { "buffered" },
        if stats.huge_page_bytes > 0 { "huge" } else { "small" },
    );
    let memory = HumanBytes(stats.memory_bytes);
    writeln!(
        out,
        "here: {io} I/O through {}, {memory} of memory on {pages} pages, {} kernels",
        stats.io_engine, stats.kernels
    )?;
    Ok(outcome?)
}

pub fn check(common: &Common, path: &Path) -> Result<()> {
    let spinner = progress::spinner("checking");
    let db = common.read(path)?;
    db.check()?;
    spinner.finish_and_clear();
    Ok(writeln!(std::io::stdout(), "ok: {} checked", HumanBytes(db.stats().stored_bytes))?)
}

pub fn compact(common: &Common, path: &Path) -> Result<()> {
    let spinner = progress::spinner("compacting");
    let db = Database::open(path, common.options().create(false))?;
    let before = db.stats().stored_bytes;
    db.compact().and_then(|()| db.close())?;
    spinner.finish_and_clear();
    note!("compacted {} to {}", HumanBytes(before), HumanBytes(db.stats().stored_bytes));
    Ok(())
}

pub fn reindex(common: &Common, args: &Reindex) -> Result<()> {
    let (start, db) = (Instant::now(), Database::open(&args.db, common.options().create(false))?);
    let collection = db.collection(&args.collection)?;
    let mut kinds = Vec::new();
    for (name, vector) in settings::chosen(collection.schema(), args.using.as_deref())? {
        let wanted = args.indexing.apply(vector);
        collection.reindex_vector(&name, wanted, progress::shares("indexing"))?;
        let kind = collection.schema().resolve(Some(&name))?.1.index;
        kinds.push(if name == UNNAMED { kind.to_string() } else { format!("{kind} for {name:?}") });
    }
    ensure!(!kinds.is_empty(), "the collection has no vectors to index");
    let rows = collection.len()?;
    db.close()?;
    warn(&db);
    note!("indexed {rows} rows as {} in {:.1?}", kinds.join(", "), start.elapsed());
    Ok(())
}

/// Makes one change to a database that is there already.
pub fn change<E: Into<anyhow::Error>>(
    common: &Common,
    path: &Path,
    make: impl FnOnce(&Database) -> Result<(), E>,
) -> Result<()> {
    let db = Database::open(path, common.options().create(false))?;
    make(&db).map_err(E::into)?;
    db.close()?;
    warn(&db);
    Ok(())
}

pub fn backup(common: &Common, path: &Path, destination: &Path) -> Result<()> {
    let spinner = progress::spinner("copying");
    let db = common.read(path)?;
    db.backup(destination)?;
    spinner.finish_and_clear();
    note!("copied {} to {}", HumanBytes(db.stats().stored_bytes), destination.display());
    Ok(())
}
