//! Changes to parts of rows.

use crate::error::Result;
use crate::id::Id;
use crate::row::Row;
use crate::rows::{Rows, Vectors};
use crate::schema::Schema;
use serde::{Deserialize, Serialize};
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

/// The parts of rows that an [`Update`] replaces, besides the fields of its metadata and any expiry.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Parts {
    /// By their numbers.
    vectors: Vec<u32>,
    text: bool,
}

#[doc(hidden)]
impl Update<'_> {
    /// Checks it. Its rows are then the patches for [`Parts::apply`].
    pub fn parts(&self, schema: &Schema) -> Result<Parts> {
        self.0.check(schema)?;
        let vectors = self.0.counts(schema)?.into_iter().map(|(number, _)| number).collect();
        Ok(Parts { vectors, text: self.0.texts.is_some() })
    }
}

impl Parts {
    /// Gives `row` these parts of `patch`.
    pub fn apply(&self, schema: &Schema, patch: &Row, row: &mut Row) {
        for (name, _) in self.vectors.iter().filter_map(|&number| schema.numbered(number)) {
            row.set_value(name, patch.value(name));
        }
        row.expires = patch.expires.or(row.expires);
        if self.text {
            row.text.clone_from(&patch.text);
        }
        for (name, value) in patch.metadata.as_object().into_iter().flatten() {
            match row.metadata.as_object_mut() {
                Some(fields) if value.is_null() => fields.retain(|other, _| other != name),
                None if value.is_null() => {}
                _ => row.metadata[name] = value.clone(),
            }
        }
    }
}
