//! Making vectors from texts, with the user's model.

use super::collection::Collection;
use calico_request::{Error, Query, Result, Rows};
use std::sync::Arc;

/// The most texts that the model is given at a time.
const TOGETHER: usize = 256;

pub(crate) type Embed = Arc<dyn Fn(&[&str]) -> Result<Vec<f32>> + Send + Sync>;

impl Collection {
    /// A handle that makes the default vector from a text, with `embed`. That is given some texts, and returns their
    /// vectors one after another.
    ///
    /// A row that is added or updated with a text and without that vector gets one. A query that has a text and no
    /// vector searches by both. Nothing of this is stored, and other handles are as before.
    pub fn with_embedding(
        self,
        embed: impl Fn(&[&str]) -> Result<Vec<f32>> + Send + Sync + 'static,
    ) -> Result<Self> {
        self.schema().embedded()?;
        Ok(Self { embed: Some(Arc::new(embed)), ..self })
    }

    /// `None` if this handle does not embed.
    fn embed(&self, texts: &[&str]) -> Result<Option<Vec<f32>>> {
        let Some(embed) = &self.embed else { return Ok(None) };
        let (dim, mut all) = (self.schema().embedded()?.1.dim, Vec::new());
        for some in texts.chunks(TOGETHER) {
            let (vectors, count) = (embed(some)?, some.len());
            if vectors.len() != count * dim {
                return Err(Error::invalid(format!(
                    "embedding {count} texts gave {} numbers, and the collection needs {dim} for each",
                    vectors.len()
                )));
            }
            all.extend(vectors);
        }
        Ok(Some(all))
    }

    /// Lends `visit` the rows with the vectors that they lack.
    pub(super) fn with_embedded<T>(
        &self,
        rows: Rows<'_>,
        visit: impl FnOnce(Rows<'_>) -> Result<T>,
    ) -> Result<T> {
        if self.embed.is_none() {
            return visit(rows);
        }
        let (positions, texts): (Vec<_>, Vec<_>) =
            rows.to_embed(self.schema())?.into_iter().unzip();
        match self.embed(&texts)?.filter(|_| !texts.is_empty()) {
            Some(vectors) => {
                rows.with_default_vectors(self.schema(), (&positions, &vectors), visit)
            }
            None => visit(rows),
        }
    }

    /// Lends `ask` the query with the vector of its text, if that is due.
    pub(super) fn with_embedded_query<T>(
        &self,
        query: &Query<'_>,
        ask: impl FnOnce(&Query<'_>) -> Result<T>,
    ) -> Result<T> {
        let text = query.text.as_deref().filter(|_| self.embed.is_some() && !query.has_vectors());
        let Some(text) = text else { return ask(query) };
        query.check_text()?;
        let vector = self.embed(&[text])?.unwrap_or_default();
        let query = query.clone().named_vector(self.schema().embedded()?.0, &vector);
        ask(&query)
    }
}
