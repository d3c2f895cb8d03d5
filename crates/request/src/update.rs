//! Changes to parts of rows.

use crate::error::{Error, Result};
use crate::id::Id;
use crate::metadata::check_metadata;
use crate::row::Row;
use crate::rows::{Rows, Vectors};
use crate::schema::Schema;
use crate::vector_schema::VectorRef;
use serde_json::Value;
use std::time::Duration;

/// What `Collection::update` is to change in some rows. All else stays.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Update<'a>(#[doc(hidden)] pub Rows<'a>);

impl<'a> Update<'a> {
    /// For the rows with these ids.
    pub fn new(ids: &'a [Id]) -> Self {
        Self(Rows::without_vectors(ids))
    }

    /// Replaces their unnamed vector, or else the only one. The vectors lie one after another.
    pub fn vectors(mut self, vectors: &'a [f32]) -> Self {
        self.0.matrix = Some(vectors);
        self
    }

    /// Replaces these of their vectors. `None` removes one.
    pub fn named(self, named: &'a [Vectors<'a>]) -> Self {
        Self(self.0.named(named))
    }

    /// For each row an object, whose fields replace those of the same names. A field that is null is removed.
    /// Null in place of the object changes nothing.
    pub fn metadata(self, metadata: &'a [Value]) -> Self {
        Self(self.0.metadata(metadata))
    }

    /// Replaces their texts. `None` removes one.
    pub fn texts(self, texts: &'a [Option<&'a str>]) -> Self {
        Self(self.0.texts(texts))
    }

    /// Makes them [expire](Rows::ttl) so long from now. Otherwise each expires when it would have.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self(self.0.ttl(ttl))
    }
}

#[doc(hidden)]
impl<'a> Update<'a> {
    pub fn ids(&self) -> &'a [Id] {
        self.0.ids
    }

    /// Checks it, and gives a function that changes the row at a position.
    pub fn prepare(self, schema: &Schema) -> Result<impl Fn(usize, &mut Row)> {
        let Self(rows) = self;
        let (vectors, expires) = (rows.resolve(schema)?, rows.expires()?);
        for at in 0..rows.len() {
            check_metadata(rows.metadata_of(at))
                .map_err(|problem| Error::invalid(format!("row {at} {problem}")))?;
            if vectors.iter().any(|one| matches!(one.get(at), Some(VectorRef::Floats([])))) {
                return Err(Error::invalid(format!("row {at} has a vector of 0 dimensions")));
            }
        }
        Ok(move |at: usize, row: &mut Row| {
            for one in &vectors {
                row.set_value(one.name, one.get(at));
            }
            row.expires = expires.or(row.expires);
            if let Some(texts) = rows.texts {
                row.text = texts[at].map(str::to_owned);
            }
            for (name, value) in rows.metadata_of(at).as_object().into_iter().flatten() {
                match row.metadata.as_object_mut() {
                    Some(fields) if value.is_null() => fields.retain(|other, _| other != name),
                    None if value.is_null() => {}
                    _ => row.metadata[name] = value.clone(),
                }
            }
        })
    }
}
