//! `calico import`. The file is read twice, so that a bad one is found out before anything is stored.

use crate::args::{Common, Import};
use crate::{note, progress, warn};
use anyhow::{Result, bail};
use calico_formats::{Input, Reader, Row, RowId};
use calicodb::{Collection, Database, ErrorKind, Id, IdType, MAX_TEXT, Metric, Rows, Schema};
use std::time::Instant;

/// The bytes of rows that are committed together.
const PIECE: usize = 2 << 20;

pub fn run(common: &Common, args: &Import) -> Result<()> {
    let (start, input) = (Instant::now(), Input::open(&args.file)?);
    let existing = match common.read(&args.db).and_then(|db| db.collection(&args.collection)) {
        Ok(collection) => Some(collection.schema().clone()),
        // An empty directory is no database yet. Anything worse is reported by opening it for writing.
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Foreign) => None,
        Err(error) => return Err(error.into()),
    };
    let mut options = args.reading.options();
    options.text_column.clone_from(&args.text_column);
    let mut reader = Reader::new(&input, &options)?;
    let (schema, count) = survey(&input, &mut reader, args, existing.as_ref())?;

    // Closing makes it all durable, so there is no need to wait for each piece.
    let db = Database::open(&args.db, common.options().sync(false))?;
    let collection = if existing.is_some() {
        db.collection(&args.collection)?
    } else {
        db.create_collection(&args.collection, schema.clone())?
    };
    let wanted = args.indexing.apply(collection.schema().clone());
    if wanted.is_automatic() != collection.schema().is_automatic() {
        // The flag names the kind that was chosen, or leaves the one that was named to us.
        collection.reindex_with_progress(wanted, progress::shares("indexing"))?;
    }
    let before = collection.len()?;
    store(&mut reader.restart(&input)?, &collection, count)?;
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

fn with_flags(schema: Schema, args: &Import) -> Schema {
    let schema = args.metric.into_iter().fold(schema, Schema::with_metric);
    let schema = args.dtype.into_iter().fold(args.indexing.apply(schema), Schema::with_dtype);
    let schema = args.language.into_iter().fold(schema, Schema::with_language);
    args.id_type.into_iter().fold(schema, Schema::with_id_type)
}

fn id_of(row: &Row, id_type: IdType) -> Option<Id> {
    Some(match row.id.clone()? {
        RowId::Number(id) if id_type == IdType::Int => Id::Int(id),
        RowId::Number(id) => Id::Str(id.to_string()),
        RowId::Text(id) => Id::Str(id),
    })
}

/// Checks every row. Gives the collection's schema, and the number of rows.
fn survey(
    input: &Input,
    reader: &mut Reader,
    args: &Import,
    existing: Option<&Schema>,
) -> Result<(Schema, u64)> {
    if let Some(schema) = existing.filter(|&schema| with_flags(schema.clone(), args) != *schema) {
        bail!(
            "{:?} exists with other settings, which an import cannot change: {}",
            args.collection,
            schema.to_json()
        );
    }
    let bar = progress::bytes("checking", input.progress().1);
    let metric = reader.metric().map_or(Ok(Metric::L2), str::parse)?;
    let (mut schema, mut count, mut vector) = (existing.cloned(), 0, Vec::new());
    while let Some(row) = reader.read()? {
        let schema = schema.get_or_insert_with(|| {
            with_flags(Schema::new(row.values.len()).with_metric(metric), args)
        });
        if matches!(row.id, Some(RowId::Text(_))) && existing.is_none() && args.id_type.is_none() {
            schema.id_type = IdType::Str;
        }
        vector.clear();
        vector.extend(row.vector());
        if let Err(error) = schema.check_row(
            &id_of(row, schema.id_type).unwrap_or(Id::Int(0)),
            &vector,
            &row.metadata,
        ) {
            return Err(reader.error(error).into());
        }
        if let Some(len) = row.text.as_ref().map(String::len).filter(|&len| len > MAX_TEXT) {
            return Err(reader
                .error(format!("its text has {len} bytes, and the limit is {MAX_TEXT}"))
                .into());
        }
        count += 1;
        if count % 1024 == 0 {
            bar.set_position(input.progress().0);
        }
    }
    bar.finish_and_clear();
    let Some(schema) = schema else { bail!("{}: it has no rows", input.name()) };
    if let Some(columns) = reader.describe() {
        note!("{}: {columns}", input.name());
    }
    Ok((schema, count))
}

fn store(reader: &mut Reader, collection: &Collection, count: u64) -> Result<()> {
    let (id_type, mut next_id, bar) =
        (collection.schema().id_type, collection.next_id()?, progress::rows("adding", count));
    let load = collection.load(count as usize)?;
    loop {
        let (mut ids, mut vectors, mut metadata, mut texts, mut bytes) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new(), 0);
        while bytes < PIECE
            && let Some(row) = reader.read()?
        {
            ids.push(id_of(row, id_type).unwrap_or(Id::Int(next_id)));
            next_id += 1;
            vectors.extend(row.vector());
            metadata.push(row.metadata.clone());
            texts.push(row.text.clone());
            // Parsed JSON is several times the size of its text.
            bytes += 128
                + 4 * row.values.len()
                + row.text.as_ref().map_or(0, String::len)
                + if row.metadata.is_null() { 0 } else { 8 * row.metadata.to_string().len() };
        }
        if ids.is_empty() {
            bar.finish_and_clear();
            return Ok(load.finish_with_progress(progress::shares("indexing"))?);
        }
        let texts: Vec<_> = texts.iter().map(Option::as_deref).collect();
        load.add(Rows::new(&ids, &vectors).metadata(&metadata).texts(&texts))?;
        bar.suspend(|| warn(collection.database()));
        bar.inc(ids.len() as u64);
    }
}
