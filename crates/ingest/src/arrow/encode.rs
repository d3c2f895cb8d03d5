//! From rows to record batches, which read back as the same rows.
//!
//! A field whose values all have one type gets a column. What no column can hold goes, as JSON, into one named
//! `metadata`. Where that column exists, a null elsewhere stands for a row that lacks the field. Data frames drop a
//! column's own metadata, so this is what tells an absent field from a null one after a trip through them.

use super::{MARK, SPARSE, pandas};
use crate::columns::{self, ID, METADATA, NO_VECTOR, PREFIX, TEXT, VECTOR};
use crate::row::Row;
use arrow_array::builder::{Float32Builder, ListBuilder, StringBuilder};
use arrow_array::{
    ArrayRef, BooleanArray, FixedSizeListArray, Float32Array, Float64Array, Int64Array,
    RecordBatch, StringArray,
};
use arrow_schema::{ArrowError, DataType, Field, FieldRef, Schema, SchemaRef};
use serde_json::Value;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

const MAX_COLUMNS: usize = 256;
/// A batch is full at about so many bytes.
const BATCH: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Bool,
    /// An integer that a float holds exactly, and one that it may not.
    Small,
    Large,
    Float,
    Text,
    Texts,
    Mixed,
}

impl Kind {
    fn of(value: &Value) -> Self {
        match value {
            Value::Bool(_) => Self::Bool,
            Value::String(_) => Self::Text,
            Value::Array(items) if items.iter().all(Value::is_string) => Self::Texts,
            _ if value.is_f64() => Self::Float,
            _ => value.as_i64().map_or(Self::Mixed, |integer| {
                if integer.unsigned_abs() < 1 << 53 { Self::Small } else { Self::Large }
            }),
        }
    }

    fn with(self, other: Self) -> Self {
        match (self, other) {
            (Self::Small, wider @ (Self::Large | Self::Float))
            | (wider @ (Self::Large | Self::Float), Self::Small) => wider,
            _ if self == other => self,
            _ => Self::Mixed,
        }
    }
}

#[derive(Debug, Default)]
struct Seen {
    kind: Option<Kind>,
    rows: u64,
    has_null: bool,
}

/// What the rows have in them. All must be [noted](Self::note) before any is encoded.
#[derive(Debug, Default)]
pub struct Survey {
    rows: u64,
    fields: BTreeMap<String, Seen>,
    has_texts: bool,
    /// Some row lacks the unnamed vector.
    lacks_vectors: bool,
    /// How many rows have each named vector.
    vectors: BTreeMap<String, u64>,
    /// Some row has metadata that is an empty object, or a field that is not among `fields`.
    has_more: bool,
}

/// Whether a column of that name would not read back as a field or a named vector.
fn is_reserved(name: &str) -> bool {
    [ID, VECTOR, TEXT, METADATA].contains(&name)
        || columns::marks_optional_vectors(name)
        || name.contains('\0')
        || pandas::is_unnamed_index(name)
}

impl Survey {
    /// Takes in one row.
    pub fn note(&mut self, row: &Row) {
        let metadata = &row.metadata;
        self.rows += 1;
        self.has_texts |= row.text.is_some();
        self.lacks_vectors |= row.vector.is_empty();
        for name in row.vectors.keys() {
            *self.vectors.entry(name.clone()).or_default() += 1;
        }
        self.has_more |= metadata.as_object().is_some_and(|fields| fields.is_empty());
        for (name, value) in metadata.as_object().into_iter().flatten() {
            let is_full = self.fields.len() == MAX_COLUMNS && !self.fields.contains_key(name);
            if is_full || is_reserved(name) {
                self.has_more = true;
                continue;
            }
            let seen = self.fields.entry(name.clone()).or_default();
            seen.rows += 1;
            match value {
                Value::Null => seen.has_null = true,
                value => seen.kind = Some(seen.kind.into_iter().fold(Kind::of(value), Kind::with)),
            }
        }
    }

