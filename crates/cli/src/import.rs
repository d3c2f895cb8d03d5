//! `calico import`. Every file is read twice, so that a bad one is found out before anything is stored.

use crate::args::{Common, Import};
use crate::{note, progress, settings, warn};
use anyhow::{Result, bail, ensure};
use calico_ingest::files::{Input, Listing, Reader, Shard};
use calico_ingest::{Row, RowId, Summary};
use calicodb::ingest::{Lot, id_of};
use calicodb::{Collection, Database, ErrorKind, Id, IdType, Schema, UNNAMED, json};
use std::collections::BTreeMap;
use std::time::Instant;

/// The bytes of rows that are committed together.
const PIECE: usize = 2 << 20;
/// So many of a folder's other files are named.
const NAMED: usize = 5;

/// The collection that is there already.
struct Existing {
    schema: Schema,
    next_id: u64,
}

/// What the files hold.
struct Surveyed {
    /// That of the collection.
    schema: Schema,
    count: u64,
    /// The dimension of each vector that some row has.
    dims: Vec<usize>,
    has_ids: bool,
}

pub fn run(common: &Common, args: &Import) -> Result<()> {
    let start = Instant::now();
    let existing = existing(common, args)?;
    let mut files = open(args, existing.as_ref().map(|existing| &existing.schema))?;
    let Surveyed { schema, count, dims, has_ids } = survey(&mut files, args, existing.as_ref())?;

    // Closing makes it all durable, so there is no need to wait for each piece.
    let db = Database::open(&args.db, common.options().sync(false))?;
    let collection = match existing {
        Some(_) => db.collection(&args.collection)?,
        None => db.collection_or_create(&args.collection, schema)?,
    };
    for (name, vector) in settings::chosen(collection.schema(), args.using.as_deref())? {
        let wanted = args.flags.apply(vector.clone());
        if wanted.is_automatic() != vector.is_automatic() {
            // The flag names the kind that was chosen, or leaves the one that was named to us.
            collection.reindex_vector(&name, wanted, progress::shares("indexing"))?;
        }
    }
    let before = collection.len()?;
    let mut stored = 0;
    let mut store = |next_id| store(&mut files, args, &collection, (count, next_id), &mut stored);
    if let Err(error) = if has_ids { store(0) } else { collection.with_next_id(store)? } {
        // The disk has failed, or a file has changed since it was checked. Other processes may have added rows too.
        let is_own = existing.is_none() && collection.len().is_ok_and(|len| len as u64 <= stored);
        let is_undone = is_own && db.drop_collection(&args.collection).is_ok();
        return Err(if is_undone {
            error
        } else {
            error.context("only the first rows were imported")
        });
    }
    let after = collection.len()?;
    db.close()?;
    warn(&db);

    let replaced = match count.saturating_sub(after.saturating_sub(before) as u64) {
        0 => String::new(),
        replaced => format!(", of which {replaced} replaced a row with the same id"),
    };
    let dims = Vec::from_iter(dims.iter().map(usize::to_string));
    let size = match dims.is_empty() {
        true => "without vectors".to_owned(),
        false => format!("of {} dimensions", dims.join(" and ")),
    };
    note!(
        "imported {count} rows {size} in {:.1?}{replaced}; {:?} now has {after}",
        start.elapsed(),
        args.collection
    );
    Ok(())
}

fn existing(common: &Common, args: &Import) -> Result<Option<Existing>> {
    let collection = match common.read(&args.db).and_then(|db| db.collection(&args.collection)) {
        Ok(collection) => collection,
        // An empty directory is no database yet. Anything worse is reported by opening it for writing.
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Foreign) => {
            return Ok(None);
        }
        Err(error) => return Err(error.into()),
    };
    let schema = collection.schema().clone();
    settings::check_existing(&schema, args)?;
    let next_id = if schema.id_type == IdType::Int { collection.next_id()? } else { 0 };
    Ok(Some(Existing { schema, next_id }))
}

fn open(args: &Import, existing: Option<&Schema>) -> Result<Vec<(Shard, Reader)>> {
    let mut options = args.reading.options();
    if let Some(name) = &args.text_column {
        options.columns = options.columns.text(name);
    }
    for (name, column) in &args.vectors {
        options.columns = options.columns.named_vector(name, column);
    }
    if args.no_vectors {
        options.columns = options.columns.no_vectors();
    }
    if let Some(name) = &args.using {
        options.columns = options.columns.for_collection(&json!({"vectors": {name: {}}}));
    } else if let Some(schema) = existing.or(args.settings.as_ref()) {
        options.columns = options.columns.for_collection(&schema.to_json());
    }
    let Listing { shards, others } = Listing::of(&args.files, options.format)?;
    if !others.is_empty() {
        let names =
            Vec::from_iter(others.iter().take(NAMED).map(|path| path.display().to_string()));
        let more = if others.len() > NAMED {
            format!(", ... ({} in all)", others.len())
        } else {
            String::new()
        };
        note!("not read: {}{more}", names.join(", "));
    }
    let open = |shard: Shard| {
        let reader = Reader::new(Input::open(&shard.path)?, &options)?;
        Ok((shard, reader))
    };
    shards.into_iter().map(open).collect()
}

