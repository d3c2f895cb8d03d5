//! The settings of a collection.

use crate::error::{Error, ErrorKind, Result};
use crate::filter::check_field;
use crate::id::IdType;
use crate::language::Language;
use crate::settings::Settings;
use crate::vector_schema::VectorSchema;
use calico_vector::{Dtype, Kind, Metric};
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};

/// The most vectors that a row may have.
pub const MAX_VECTORS: usize = 64;
/// Stands for the unnamed vector wherever a vector's name is wanted.
pub const UNNAMED: &str = "";
const MAX_NAME: usize = 255;

/// The settings of a collection. Two are equal if their [JSON](Self::to_json) is.
///
/// It dereferences to those of the unnamed vector, whose `dim` is 0 if there is none.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "Settings", try_from = "Settings")]
#[non_exhaustive]
#[must_use]
pub struct Schema {
    /// What the ids are.
    pub id_type: IdType,
    /// Chooses stemming and stop words for the texts. Without one, words are only split and case-folded.
    pub language: Option<Language>,
    /// The field of the metadata whose rows are kept together, such as a tenant.
    pub partition_by: Option<String>,
    pub(crate) unnamed: VectorSchema,
    pub(crate) has_unnamed: bool,
    pub(crate) named: BTreeMap<String, VectorSchema>,
    /// Rises whenever a vector is added or dropped. A named vector's number is the revision that added it.
    pub(crate) revision: u32,
    /// Tells a collection from every other that has had its key.
    pub(crate) birthmark: u64,
}

impl PartialEq for Schema {
    fn eq(&self, other: &Self) -> bool {
        self.to_json() == other.to_json()
    }
}

impl std::ops::Deref for Schema {
    type Target = VectorSchema;

    fn deref(&self) -> &VectorSchema {
        &self.unnamed
    }
}

impl std::ops::DerefMut for Schema {
    fn deref_mut(&mut self) -> &mut VectorSchema {
        &mut self.unnamed
    }
}

impl Schema {
    /// Integer ids, and one unnamed vector with the [default settings](VectorSchema::new).
    pub fn new(dim: usize) -> Self {
        Self { unnamed: VectorSchema::new(dim), has_unnamed: true, ..Self::without_vectors() }
    }

    /// Integer ids, and no vector until [`with_vector`](Self::with_vector) adds one.
    pub fn without_vectors() -> Self {
        Self {
            id_type: IdType::Int,
            language: None,
            partition_by: None,
            unnamed: VectorSchema::new(0),
            has_unnamed: false,
            named: BTreeMap::new(),
            revision: 0,
            birthmark: 0,
        }
    }

    /// Adds a vector of that name, or changes its settings.
    pub fn with_vector(mut self, name: &str, mut vector: VectorSchema) -> Self {
        vector.number = match self.vector(name) {
            Some(old) => old.number,
            None => {
                self.revision += 1;
                self.revision
            }
        };
        if name == UNNAMED {
            return Self { unnamed: vector, has_unnamed: true, ..self };
        }
        self.named.insert(name.to_owned(), vector);
        self
    }

    /// Sets the unnamed vector's metric.
    pub fn with_metric(self, metric: Metric) -> Self {
        Self { unnamed: self.unnamed.with_metric(metric), ..self }
    }

    /// Names the kind of its index, which then never changes by itself.
    pub fn with_index(self, index: Kind) -> Self {
        Self { unnamed: self.unnamed.with_index(index), ..self }
    }

    /// Leaves the kind of its index [to the database](VectorSchema::with_automatic_index).
    pub fn with_automatic_index(self) -> Self {
        Self { unnamed: self.unnamed.with_automatic_index(), ..self }
    }

    /// Sets how it is stored.
    pub fn with_dtype(self, dtype: Dtype) -> Self {
        Self { unnamed: self.unnamed.with_dtype(dtype), ..self }
    }

    /// Sets its `m`.
    pub fn with_m(self, m: usize) -> Self {
        Self { unnamed: self.unnamed.with_m(m), ..self }
    }

    /// Sets its `ef_construction`.
    pub fn with_ef_construction(self, ef_construction: usize) -> Self {
        Self { unnamed: self.unnamed.with_ef_construction(ef_construction), ..self }
    }

    /// Sets the type of the ids.
    pub fn with_id_type(self, id_type: IdType) -> Self {
        Self { id_type, ..self }
    }

    /// Sets the language of the texts.
    pub fn with_language(self, language: Language) -> Self {
        Self { language: Some(language), ..self }
    }

    /// Keeps together the rows that have the same value in this field of their metadata.
    pub fn with_partition_by(self, field: &str) -> Self {
        Self { partition_by: Some(field.to_owned()), ..self }
    }

    /// Each vector with its name, in order. An [`UNNAMED`] one comes first.
    pub fn vectors(&self) -> impl Iterator<Item = (&str, &VectorSchema)> {
        let unnamed = self.has_unnamed.then_some((UNNAMED, &self.unnamed));
        unnamed.into_iter().chain(self.named.iter().map(|(name, vector)| (&**name, vector)))
    }

    /// The vector of that name.
    pub fn vector(&self, name: &str) -> Option<&VectorSchema> {
        if name == UNNAMED {
            self.has_unnamed.then_some(&self.unnamed)
        } else {
            self.named.get(name)
        }
    }

