//! The tables and collections by name.
//!
//! There is no catalog on disk besides the pool's list of files. Table `t` is the file `table/t`,
//! and collection `c` the files `collection/PART/c`. Those names live in the checkpoint header, so
//! no user's name ever becomes a path.

use crate::collection::{Contents, Schema};
use crate::error::{Error, ErrorKind, Result};
use calico_btree::BTree;
use calico_pool::{File, Pool};
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

pub(crate) const STRIPES: usize = 256;
const MAX_NAME: usize = 255;

pub(crate) type Tree = BTree<File>;

/// What a writer needs of a table or a collection, whichever it is.
pub(crate) struct Identity {
    pub kind: &'static str,
    pub name: String,
    /// A key's stripe is held from before its change is logged until it is applied, which makes
    /// the two orders the same.
    pub stripes: [Mutex<()>; STRIPES],
    /// Why it can no longer be used: it was dropped, or its log could not be replayed.
    gone: OnceLock<Error>,
}

impl Identity {
    #[inline]
    pub fn check_exists(&self) -> Result<()> {
        self.gone.get().map_or(Ok(()), |reason| Err(reason.clone()))
    }

    pub fn withdraw(&self, reason: Error) {
        self.gone.get_or_init(|| reason);
    }
}

/// A table or a collection.
///
/// Compacting or reindexing replaces its content. Earlier generations are a few empty handles, and are kept so
/// that a reader needs neither a lock nor a reference count.
pub(crate) struct Object<T> {
    pub identity: Arc<Identity>,
    first: T,
    later: boxcar::Vec<T>,
    generation: AtomicUsize,
}

impl<T> Object<T> {
    #[inline]
    pub fn current(&self) -> &T {
        self.generation
            .load(SeqCst)
            .checked_sub(1)
            .and_then(|at| self.later.get(at))
            .unwrap_or(&self.first)
    }

    pub fn replace(&self, content: T) {
        self.generation.store(self.later.push(content) + 1, SeqCst);
    }

    /// Runs `read`, and again if the content was replaced under it.
    #[inline]
    pub fn read<R, E: Into<Error>>(&self, mut read: impl FnMut(&T) -> Result<R, E>) -> Result<R> {
        loop {
            self.identity.check_exists()?;
            let content = self.current();
            match read(content) {
                Ok(result) => return Ok(result),
                Err(_) if !std::ptr::eq(content, self.current()) => {}
                Err(error) => return self.identity.check_exists().and(Err(error.into())),
            }
        }
    }
}

pub(crate) struct Registry<T> {
    kind: &'static str,
    /// With an error in place of each whose description is damaged or cannot be read. It can only be dropped.
    objects: RwLock<BTreeMap<String, Result<Arc<Object<T>>>>>,
}

impl<T> Registry<T> {
    pub fn get(&self, name: &str) -> Result<Arc<Object<T>>> {
        self.objects.read().get(name).cloned().unwrap_or_else(|| Err(not_found(self.kind, name)))
    }

    pub fn contains(&self, name: &str) -> bool {
        self.objects.read().contains_key(name)
    }

    pub fn all(&self) -> Result<Vec<Arc<Object<T>>>> {
        self.objects.read().values().cloned().collect()
    }

    /// All but those that cannot be opened or were withdrawn.
    pub fn readable(&self) -> Vec<Arc<Object<T>>> {
        let objects = self.objects.read();
        objects
            .values()
            .flatten()
            .filter(|object| object.identity.check_exists().is_ok())
            .cloned()
            .collect()
    }

    pub fn names(&self) -> Vec<String> {
        self.objects.read().keys().cloned().collect()
    }

    fn get_or_add(&self, name: &str, make: impl FnOnce() -> Result<T>) -> Result<Arc<Object<T>>> {
        let mut objects = self.objects.write();
        if let Some(object) = objects.get(name) {
            return object.clone();
        }
        let stripes = [const { Mutex::new(()) }; STRIPES];
        let identity = Arc::new(Identity {
            kind: self.kind,
            name: name.to_owned(),
            stripes,
            gone: OnceLock::new(),
        });
        let object = Arc::new(Object {
            identity,
            first: make()?,
            later: boxcar::Vec::new(),
            generation: 0.into(),
        });
        objects.insert(name.to_owned(), Ok(object.clone()));
        Ok(object)
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        let object = self.objects.write().remove(name).ok_or_else(|| not_found(self.kind, name))?;
        object.iter().for_each(|object| object.identity.withdraw(not_found(self.kind, name)));
        Ok(())
    }
}

fn not_found(kind: &str, name: &str) -> Error {
    Error::new(ErrorKind::NotFound, format!("there is no {kind} named {name:?}"))
}

pub(crate) fn check_name(name: &str) -> Result<()> {
    match name.len() {
        1..=MAX_NAME => Ok(()),
        len => Err(Error::invalid(format!("a name has 1 to {MAX_NAME} bytes, not {len}"))),
    }
}

pub(crate) fn table_file(name: &str) -> String {
    format!("table/{name}")
}

pub(crate) fn collection_file(name: &str, part: &str) -> String {
    format!("collection/{part}/{name}")
}

/// The name of the collection that a file is part of.
pub(crate) fn collection_of(file: &str) -> Option<&str> {
    Some(file.strip_prefix("collection/")?.split_once('/')?.1)
}

pub(crate) struct Catalog {
    pub tables: Registry<Tree>,
    pub collections: Registry<Contents>,
    /// The pool's budget, which each index is told.
    pub memory: usize,
}

impl Catalog {
    pub fn load(pool: &Pool, memory: usize) -> Result<Self> {
        let catalog = Self {
            tables: Registry { kind: "table", objects: RwLock::default() },
            collections: Registry { kind: "collection", objects: RwLock::default() },
            memory,
        };
        for file in pool.files() {
            if let Some(name) = file.name().strip_prefix(&table_file("")) {
                catalog.tables.get_or_add(name, || Ok(BTree::open(file)))?;
            } else if let Some(name) = file.name().strip_prefix(&collection_file("", Contents::IDS))
            {
                let part = |part: &str| {
                    let file = collection_file(name, part);
                    pool.file(&file).ok_or(calico_pool::Error::NoSuchFile(file))
                };
                match catalog.collections.get_or_add(name, || {
                    Contents::open(part).inspect(|new| new.index.set_memory(memory))
                }) {
                    Err(damage) if matches!(damage.kind(), ErrorKind::Damaged | ErrorKind::Io) => {
                        catalog.collections.objects.write().insert(name.to_owned(), Err(damage));
                    }
                    outcome => drop(outcome?),
                }
            }
        }
        Ok(catalog)
    }

    pub fn create_table(&self, pool: &Pool, name: &str) -> Result<Arc<Object<Tree>>> {
        self.tables.get_or_add(name, || Ok(BTree::create(pool.create_file(&table_file(name))?)?))
    }

    pub fn create_collection(
        &self,
        pool: &Pool,
        name: &str,
        schema: &Schema,
    ) -> Result<Arc<Object<Contents>>> {
        self.collections.get_or_add(name, || {
            Contents::create(schema, |part| pool.create_file(&collection_file(name, part)))
                .inspect(|new| new.index.set_memory(self.memory))
        })
    }
}
