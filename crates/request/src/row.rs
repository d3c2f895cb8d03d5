//! One row, as it is returned.

use crate::expiry;
use crate::id::Id;
use crate::metadata::{expiry_of, parse_metadata};
use crate::schema::UNNAMED;
use crate::sparse::SparseVector;
use crate::vector_schema::{VectorKind, VectorRef, VectorSchema};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;
use std::time::SystemTime;

/// A stored row. Its vectors are exactly as they were added, or rounded if they are stored as float16.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Row {
    /// Its id.
    pub id: Id,
    /// Its unnamed vector. It is empty if the row has none.
    pub vector: Vec<f32>,
    /// The named vectors that it has, but the sparse ones. Those of a multi-vector lie one after another.
    pub vectors: BTreeMap<String, Vec<f32>>,
    /// The sparse vectors that it has.
    pub sparse: BTreeMap<String, SparseVector>,
    /// Its metadata: an object, or null for none.
    #[serde(with = "crate::binary")]
    pub metadata: Value,
    /// Its text, if it has one.
    pub text: Option<String>,
    /// When it [expires](crate::Rows::ttl), if ever.
    pub expires: Option<SystemTime>,
}

impl Row {
    /// A row that has only an id.
    pub fn new(id: Id) -> Self {
        Self {
            id,
            vector: Vec::new(),
            vectors: BTreeMap::new(),
            sparse: BTreeMap::new(),
            metadata: Value::Null,
            text: None,
            expires: None,
        }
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

#[doc(hidden)]
impl Row {
    /// About the memory that it takes.
    pub fn footprint(&self) -> usize {
        let components = self.vector.len()
            + self.vectors.values().map(Vec::len).sum::<usize>()
            + self.sparse.values().map(|vector| 2 * vector.len()).sum::<usize>();
        128 + 4 * components
            + crate::footprint(&self.metadata)
            + self.text.as_ref().map_or(0, String::len)
    }

    pub fn value(&self, name: &str) -> Option<VectorRef<'_>> {
        let sparse = || self.sparse.get(name).map(VectorRef::Sparse);
        self.get_vector(name).map(VectorRef::Floats).or_else(sparse)
    }

    pub fn set_value(&mut self, name: &str, value: Option<VectorRef<'_>>) {
        match value {
            Some(VectorRef::Floats(floats)) => self.set_vector(name, Some(floats.to_vec())),
            Some(VectorRef::Sparse(vector)) => _ = self.sparse.insert(name.into(), vector.clone()),
            None => {
                self.set_vector(name, None);
                self.sparse.remove(name);
            }
        }
    }

    /// Gives a new row the value that is stored as these bytes, if any.
    pub fn set_stored(&mut self, name: &str, settings: &VectorSchema, bytes: Option<&[u8]>) {
        match bytes {
            Some(bytes) if settings.kind == VectorKind::Sparse => {
                self.sparse.insert(name.into(), SparseVector::from_bytes(bytes));
            }
            bytes => self.set_vector(name, bytes.map(bytemuck::pod_collect_to_vec)),
        }
    }

    /// Nothing if the bytes are malformed.
    pub fn set_stored_metadata(&mut self, bytes: &[u8]) -> Option<()> {
        self.metadata = parse_metadata(bytes)?;
        self.expires = expiry_of(bytes).and_then(expiry::from_millis);
        Some(())
    }

    pub fn has_expired(&self, now: u64) -> bool {
        self.expires.is_some_and(|expires| expiry::to_millis(expires) <= now)
    }

    pub fn clear_vectors(&mut self) {
        self.vector = Vec::new();
        self.vectors.clear();
        self.sparse.clear();
    }
}