    /// The vector that `using` names. Without a name it is the unnamed one, or else the only one.
    pub fn resolve(&self, using: Option<&str>) -> Result<(&str, &VectorSchema)> {
        let found = match using {
            None if self.has_unnamed || self.named.len() == 1 => self.vectors().next(),
            None => None,
            Some(wanted) => self.vectors().find(|&(name, _)| name == wanted),
        };
        found.ok_or_else(|| {
            let names = Vec::from_iter(self.vectors().map(|(name, _)| describe(name))).join(", ");
            Error::invalid(match using {
                _ if names.is_empty() => "the collection has no vectors".into(),
                Some(name) => format!("there is no {}: the collection has {names}", describe(name)),
                None => format!("say which vector is meant: the collection has {names}"),
            })
        })
    }

    /// Checks that every setting is within its limits.
    pub fn validate(&self) -> Result<()> {
        if self.vectors().count() > MAX_VECTORS {
            return Err(Error::invalid(format!("a collection has at most {MAX_VECTORS} vectors")));
        }
        let numbers = BTreeSet::from_iter(self.vectors().map(|(_, vector)| vector.number));
        if numbers.len() < self.vectors().count() || numbers.last() > Some(&self.revision) {
            return Err(Error::invalid("the vectors' numbers are not those of one collection"));
        }
        if !self.unnamed.is_dense() {
            return Err(Error::invalid("a sparse vector or a multi-vector needs a name"));
        } else if self.has_unnamed {
            self.unnamed.validate()?;
        }
        for (name, vector) in &self.named {
            check_name(name.as_bytes())?;
            vector
                .validate()
                .map_err(|error| Error::invalid(format!("vector {name:?}: {error}")))?;
        }
        self.partition_by.as_ref().map_or(Ok(()), |field| check_field("partition_by", field))
    }

    /// Checks that the vector which is meant without a name can be searched for `query`.
    pub fn check_query(&self, query: &[f32]) -> Result<()> {
        self.resolve(None)?.1.check_query(query)
    }
}

#[doc(hidden)]
impl Schema {
    /// The vector that is made from texts.
    pub fn embedded(&self) -> Result<(&str, &VectorSchema)> {
        let found = self.resolve(None).ok().filter(|(_, settings)| settings.is_dense());
        found.ok_or_else(|| {
            Error::invalid(
                "embed fills the collection's unnamed vector, or its only one, which must be dense",
            )
        })
    }

    /// The vector that a search is by.
    pub fn resolve_dense(&self, using: Option<&str>) -> Result<&VectorSchema> {
        match self.resolve(using)? {
            (_, settings) if settings.is_dense() => Ok(settings),
            (name, _) => Err(Error::invalid(format!(
                "the {} is not dense: ask by it with query",
                describe(name)
            ))),
        }
    }

    pub fn revision(&self) -> u32 {
        self.revision
    }

    /// The name and the settings of the vector with that [number](VectorSchema::number).
    pub fn numbered(&self, number: u32) -> Option<(&str, &VectorSchema)> {
        self.vectors().find(|(_, vector)| vector.number == number)
    }

    /// The next revision, which has one more vector.
    pub fn adding(&self, name: &str, vector: VectorSchema) -> Result<Self> {
        if self.vector(name).is_some() {
            let message = format!("the collection has its {} already", describe(name));
            return Err(Error::new(ErrorKind::Exists, message));
        }
        let schema = self.clone().with_vector(name, vector);
        schema.validate().map(|()| schema)
    }

    /// The next revision, which lacks a vector.
    pub fn dropping(&self, name: &str) -> Result<Self> {
        self.resolve(Some(name))
            .map_err(|error| Error::new(ErrorKind::NotFound, error.to_string()))?;
        let mut schema = Self { revision: self.revision + 1, ..self.clone() };
        if schema.named.remove(name).is_none() {
            schema.unnamed = VectorSchema::new(0);
            schema.has_unnamed = false;
        }
        Ok(schema)
    }

    pub fn birthmark(&self) -> u64 {
        self.birthmark
    }

    /// For a new collection.
    pub fn with_birthmark(self, birthmark: u64) -> Self {
        Self { birthmark, ..self }
    }

    /// Whether the two describe one collection, perhaps at two times.
    pub fn is_revision_of(&self, other: &Self) -> bool {
        self.birthmark == other.birthmark
            && (self.revision != other.revision || self.has_rows_like(other))
    }

    /// Whether all but the partitions and the settings of the indexes are the same.
    pub fn has_rows_like(&self, other: &Self) -> bool {
        let is_alike = |(name, vector): (&str, &VectorSchema)| {
            other.vector(name).is_some_and(|other| other.has_values_like(vector))
        };
        (self.id_type, self.language) == (other.id_type, other.language)
            && self.vectors().count() == other.vectors().count()
            && self.vectors().all(is_alike)
    }
}

pub(crate) fn describe(vector: &str) -> String {
    if vector == UNNAMED { "unnamed vector".into() } else { format!("vector {vector:?}") }
}

/// Checks the name of a table, a collection or a vector.
pub fn check_name(name: &[u8]) -> Result<()> {
    match name.len() {
        1..=MAX_NAME if str::from_utf8(name).is_ok() => Ok(()),
        1..=MAX_NAME => Err(Error::invalid("a name is not UTF-8")),
        len => Err(Error::invalid(format!("a name has 1 to {MAX_NAME} bytes, not {len}"))),
    }
}
