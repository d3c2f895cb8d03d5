//! `calico export`.

use crate::args::{Common, Export};
use crate::{note, progress, settings, warn};
use anyhow::{Context, Result, ensure};
use calico_ingest::files::{Format, Outline, Writer};
use calicodb::ingest::Lot;
use calicodb::{Id, Row, Schema, UNNAMED};

/// The schema of what is written, and the vector if that is just one. A matrix has no name for it.
fn select(own: &Schema, format: Format, using: Option<&str>) -> Result<(Schema, Option<String>)> {
    let is_matrix = !format.keeps_metadata();
    if !is_matrix && using.is_none() {
        return Ok((own.clone(), None));
    }
    let (name, vector) = settings::one(own, using).context(match is_matrix {
        true => "this format holds one vector for each row",
        false => "--using",
    })?;
    let mut schema = own.clone();
    for (other, _) in own.vectors() {
        schema = schema.dropping(other)?;
    }
    let schema = schema.with_vector(if is_matrix { UNNAMED } else { name }, vector.clone());
    Ok((schema, Some(name.to_owned())))
}

pub fn run(common: &Common, args: &Export) -> Result<()> {
    let piped = "jsonl".parse().ok().filter(|_| args.file.as_os_str() == "-");
    let format = args.format.or(Format::of_path(&args.file)).or(piped);
    let format = format.with_context(|| {
        format!("{}: its extension names no format: give --format", args.file.display())
    })?;
    let db = common.read(&args.db)?;
    let collection = db.snapshot()?.collection(&args.collection)?;
    warn(&db);
    let count = collection.len()? as u64;
    let (schema, only) = select(collection.schema(), format, args.using.as_deref())?;
    let selected = |mut row: Row| {
        if let Some((only, (name, _))) = only.as_ref().zip(schema.vectors().next()) {
            let vector = row.get_vector(only).map(Vec::from);
            ensure!(
                vector.is_some() || format.keeps_metadata(),
                "the row with the id {} lacks the vector, and this format has no room for a gap: \
                 use .parquet, .jsonl or .csv",
                row.id
            );
            row.clear_vectors();
            row.set_vector(name, vector);
        }
        Ok(Lot::exported(&schema, row))
    };
    let mut outline = Outline::new(count, schema.dim, schema.exported());
    if format.has_columns() {
        for row in collection.rows() {
            outline.note(&selected(row?)?);
        }
    }
    let (mut writer, bar) =
        (Writer::create(&args.file, format, &outline)?, progress::rows("exporting", count));
    let (mut own_ids, mut has_metadata, mut has_texts) = (false, false, false);
    for (position, row) in bar.wrap_iter((0..).zip(collection.rows())) {
        let row = row?;
        own_ids |= row.id != Id::Int(position);
        has_metadata |= !row.metadata.is_null() || row.expires.is_some();
        has_texts |= row.text.is_some();
        writer.write_row(selected(row)?)?;
    }
    writer.finish()?;
    bar.finish_and_clear();
    note!("exported {count} rows");
    let has_more_vectors = args.using.is_none() && collection.schema().vectors().count() > 1;
    for (lost, what) in [
        (has_more_vectors && !format.keeps_metadata(), "named vectors"),
        (own_ids && !format.keeps_ids(), "ids"),
        (has_metadata && !format.keeps_metadata(), "metadata"),
        (has_texts && !format.keeps_metadata(), "texts"),
    ] {
        if lost {
            note!(
                "warning: this format has no room for the {what}; .jsonl, .parquet, .csv and .tsv do"
            );
        }
    }
    let flags = settings::flags_for(&schema);
    if !format.keeps_settings() && !flags.is_empty() {
        note!(
            "warning: this format has no room for the settings, as .parquet and .arrow do; import it with{flags}"
        );
    }
    Ok(())
}
