//! Rows without a search: in the order of their ids or of a field, or at random.

use super::output::{Copies, Extent, Found};
use super::space::Space;
use super::{filter, path};
use crate::failure::Result;
use crate::field::Field;
use calico_request::filter::{Path, instant_of, time_at};
use calicodb::{Filter, Row, Select};
use serde_json::{Value, json};
use std::cmp::Ordering;
use std::collections::HashSet;
use std::rc::Rc;

fn select(condition: &Value, limit: usize, extent: Extent) -> Result<Select> {
    let select = Select::new().limit(limit).vectors(extent == Extent::Vectors);
    Ok(filter::compiled(condition)?.into_iter().fold(select, Select::filter))
}

pub(super) fn by_id(
    space: &Space,
    condition: &Value,
    limit: usize,
    extent: Extent,
) -> Result<Vec<Row>> {
    Ok(space.rows.select(&select(condition, limit, extent)?)?)
}

pub(super) fn count(space: &Space, condition: &Value) -> Result<usize> {
    Ok(filter::compiled(condition)?.map_or_else(|| space.rows.len(), |it| space.rows.count(&it))?)
}

pub(super) fn sample(space: &Space, condition: &Value, limit: usize) -> Result<Vec<Row>> {
    Ok(space.rows.sample(filter::compiled(condition)?.as_ref(), limit)?)
}

/// Qdrant's `order_by`.
pub(super) struct Order {
    path: Path,
    field: String,
    is_descending: bool,
    start: Option<Value>,
}

/// What a value is ordered by. A time has its microseconds since 1970.
fn order_value(value: &Value) -> Option<Value> {
    match value {
        Value::String(text) => Some(json!(instant_of(text)?.div_euclid(1000) as i64)),
        _ => value.is_number().then(|| value.clone()),
    }
}

fn compare(a: &Value, b: &Value) -> Ordering {
    match (a.as_i64(), b.as_i64()) {
        (Some(a), Some(b)) => a.cmp(&b),
        _ => a.as_f64().partial_cmp(&b.as_f64()).unwrap_or(Ordering::Equal),
    }
}

impl Order {
    pub fn read(it: &Field<'_>) -> Result<Self> {
        let key = if it.value.is_string() {
            *it
        } else {
            it.only("key direction start_from").map(|()| it.at("key"))?
        };
        let path = path::read(&key)?;
        let start =
            |it: &Field<'_>| order_value(it.value).ok_or_else(|| it.is_not("a number or a time"));
        Ok(Self {
            field: path::indexed(&path).ok_or_else(|| key.not_served())?,
            path,
            is_descending: it.at("direction").maybe(|it| it.word("asc desc"))? == Some("desc"),
            start: it.at("start_from").maybe(start)?,
        })
    }

    fn compare(&self, a: &Value, b: &Value) -> Ordering {
        if self.is_descending { compare(b, a) } else { compare(a, b) }
    }

    /// The bounds for numbers, and for times.
    fn bounds(&self) -> [Value; 2] {
        let Some(start) = &self.start else {
            return [json!({"$gte": f64::MIN}), json!({"$gte": time_at(i64::MIN)})];
        };
        let micros = start.as_i64().unwrap_or(start.as_f64().unwrap_or_default() as i64);
        match self.is_descending {
            true => [json!({"$lte": start}), json!({"$lt": time_at(micros.saturating_add(1))})],
            false => [json!({"$gte": start}), json!({"$gte": time_at(micros)})],
        }
    }

    /// A row comes once for each of its values. The first so many of those belong to the rows whose first values come first.
    pub fn rows(
        &self,
        space: &Space,
        condition: &Value,
        limit: usize,
        extent: Extent,
    ) -> Result<Vec<Found>> {
        let order = format!("{}{}", if self.is_descending { '-' } else { '+' }, self.field);
        let keep_first = |places: &mut Vec<(Value, Rc<Row>)>| {
            places.sort_by(|a, b| self.compare(&a.0, &b.0).then_with(|| a.1.id.cmp(&b.1.id)));
            places.dedup_by(|a, b| a.1.id == b.1.id && compare(&a.0, &b.0).is_eq());
            places.truncate(limit);
        };
        let mut places = Vec::new();
        let mut take = |row: Row| {
            let is_due = |value: &Value| {
                self.start.as_ref().is_none_or(|it| self.compare(it, value).is_le())
            };
            let row = Rc::new(row);
            let values = self.path.items(&row.metadata).into_iter().filter_map(order_value);
            places.extend(values.filter(is_due).map(|value| (value, row.clone())));
            if places.len() > 2 * limit {
                keep_first(&mut places);
            }
        };
        for bounds in self.bounds() {
            let within =
                filter::all([filter::passes(Some(space), &self.path, bounds)?, condition.clone()]);
            let rows = space.rows.select(&select(&within, limit, extent)?.order_by(&order))?;
            if self.is_placed_rightly(&rows) && !filter::is_hidden(space, &self.path)? {
                rows.into_iter().for_each(&mut take);
            } else {
                space
                    .rows
                    .rows_where(&Filter::new(&within)?)
                    .try_for_each(|row| row.map(&mut take))?;
            }
        }
        keep_first(&mut places);
        let mut copies = Copies::default();
        let found = |(value, row): (Value, Rc<Row>)| {
            let row = Rc::try_unwrap(row)
                .or_else(|shared| copies.count(&shared).map(|()| Row::clone(&shared)))?;
            Ok(Found { order_value: Some(value), ..row.into() })
        };
        places.into_iter().map(found).collect()
    }

    /// The index may have placed a row by a value that the path does not reach.
    fn is_placed_rightly(&self, rows: &[Row]) -> bool {
        rows.iter().all(|row| {
            let reached = HashSet::<_>::from_iter(self.path.items(&row.metadata));
            calico_request::filter::terms::values(&row.metadata, &self.field)
                .iter()
                .all(|it| reached.contains(it))
        })
    }
}
