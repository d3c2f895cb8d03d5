//! Changing points. Each request is checked whole, and then is one commit.

use super::registry::transact;
use super::space::{Slot, Space, Vector, no_point};
use super::{filter, path, payload};
use crate::failure::{Failure, Result};
use crate::field::Field;
use calico_request::filter::{Path, Step};
use calico_request::{Gathered, check_metadata, footprint};
use calicodb::{Collection, Filter, Id, Row, UNNAMED};
use serde_json::{Map, Value};
use std::collections::{BTreeSet, HashMap};

/// The most rows that are read together, and about the most bytes of changed rows that are in hand.
const TOGETHER: usize = 256;
const IN_HAND: usize = 32 << 20;

/// The points that a change is for.
enum Chosen {
    Ids(Vec<Id>),
    Passing(Filter),
}

enum Edit {
    SetPayload(Vec<Step>, Map<String, Value>),
    OverwritePayload(Value),
    DeletePayload(Vec<Path>),
    DeleteVectors(Vec<Slot>),
}

/// Which of the points that are there, and of those that are not, may be written.
struct Guard {
    updates: Option<Value>,
    inserts: bool,
}

enum Operation {
    Upsert(Vec<Row>, Guard),
    UpdateVectors(Vec<(Id, Vec<(Slot, Vector)>)>, Value),
    Delete(Chosen),
    Edit(Chosen, Edit),
}

/// `kind` is the operation's name in a batch.
pub(crate) fn one(space: &Space, kind: &str, request: &Field<'_>) -> Result<()> {
    commit(space, vec![read(space, kind, request)?])
}

/// Gives the number of its operations.
pub(crate) fn batch(space: &Space, request: &Field<'_>) -> Result<usize> {
    request.only("operations")?;
    let operations = request.at("operations").list(|it| {
        let mut entries = it.entries()?;
        match (entries.next(), entries.next()) {
            (Some((kind, operation)), None) => read(space, kind, &operation),
            _ => Err(it.is_not("an object with one operation")),
        }
    })?;
    let count = operations.len();
    commit(space, operations).map(|()| count)
}

fn read(space: &Space, kind: &str, it: &Field<'_>) -> Result<Operation> {
    let edit = |more: &str, edit: &dyn Fn() -> Result<Edit>| {
        it.only(&format!("points filter{more}"))?;
        Ok(Operation::Edit(chosen(space, it)?, edit()?))
    };
    let fields = || checked_payload(&it.at("payload"));
    match kind {
        "upsert" => upsert(space, it),
        "update_vectors" => {
            it.only("points update_filter")?;
            let point = |it: &Field<'_>| {
                // Qdrant passes over a payload here.
                it.only("id vector payload")?;
                match space.vectors(&it.at("vector"))? {
                    none if none.is_empty() => {
                        Err(it.at("vector").invalid("must specify vectors to update for point"))
                    }
                    vectors => Ok((space.id(&it.at("id"))?, vectors)),
                }
            };
            Ok(Operation::UpdateVectors(
                it.at("points").list(point)?,
                filter::read(space, &it.at("update_filter"))?,
            ))
        }
        "delete" => {
            it.only("points filter").and_then(|()| chosen(space, it)).map(Operation::Delete)
        }
        "set_payload" => edit(" payload key", &|| {
            Ok(Edit::SetPayload(
                it.at("key").maybe(path::read)?.map_or(Vec::new(), |path| path.0),
                fields()?,
            ))
        }),
        "overwrite_payload" => {
            edit(" payload key", &|| Ok(Edit::OverwritePayload(fields()?.into())))
        }
        "clear_payload" => edit("", &|| Ok(Edit::OverwritePayload(Value::Null))),
        "delete_payload" => {
            edit(" keys", &|| it.at("keys").list(path::read).map(Edit::DeletePayload))
        }
        "delete_vectors" => edit(" vector vectors", &|| {
            let names = it.at(if it.has("vectors") { "vectors" } else { "vector" });
            match names.list(|name| space.named(name.text()?, name))? {
                none if none.is_empty() => {
                    Err(names.invalid("must specify vector names to delete"))
                }
                slots => Ok(Edit::DeleteVectors(slots)),
            }
        }),
        _ => Err(it.not_served()),
    }
}

fn checked_payload(it: &Field<'_>) -> Result<Map<String, Value>> {
    let fields = it.object()?;
    check_metadata(it.value).map_err(|problem| it.wrong(format_args!("the point {problem}")))?;
    Ok(fields.clone())
}

