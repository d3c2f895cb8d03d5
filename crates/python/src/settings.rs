//! The keywords of `create_collection`, `add_vector` and `reindex`.

use crate::convert::{Count, helper, json};
use crate::errors::{convert, located};
use calicodb::{Value, VectorSchema};
use pyo3::prelude::*;

/// The keywords that describe one vector. What is `None` was not given.
#[derive(Default)]
pub struct VectorKeywords<'a, 'py> {
    pub dim: Option<Count>,
    pub metric: Option<&'a str>,
    pub index: Option<&'a str>,
    pub m: Option<Count>,
    pub ef_construction: Option<Count>,
    pub dtype: Option<&'a Bound<'py, PyAny>>,
}

impl VectorKeywords<'_, '_> {
    pub fn to_json(&self) -> PyResult<Value> {
        let name = |dtype: &Bound<'_, PyAny>| {
            helper(dtype.py(), "dtype_name")?.call1((dtype,))?.extract::<String>()
        };
        let number = |count: &Option<Count>| count.as_ref().map(|count| count.0);
        Ok(serde_json::json!({
            "dim": number(&self.dim),
            "metric": self.metric,
            "index": self.index,
            "m": number(&self.m),
            "ef_construction": number(&self.ef_construction),
            "dtype": self.dtype.map(name).transpose()?,
        }))
    }

    /// `vector` with the settings of its index that are given.
    pub fn applied_to(&self, vector: &VectorSchema) -> PyResult<VectorSchema> {
        let mut vector = match self.index {
            None => vector.clone(),
            Some("auto") => vector.clone().with_automatic_index(),
            Some(kind) => {
                let kind = kind.parse().map_err(|it: calicodb::ParseError| convert(it.into()))?;
                vector.clone().with_index(kind)
            }
        };
        if let Some(m) = &self.m {
            vector = vector.with_m(m.0);
        }
        if let Some(ef_construction) = &self.ef_construction {
            vector = vector.with_ef_construction(ef_construction.0);
        }
        Ok(vector)
    }
}

/// The `vectors` of `create_collection`.
pub fn named_settings(vectors: &Bound<'_, PyAny>) -> PyResult<Value> {
    let plain = helper(vectors.py(), "vector_settings")?.call1((vectors,))?;
    json(&plain, 0).map_err(|error| located(vectors.py(), "vectors", error))
}
