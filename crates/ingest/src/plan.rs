//! Making rows from a table's cells, by the same rules for every source.

use crate::columns::{Column, Columns, ID, METADATA, Origin, Role, Shape, VECTOR};
use crate::guess::{self, Location, Roles};
use crate::row::{Row, RowId, shown};
use crate::summary::Summary;
use serde_json::{Map, Value};
use std::collections::HashSet;

/// The cells of one row of a source. An error says what is wrong with the cell.
pub trait Cells {
    /// A cell as JSON, or `None` if the row lacks it.
    fn value(&mut self, column: usize) -> Result<Option<Value>, String>;

    /// Whether a cell that is meant for a vector is null.
    fn is_null(&mut self, _column: usize) -> bool {
        false
    }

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

/// Moves the numbers that were just read to the vector of that name.
fn name_vector(row: &mut Row, name: &str) -> Result<(), String> {
    if row.vector.is_empty() {
        return Err(format!("the vector {name:?} has 0 dimensions: make it null"));
    }
    row.vectors.insert(name.to_owned(), std::mem::take(&mut row.vector));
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
        let starts_so = !roles.has_unnamed() || columns.get(1).is_some_and(|it| it.name == VECTOR);
        if let [id, fields @ .., metadata] = &mut columns[..]
            && starts_so
            && [&id.name, &metadata.name] == [ID, METADATA]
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
        for (name, location) in &self.roles.named {
            let source = match location {
                Location::Path(path) => path.clone(),
                Location::Columns(columns) => match columns[..] {
                    [] => continue,
                    [at] => self.columns[at].name.clone(),
                    [first, .., last] => {
                        format!("{} to {}", self.columns[first].name, self.columns[last].name)
                    }
                },
            };
            summary.note_named(name, source);
        }
        let unnamed = HashSet::<_>::from_iter(&self.roles.vector);
        for (at, (column, &role)) in self.columns.iter().zip(&self.roles.of).enumerate() {
            let is_named = role == Role::Vector && !unnamed.contains(&at);
            let is_blank = column.is_unnamed && column.shape == Shape::Empty;
            if !is_named && !is_blank && self.roles.marker != Some(at) {
                summary.note(&column.name, role, column.shape);
            }
        }
        for (path, role) in &self.roles.nested {
            summary.note(path, *role, Shape::Nested);
        }
    }

    fn about(&self, column: usize, problem: String) -> String {
        format!("column {:?}: {problem}", self.columns[column].name)
    }

    fn read(&self, cells: &mut impl Cells, columns: &[usize], row: &mut Row) -> Result<(), String> {
        for &at in columns {
            cells.numbers(at, row).map_err(|problem| self.about(at, problem))?;
        }
        Ok(())
    }

    /// Reads the vectors that have columns of their own.
    fn fill_vectors(&self, cells: &mut impl Cells, row: &mut Row) -> Result<(), String> {
        for (name, location) in &self.roles.named {
            if let Location::Columns(columns) = location
                && !columns.iter().all(|&at| cells.is_null(at))
            {
                let read = self.read(cells, columns, row);
                read.map_err(|problem| format!("vector {name:?}: {problem}"))?;
                name_vector(row, name)?;
            }
        }
        let (unnamed, marker) = (&self.roles.vector, self.roles.marker);
        let is_marked = marker.map_or(Ok(None), |at| cells.value(at))? == Some(Value::Bool(true));
        let is_left_out =
            is_marked && !unnamed.is_empty() && unnamed.iter().all(|&at| cells.is_null(at));
        row.lacks_vector = is_left_out || !self.roles.has_unnamed();
        if row.lacks_vector { Ok(()) } else { self.read(cells, unnamed, row) }
    }

    /// Takes the values that were named by their paths out of the `fields`.
    fn fill_nested(&self, fields: &mut Map<String, Value>, row: &mut Row) -> Result<(), String> {
        let about = |path: &str, problem| format!("field {path:?}: {problem}");
        let unnamed = std::mem::take(&mut row.vector);
        for (name, location) in &self.roles.named {
            if let Location::Path(path) = location
                && let Some(numbers) = take_out(fields, path).filter(|it| !it.is_null())
            {
                row.push_value(&numbers).map_err(|problem| about(path, problem))?;
                name_vector(row, name)?;
            }
        }
        row.vector = unnamed;
        for (path, role) in &self.roles.nested {
            let value = take_out(fields, path).unwrap_or_default();
            put(row, *role, value).map_err(|problem| about(path, problem))?;
        }
        Ok(())
    }

    /// Fills an empty `row`. An error names the column.
    pub fn fill(&self, cells: &mut impl Cells, row: &mut Row) -> Result<(), String> {
        self.fill_vectors(cells, row)?;
        let mut fields = Map::new();
        for (at, (column, &role)) in self.columns.iter().zip(&self.roles.of).enumerate() {
            let taken = match role {
                Role::Skipped | Role::Vector => continue,
                _ if self.roles.marker == Some(at) => continue,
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
            taken.map_err(|problem| self.about(at, problem))?;
        }
        self.fill_nested(&mut fields, row)?;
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