fn chosen(space: &Space, it: &Field<'_>) -> Result<Chosen> {
    if it.has("points") {
        return Ok(Chosen::Ids(
            it.at("points").list(|id| space.sought(id))?.into_iter().flatten().collect(),
        ));
    } else if !it.has("filter") {
        return Err(it.at("points").is_not("some ids, unless there is a filter"));
    }
    // The database refuses to delete by a filter that names nothing.
    let condition = filter::read(space, &it.at("filter"))?;
    let filter = Filter::new(&filter::or_every(condition.clone()))?;
    match filter.condition().is_blank() {
        true => Ok(Chosen::Passing(Filter::new(&filter::all([
            condition,
            filter::or_every(Value::Null),
        ]))?)),
        false => Ok(Chosen::Passing(filter)),
    }
}

fn upsert(space: &Space, it: &Field<'_>) -> Result<Operation> {
    it.only("points batch update_filter update_mode")?;
    let new = |id: &Field<'_>, payload: Option<&Field<'_>>| {
        let mut row = Row::new(space.id(id)?);
        if let Some(payload) = payload.filter(|it| it.is_given()) {
            row.metadata = checked_payload(payload)?.into();
        }
        Ok(row)
    };
    let point = |it: &Field<'_>| {
        it.only("id vector vectors payload")?;
        let mut row = new(&it.at("id"), Some(&it.at("payload")))?;
        let vectors =
            space.vectors(&it.at(if it.has("vectors") { "vectors" } else { "vector" }))?;
        vectors.iter().for_each(|(slot, vector)| row.set_value(&slot.name, Some(vector.as_ref())));
        Ok(row)
    };
    let rows = if it.has("batch") {
        columns(space, &it.at("batch"), new)?
    } else {
        it.at("points").list(point)?
    };
    let mode = it.at("update_mode").maybe(|it| it.word("upsert insert_only update_only"))?;
    let condition = filter::read(space, &it.at("update_filter"))?;
    let guard = Guard {
        updates: (mode != Some("insert_only")).then_some(condition),
        inserts: mode != Some("update_only"),
    };
    Ok(Operation::Upsert(rows, guard))
}

/// Points that are given as a list of ids, and one for each of their parts.
fn columns(
    space: &Space,
    it: &Field<'_>,
    new: impl Fn(&Field<'_>, Option<&Field<'_>>) -> Result<Row>,
) -> Result<Vec<Row>> {
    it.only("ids vectors payloads")?;
    let (ids, payloads, vectors) = (it.at("ids"), it.at("payloads"), it.at("vectors"));
    let count = ids.items()?.len();
    let check_len = |column: &Field<'_>| match column.items()?.len() {
        len if len == count => Ok(()),
        len => Err(column
            .invalid(format_args!("number of ids and items must be equal ({count} != {len})"))),
    };
    payloads.maybe(check_len)?;
    let mut payloads = payloads.items().into_iter().flatten();
    let mut rows = ids.list(|id| new(id, payloads.next().as_ref()))?;
    let named = if vectors.value.is_object() {
        vectors.entries()?.collect()
    } else {
        vec![(UNNAMED, vectors)]
    };
    for (name, column) in named {
        check_len(&column)?;
        for (row, item) in rows.iter_mut().zip(column.items()?) {
            let slot = space.named(name, &column)?;
            row.set_value(&slot.name, Some(slot.read(&item)?.as_ref()));
        }
    }
    Ok(rows)
}

fn add(rows: &Collection, new: impl IntoIterator<Item = Row>) -> Result<()> {
    let mut gathered = Gathered::default();
    new.into_iter().for_each(|row| gathered.push(row));
    Ok(gathered.with_rows(|new| rows.add(new))?)
}

fn commit(space: &Space, mut operations: Vec<Operation>) -> Result<()> {
    match &mut operations[..] {
        // These read nothing first, and so never have to be run again.
        [Operation::Upsert(rows, Guard { updates: Some(Value::Null), inserts: true })] => {
            add(&space.rows, rows.drain(..))
        }
        [delete @ Operation::Delete(_)] => delete.apply(&space.rows),
        all => transact(space.rows.database(), |transaction| {
            let rows = transaction.collection(space.rows.name())?;
            all.iter().try_for_each(|operation| operation.apply(&rows))
        }),
    }
}

