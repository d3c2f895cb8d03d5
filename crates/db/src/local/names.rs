//! Finding and creating tables and collections.

use super::binding::Binding;
use super::scope::Scope;
use crate::engine::{name_is_taken, random};
use crate::log::{ObjectKind, Op};
use crate::store::{StoredCollection, StoredTable};
use crate::view::Changes;
use calico_collection::parallel::contain;
use calico_request::{Result, Schema, check_name};
use std::sync::Arc;

impl Scope<'_> {
    fn check_session(&self) -> Result<()> {
        self.session.map_or(Ok(()), |session| session.moment.check_open())
    }

    /// With `create`, a writer makes the table if there is none.
    pub fn find_table(&self, name: &str, create: bool) -> Result<Binding<StoredTable>> {
        check_name(name.as_bytes()).and(self.check_session())?;
        let engine = self.engine;
        let find = || engine.current(|_, _| engine.state.catalog.table(name));
        let object = match find() {
            Err(_) if create && let Ok(writer) = engine.writer() => {
                let _naming = writer.naming.lock();
                self.commit(Changes::alone(&[Op::Table(name.as_bytes())])?, None, None)?;
                find()
            }
            found => found,
        }?;
        Ok(Binding::Here(object, engine.state.nonce))
    }

    pub fn find_collection(&self, name: &str) -> Result<Binding<StoredCollection>> {
        self.check_session()?;
        let catalog = &self.engine.state.catalog;
        let find = || loop {
            let named = catalog.collections.named(name)?;
            let object = catalog.collection(&named.key);
            // It may have been replaced meanwhile, and its key taken by another.
            if catalog.collections.identity(&named.key).is_some_and(|now| Arc::ptr_eq(&now, &named))
            {
                return object;
            }
        };
        let object = contain(|| self.engine.current(|_, _| find()))?;
        Ok(Binding::Here(object, self.engine.state.nonce))
    }

    pub fn names(&self, kind: ObjectKind) -> Result<Vec<String>> {
        let catalog = &self.engine.state.catalog;
        self.engine.current(|_, _| match kind {
            ObjectKind::Table => Ok(catalog.tables.names()),
            ObjectKind::Collection => Ok(catalog.collections.names()),
        })
    }

    pub fn create_collection(&self, name: &str, schema: Schema) -> Result<()> {
        check_name(name.as_bytes()).and(schema.validate())?;
        let writer = self.writer()?;
        let _naming = writer.naming.lock();
        if writer.state.catalog.collections.named(name).is_ok() {
            return Err(name_is_taken(name));
        }
        let key = writer.state.catalog.unused_key(name);
        let schema = schema.with_birthmark(random()?.max(1)).encode();
        let mut ops = vec![Op::Create { key: key.as_bytes(), schema: &schema }];
        if key != name {
            ops.push(Op::Name { key: key.as_bytes(), name: name.as_bytes() });
        }
        self.commit(Changes::alone(&ops)?, None, None).map(drop)
    }

    pub fn rename_collection(&self, from: &str, to: &str, replace: bool) -> Result<()> {
        check_name(to.as_bytes())?;
        self.writer()?.rename_collection(from, to, replace, self.receipt(0))
    }
}
