//! `calico import`. Every file is read twice, so that a bad one is found out before anything is stored.

use crate::args::{Common, Import};
use crate::{note, progress, warn};
use anyhow::{Context, Result, bail, ensure};
use calico_ingest::files::{Input, Listing, Reader, Shard};
use calico_ingest::{Row, RowId, Summary};
use calicodb::ingest::{Lot, id_of};
use calicodb::{Collection, Database, ErrorKind, Id, IdType, MAX_TEXT, Schema, Value};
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

pub fn run(common: &Common, args: &Import) -> Result<()> {
    let start = Instant::now();
    let existing = existing(common, args)?;
    let mut files = open(args)?;
    let (schema, count) = survey(&mut files, args, existing.as_ref())?;

    // Closing makes it all durable, so there is no need to wait for each piece.
    let db = Database::open(&args.db, common.options().sync(false))?;
    let collection = match existing {
        Some(_) => db.collection(&args.collection)?,
        None => db.create_collection(&args.collection, schema.clone())?,
    };
    let wanted = args.indexing.apply(collection.schema().clone());
    if wanted.is_automatic() != collection.schema().is_automatic() {
        // The flag names the kind that was chosen, or leaves the one that was named to us.
        collection.reindex_with_progress(wanted, progress::shares("indexing"))?;
    }
    let before = collection.len()?;
    if let Err(error) = store(&mut files, &collection, count) {
        // The disk has failed, or a file has changed since it was checked.
        let is_undone = existing.is_none() && db.drop_collection(&args.collection).is_ok();
        return Err(if is_undone {
            error
        } else {
            error.context("only the first rows were imported")
        });
    }
    let after = collection.len()?;
    db.close()?;
    warn(&db);

    let replaced = match count - (after - before) as u64 {
        0 => String::new(),
        replaced => format!(", of which {replaced} replaced a row with the same id"),
    };
    note!(
        "imported {count} rows of {} dimensions in {:.1?}{replaced}; {:?} now has {after}",
        schema.dim,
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
    ensure!(
        with_flags(schema.clone(), args) == schema,
        "{:?} exists with other settings, which an import cannot change: {}",
        args.collection,
        schema.to_json()
    );
    let next_id = if schema.id_type == IdType::Int { collection.next_id()? } else { 0 };
    Ok(Some(Existing { schema, next_id }))
}

fn open(args: &Import) -> Result<Vec<(Shard, Reader)>> {
    let mut options = args.reading.options();
    if let Some(name) = &args.text_column {
        options.columns = options.columns.text(name);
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

fn with_flags(schema: Schema, args: &Import) -> Schema {
    let mut schema = args.indexing.apply(schema);
    schema.metric = args.metric.unwrap_or(schema.metric);
    schema.dtype = args.dtype.unwrap_or(schema.dtype);
    schema.language = args.language.or(schema.language);
    schema.id_type = args.id_type.unwrap_or(schema.id_type);
    schema
}

/// `schema` with what a file says of the collection that it is meant for, and then with the flags.
fn with_settings(mut schema: Schema, settings: &Value, args: &Import) -> Result<Schema> {
    let text = |name: &str| settings[name].as_str();
    let number = |name: &str| settings[name].as_u64().map(|number| number as usize);
    if let Some(metric) = text("metric").filter(|_| args.metric.is_none()) {
        schema.metric = metric.parse().ok().with_context(|| {
            format!(
                "it is meant for the distance {metric:?}, which Calico lacks: to take it for l2, \
                 cosine or ip all the same, give --metric"
            )
        })?;
    }
    if let Some(index) = text("index") {
        schema = schema.with_index(index.parse()?);
    }
    schema.dtype = text("dtype").map_or(Ok(schema.dtype), str::parse)?;
    schema.id_type = text("id_type").map_or(Ok(schema.id_type), str::parse)?;
    schema.language = text("language").map(str::parse).transpose()?.or(schema.language);
    schema.m = number("m").unwrap_or(schema.m);
    schema.ef_construction = number("ef_construction").unwrap_or(schema.ef_construction);
    Ok(with_flags(schema, args))
}

/// The schema of the collection. That of a new one has yet to get its dimension.
fn schema(files: &[(Shard, Reader)], args: &Import, existing: Option<&Existing>) -> Result<Schema> {
    let base = existing.map_or_else(|| Schema::new(1), |existing| existing.schema.clone());
    let mut first: Option<(&str, Schema)> = None;
    for (_, reader) in files.iter().filter(|(_, reader)| !reader.settings().is_null()) {
        let name = reader.input().name();
        let meant =
            with_settings(base.clone(), &reader.settings(), args).context(name.to_owned())?;
        let (other, agreed) = &*first.get_or_insert_with(|| (name, meant.clone()));
        ensure!(
            existing.is_some()
                || (meant.metric, meant.language) == (agreed.metric, agreed.language),
            "{name} and {other} are meant for different metrics or languages: give --metric and --language"
        );
    }
    Ok(match (first, existing) {
        (Some((_, meant)), None) => meant,
        (Some((name, meant)), Some(_)) if meant.metric != base.metric => {
            let (meant, own) = (meant.metric, base.metric);
            note!("calico: warning: {name} is meant for {meant}, and the collection keeps {own}");
            base
        }
        _ => with_flags(base, args),
    })
}

/// Checks a row as adding it would.
fn check(schema: &Schema, id: &Id, row: &Row) -> Result<()> {
    schema.check_row(id, &row.vector, &row.metadata)?;
    let len = row.text.as_ref().map_or(0, String::len);
    ensure!(len <= MAX_TEXT, "its text has {len} bytes, and the limit is {MAX_TEXT}");
    Ok(())
}

/// Checks every row. Gives the collection's schema, and the number of rows.
fn survey(
    files: &mut [(Shard, Reader)],
    args: &Import,
    existing: Option<&Existing>,
) -> Result<(Schema, u64)> {
    let mut schema = schema(files, args, existing)?;
    schema.validate()?;
    let total = files.iter().map(|(_, reader)| reader.input().progress().1).sum();
    let bar = progress::bytes("checking", total);
    let (mut count, mut done, mut has_ids) = (0, 0, None);
    let mut summary = Summary::default();
    for (shard, reader) in files.iter_mut() {
        let input = reader.input().clone();
        reader.for_each(|row, place| {
            if existing.is_none() && count == 0 {
                schema.dim = row.vector.len();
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
            shard.complete(row);
            let numbered = Id::Int(existing.map_or(0, |existing| existing.next_id) + count);
            let id = row.id.take().map_or(numbered, |id| id_of(id, schema.id_type));
            check(&schema, &id, row).map_err(|error| place.error(error))?;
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
    note!("{name}: {summary}");
    for warning in summary.warnings() {
        note!("calico: warning: {warning}");
    }
    Ok((schema, count))
}

fn store(files: &mut [(Shard, Reader)], collection: &Collection, count: u64) -> Result<()> {
    let bar = progress::rows("adding", count);
    let load = collection.load(count as usize)?;
    let mut lot = Lot::new(collection.schema(), 0, collection.next_id()?);
    let mut done = 0;
    for (shard, reader) in files {
        reader.for_each(|row, place| {
            shard.complete(row);
            lot.push(row).map_err(|problem| place.error(problem))?;
            done += 1;
            if lot.bytes() >= PIECE {
                lot.drain(|rows| load.add(rows))?;
                bar.suspend(|| warn(collection.database()));
                bar.set_position(done);
            }
            anyhow::Ok(())
        })?;
    }
    lot.drain(|rows| load.add(rows))?;
    bar.finish_and_clear();
    Ok(load.finish_with_progress(progress::shares("indexing"))?)
}