/// The rows with these ids that pass a condition, by their ids.
fn passing(rows: &Collection, ids: &[Id], condition: &Value) -> Result<HashMap<Id, Row>> {
    let found = match condition {
        Value::Null => rows.get_many(ids)?.into_iter().flatten().collect(),
        _ => rows
            .rows_where(&Filter::new(&filter::all([filter::among(ids), condition.clone()]))?)
            .collect::<Result<Vec<_>, _>>()?,
    };
    Ok(found.into_iter().map(|row| (row.id.clone(), row)).collect())
}

/// Fails if one is missing.
fn existing(rows: &Collection, ids: &[Id], vectors: bool) -> Result<Vec<Row>> {
    ids.iter()
        .zip(rows.get_many_with(ids, vectors)?)
        .map(|(id, row)| row.ok_or_else(|| no_point(id)))
        .collect()
}

impl Operation {
    fn apply(&self, rows: &Collection) -> Result<()> {
        match self {
            Self::Upsert(new, Guard { updates: Some(Value::Null), inserts: true }) => {
                add(rows, new.iter().cloned())
            }
            Self::Upsert(new, guard) => {
                let ids = Vec::from_iter(new.iter().map(|row| row.id.clone()));
                let replaceable = guard
                    .updates
                    .as_ref()
                    .map(|it| passing(rows, &ids, it))
                    .transpose()?
                    .unwrap_or_default();
                let is_due = |(row, old): &(&Row, Option<Row>)| {
                    if old.is_some() { replaceable.contains_key(&row.id) } else { guard.inserts }
                };
                add(
                    rows,
                    new.iter()
                        .zip(rows.get_many_with(&ids, false)?)
                        .filter(is_due)
                        .map(|(row, _)| row.clone()),
                )
            }
            Self::UpdateVectors(points, condition) => {
                let ids = Vec::from_iter(points.iter().map(|(id, _)| id.clone()));
                existing(rows, &ids, false)?;
                let mut changed = passing(rows, &ids, condition)?;
                for (id, (slot, vector)) in
                    points.iter().flat_map(|(id, all)| all.iter().map(move |it| (id, it)))
                {
                    changed
                        .entry(id.clone())
                        .and_modify(|row| row.set_value(&slot.name, Some(vector.as_ref())));
                }
                add(rows, changed.into_values())
            }
            Self::Delete(Chosen::Ids(ids)) => Ok(rows.delete(ids).map(drop)?),
            Self::Delete(Chosen::Passing(filter)) => Ok(rows.delete_where(filter).map(drop)?),
            Self::Edit(Chosen::Ids(ids), edit) => ids.chunks(TOGETHER).try_for_each(|ids| {
                let ids = Vec::from_iter(BTreeSet::from_iter(ids).into_iter().cloned());
                edit.apply(rows, existing(rows, &ids, true)?.into_iter().map(Ok))
            }),
            Self::Edit(Chosen::Passing(filter), edit) => edit.apply(rows, rows.rows_where(filter)),
        }
    }
}

impl Edit {
    fn apply(
        &self,
        rows: &Collection,
        old: impl Iterator<Item = calicodb::Result<Row>>,
    ) -> Result<()> {
        let (mut changed, mut bytes) = (Vec::new(), 0);
        for row in old {
            bytes += changed.push_mut(self.applied(row?)?).footprint();
            if bytes > IN_HAND {
                add(rows, changed.drain(..))?;
                bytes = 0;
            }
        }
        add(rows, changed)
    }

    fn applied(&self, mut row: Row) -> Result<Row> {
        match self {
            Self::SetPayload(steps, fields) => {
                let places = steps.iter().rposition(|step| *step == Step::Each);
                let places =
                    places.map_or(0, |last| Path(steps[..=last].into()).items(&row.metadata).len());
                if places
                    * fields.iter().map(|(name, it)| name.len() + footprint(it)).sum::<usize>()
                    > IN_HAND
                {
                    return Err(Failure::wrong(format_args!(
                        "key gives point {} too large a payload",
                        row.id
                    )));
                }
                payload::set(&mut row.metadata, steps, fields)
            }
            Self::OverwritePayload(payload) => row.metadata = payload.clone(),
            Self::DeletePayload(paths) => {
                paths.iter().for_each(|path| payload::remove(&mut row.metadata, &path.0))
            }
            Self::DeleteVectors(slots) => {
                slots.iter().for_each(|slot| row.set_value(&slot.name, None))
            }
        }
        Ok(row)
    }
}
