//! `calico info`, `check`, `compact`, `reindex` and `backup`.

use crate::args::{Common, Reindex};
use crate::{note, progress, warn};
use anyhow::Result;
use calicodb::{Database, json};
use indicatif::HumanBytes;
use std::io::Write;
use std::path::Path;
use std::time::Instant;

pub fn info(common: &Common, path: &Path, as_json: bool) -> Result<()> {
    let (db, mut out) = (common.read(path)?, std::io::stdout().lock());
    warn(&db);
    let describe = |name: &str| {
        db.collection(name)
            .and_then(|collection| Ok((collection.len()?, collection.schema().clone())))
    };
    let collections: Vec<_> =
        db.collection_names()?.into_iter().map(|name| (describe(&name), name)).collect();
    // A damaged collection does not hide the others.
    let outcome = collections.iter().try_for_each(|(found, _)| found.clone().map(drop));
    let stats = db.stats();
    if as_json {
        let entry =
            |(found, name): &(calicodb::Result<(usize, calicodb::Schema)>, String)| match found {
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
        let graph = format!(" (m {}, ef_construction {})", schema.m, schema.ef_construction);
        let graph = if schema.index == calicodb::IndexKind::Hnsw { &graph[..] } else { "" };
        let chosen = if schema.is_automatic() { ", index chosen automatically" } else { "" };
        writeln!(
            out,
            "collection {name:?}: {rows} rows, {} dimensions, {}, {}{graph}, {} ids, {}{chosen}",
            schema.dim, schema.metric, schema.index, schema.id_type, schema.dtype
        )?;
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
    collection.reindex_with_progress(
        args.indexing.apply(collection.schema().clone()),
        progress::shares("indexing"),
    )?;
    let (rows, kind) = (collection.len()?, collection.schema().index);
    db.close()?;
    warn(&db);
    note!("indexed {rows} rows as {kind} in {:.1?}", start.elapsed());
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
