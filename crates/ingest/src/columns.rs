//! What a source says of its columns, and what the user says of them.

use serde_json::Value;

// The columns of an export.
pub(crate) const ID: &str = "id";
pub(crate) const VECTOR: &str = "vector";
pub(crate) const TEXT: &str = "text";
/// Has an object or its JSON, whose fields join those of the other columns.
pub(crate) const METADATA: &str = "metadata";

/// Which columns of a table are what. All others are metadata.
///
/// A column is given by its name, by a position from 1 or from -1, or by a dotted path into a nested one.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Columns {
    pub(crate) id: Option<String>,
    pub(crate) vector: Option<String>,
    pub(crate) text: Option<String>,
    pub(crate) skip: Vec<String>,
}

impl Columns {
    /// The ids are in `id` or `_id`, if there is such a column. The vectors are in `vector` or `embedding`, or else
    /// in the only column of lists of numbers. The texts are in `text` if there is also `vector`, as in an export.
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

    /// Leaves a column out. It may be called for several.
    pub fn skip(mut self, name: impl Into<String>) -> Self {
        self.skip.push(name.into());
        self
    }
}

/// What a column's cells are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// None that was seen has a value.
    Empty,
    /// True or false.
    Truth,
    /// Numbers.
    Number,
    /// Strings.
    Text,
    /// Lists of floats.
    Floats,
    /// Lists of integers.
    Integers,
    /// Other lists, or objects.
    Nested,
}

impl Shape {
    /// The shape of a column that has this value.
    pub fn of(value: &Value) -> Self {
        match value {
            Value::Null => Self::Empty,
            Value::Bool(_) => Self::Truth,
            Value::Number(_) => Self::Number,
            Value::String(_) => Self::Text,
            Value::Array(items) if items.iter().any(Value::is_f64) => Self::Floats,
            Value::Array(items) if items.iter().any(Value::is_number) => Self::Integers,
            _ => Self::Nested,
        }
    }

    pub(crate) fn is_list(self) -> bool {
        matches!(self, Self::Floats | Self::Integers)
    }
}

/// A column, as its source describes it.
#[derive(Clone, Debug, PartialEq)]
pub struct Column {
    pub(crate) name: String,
    pub(crate) shape: Shape,
    /// The source has no name for it, so `name` is made up.
    pub(crate) is_unnamed: bool,
    /// It labels the rows, and so has the ids unless another column does.
    pub(crate) is_index: bool,
    /// A null in it stands for a row that lacks the field.
    pub(crate) is_sparse: bool,
}

impl Column {
    /// An ordinary column.
    pub fn new(name: impl Into<String>, shape: Shape) -> Self {
        Self { name: name.into(), shape, is_unnamed: false, is_index: false, is_sparse: false }
    }
}

/// What a column is taken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// The row's id.
    Id,
    /// Its vector, or a part of that.
    Vector,
    /// Its text.
    Text,
    /// A field of its metadata.
    Field,
    /// Nothing: it is not read.
    Skipped,
}

/// Where a table comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// A call of `add_frame`.
    Frame,
    /// A file whose values have types.
    File,
    /// A file such as CSV, whose cells are all text.
    Delimited,
}

impl Origin {
    /// The option that gives columns a role, for a message.
    pub(crate) fn option(self, role: Role) -> &'static str {
        let (keyword, flag) = match role {
            Role::Id => ("id=", "--id-column"),
            Role::Vector => ("vector=", "--vector-columns"),
            Role::Text => ("text=", "--text-column"),
            Role::Field | Role::Skipped => ("skip=", "--skip-columns"),
        };
        if self == Self::Frame { keyword } else { flag }
    }
}
