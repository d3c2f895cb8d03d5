//! From rows to record batches, which read back as the same rows.
//!
//! A field whose values all have one type gets a column. What no column can hold goes, as JSON, into one named
//! `metadata`. Where that column exists, a null elsewhere stands for a row that lacks the field. Data frames drop a
//! column's own metadata, so this is what tells an absent field from a null one after a trip through them.

use super::{MARK, SPARSE, pandas};
use crate::columns::{ID, METADATA, TEXT, VECTOR};
use arrow_array::builder::{ListBuilder, StringBuilder};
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
    /// Some row has metadata that is an empty object, or a field that is not among `fields`.
    has_more: bool,
}

impl Survey {
    /// Takes in one row.
    pub fn note(&mut self, metadata: &Value, has_text: bool) {
        (self.rows, self.has_texts) = (self.rows + 1, self.has_texts || has_text);
        self.has_more |= metadata.as_object().is_some_and(|fields| fields.is_empty());
        for (name, value) in metadata.as_object().into_iter().flatten() {
            let is_full = self.fields.len() == MAX_COLUMNS && !self.fields.contains_key(name);
            if is_full
                || name.contains('\0')
                || pandas::is_unnamed_index(name)
                || [ID, VECTOR, TEXT, METADATA].contains(&name.as_str())
            {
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
}

/// Gathers rows into batches.
#[derive(Debug)]
pub struct Encoder {
    schema: SchemaRef,
    dim: usize,
    ids: Vec<Value>,
    vectors: Vec<f32>,
    texts: Vec<Option<String>>,
    metadata: Vec<Value>,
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

impl Encoder {
    /// For the rows of a survey, from a collection with these `settings`.
    pub fn new(survey: &Survey, dim: usize, settings: &Value) -> Self {
        let id_type = if settings["id_type"] == "str" { DataType::Utf8 } else { DataType::Int64 };
        let mut fields = vec![
            Field::new(ID, id_type, false),
            Field::new(VECTOR, DataType::FixedSizeList(item(DataType::Float32), dim as i32), false),
        ];
        if survey.has_texts {
            fields.push(Field::new(TEXT, DataType::Utf8, true));
        }
        let needs_json = |seen: &Seen| seen.rows < survey.rows || seen.kind == Some(Kind::Mixed);
        let has_json = survey.has_more || survey.fields.values().any(needs_json);
        let mut gappy_integers = Vec::new();
        for (name, seen) in &survey.fields {
            let of = match seen.kind.unwrap_or(Kind::Text) {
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
        let (ids, vectors, texts, metadata) = Default::default();
        Self { schema, dim, ids, vectors, texts, metadata, bytes: 0 }
    }

    /// The columns of the batches.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Adds a row, and says whether the batch is now full.
    pub fn push(
        &mut self,
        id: Value,
        vector: &[f32],
        metadata: Value,
        text: Option<String>,
    ) -> bool {
        self.bytes += 64 + 4 * vector.len() + text.as_ref().map_or(0, String::len);
        self.bytes += if metadata.is_null() { 0 } else { 4 * metadata.to_string().len() };
        self.ids.push(id);
        self.vectors.extend_from_slice(vector);
        self.metadata.push(metadata);
        self.texts.push(text);
        self.bytes >= BATCH
    }

    /// The rows since the last batch.
    pub fn take(&mut self) -> Result<RecordBatch, ArrowError> {
        let (mut metadata, mut columns) = (std::mem::take(&mut self.metadata), Vec::new());
        let was_empty: Vec<_> = metadata
            .iter()
            .map(|row| row.as_object().is_some_and(|fields| fields.is_empty()))
            .collect();
        self.bytes = 0;
        for field in self.schema.fields() {
            let (name, of) = (field.name().as_str(), field.data_type());
            columns.push(match name {
                ID => array(of, self.ids.drain(..)),
                VECTOR => {
                    let components =
                        Arc::new(Float32Array::from(std::mem::take(&mut self.vectors)));
                    Arc::new(FixedSizeListArray::try_new(
                        item(DataType::Float32),
                        self.dim as i32,
                        components,
                        None,
                    )?)
                }
                TEXT => array(of, self.texts.drain(..).map(Value::from)),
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
        self.texts.clear();
        RecordBatch::try_new(self.schema(), columns)
    }
}