/// Gives a row the fields of its folders, and its vector the name that `--using` has.
fn complete(row: &mut Row, shard: &Shard, args: &Import) {
    shard.complete(row);
    if let Some(name) = &args.using
        && !row.lacks_vector
        && !row.vectors.contains_key(name)
    {
        row.vectors.insert(name.clone(), std::mem::take(&mut row.vector));
        row.lacks_vector = true;
    }
}

/// Checks a row as adding it would.
fn check(schema: &Schema, id: Id, row: &mut Row) -> Result<()> {
    if !row.lacks_vector {
        settings::one(schema, None)?;
    }
    Ok(schema.check_whole_row(&Lot::stored(schema, id, row)?)?)
}

/// Checks every row.
fn survey(
    files: &mut [(Shard, Reader)],
    args: &Import,
    existing: Option<&Existing>,
) -> Result<Surveyed> {
    let mut schema = settings::of_files(files, args, existing.map(|existing| &existing.schema))?;
    // The vectors that some row has had, with their dimensions.
    let mut seen = BTreeMap::new();
    let total = files.iter().map(|(_, reader)| reader.input().progress().1).sum();
    let bar = progress::bytes("checking", total);
    let (mut count, mut done, mut has_ids) = (0, 0, None);
    let mut summary = Summary::default();
    for (shard, reader) in files.iter_mut() {
        let input = reader.input().clone();
        reader.for_each(|row, place| {
            complete(row, shard, args);
            let unnamed = (!row.lacks_vector).then_some((UNNAMED, &row.vector));
            for (name, vector) in row.vectors.iter().map(|(name, it)| (&**name, it)).chain(unnamed)
            {
                if !seen.contains_key(name) {
                    seen.insert(name.to_owned(), vector.len());
                    if existing.is_none() && args.settings.is_none() {
                        schema = settings::with_dim(&schema, name, vector.len(), args)
                            .map_err(|error| place.error(error))?;
                    }
                }
            }
            if existing.is_none()
                && args.id_type.is_none()
                && matches!(row.id, Some(RowId::Text(_)))
            {
                schema.id_type = IdType::Str;
            }
            if *has_ids.get_or_insert(row.id.is_some()) != row.id.is_some() {
                return Err(place.error("some files have ids and some do not: import them apart"));
            }
            let numbered = Id::Int(existing.map_or(0, |existing| existing.next_id) + count);
            let id = row.id.take().map_or(numbered, |id| id_of(id, schema.id_type));
            check(&schema, id, row).map_err(|error| place.error(error))?;
            count += 1;
            if count % 1024 == 0 {
                bar.set_position(done + input.progress().0);
            }
            Ok(())
        })?;
        done += input.progress().1;
        reader.describe(&mut summary);
        shard.describe(&mut summary);
    }
    bar.finish_and_clear();
    let name = match files {
        [(_, reader)] => reader.input().name().to_owned(),
        _ => format!("{} files", files.len()),
    };
    if count == 0 {
        bail!("{name}: it has no rows");
    }
    for (vector, column) in &args.vectors {
        ensure!(seen.contains_key(vector), "{name}: no row has a vector in the column {column:?}");
    }
    if let Some(vector) = &args.using {
        ensure!(seen.contains_key(vector), "{name}: no row has a vector: give --vector-columns");
    }
    if existing.is_none() {
        schema = settings::finish(schema, seen.contains_key(UNNAMED), args)?;
    }
    note!("{name}: {summary}");
    for warning in summary.warnings() {
        note!("calico: warning: {warning}");
    }
    Ok(Surveyed {
        schema,
        count,
        dims: seen.into_values().collect(),
        has_ids: has_ids == Some(true),
    })
}

/// Adds so many rows, numbering any without ids from `next_id` on. It counts those that it may have stored.
fn store(
    files: &mut [(Shard, Reader)],
    args: &Import,
    collection: &Collection,
    (count, next_id): (u64, u64),
    done: &mut u64,
) -> Result<()> {
    let bar = progress::rows("adding", count);
    let load = collection.load(count as usize)?;
    let mut lot = Lot::new(collection.schema(), 0, next_id);
    for (shard, reader) in files {
        reader.for_each(|row, place| {
            complete(row, shard, args);
            lot.push(row).map_err(|problem| place.error(problem))?;
            *done += 1;
            if lot.bytes() >= PIECE {
                lot.drain(|rows| load.add(rows))?;
                bar.suspend(|| warn(collection.database()));
                bar.set_position(*done);
            }
            anyhow::Ok(())
        })?;
    }
    lot.drain(|rows| load.add(rows))?;
    bar.finish_and_clear();
    Ok(load.finish_with_progress(progress::shares("indexing"))?)
}
