//! `POST /calico`: the database's own requests, for all that Qdrant's API cannot say.

use crate::encoded::{Encoded, encoded};
use crate::failure::Result;
use crate::field::Field;
use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use calico_request::MAX_MATCHES;
use calicodb::{Collection, Database, ErrorKind, Filter, Id, Query, Select, Table};
use serde_json::{Value, json};
use std::ops::Bound::{Excluded, Included, Unbounded};

const DEFAULT_LIMIT: usize = 100;
/// A range ends early once it has so many bytes.
const RANGE_BYTES: usize = 16 << 20;

pub(crate) fn answer(db: &Database, request: &Field<'_>) -> Result<Encoded> {
    let Some(kind) = ["collection", "table"].into_iter().find(|kind| request.has(kind)) else {
        request.only("pool")?;
        if request.has("pool") {
            return encoded(json!({"stats": db.try_stats()?.to_json(), "usage": db.usage()?}));
        }
        return encoded(overview(db)?);
    };
    let mut calls = request.entries()?.filter(|(key, _)| *key != kind);
    let (Some((call, it)), None) = (calls.next(), calls.next()) else {
        return Err(request.is_not(&format!("an object with {kind} and one call")));
    };
    let name = request.at(kind).text()?;
    match (kind, call) {
        ("collection", _) => on_collection(&db.collection(name)?, call, &it),
        (_, "put" | "delete") => change_table(db, name, call, &it).and_then(encoded),
        _ => read_table(&db.snapshot()?.table(name)?, call, &it).and_then(encoded),
    }
}

fn overview(db: &Database) -> Result<Value> {
    let (mut collections, mut tables) = (Vec::new(), Vec::new());
    for usage in db.usage()? {
        let mut one = json!(usage);
        if usage.is_table {
            tables.push(one);
            continue;
        }
        match db.collection(&usage.name).and_then(|it| Ok((it.len()?, it.schema().to_json()))) {
            Ok((rows, settings)) => (one["rows"], one["settings"]) = (rows.into(), settings),
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            Err(error) => one["error"] = error.to_string().into(),
        }
        collections.push(one);
    }
    Ok(json!({"collections": collections, "tables": tables}))
}

fn on_collection(rows: &Collection, call: &str, it: &Field<'_>) -> Result<Encoded> {
    let filter = || it.at("filter").maybe(Field::decoded::<Filter>);
    let blame = |error| it.blame(error);
    let limit = || match it.at("limit").count_or(0, DEFAULT_LIMIT)? {
        limit @ ..=MAX_MATCHES => Ok(limit),
        _ => Err(it.at("limit").invalid(format_args!("the limit is {MAX_MATCHES}"))),
    };
    match call {
        "query" => encoded(rows.query(&it.decoded::<Query<'_>>()?).map_err(blame)?),
        "explain" => encoded(rows.explain(&it.decoded::<Query<'_>>()?).map_err(blame)?),
        "get" => encoded(rows.get(&it.decoded::<Id>()?).map_err(blame)?),
        "settings" => it.only("").and_then(|()| encoded(rows.schema().to_json())),
        "rows" => encoded(rows.select(&it.decoded::<Select>()?.limit(limit()?)).map_err(blame)?),
        "sample" => {
            it.only("filter limit")?;
            encoded(rows.sample(filter()?.as_ref(), limit()?)?)
        }
        "count" => {
            it.only("filter")?;
            encoded(filter()?.map_or_else(|| rows.len(), |filter| rows.count(&filter))?)
        }
        "facets" => {
            it.only("field filter limit")?;
            let (field, limit) = (it.at("field").text()?, it.at("limit").count_or(0, 10)?);
            encoded(rows.facets(field, filter()?.as_ref(), limit).map_err(blame)?)
        }
        _ => Err(it.not_served()),
    }
}

fn bytes(it: &Field<'_>) -> Result<Vec<u8>> {
    match it.value {
        Value::String(text) => Ok(text.clone().into()),
        _ if it.has("base64") => {
            STANDARD.decode(it.at("base64").text()?).map_err(|error| it.invalid(error))
        }
        _ => Err(it.is_not("a string, or an object with base64")),
    }
}

fn shown(bytes: Vec<u8>) -> Value {
    String::from_utf8(bytes)
        .map_or_else(|error| json!({"base64": STANDARD.encode(error.as_bytes())}), Value::from)
}

fn read_table(table: &Table, call: &str, it: &Field<'_>) -> Result<Value> {
    match call {
        "get" => return Ok(table.get(&bytes(it)?)?.map_or(Value::Null, shown)),
        "range" => it.only("start end reverse limit")?,
        _ => return Err(it.not_served()),
    }
    let (start, end) = (it.at("start").maybe(bytes)?, it.at("end").maybe(bytes)?);
    let keys =
        (start.as_deref().map_or(Unbounded, Included), end.as_deref().map_or(Unbounded, Excluded));
    let (reverse, limit) = (
        it.at("reverse").maybe(Field::truth)? == Some(true),
        it.at("limit").count_or(0, DEFAULT_LIMIT)?,
    );
    let (mut entries, mut size) = (Vec::new(), 0);
    for entry in table.range(keys, reverse) {
        let (key, value) = entry?;
        if entries.len() >= limit.min(MAX_MATCHES) || size >= RANGE_BYTES {
            return Ok(json!({"entries": entries, "next": shown(key)}));
        }
        size += key.len() + value.len();
        entries.push([shown(key), shown(value)]);
    }
    Ok(json!({"entries": entries, "next": null}))
}

/// `put` takes pairs of a key and a value, and `delete` keys. Each is one commit.
fn change_table(db: &Database, name: &str, call: &str, it: &Field<'_>) -> Result<bool> {
    let changes = it.list(|item| {
        let (key, value) = match call {
            "put" => match <[_; 2]>::try_from(item.list(bytes)?) {
                Ok([key, value]) => (key, Some(value)),
                Err(_) => return Err(item.is_not("a key and a value")),
            },
            _ => (bytes(item)?, None),
        };
        if key.len() > calicodb::MAX_KEY {
            return Err(item.invalid(format_args!("a key may have {} bytes", calicodb::MAX_KEY)));
        }
        Ok((key, value))
    })?;
    let (table, mut batch) = (db.table(name)?, db.batch());
    for (key, value) in &changes {
        match value {
            Some(value) => batch.put(&table, key, value)?,
            None => batch.delete(&table, key)?,
        };
    }
    Ok(batch.commit().map(|()| true)?)
}
