//! Making rows from a table's cells, by the same rules for every source.

use crate::columns::{Column, Columns, ID, METADATA, Origin, Role, Shape, VECTOR};
use crate::guess::{self, Roles};
use crate::row::{Row, RowId, shown};
use crate::summary::Summary;
use serde_json::{Map, Value};

/// The cells of one row of a source. An error says what is wrong with the cell.
pub trait Cells {
    /// A cell as JSON, or `None` if the row lacks it.
    fn value(&mut self, column: usize) -> Result<Option<Value>, String>;

    /// Appends a cell's numbers to the row's vector. Sources do this themselves where they can do it faster.
    fn numbers(&mut self, column: usize, row: &mut Row) -> Result<(), String> {
        row.push_value(&self.value(column)?.unwrap_or_default())
    }
}

/// What each column of a table is for.
#[derive(Clone, Debug)]
pub struct Plan {
    pub(crate) columns: Vec<Column>,
    pub(crate) roles: Roles,
    origin: Origin,
}

/// Takes out the value at a dotted path, in which a number is a place in a list.
fn take_out(fields: &mut Map<String, Value>, path: &str) -> Option<Value> {
    let mut steps = path.split('.');
    let (first, last) = (steps.next()?, steps.next_back()?);
    let mut inner = fields.get_mut(first)?;
    for step in steps {
        inner = match inner {
            Value::Object(fields) => fields.get_mut(step)?,
            list => list.get_mut(step.parse::<usize>().ok()?)?,
        };
    }
    match inner {
        Value::Object(fields) => fields.remove(last),
        list => Some(list.get_mut(last.parse::<usize>().ok()?)?.take()),
    }
}

fn put(row: &mut Row, role: Role, value: Value) -> Result<(), String> {
    match (role, value) {
        (Role::Id, id) => row.id = Some(RowId::of(id)?),
        (Role::Vector, numbers) => row.push_value(&numbers)?,
        (Role::Text, Value::String(text)) => row.text = Some(text),
        (Role::Text, Value::Null) | (Role::Field | Role::Skipped, _) => {}
        (Role::Text, other) => {
            return Err(format!("the text {} is not a string: convert it", shown(&other)));
        }
    }
    Ok(())
}

/// Joins the fields of the column `metadata` to the others.
fn flatten(mut fields: Map<String, Value>) -> Value {
    let inner = match fields.remove(METADATA) {
        Some(Value::Object(inner)) => Some(inner),
        Some(Value::String(json)) if let Ok(inner) = serde_json::from_str(&json) => Some(inner),
        None | Some(Value::Null) => None,
        Some(other) => Some(Map::from_iter([(METADATA.to_owned(), other)])),
    };
    if inner.is_none() && fields.is_empty() {
        return Value::Null;
    }
    for (name, value) in inner.into_iter().flatten() {
        if !value.is_null() || !fields.contains_key(&name) {
            fields.insert(name, value);
        }
    }
    fields.into()
}

impl Plan {
    /// Takes the columns that are `wanted`, and guesses the rest. An error says why it cannot.
    pub fn new(mut columns: Vec<Column>, origin: Origin, wanted: &Columns) -> Result<Self, String> {
        let roles = guess::roles(&columns, origin, wanted)?;
        // An export that has a column `metadata` keeps its true nulls there.
        if let [id, vector, fields @ .., metadata] = &mut columns[..]
            && [&id.name, &vector.name, &metadata.name] == [ID, VECTOR, METADATA]
            && matches!(metadata.shape, Shape::Text | Shape::Empty)
        {
            for field in fields {
                field.is_sparse = true;
            }
        }
        Ok(Self { columns, roles, origin })
    }

    /// Whether the rows have ids.
    pub fn has_ids(&self) -> bool {
        let nested = self.roles.nested.iter().map(|(_, role)| role);
        self.roles.of.iter().chain(nested).any(|&role| role == Role::Id)
    }

    /// Adds its columns to a summary.
    pub fn describe(&self, summary: &mut Summary) {
        for (column, &role) in self.columns.iter().zip(&self.roles.of) {
            if !column.is_unnamed || column.shape != Shape::Empty {
                summary.note(&column.name, role, column.shape);
            }
        }
        for (path, role) in &self.roles.nested {
            summary.note(path, *role, Shape::Nested);
        }
    }

    /// Fills an empty `row`. An error names the column.
    pub fn fill(&self, cells: &mut impl Cells, row: &mut Row) -> Result<(), String> {
        let about = |at: usize, problem| format!("column {:?}: {problem}", self.columns[at].name);
        for &at in &self.roles.vector {
            cells.numbers(at, row).map_err(|problem| about(at, problem))?;
        }
        let mut fields = Map::new();
        for (at, (column, &role)) in self.columns.iter().zip(&self.roles.of).enumerate() {
            let taken = match role {
                Role::Skipped | Role::Vector => continue,
                Role::Id | Role::Text => {
                    cells.value(at).and_then(|value| put(row, role, value.unwrap_or_default()))
                }
                Role::Field => match cells.value(at) {
                    Ok(value) => {
                        let value = value.filter(|value| !(column.is_sparse && value.is_null()));
                        fields.extend(value.map(|value| (column.name.clone(), value)));
                        Ok(())
                    }
                    Err(problem) => Err(format!(
                        "{problem}, or leave the column out with {}",
                        self.origin.option(Role::Skipped)
                    )),
                },
            };
            taken.map_err(|problem| about(at, problem))?;
        }
        for (path, role) in &self.roles.nested {
            let value = take_out(&mut fields, path).unwrap_or_default();
            put(row, *role, value).map_err(|problem| format!("field {path:?}: {problem}"))?;
        }
        if self.roles.text_is_id {
            row.text = row.id.clone().map(|id| match id {
                RowId::Number(id) => id.to_string(),
                RowId::Text(id) => id,
            });
        }
        row.metadata = flatten(fields);
        Ok(())
    }
}
