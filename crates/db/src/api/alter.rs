//! Changing a collection's vectors and their indexes.

use super::collection::Collection;
use crate::calls::{AddVector, DropVector, Partition, Reindex};
use crate::local::WHOLE;
use calico_request::{Error, Json, Result, Schema, VectorSchema};
use std::ops::ControlFlow;

/// Settings that have just this vector.
fn only(name: &str, settings: VectorSchema) -> Result<Json<Schema>> {
    settings.validate()?;
    Ok(Json(Schema::without_vectors().with_vector(name, settings)))
}

impl Collection {
    /// Gives the collection one more vector, which no row has until [`update`](Self::update) or [`add`](Self::add)
    /// gives it one.
    pub fn add_vector(&self, name: &str, settings: VectorSchema) -> Result<()> {
        self.scope
            .call(&AddVector { rows: self.bound(), settings: only(name, settings)? })
            .map(drop)
    }

    /// Takes a vector from the collection and from all its rows, even as open snapshots see them, and gives its space
    /// back. The name may be [`UNNAMED`](crate::UNNAMED).
    pub fn drop_vector(&self, name: &str) -> Result<()> {
        self.scope.call(&DropVector { rows: self.bound(), name }).map(drop)
    }

    /// Keeps the rows with one value of `field` together from now on, as [`Schema::partition_by`] does. It copies the
    /// collection and builds its indexes anew. Reads go on meanwhile, and writes wait.
    pub fn partition_by(&self, field: &str) -> Result<()> {
        self.scope.call(&Partition { rows: self.bound(), field })
    }

    /// Builds each vector's index anew, with the `index`, `m` and `ef_construction` that `schema` has for it. Its other
    /// settings must be the collection's. Reads go on meanwhile, and so do its writes if the new index is
    /// [`Ivf`](crate::IndexKind::Ivf). After a crash or an error, each has the old index or the new one.
    pub fn reindex(&self, schema: Schema) -> Result<()> {
        self.reindex_with_progress(schema, |_| ControlFlow::Continue(()))
    }

    /// As [`reindex`](Self::reindex), calling `progress` now and then with the share that is done, from
    /// 0 to 1. If it breaks, this returns [`Interrupted`](crate::ErrorKind::Interrupted).
    pub fn reindex_with_progress(
        &self,
        schema: Schema,
        progress: impl FnMut(f32) -> ControlFlow<()>,
    ) -> Result<()> {
        if !schema.has_rows_like(self.schema()) || schema.partition_by != self.schema().partition_by
        {
            return Err(Error::invalid(format!(
                "reindexing can change only index, m and ef_construction of {}",
                self.schema().to_json()
            )));
        }
        schema.validate()?;
        self.reindex_some(Json(schema), progress)
    }

    /// The same for just the vector of that name.
    pub fn reindex_vector(
        &self,
        name: &str,
        settings: VectorSchema,
        progress: impl FnMut(f32) -> ControlFlow<()>,
    ) -> Result<()> {
        self.reindex_some(only(name, settings)?, progress)
    }

    fn reindex_some(
        &self,
        settings: Json<Schema>,
        mut progress: impl FnMut(f32) -> ControlFlow<()>,
    ) -> Result<()> {
        progress(0.0).continue_value().ok_or_else(Error::interrupted)?;
        let report = &mut |done| progress(done as f32 / WHOLE as f32);
        self.scope.call_with(
            &Reindex { rows: self.bound(), settings },
            Default::default(),
            Some(report),
        )?;
        let _ = progress(1.0);
        Ok(())
    }
}
