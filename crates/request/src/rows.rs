//! Rows, as they are given and returned.

use crate::encoded::{EncodedRow, RowBuffer};
use crate::error::{Error, Result};
use crate::id::Id;
use crate::metadata::{check_metadata, encode_metadata};
use crate::schema::{Schema, UNNAMED, describe};
use crate::vector_schema::VectorSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;

/// The longest text of a row, in bytes.
pub const MAX_TEXT: usize = 16 << 20;

/// A stored row. Its vectors are exactly as they were added, or rounded if they are stored as float16.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Row {
    /// Its id.
    pub id: Id,
    /// Its unnamed vector. It is empty if the row has none.
    pub vector: Vec<f32>,
    /// The named vectors that it has.
    pub vectors: BTreeMap<String, Vec<f32>>,
    /// Its metadata: an object, or null for none.
    pub metadata: Value,
    /// Its text, if it has one.
    pub text: Option<String>,
}

impl Row {
    /// A row that has only an id.
    pub fn new(id: Id) -> Self {
        Self { id, vector: Vec::new(), vectors: BTreeMap::new(), metadata: Value::Null, text: None }
    }

    /// Its vector of that name, which may be [`UNNAMED`].
    pub fn get_vector(&self, name: &str) -> Option<&[f32]> {
        let found = if name == UNNAMED { Some(&self.vector) } else { self.vectors.get(name) };
        found.map(Vec::as_slice).filter(|vector| !vector.is_empty())
    }

    /// Replaces that vector, or removes it.
    pub fn set_vector(&mut self, name: &str, vector: Option<Vec<f32>>) {
        match vector {
            vector if name == UNNAMED => self.vector = vector.unwrap_or_default(),
            Some(vector) => _ = self.vectors.insert(name.to_owned(), vector),
            None => _ = self.vectors.remove(name),
        }
    }
}

/// The values of one of a collection's vectors, for some rows.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Vectors<'a> {
    name: Option<&'a str>,
    values: Values<'a>,
}

#[derive(Clone, Copy, Debug)]
enum Values<'a> {
    Matrix(&'a [f32]),
    Each(&'a [Option<&'a [f32]>]),
}

impl<'a> Vectors<'a> {
    /// One for every row. They lie one after another.
    pub fn new(name: &'a str, matrix: &'a [f32]) -> Self {
        Self { name: Some(name), values: Values::Matrix(matrix) }
    }

    /// For each row its vector, or `None` if it lacks this one.
    pub fn optional(name: &'a str, vectors: &'a [Option<&'a [f32]>]) -> Self {
        Self { name: Some(name), values: Values::Each(vectors) }
    }

    pub(crate) fn get(&self, at: usize, dim: usize) -> Option<&'a [f32]> {
        match self.values {
            Values::Matrix(all) => Some(&all[at * dim..][..dim]),
            Values::Each(all) => all[at],
        }
    }

    fn check_len(&self, count: usize, dim: usize) -> Result<()> {
        match self.values {
            Values::Matrix(all) if all.len() != count * dim => Err(Error::invalid(format!(
                "{count} ids of dimension {dim} need {} components, not {}",
                count * dim,
                all.len()
            ))),
            Values::Matrix(_) => Ok(()),
            Values::Each(all) => check_len(count, "vectors", Some(all)),
        }
    }
}

/// Rows to add to a collection.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Rows<'a> {
    pub(crate) ids: &'a [Id],
    pub(crate) matrix: Option<&'a [f32]>,
    named: &'a [Vectors<'a>],
    pub(crate) metadata: Option<&'a [Value]>,
    pub(crate) texts: Option<&'a [Option<&'a str>]>,
    #[doc(hidden)]
    pub threads: Option<usize>,
    /// The number that errors give the first row.
    #[doc(hidden)]
    pub first: usize,
}

impl<'a> Rows<'a> {
    /// One row for each id, with the unnamed vector or else the only one. The vectors lie one after another.
    pub fn new(ids: &'a [Id], vectors: &'a [f32]) -> Self {
        Self { matrix: Some(vectors), ..Self::without_vectors(ids) }
    }