    /// Whether any row has a text.
    pub fn has_texts(&self) -> bool {
        self.has_texts
    }

    /// Whether any row lacks the unnamed vector.
    pub fn lacks_vectors(&self) -> bool {
        self.lacks_vectors
    }
}

/// Gathers rows into batches.
#[derive(Debug)]
pub struct Encoder {
    schema: SchemaRef,
    /// The vector that each column of a named one has.
    named: HashMap<String, String>,
    rows: Vec<Row>,
    bytes: usize,
}

fn item(of: DataType) -> FieldRef {
    Field::new_list_field(of, true).into()
}

fn array(of: &DataType, values: impl Iterator<Item = Value>) -> ArrayRef {
    match of {
        DataType::Boolean => Arc::new(BooleanArray::from_iter(
            values.map(|value| value.as_bool()).collect::<Vec<_>>(),
        )),
        DataType::Int64 => Arc::new(Int64Array::from_iter(values.map(|value| value.as_i64()))),
        DataType::Float64 => Arc::new(Float64Array::from_iter(values.map(|value| value.as_f64()))),
        DataType::Utf8 => {
            Arc::new(StringArray::from_iter(values.map(|value| value.as_str().map(str::to_owned))))
        }
        _ => {
            let mut lists = ListBuilder::new(StringBuilder::new());
            values.for_each(|value| {
                lists.append_option(value.as_array().map(|items| items.iter().map(Value::as_str)))
            });
            Arc::new(lists.finish())
        }
    }
}

/// A column with nulls has lists of any length, since a null among those of a fixed size takes as much room as a vector.
fn vector_field(name: &str, dim: usize, has_nulls: bool) -> Field {
    let of = match has_nulls {
        true => DataType::List(item(DataType::Float32)),
        false => DataType::FixedSizeList(item(DataType::Float32), dim as i32),
    };
    Field::new(name, of, has_nulls)
}

/// An empty vector is null.
fn vectors<'a>(
    of: &DataType,
    vectors: impl Iterator<Item = &'a [f32]>,
) -> Result<ArrayRef, ArrowError> {
    if let DataType::FixedSizeList(item, dim) = of {
        let components = Arc::new(Float32Array::from(Vec::from_iter(vectors).concat()));
        return Ok(Arc::new(FixedSizeListArray::try_new(item.clone(), *dim, components, None)?));
    }
    let mut lists = ListBuilder::new(Float32Builder::new());
    for vector in vectors {
        lists.values().append_slice(vector);
        lists.append(!vector.is_empty());
    }
    Ok(Arc::new(lists.finish()))
}

