//! What a source says of its columns, and what the user says of them.

use serde_json::Value;

// The columns of an export.
pub(crate) const ID: &str = "id";
pub(crate) const VECTOR: &str = "vector";
pub(crate) const TEXT: &str = "text";
/// Has an object or its JSON, whose fields join those of the other columns.
pub(crate) const METADATA: &str = "metadata";
/// True in the rows that lack the unnamed vector. Without it, a null vector is taken for a mistake.
pub(crate) const NO_VECTOR: &str = "_no_vector";
/// A column named `vector:title` fills the vector `title`, whatever else is known of the collection.
pub(crate) const PREFIX: &str = "vector:";

/// Whether a column's name shows that rows may lack vectors.
pub(crate) fn marks_optional_vectors(name: &str) -> bool {
    name == NO_VECTOR || name.starts_with(PREFIX)
}

/// The name and the dimension of each named dense vector in a collection's settings.
pub(crate) fn named_vectors(settings: &Value) -> impl Iterator<Item = (&str, usize)> {
    let named = settings["vectors"].as_object().into_iter().flatten();
    let named = named.filter(|(_, vector)| vector["sparse"].is_null() && vector["multi"].is_null());
    named.map(|(name, vector)| (&**name, vector["dim"].as_u64().unwrap_or(0) as usize))
}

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
    /// Vectors' names, each with its column.
    pub(crate) named: Vec<(String, String)>,
    pub(crate) no_vectors: bool,
    /// The collection's named vectors, and whether it has an unnamed one, if that is known.
    pub(crate) names: Vec<String>,
    pub(crate) has_unnamed: Option<bool>,
    /// The columns are the fields of one record, which may lack those in `named`.
    pub(crate) is_record: bool,
}

impl Columns {
    /// The ids are in `id` or `_id`, if there is such a column. The vectors are in `vector` or `embedding`, or else
    /// in the only column of lists of numbers. The texts are in `text` if there is also `vector`, as in an export.
    /// A named vector is in the column `vector:NAME` or `NAME`, where a null means that the row lacks it.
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

    /// Names the column of one of the collection's named vectors. It may be called for several.
    pub fn named_vector(mut self, name: impl Into<String>, column: impl Into<String>) -> Self {
        self.named.push((name.into(), column.into()));
        self
    }

    /// Looks for no vectors, so that a column of them is metadata unless it is named or skipped.
    pub fn no_vectors(self) -> Self {
        Self { no_vectors: true, ..self }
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

    /// Looks for the vectors of a collection with these settings. Of several calls, the first decides whether an
    /// unnamed one is needed.
    #[doc(hidden)]
    pub fn for_collection(mut self, settings: &Value) -> Self {
        self.has_unnamed = self.has_unnamed.or(Some(!settings["dim"].is_null()));
        for (name, _) in named_vectors(settings) {
            if !self.names.iter().any(|known| known == name) {
                self.names.push(name.to_owned());
            }
        }
        self
    }

    /// Whether a row without numbers is to be expected.
    #[cfg(feature = "files")]
    pub(crate) fn may_lack_vectors(&self) -> bool {
        self.no_vectors || self.has_unnamed == Some(false) || !self.named.is_empty()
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
    /// One of its vectors, or a part of that.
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
