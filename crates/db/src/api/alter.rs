//! Changing a collection's vectors and their indexes.

use super::collection::Collection;
use crate::engine::Writer;
use calico_collection::parallel::watched;
use calico_request::{Error, Result, Schema, VectorSchema};
use std::ops::ControlFlow;

impl Collection {
    fn writer_for(&self, what: &str) -> Result<&Writer> {
        self.scope.check_plain(what)?;
        Ok(self.scope.db.writer()?)
    }

    /// Gives the collection one more vector, which no row has until [`update`](Self::update) or [`add`](Self::add)
    /// gives it one.
    pub fn add_vector(&self, name: &str, settings: VectorSchema) -> Result<()> {
        self.writer_for("adding a vector")?
            .alter(&self.object, |schema| schema.adding(name, settings))
    }

    /// Takes a vector from the collection and from all its rows, even as open snapshots see them, and gives its space
    /// back. The name may be [`UNNAMED`](crate::UNNAMED).
    pub fn drop_vector(&self, name: &str) -> Result<()> {
        self.writer_for("dropping a vector")?.alter(&self.object, |schema| schema.dropping(name))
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
        if !schema.has_rows_like(self.schema()) {
            return Err(Error::invalid(format!(
                "reindexing can change only index, m and ef_construction of {}",
                self.schema().to_json()
            )));
        }
        self.reindex_some(&Vec::from_iter(schema.vectors()), progress)
    }

    /// The same for just the vector of that name.
    pub fn reindex_vector(
        &self,
        name: &str,
        settings: VectorSchema,
        progress: impl FnMut(f32) -> ControlFlow<()>,
    ) -> Result<()> {
        self.reindex_some(&[(name, &settings)], progress)
    }

    fn reindex_some(
        &self,
        vectors: &[(&str, &VectorSchema)],
        mut progress: impl FnMut(f32) -> ControlFlow<()>,
    ) -> Result<()> {
        let writer = self.writer_for("reindexing")?;
        vectors.iter().try_for_each(|(_, settings)| settings.validate())?;
        watched(&mut progress, |progress| writer.reindex(&self.object, vectors, progress))?;
        let _ = progress(1.0);
        Ok(())
    }
}