    /// One row for each id.
    pub fn without_vectors(ids: &'a [Id]) -> Self {
        Self { ids, matrix: None, named: &[], metadata: None, texts: None, threads: None, first: 0 }
    }

    /// Gives the rows vectors by their names.
    pub fn named(self, named: &'a [Vectors<'a>]) -> Self {
        Self { named, ..self }
    }

    /// Gives each row a JSON object of up to 1 MiB, or null for none.
    pub fn metadata(self, metadata: &'a [Value]) -> Self {
        Self { metadata: Some(metadata), ..self }
    }

    /// Gives each row a text of up to [`MAX_TEXT`] bytes, or none. Its words can be [queried](crate::Query::text).
    pub fn texts(self, texts: &'a [Option<&'a str>]) -> Self {
        Self { texts: Some(texts), ..self }
    }

    /// The threads that `Collection::add` uses, in place of the database's.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    /// Checks every row, and gives at least the bytes that they take in a batch.
    pub fn check(&self, schema: &Schema) -> Result<usize> {
        let vectors = self.resolve(schema)?;
        let size = |at: usize| {
            let given = vectors.iter().map(|it| (it.name, it.schema, it.get(at)));
            let (metadata, text) = (self.metadata_of(at), self.text_of(at));
            row_size(schema, &self.ids[at], given, metadata, text)
                .map_err(|problem| Error::invalid(format!("row {} {problem}", self.first + at)))
        };
        (0..self.len()).map(size).sum()
    }

    pub(crate) fn metadata_of(&self, at: usize) -> &'a Value {
        self.metadata.map_or(&Value::Null, |all| &all[at])
    }

    fn text_of(&self, at: usize) -> Option<&'a str> {
        self.texts.and_then(|all| all[at])
    }

    /// Finds each vector in `schema`, and checks that all that is given has an item for each row.
    pub(crate) fn resolve<'s>(&self, schema: &'s Schema) -> Result<Vec<Resolved<'a, 's>>> {
        let default = self.matrix.map(|all| Vectors { name: None, values: Values::Matrix(all) });
        let mut resolved = Vec::<Resolved<'_, '_>>::new();
        for &vectors in default.iter().chain(self.named) {
            let (name, schema) = schema.resolve(vectors.name)?;
            if resolved.iter().any(|other| other.name == name) {
                return Err(Error::invalid(format!("the {} is given twice", describe(name))));
            }
            vectors.check_len(self.len(), schema.dim)?;
            resolved.push(Resolved { name, schema, vectors });
        }
        check_len(self.len(), "metadata", self.metadata)?;
        check_len(self.len(), "texts", self.texts)?;
        Ok(resolved)
    }
}

#[doc(hidden)]
impl Rows<'_> {
    /// Calls `visit` with each row from `first` on, as it is logged, until that gives false. The rows have been
    /// checked.
    pub fn encode(
        &self,
        schema: &Schema,
        first: usize,
        mut visit: impl FnMut(EncodedRow<'_>) -> Result<bool>,
    ) -> Result<()> {
        let (vectors, mut buffer) = (self.resolve(schema)?, RowBuffer::default());
        for at in first..self.len() {
            buffer.clear();
            for one in &vectors {
                let Some(vector) = one.get(at) else { continue };
                let stored = one.schema.config().as_stored(vector);
                let stored = stored.map_err(|it| Error::invalid(format!("row {at} {it}")))?;
                buffer.push(one.schema.number, bytemuck::cast_slice(&stored));
            }
            let (id, metadata) = (self.ids[at].to_key(), encode_metadata(self.metadata_of(at)));
            if !visit(buffer.row(&id, &metadata, self.text_of(at)))? {
                break;
            }
        }
        Ok(())
    }

    /// The number of each vector that is given, and how many rows have it.
    pub fn counts(&self, schema: &Schema) -> Result<Vec<(u32, usize)>> {
        let count = |one: Resolved<'_, '_>| {
            (one.schema.number, (0..self.len()).filter_map(|at| one.get(at)).count())
        };
        Ok(self.resolve(schema)?.into_iter().map(count).collect())
    }
}

/// Vectors with their name and settings in a collection.
pub(crate) struct Resolved<'a, 's> {
    pub name: &'s str,
    schema: &'s VectorSchema,
    vectors: Vectors<'a>,
}