impl Encoder {
    /// For the rows of a survey, from a collection with these `settings`. `dim` is that of the unnamed vector, or 0.
    pub fn new(survey: &Survey, dim: usize, settings: &Value) -> Self {
        let id_type = if matches!(settings["id_type"].as_str(), Some("str" | "mixed")) {
            DataType::Utf8
        } else {
            DataType::Int64
        };
        let mut fields = vec![Field::new(ID, id_type, false)];
        if dim > 0 {
            fields.push(vector_field(VECTOR, dim, survey.lacks_vectors));
            fields.extend(
                survey.lacks_vectors.then(|| Field::new(NO_VECTOR, DataType::Boolean, false)),
            );
        }
        let mut named = HashMap::new();
        for (name, dim) in columns::named_vectors(settings) {
            let column = if is_reserved(name) { format!("{PREFIX}{name}") } else { name.into() };
            let has_nulls = survey.vectors.get(name).copied().unwrap_or(0) < survey.rows;
            fields.push(vector_field(&column, dim, has_nulls));
            named.insert(column, name.to_owned());
        }
        if survey.has_texts {
            fields.push(Field::new(TEXT, DataType::Utf8, true));
        }
        let needs_json = |(name, seen): (&String, &Seen)| {
            seen.rows < survey.rows || seen.kind == Some(Kind::Mixed) || named.contains_key(name)
        };
        let has_json = survey.has_more || survey.fields.iter().any(needs_json);
        let mut gappy_integers = Vec::new();
        for (name, seen) in &survey.fields {
            let of = match seen.kind.unwrap_or(Kind::Text) {
                _ if named.contains_key(name) => continue,
                Kind::Bool => DataType::Boolean,
                Kind::Small | Kind::Large => DataType::Int64,
                Kind::Float => DataType::Float64,
                Kind::Text => DataType::Utf8,
                Kind::Texts => DataType::List(item(DataType::Utf8)),
                Kind::Mixed => continue,
            };
            if of == DataType::Int64 && (seen.has_null || seen.rows < survey.rows) {
                gappy_integers.push(name.as_str());
            }
            let mark = has_json.then(|| (MARK.to_owned(), SPARSE.to_owned()));
            fields.push(Field::new(name, of, true).with_metadata(HashMap::<_, _>::from_iter(mark)));
        }
        if has_json {
            fields.push(Field::new(METADATA, DataType::Utf8, true));
        }
        let mut notes = HashMap::from([(MARK.to_owned(), settings.to_string())]);
        if !gappy_integers.is_empty() {
            notes.insert(pandas::KEY.to_owned(), pandas::nullable_integers(&gappy_integers));
        }
        let schema = Schema::new(fields).with_metadata(notes).into();
        Self { schema, named, rows: Vec::new(), bytes: 0 }
    }

    /// The columns of the batches.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Adds a row, and says whether the batch is now full.
    pub fn push(&mut self, row: Row) -> bool {
        let components = row.vector.len() + row.vectors.values().map(Vec::len).sum::<usize>();
        self.bytes += size_of::<Row>() + 4 * components + row.text.as_ref().map_or(0, String::len);
        self.bytes += if row.metadata.is_null() { 0 } else { 4 * row.metadata.to_string().len() };
        self.rows.push(row);
        self.bytes >= BATCH
    }

    /// The rows since the last batch.
    pub fn take(&mut self) -> Result<RecordBatch, ArrowError> {
        let (mut rows, mut columns) = (std::mem::take(&mut self.rows), Vec::new());
        let mut metadata = Vec::from_iter(rows.iter_mut().map(|row| row.metadata.take()));
        let was_empty: Vec<_> = metadata
            .iter()
            .map(|row| row.as_object().is_some_and(|fields| fields.is_empty()))
            .collect();
        self.bytes = 0;
        for field in self.schema.fields() {
            let (name, of) = (field.name().as_str(), field.data_type());
            columns.push(match name {
                ID => array(of, rows.iter_mut().map(|row| row.id.take().into())),
                VECTOR => vectors(of, rows.iter().map(|row| &row.vector[..]))?,
                NO_VECTOR => array(of, rows.iter().map(|row| row.vector.is_empty().into())),
                _ if let Some(name) = self.named.get(name) => vectors(
                    of,
                    rows.iter().map(|row| row.vectors.get(name).map_or(&[][..], |it| it)),
                )?,
                TEXT => array(of, rows.iter_mut().map(|row| row.text.take().into())),
                METADATA => {
                    let rest = |(row, was_empty): (&Value, &bool)| {
                        row.as_object()
                            .filter(|rest| *was_empty || !rest.is_empty())
                            .map(|_| row.to_string())
                    };
                    array(of, metadata.iter().zip(&was_empty).map(rest).map(Value::from))
                }
                _ => {
                    let is_sparse = field.metadata().contains_key(MARK);
                    let take = |row: &mut Value| {
                        let fields = row
                            .as_object_mut()
                            .filter(|fields| !is_sparse || fields.get(name) != Some(&Value::Null));
                        fields.and_then(|fields| fields.remove(name)).unwrap_or_default()
                    };
                    array(of, metadata.iter_mut().map(take))
                }
            });
        }
        RecordBatch::try_new(self.schema(), columns)
    }
}
