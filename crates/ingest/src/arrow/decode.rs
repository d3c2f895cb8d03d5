//! From record batches to rows.

use super::pandas::{self, RangeIndex};
use super::{MARK, SPARSE, cells};
use crate::columns::{Column, Columns, Origin, Role, Shape};
use crate::contain::contain;
use crate::plan::{Cells, Plan};
use crate::row::Row;
use arrow_array::{Array, RecordBatch};
use arrow_schema::{DataType, Fields, Schema};
use serde_json::{Map, Value};

/// Reads the batches of one table.
#[derive(Debug)]
pub struct Decoder {
    pub(crate) plan: Plan,
    /// The fields that the batches have.
    fields: Fields,
    /// For each of the plan's columns, its place in the batches. The range index has none.
    places: Vec<Option<usize>>,
    index: Option<RangeIndex>,
}

struct BatchRow<'a> {
    decoder: &'a Decoder,
    batch: &'a RecordBatch,
    at: usize,
    number: u64,
}

fn lost_index(index: &RangeIndex) -> String {
    format!(
        "pandas noted the index {:?} for {} rows, and the table has been cut or joined since: \
         make it a column with reset_index() first",
        index.name, index.len
    )
}

impl Cells for BatchRow<'_> {
    fn value(&mut self, column: usize) -> Result<Option<Value>, String> {
        let Decoder { fields, places, index, .. } = self.decoder;
        match (places[column], index) {
            (Some(place), _) => cells::value(&fields[place], self.batch.column(place), self.at),
            (None, Some(index)) => {
                index.at(self.number).map(Value::from).ok_or_else(|| lost_index(index))
            }
            (None, None) => Ok(Value::Null),
        }
        .map(Some)
    }

    fn is_null(&mut self, column: usize) -> bool {
        let Some(place) = self.decoder.places[column] else { return false };
        let cells = self.batch.column(place);
        match cells.data_type() {
            // These keep no nulls of their own.
            DataType::Null | DataType::Dictionary(..) => {
                self.value(column) == Ok(Some(Value::Null))
            }
            _ => cells.is_null(self.at),
        }
    }

    fn numbers(&mut self, column: usize, row: &mut Row) -> Result<(), String> {
        match self.decoder.places[column] {
            Some(place) if cells::push_numbers(self.batch.column(place), self.at, row) => Ok(()),
            _ => row.push_value(&self.value(column)?.unwrap_or_default()),
        }
    }
}

/// Checks that a column's buffers are as long as its type needs. [`cells`] checks the content of each cell.
fn check_buffers(name: &str, column: &dyn Array) -> Result<(), String> {
    column.to_data().validate().map_err(|error| format!("column {name:?} is damaged: {error}"))
}

/// The settings of the collection that an export was made of.
pub(crate) fn settings(schema: &Schema) -> Option<Value> {
    serde_json::from_str(schema.metadata().get(MARK)?).ok()
}

impl Decoder {
    /// Finds the columns. An error says why it cannot.
    pub fn new(schema: &Schema, origin: Origin, wanted: &Columns) -> Result<Self, String> {
        let (mut columns, mut places) = (Vec::new(), Vec::new());
        let index = RangeIndex::of(schema);
        for (place, field) in schema.fields().iter().enumerate() {
            if !pandas::is_unnamed_index(field.name()) || wanted.id.as_ref() == Some(field.name()) {
                let is_sparse = field.metadata().get(MARK).is_some_and(|mark| mark == SPARSE);
                columns
                    .push(Column { is_sparse, ..Column::new(field.name(), cells::shape(field)) });
                places.push(Some(place));
            }
        }
        if let Some(index) = &index {
            columns.push(Column::new(&index.name, Shape::Number));
            places.push(None);
        }
        let mut wanted = wanted.clone();
        if let Some(settings) = settings(schema) {
            // The user may have given the export's unnamed vector a name.
            let has_unnamed = wanted.has_unnamed;
            wanted = wanted.for_collection(&settings);
            if !wanted.named.is_empty() {
                wanted.has_unnamed = has_unnamed;
            }
        }
        let plan = Plan::new(columns, origin, &wanted)?;
        let index = index.filter(|_| plan.roles.of.last() != Some(&Role::Skipped));
        Ok(Self { plan, fields: schema.fields().clone(), places, index })
    }

    /// Whether the table has ids.
    pub fn has_ids(&self) -> bool {
        self.plan.has_ids()
    }

    /// The places of the columns that are read. From now on, the batches have only those.
    pub fn project(&mut self) -> Vec<usize> {
        let mut kept = Vec::new();
        for (place, &role) in self.places.iter_mut().zip(&self.plan.roles.of) {
            *place = place.filter(|_| role != Role::Skipped).map(|old| {
                kept.push(old);
                kept.len() - 1
            });
        }
        self.fields = kept.iter().map(|&place| self.fields[place].clone()).collect();
        kept
    }

    /// Checks the number of rows in the whole table.
    pub fn check_len(&self, rows: u64) -> Result<(), String> {
        match &self.index {
            Some(index) if index.len != rows && rows > 0 => Err(lost_index(index)),
            _ => Ok(()),
        }
    }

    /// Checks a batch, which must be done before its rows are read.
    pub fn check(&self, batch: &RecordBatch) -> Result<(), String> {
        let found = batch.schema_ref().fields().iter().map(|field| field.name());
        if !found.eq(self.fields.iter().map(|field| field.name())) {
            return Err("a batch has other columns than those before it".into());
        }
        let mut columns = self.fields.iter().zip(batch.columns());
        contain(|| columns.try_for_each(|(field, column)| check_buffers(field.name(), column)))?
    }

    /// Fills an empty `row` from the one `at` a place in a batch, which has that `number` in the whole table.
    pub fn fill(
        &self,
        batch: &RecordBatch,
        at: usize,
        number: u64,
        row: &mut Row,
    ) -> Result<(), String> {
        contain(|| self.plan.fill(&mut BatchRow { decoder: self, batch, at, number }, row))?
    }
}

/// Each row of a batch as an object, with a field for every column.
pub fn records(batch: &RecordBatch) -> Result<Vec<Value>, String> {
    let mut records = vec![Map::new(); batch.num_rows()];
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let name = field.name();
        contain(|| {
            check_buffers(name, column)?;
            for (at, record) in records.iter_mut().enumerate() {
                let value = cells::value(field, column, at);
                let value =
                    value.map_err(|problem| format!("row {at}: column {name:?}: {problem}"))?;
                record.insert(name.clone(), value);
            }
            Ok::<_, String>(())
        })??;
    }
    Ok(records.into_iter().map(Value::Object).collect())
}