impl<'a> Resolved<'a, '_> {
    pub fn get(&self, at: usize) -> Option<&'a [f32]> {
        self.vectors.get(at, self.schema.dim)
    }
}

fn check_len<T>(count: usize, what: &str, given: Option<&[T]>) -> Result<()> {
    match given.map(<[T]>::len) {
        Some(found) if found != count => {
            Err(Error::invalid(format!("there are {count} ids, and {what} for {found}")))
        }
        _ => Ok(()),
    }
}

/// The bytes that a row takes in a batch, or what is wrong with it.
fn row_size<'a>(
    schema: &Schema,
    id: &Id,
    vectors: impl Iterator<Item = (&'a str, &'a VectorSchema, Option<&'a [f32]>)>,
    metadata: &Value,
    text: Option<&str>,
) -> Result<usize, String> {
    let mut size = match text.map(str::len) {
        Some(len) if len > MAX_TEXT => {
            return Err(format!(
                "has a text of {len} bytes, and the limit is {MAX_TEXT}: split it over several rows"
            ));
        }
        len => 13 + len.map_or(0, |len| 4 + len),
    };
    for (name, settings, vector) in vectors {
        let Some(vector) = vector else { continue };
        settings.config().as_stored(vector).map_err(|problem| match name {
            UNNAMED => problem.to_string(),
            _ => format!("has a vector {name:?} that {problem}"),
        })?;
        size += 4 * vector.len() + if schema.revision == 0 { 0 } else { 8 };
    }
    Ok(size + id.check(schema.id_type)? + check_metadata(metadata)?)
}

impl Schema {
    /// Checks that a collection with this schema would take a row with just this vector.
    pub fn check_row(&self, id: &Id, vector: &[f32], metadata: &Value) -> Result<()> {
        let (name, settings) = self.resolve(None)?;
        of_one_row(row_size(self, id, [(name, settings, Some(vector))].into_iter(), metadata, None))
    }

    /// Checks that it would take a whole row.
    pub fn check_whole_row(&self, row: &Row) -> Result<()> {
        let unnamed = row.get_vector(UNNAMED).map(|_| UNNAMED);
        for name in row.vectors.keys().map(String::as_str).chain(unnamed) {
            self.resolve(Some(name))?;
        }
        let vectors = self.vectors().map(|(name, settings)| (name, settings, row.get_vector(name)));
        of_one_row(row_size(self, &row.id, vectors, &row.metadata, row.text.as_deref()))
    }
}

fn of_one_row(size: Result<usize, String>) -> Result<()> {
    size.map(drop).map_err(|problem| Error::invalid(format!("the row {problem}")))
}

/// Rows that are gathered one by one.
#[derive(Default, Serialize, Deserialize)]
pub struct Gathered {
    ids: Vec<Id>,
    vectors: BTreeMap<String, Vec<Option<Vec<f32>>>>,
    metadata: Vec<Value>,
    texts: Vec<Option<String>>,
}

impl Gathered {
    /// Adds one.
    pub fn push(&mut self, row: Row) {
        let unnamed = (!row.vector.is_empty()).then(|| (UNNAMED.to_owned(), row.vector));
        for (name, vector) in row.vectors.into_iter().chain(unnamed) {
            let column = self.vectors.entry(name).or_default();
            column.resize(self.ids.len(), None);
            column.push(Some(vector));
        }
        self.ids.push(row.id);
        self.metadata.push(row.metadata);
        self.texts.push(row.text);
    }

    /// Lends them to `visit`.
    pub fn with_rows<T>(&self, visit: impl FnOnce(Rows<'_>) -> T) -> T {
        let texts: Vec<_> = self.texts.iter().map(Option::as_deref).collect();
        let columns = self
            .vectors
            .values()
            .map(|column| Vec::from_iter((0..self.ids.len()).map(|at| column.get(at)?.as_deref())));
        let columns: Vec<_> = columns.collect();
        let named = self.vectors.keys().zip(&columns);
        let named: Vec<_> = named.map(|(name, column)| Vectors::optional(name, column)).collect();
        visit(Rows::without_vectors(&self.ids).named(&named).metadata(&self.metadata).texts(&texts))
    }
}
