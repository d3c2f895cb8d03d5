//! Rows, as they are given and returned.

use crate::encoded::{EncodedRow, MAX_TEXT, RowBuffer};
use crate::error::{Error, Result};
use crate::expiry;
use crate::id::Id;
use crate::metadata::{check_metadata, encode_metadata};
use crate::row::Row;
use crate::schema::{Schema, UNNAMED, describe};
use crate::sparse::SparseVector;
use crate::vector_schema::{VectorRef, VectorSchema};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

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
    Sparse(&'a [Option<SparseVector>]),
}

impl<'a> Vectors<'a> {
    /// One for every row. They lie one after another.
    pub fn new(name: &'a str, matrix: &'a [f32]) -> Self {
        Self { name: Some(name), values: Values::Matrix(matrix) }
    }

    /// For each row its vector, or `None` if it lacks this one. Multi-vectors are given so.
    pub fn optional(name: &'a str, vectors: &'a [Option<&'a [f32]>]) -> Self {
        Self { name: Some(name), values: Values::Each(vectors) }
    }

    /// The same for a sparse vector.
    pub fn sparse(name: &'a str, vectors: &'a [Option<SparseVector>]) -> Self {
        Self { name: Some(name), values: Values::Sparse(vectors) }
    }

    pub(crate) fn get(&self, at: usize, dim: usize) -> Option<VectorRef<'a>> {
        match self.values {
            Values::Matrix(all) => Some(VectorRef::Floats(&all[at * dim..][..dim])),
            Values::Each(all) => all[at].map(VectorRef::Floats),
            Values::Sparse(all) => all[at].as_ref().map(VectorRef::Sparse),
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
            Values::Sparse(all) => check_len(count, "vectors", Some(all)),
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
    pub(crate) ttl: Option<Duration>,
    /// Each row's own, unless there is a `ttl`.
    expiries: Option<&'a [Option<SystemTime>]>,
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
        Self {
            ids,
            matrix: None,
            named: &[],
            metadata: None,
            texts: None,
            ttl: None,
            expiries: None,
            threads: None,
            first: 0,
        }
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

    /// Makes the rows expire so long from now, by the system's clock. Nobody sees them after that, and their space is
    /// used again.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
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
        let (vectors, expires) = (self.resolve(schema)?, self.expires()?);
        let size = |at: usize| {
            let given = vectors.iter().map(|it| (it.name, it.schema, it.get(at)));
            let (metadata, text) = (self.metadata_of(at), self.text_of(at));
            row_size(schema, &self.ids[at], given, metadata, text)
                .map(|size| size + expires.or(self.expiry_of(at)).map_or(0, |_| 9))
                .map_err(|problem| Error::invalid(format!("row {} {problem}", self.first + at)))
        };
        (0..self.len()).map(size).sum()
    }

    pub(crate) fn metadata_of(&self, at: usize) -> &'a Value {
        self.metadata.map_or(&Value::Null, |all| &all[at])
    }

    pub(crate) fn expires(&self) -> Result<Option<SystemTime>> {
        self.ttl.map(expiry::after).transpose()
    }

    fn expiry_of(&self, at: usize) -> Option<SystemTime> {
        self.expiries.and_then(|all| all[at])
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
        let expires = self.expires()?;
        for at in first..self.len() {
            buffer.clear();
            for one in &vectors {
                let Some(vector) = one.get(at) else { continue };
                let stored = one.schema.encode(vector);
                let stored = stored.map_err(|it| Error::invalid(format!("row {at} {it}")))?;
                buffer.push(one.schema.number, &stored);
            }
            let metadata = encode_metadata(self.metadata_of(at), expires.or(self.expiry_of(at)));
            let id = self.ids[at].to_key(schema.id_type);
            if !visit(buffer.row(&id, &metadata, self.text_of(at)))? {
                break;
            }
        }
        Ok(())
    }

