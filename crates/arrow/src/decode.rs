//! From record batches to rows.

use crate::cells::{self, item_type};
use crate::names::{ID, MARK, METADATA, SPARSE, TEXTS, VECTOR};
use arrow_array::RecordBatch;
use arrow_schema::{Field, Schema};
use serde_json::{Map, Value};
use std::ops::RangeInclusive;

/// What pandas calls an index that has no name.
const PANDAS_INDEX: &str = "__index_level_0__";

/// Which columns of a table are what. All others are metadata.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Columns {
    id: Option<String>,
    vector: Option<String>,
    text: Option<String>,
}

impl Columns {
    /// The ids are in `id`, if there is such a column. The vectors are in `vector` or `embedding`, or else in the
    /// only column of lists of floats. There are texts only if the table is an export that has them.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the column of the ids.
    pub fn id(self, name: impl Into<String>) -> Self {
        Self { id: Some(name.into()), ..self }
    }

    /// Names the column of the vectors, or a column for each component as `FIRST:LAST`.
    pub fn vector(self, name: impl Into<String>) -> Self {
        Self { vector: Some(name.into()), ..self }
    }

    /// Names the column of the texts.
    pub fn text(self, name: impl Into<String>) -> Self {
        Self { text: Some(name.into()), ..self }
    }
}

/// A row of a table.
#[derive(Debug)]
pub struct Row {
    /// A string, or an integer that is not negative. Nothing if the table has no ids.
    pub id: Option<Value>,
    /// Its vector.
    pub vector: Vec<f32>,
    /// An object, or null.
    pub metadata: Value,
    /// Its text.
    pub text: Option<String>,
}

/// Reads the batches of one table.
#[derive(Debug)]
pub struct Decoder {
    schema: Schema,
    id: Option<usize>,
    vector: RangeInclusive<usize>,
    text: Option<usize>,
    others: Vec<usize>,
}

fn is_marked(field: &Field, mark: &str) -> bool {
    field.metadata().get(MARK).is_some_and(|found| found == mark)
}

impl Decoder {
    /// Finds the columns. An error says why it cannot.
    pub fn new(schema: &Schema, columns: &Columns) -> Result<Self, String> {
        let names: Vec<_> = schema.fields().iter().map(|field| field.name().as_str()).collect();
        let mut seen = std::collections::HashSet::new();
        if let Some(twice) = names.iter().find(|&&name| !seen.insert(name)) {
            return Err(format!("two columns are named {twice:?}: rename one"));
        }
        let position = |name: &str| names.iter().position(|&other| other == name);
        let all = || format!("the columns are {}", names[..names.len().min(20)].join(", "));
        let find = |name: &str| {
            position(name).ok_or_else(|| format!("there is no column {name:?}: {}", all()))
        };
        let has_floats = |&at: &usize| {
            item_type(schema.field(at).data_type()).is_some_and(|item| item.is_floating())
        };
        let vector = match columns.vector.as_deref() {
            Some(name)
                if let Some((first, last)) =
                    name.split_once(':').filter(|_| position(name).is_none()) =>
            {
                find(first)?..=find(last)?
            }
            Some(name) => find(name).map(|at| at..=at)?,
            None => match (
                position(VECTOR).or(position("embedding")),
                &(0..names.len()).filter(has_floats).collect::<Vec<_>>()[..],
            ) {
                (Some(at), _) | (None, &[at]) => at..=at,
                _ => return Err(format!("name the column of the vectors: {}", all())),
            },
        };
        let id = columns.id.as_deref().map(find).transpose()?.or(position(ID));
        let text = columns
            .text
            .as_deref()
            .map(find)
            .transpose()?
            .or(schema.fields().iter().position(|field| is_marked(field, TEXTS)));
        let is_other = |at: &usize| {
            ![id, text].contains(&Some(*at)) && !vector.contains(at) && names[*at] != PANDAS_INDEX
        };
        Ok(Self {
            schema: schema.clone(),
            id,
            text,
            others: (0..names.len()).filter(is_other).collect(),
            vector,
        })
    }

    /// Whether the table has a column of ids.
    pub fn has_ids(&self) -> bool {
        self.id.is_some()
    }

    /// Which columns were taken for what.
    pub fn describe(&self) -> String {
        let named = |columns: Vec<usize>| match &columns
            .into_iter()
            .map(|at| self.schema.field(at).name().as_str())
            .collect::<Vec<_>>()[..]
        {
            [] => "none".to_owned(),
            [first, _, _, _, _, .., last] => format!("{first} to {last}"),
            names => names.join(", "),
        };
        let [id, text] = [self.id, self.text].map(|at| named(at.into_iter().collect()));
        format!(
            "ids: {id}; vector: {}; text: {text}; metadata: {}",
            named(self.vector.clone().collect()),
            named(self.others.clone())
        )
    }

    /// One row of a batch. An error names the column.
    pub fn row(&self, batch: &RecordBatch, at: usize) -> Result<Row, String> {
        if batch.num_columns() != self.schema.fields().len() {
            return Err("it has other columns than the rows before it".into());
        }
        let about = |column: usize, problem: &str| {
            format!("{:?} {problem}", self.schema.field(column).name())
        };
        let value = |column: usize| {
            cells::value(batch.column(column), at).map_err(|problem| about(column, &problem))
        };
        let mut vector = Vec::new();
        for column in self.vector.clone() {
            cells::push_numbers(batch.column(column), at, &mut vector)
                .map_err(|problem| about(column, &problem))?;
        }
        let id = self.id.map(|column| match value(column)? {
            id if id.is_string() || id.is_u64() => Ok(id),
            // A column of integers becomes floats wherever it has had a gap.
            id if let Some(whole) =
                id.as_f64().filter(|id| id.fract() == 0.0 && (0.0..9e15).contains(id)) =>
            {
                Ok((whole as u64).into())
            }
            id => {
                Err(about(column, &format!("is {id}, and an id is a string or an integer from 0")))
            }
        });
        let text = self.text.map(|column| match value(column)? {
            Value::String(text) => Ok(Some(text)),
            Value::Null => Ok(None),
            _ => Err(about(column, "is not a string: convert it to be the text")),
        });
        let (mut fields, mut is_object) = (Map::new(), false);
        for &column in &self.others {
            let (field, value) = (self.schema.field(column), value(column)?);
            let inner = match &value {
                _ if field.name() != METADATA => None,
                Value::String(json) => serde_json::from_str::<Map<_, _>>(json).ok(),
                other => other.as_object().cloned(),
            };
            is_object |= inner.is_some();
            match inner {
                Some(inner) => fields.extend(inner),
                None if value.is_null()
                    && (field.name() == METADATA || is_marked(field, SPARSE)) => {}
                None => drop(fields.insert(field.name().clone(), value)),
            }
        }
        let metadata = if is_object || !fields.is_empty() { fields.into() } else { Value::Null };
        Ok(Row { id: id.transpose()?, vector, metadata, text: text.transpose()?.flatten() })
    }
}
