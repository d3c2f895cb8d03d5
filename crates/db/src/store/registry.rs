//! The tables or the collections of a database, by their keys.

use super::identity::Identity;
use super::objects::Object;
use crate::log::ObjectKind;
use calico_pool::File;
use calico_request::{Error, ErrorKind, Result};
use parking_lot::RwLock;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

struct Entry<T> {
    identity: Arc<Identity>,
    /// `None` until it is opened. One whose description is damaged has its error, and can only be dropped.
    object: Option<Result<Arc<T>>>,
}

pub(crate) struct Registry<T> {
    entries: RwLock<BTreeMap<String, Entry<T>>>,
}

pub(super) fn not_found(kind: ObjectKind, name: &str) -> Error {
    Error::new(ErrorKind::NotFound, format!("there is no {kind} named {name:?}"))
}

impl<T: Object> Registry<T> {
    pub(super) fn new() -> Self {
        Self { entries: RwLock::default() }
    }

    /// `None` if it is there, but has not been opened.
    pub(super) fn get(&self, key: &str) -> Option<Result<Arc<T>>> {
        self.entries
            .read()
            .get(key)
            .map_or_else(|| Some(Err(not_found(T::KIND, key))), |it| it.object.clone())
    }

    pub fn identity(&self, key: &str) -> Option<Arc<Identity>> {
        self.entries.read().get(key).map(|entry| entry.identity.clone())
    }

    /// The one that users call so.
    pub fn named(&self, name: &str) -> Result<Arc<Identity>> {
        let entries = self.entries.read();
        let renamed = entries.values().filter(|_| T::KIND == ObjectKind::Collection);
        let found =
            entries.get(name).into_iter().chain(renamed).find(|it| it.identity.name() == name);
        found.map(|entry| entry.identity.clone()).ok_or_else(|| not_found(T::KIND, name))
    }

    pub fn identities(&self) -> Vec<Arc<Identity>> {
        self.entries.read().values().map(|entry| entry.identity.clone()).collect()
    }

    /// In order.
    pub fn names(&self) -> Vec<String> {
        let entries = self.entries.read();
        let names: std::collections::BTreeSet<_> =
            entries.values().map(|it| it.identity.name()).collect();
        names.into_iter().map(str::to_owned).collect()
    }

    /// Those that have been opened, and were not withdrawn.
    pub fn open_ones(&self) -> Vec<Arc<T>> {
        let entries = self.entries.read();
        let objects = entries.values().filter_map(|entry| entry.object.as_ref()?.as_ref().ok());
        objects.filter(|object| object.identity().check_exists().is_ok()).cloned().collect()
    }

    /// Adds one unless the key is taken.
    pub(super) fn add(
        &self,
        key: &str,
        born: u64,
        make: impl FnOnce() -> Result<T::Content>,
    ) -> Result<()> {
        let mut entries = self.entries.write();
        if !entries.contains_key(key) {
            let identity = Identity::new(T::KIND, key, born);
            let object = Some(Ok(Arc::new(T::new(identity.clone(), make()?))));
            entries.insert(key.to_owned(), Entry { identity, object });
        }
        Ok(())
    }

    /// Adds or replaces one, as far as it has been opened.
    pub(super) fn set(&self, identity: Arc<Identity>, object: Option<Result<Arc<T>>>) {
        self.entries.write().insert(identity.key.clone(), Entry { identity, object });
    }

    /// Makes its handles give errors. The files that it had open are left to the caller.
    pub(super) fn remove(&self, key: &str) -> Vec<File> {
        let Some(Entry { identity, object }) = self.entries.write().remove(key) else {
            return Vec::new();
        };
        identity.withdraw(not_found(T::KIND, identity.name()));
        let Some(Ok(object)) = object else { return Vec::new() };
        object.retire();
        object.files()
    }

    /// Whether a checkpoint whose log starts at the file `start` has this object, and not another with its key.
    pub(super) fn is_older(&self, key: &str, start: u64) -> bool {
        self.identity(key).is_some_and(|identity| identity.born.load(SeqCst) < start)
    }
}
