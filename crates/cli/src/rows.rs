//! `calico rows`, `calico get`, `calico facets` and `calico delete`.

use crate::args::{self, Common};
use crate::{admin, note, warn};
use anyhow::{Context, Result, ensure};
use calicodb::ingest::Lot;
use calicodb::{Collection, Id, IdType, Row, Select, Value, json};
use std::io::{BufWriter, Write};

fn open(common: &Common, place: &args::Place) -> Result<Collection> {
    let db = common.read(&place.db)?;
    let collection = db.snapshot()?.collection(&place.collection)?;
    warn(&db);
    Ok(collection)
}

fn ids(collection: &Collection, given: &[String]) -> Result<Vec<Id>> {
    let id = |text: &String| match collection.schema().id_type {
        IdType::Int => text.parse().map(Id::Int).with_context(|| {
            format!("the ids of {:?} are integers, and {text:?} is none", collection.name())
        }),
        other => Ok(Id::from_text(text.clone(), other)),
    };
    given.iter().map(id).collect()
}

/// Prints a line of JSON for each.
fn print(
    collection: &Collection,
    rows: impl Iterator<Item = calicodb::Result<Row>>,
    with_vectors: bool,
) -> Result<()> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    for row in rows {
        let mut row = row?;
        if !with_vectors {
            row.clear_vectors();
        }
        let id = Value::from(row.id.clone());
        let row = Lot::exported(collection.schema(), row);
        write!(out, r#"{{"id":{id},"text":{},"metadata":{}"#, json!(row.text), row.metadata)?;
        if !row.vector.is_empty() {
            write!(out, r#","vector":{}"#, serde_json::to_string(&row.vector)?)?;
        }
        for (name, vector) in &row.vectors {
            write!(out, ",{}:{}", json!(format!("vector:{name}")), serde_json::to_string(vector)?)?;
        }
        writeln!(out, "}}")?;
    }
    Ok(out.flush()?)
}

pub fn rows(common: &Common, args: &args::Rows) -> Result<()> {
    let collection = open(common, &args.place)?;
    let Some(field) = &args.order_by else {
        let rows =
            args.filter.as_ref().map_or_else(|| collection.rows(), |it| collection.rows_where(it));
        return print(
            &collection,
            rows.skip(args.offset).take(args.limit.unwrap_or(usize::MAX)),
            args.vectors,
        );
    };
    let select = Select::new().order_by(field).offset(args.offset).vectors(args.vectors);
    let select = args.limit.into_iter().fold(select, Select::limit);
    let select = args.filter.clone().into_iter().fold(select, Select::filter);
    print(&collection, collection.select(&select)?.into_iter().map(Ok), args.vectors)
}

pub fn get(common: &Common, args: &args::Get) -> Result<()> {
    let collection = open(common, &args.place)?;
    let rows = collection.get_many(&ids(&collection, &args.ids)?)?;
    let missing = args.ids.iter().zip(&rows).filter(|(_, row)| row.is_none());
    let missing = Vec::from_iter(missing.map(|(id, _)| format!("{id:?}")));
    print(&collection, rows.into_iter().flatten().map(Ok), args.vectors)?;
    ensure!(missing.is_empty(), "there is no row with the id {}", missing.join(", "));
    Ok(())
}

pub fn facets(common: &Common, args: &args::Facets) -> Result<()> {
    let mut out = std::io::stdout().lock();
    for (value, count) in
        open(common, &args.place)?.facets(&args.field, args.filter.as_ref(), args.limit)?
    {
        writeln!(out, r#"{{"value":{value},"count":{count}}}"#)?;
    }
    Ok(())
}

pub fn delete(common: &Common, args: &args::Delete) -> Result<()> {
    let mut count = 0;
    admin::change(common, &args.place.db, |db| {
        let collection = db.collection(&args.place.collection)?;
        count = match &args.filter {
            Some(filter) => collection.delete_where(filter)?,
            None => collection.delete(&ids(&collection, &args.ids)?)?,
        };
        anyhow::Ok(())
    })?;
    note!("deleted {count} rows");
    Ok(())
}