    /// The position and the text of each row that has one, and lacks the default vector.
    pub fn to_embed(&self, schema: &Schema) -> Result<Vec<(usize, &str)>> {
        let (name, _) = schema.resolve(None)?;
        let given = self.resolve(schema)?.into_iter().find(|one| one.name == name);
        let lacks = |at: &usize| given.as_ref().is_none_or(|one| one.get(*at).is_none());
        Ok((0..self.len()).filter(lacks).filter_map(|at| Some((at, self.text_of(at)?))).collect())
    }

    /// Lends `visit` the same rows, with default vectors for those at some positions. The `vectors` lie one after another.
    pub fn with_default_vectors<T>(
        &self,
        schema: &Schema,
        (positions, vectors): (&[usize], &[f32]),
        visit: impl FnOnce(Rows<'_>) -> Result<T>,
    ) -> Result<T> {
        let (name, settings) = schema.resolve(None)?;
        let (mut column, mut named) = (vec![None; self.len()], Vec::new());
        for one in self.resolve(schema)? {
            if one.name != name {
                named.push(one.vectors);
                continue;
            }
            for (at, own) in column.iter_mut().enumerate() {
                if let Some(VectorRef::Floats(floats)) = one.get(at) {
                    *own = Some(floats);
                }
            }
        }
        for (&at, vector) in positions.iter().zip(vectors.chunks(settings.dim)) {
            column[at] = Some(vector);
        }
        named.push(Vectors::optional(name, &column));
        visit(Rows { matrix: None, named: &named, ..*self })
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
    pub fn get(&self, at: usize) -> Option<VectorRef<'a>> {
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
    vectors: impl Iterator<Item = (&'a str, &'a VectorSchema, Option<VectorRef<'a>>)>,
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
        let stored = settings.encode(vector).map_err(|problem| match name {
            UNNAMED => problem,
            _ => format!("has a vector {name:?} that {problem}"),
        })?;
        size += stored.len() + if schema.revision == 0 { 0 } else { 8 };
    }
    Ok(size + id.check(schema.id_type)? + check_metadata(metadata)?)
}

impl Schema {
    /// Checks that a collection with this schema would take a row with just this vector.
    pub fn check_row(&self, id: &Id, vector: &[f32], metadata: &Value) -> Result<()> {
        let (name, settings) = self.resolve(None)?;
        of_one_row(row_size(
            self,
            id,
            [(name, settings, Some(VectorRef::Floats(vector)))].into_iter(),
            metadata,
            None,
        ))
    }

    /// Checks that it would take a whole row.
    pub fn check_whole_row(&self, row: &Row) -> Result<()> {
        let unnamed = row.get_vector(UNNAMED).map(|_| UNNAMED);
        for name in row.vectors.keys().chain(row.sparse.keys()).map(String::as_str).chain(unnamed) {
            self.resolve(Some(name))?;
        }
        let vectors = self.vectors().map(|(name, settings)| (name, settings, row.value(name)));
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
    sparse: BTreeMap<String, Vec<Option<SparseVector>>>,
    metadata: Vec<Value>,
    texts: Vec<Option<String>>,
    expiries: Vec<Option<SystemTime>>,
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
        for (name, vector) in row.sparse {
            let column = self.sparse.entry(name).or_default();
            column.resize(self.ids.len(), None);
            column.push(Some(vector));
        }
        self.ids.push(row.id);
        self.sparse.values_mut().for_each(|column| column.resize(self.ids.len(), None));
        self.expiries.push(row.expires);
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
        let sparse = self.sparse.iter().map(|(name, column)| Vectors::sparse(name, column));
        let named: Vec<_> =
            named.map(|(name, column)| Vectors::optional(name, column)).chain(sparse).collect();
        let rows = Rows { expiries: Some(&self.expiries), ..Rows::without_vectors(&self.ids) };
        visit(rows.named(&named).metadata(&self.metadata).texts(&texts))
    }
}
