//! Deleting and updating rows.

use super::collection::Collection;
use crate::calls::{self, Delete, DeleteWhere, UpdateWhere};
use crate::log::Record;
use calico_request::{Error, Filter, Id, Result, Row, Update, check_metadata, expiry};
use serde_json::Value;
use std::time::Duration;

impl Collection {
    /// Deletes the rows with these ids in one batch, and returns how many there were.
    pub fn delete(&self, ids: &[Id]) -> Result<usize> {
        let mut record = Record::default();
        record.push_removals(self.subject()?, ids)?;
        self.scope.call_with(&Delete { rows: self.bound() }, record, None)
    }

    /// Deletes the rows that pass `filter` in one batch, and returns how many there were. A filter that names no
    /// field is refused, since it is likely a mistake.
    pub fn delete_where(&self, filter: &Filter) -> Result<usize> {
        self.scope.call(&DeleteWhere { rows: self.bound(), filter: filter.clone() })
    }

    /// Changes the rows that pass `filter` in one batch, and returns how many there were. `metadata` and `ttl` are as
    /// in an [`Update`].
    pub fn update_where(
        &self,
        filter: &Filter,
        metadata: &Value,
        ttl: Option<Duration>,
    ) -> Result<usize> {
        check_metadata(metadata)
            .map_err(|problem| Error::invalid(format!("the update {problem}")))?;
        let mut patch = Row::new(Id::Int(0));
        patch.metadata = metadata.clone();
        patch.expires = ttl.map(expiry::after).transpose()?;
        self.scope.call(&UpdateWhere { rows: self.bound(), filter: filter.clone(), patch })
    }

    /// Changes parts of rows, in one batch. If any of them is not there, nothing is changed.
    pub fn update(&self, update: Update<'_>) -> Result<()> {
        self.with_embedded(update.0, |rows| {
            let (mut record, (key, schema)) = (Record::default(), self.subject()?);
            let parts = Update(rows).parts(schema)?;
            record.push_rows((key, schema), &rows, 0, usize::MAX)?;
            self.scope
                .call_with(&calls::Update { rows: self.bound(), parts }, record, None)
                .map(drop)
        })
    }
}
