//! `calico export`.

use crate::args::{Common, Export};
use crate::{note, progress};
use anyhow::{Context, Result};
use calico_ingest::RowId;
use calico_ingest::files::{Format, Outline, Writer};
use calicodb::{Id, Schema};

pub fn run(common: &Common, args: &Export) -> Result<()> {
    let piped = "jsonl".parse().ok().filter(|_| args.file.as_os_str() == "-");
    let format = args.format.or(Format::of_path(&args.file)).or(piped);
    let format = format.with_context(|| {
        format!("{}: its extension names no format: give --format", args.file.display())
    })?;
    let collection = common.read(&args.db)?.snapshot()?.collection(&args.collection)?;
    let (count, schema) = (collection.len()? as u64, collection.schema());
    let mut outline = Outline::new(count, schema.dim, schema.exported());
    if format.has_columns() {
        collection
            .rows()
            .try_for_each(|row| row.map(|row| outline.note(&row.metadata, row.text.as_deref())))?;
    }
    let (mut writer, bar) =
        (Writer::create(&args.file, format, &outline)?, progress::rows("exporting", count));
    let (mut own_ids, mut has_metadata, mut has_texts) = (false, false, false);
    for (position, row) in bar.wrap_iter((0..).zip(collection.rows())) {
        let row = row?;
        own_ids |= row.id != Id::Int(position);
        has_metadata |= !row.metadata.is_null();
        has_texts |= row.text.is_some();
        let id = match row.id {
            Id::Int(id) => RowId::Number(id),
            Id::Str(id) => RowId::Text(id),
            other => RowId::Text(other.to_string()),
        };
        writer.write(&id, &row.vector, &row.metadata, row.text.as_deref())?;
    }
    writer.finish()?;
    bar.finish_and_clear();
    note!("exported {count} rows");
    for (lost, what) in [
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
    let flags = flags_for(schema);
    if !format.keeps_settings() && !flags.is_empty() {
        note!(
            "warning: this format has no room for the settings, as .parquet and .arrow do; import it with{flags}"
        );
    }
    Ok(())
}

/// The flags of `import` without which a copy would give other answers.
fn flags_for(schema: &Schema) -> String {
    let (own, usual) = (schema.to_json(), Schema::new(schema.dim).to_json());
    let differing =
        ["metric", "language", "dtype"].into_iter().filter(|&name| own[name] != usual[name]);
    differing.map(|name| format!(" --{name} {}", own[name].as_str().unwrap_or_default())).collect()
}
