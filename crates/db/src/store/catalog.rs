//! The tables and collections by name.

use super::collection::Contents;
use super::names::{DROPPED, OWN, collection_file, table_file};
use super::objects::{Object, StoredCollection, StoredTable, Target};
use super::staging::{RetiredFiles, files_of};
use crate::error::{Error, ErrorKind, Result};
use crate::model::{ObjectKind, Schema};
use calico_btree::BTree;
use calico_pool::{File, Pool};
use parking_lot::RwLock;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

pub(crate) struct Registry<T> {
    /// With an error in place of each whose description is damaged or cannot be read. It can only be dropped.
    objects: RwLock<BTreeMap<String, Result<Arc<T>>>>,
}

impl<T: Object> Registry<T> {
    pub fn get(&self, name: &str) -> Result<Arc<T>> {
        self.objects.read().get(name).cloned().unwrap_or_else(|| Err(not_found(T::KIND, name)))
    }

    pub fn contains(&self, name: &str) -> bool {
        self.objects.read().contains_key(name)
    }

    pub fn all(&self) -> Result<Vec<Arc<T>>> {
        self.objects.read().values().cloned().collect()
    }

    /// All but those that cannot be opened or were withdrawn.
    pub fn readable(&self) -> Vec<Arc<T>> {
        self.objects
            .read()
            .values()
            .flatten()
            .filter(|object| object.identity().check_exists().is_ok())
            .cloned()
            .collect()
    }

    pub fn names(&self) -> Vec<String> {
        self.objects.read().keys().cloned().collect()
    }

    fn get_or_add(
        &self,
        name: &str,
        born: u64,
        make: impl FnOnce() -> Result<T::Content>,
    ) -> Result<Arc<T>> {
        let mut objects = self.objects.write();
        if let Some(object) = objects.get(name) {
            return object.clone();
        }
        let object = Arc::new(T::new(name, make()?));
        object.identity().born.store(born, SeqCst);
        objects.insert(name.to_owned(), Ok(object.clone()));
        Ok(object)
    }

    /// Makes its handles give errors. Its files are left to the caller.
    fn remove(&self, name: &str) -> Vec<File> {
        let object = self.objects.write().remove(name).and_then(Result::ok);
        object
            .inspect(|object| object.identity().withdraw(not_found(T::KIND, name)))
            .map_or(Vec::new(), |object| object.files())
    }

    /// Whether a checkpoint whose log starts at the file `start` has this object, and not another of its name.
    fn is_older(&self, name: &str, start: u64) -> bool {
        self.contains(name)
            && self.get(name).map_or(true, |object| object.identity().born.load(SeqCst) < start)
    }
}

fn not_found(kind: ObjectKind, name: &str) -> Error {
    Error::new(ErrorKind::NotFound, format!("there is no {kind} named {name:?}"))
}

pub(crate) struct Catalog {
    pub tables: Registry<StoredTable>,
    pub collections: Registry<StoredCollection>,
    pool: Pool,
    /// The pool's budget, which each index is told.
    memory: usize,
}

impl Catalog {
    pub fn load(pool: &Pool, memory: usize) -> Result<Self> {
        let (tables, collections) =
            (Registry { objects: RwLock::default() }, Registry { objects: RwLock::default() });
        let catalog = Self { tables, collections, pool: pool.clone(), memory };
        catalog.reload(u64::MAX, true).map(|()| catalog)
    }

    /// Gives the objects the files that the pool has now. Its log starts at the file `first`. What that log
    /// has created stays, and so does what it has dropped, unless it is to be read `afresh`.
    pub fn reload(&self, first: u64, afresh: bool) -> Result<()> {
        let start = Some(first).filter(|_| !afresh);
        if afresh {
            let lacks = |file: String| self.pool.file(&file).is_none();
            let tables = self
                .tables
                .names()
                .into_iter()
                .filter(|name| lacks(table_file(name)) && self.tables.is_older(name, first));
            let collections = self.collections.names().into_iter().filter(|name| {
                lacks(collection_file(name, Contents::IDS))
                    && self.collections.is_older(name, first)
            });
            tables
                .map(|name| self.tables.remove(&name))
                .chain(collections.map(|name| self.collections.remove(&name)))
                .try_for_each(|files| self.drop_own(&files))?;
        }
        for file in self.pool.files() {
            let name = file.name();
            if let Some(name) = name
                .strip_prefix(&table_file(""))
                .filter(|name| start.is_none_or(|start| self.tables.is_older(name, start)))
            {
                let table = self.tables.get_or_add(name, 0, || Ok(BTree::open(file.clone())))?;
                table.identity.born.store(0, SeqCst);
                if let old = table.files()
                    && old[0].id() != file.id()
                {
                    table.replace(BTree::open(file));
                    self.drop_own(&old)?;
                }
            } else if let Some(name) = name.strip_prefix(&collection_file("", Contents::IDS))
                && start.is_none_or(|start| self.collections.is_older(name, start))
            {
                self.reload_collection(name, afresh)?;
            }
        }
        Ok(())
    }

    fn reload_collection(&self, name: &str, recount: bool) -> Result<()> {
        let part = |part: &str| {
            let file = collection_file(name, part);
            self.pool.file(&file).ok_or(calico_pool::Error::NoSuchFile(file))
        };
        match (
            Contents::open(part).inspect(|new| new.index.set_memory(self.memory)),
            self.collections.get(name),
        ) {
            (Ok(new), Ok(object)) if new.schema.has_rows_like(object.schema()) => {
                let old = object.files();
                object.replace(new);
                object.identity.born.store(0, SeqCst);
                if recount {
                    object.recount();
                    object.logged_next_id.store(0, SeqCst);
                }
                self.drop_own(&old)
            }
            (Err(error), _) if !matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Io) => {
                Err(error)
            }
            (opened, _) => {
                self.drop_own(&self.collections.remove(name))?;
                self.collections.objects.write().insert(
                    name.to_owned(),
                    opened.map(|new| Arc::new(StoredCollection::new(name, new))),
                );
                Ok(())
            }
        }
    }

    fn drop_own(&self, files: &[File]) -> Result<()> {
        Ok(files
            .iter()
            .map(File::name)
            .filter(|name| name.starts_with(OWN))
            .try_for_each(|name| self.pool.drop_file(&name))?)
    }

    /// A reader process says in which file of the log it was `born`, and gets empty files of its own.
    fn create_file(&self, name: String, born: Option<u64>) -> calico_pool::Result<File> {
        self.pool.create_file(&if born.is_some() { format!("{OWN}{name}") } else { name })
    }

    pub fn create_table(&self, name: &str, born: Option<u64>) -> Result<Arc<StoredTable>> {
        self.tables.get_or_add(name, born.unwrap_or(0), || {
            Ok(BTree::create(self.create_file(table_file(name), born)?)?)
        })
    }

    pub fn create_collection(
        &self,
        name: &str,
        schema: &Schema,
        born: Option<u64>,
    ) -> Result<Arc<StoredCollection>> {
        self.collections.get_or_add(name, born.unwrap_or(0), || {
            Contents::create(schema, |part| self.create_file(collection_file(name, part), born))
                .inspect(|new| new.index.set_memory(self.memory))
        })
    }

    pub fn get(&self, kind: ObjectKind, name: &str) -> Result<Target> {
        match kind {
            ObjectKind::Table => self.tables.get(name).map(Target::Table),
            ObjectKind::Collection => self.collections.get(name).map(Target::Collection),
        }
    }

    /// All objects, or the error of one that cannot be opened.
    pub fn all(&self) -> Result<Vec<Target>> {
        let tables = self.tables.all()?.into_iter().map(Target::Table);
        Ok(tables.chain(self.collections.all()?.into_iter().map(Target::Collection)).collect())
    }

    /// All objects but those that cannot be opened or were withdrawn.
    pub fn readable(&self) -> Vec<Target> {
        let tables = self.tables.readable().into_iter().map(Target::Table);
        tables.chain(self.collections.readable().into_iter().map(Target::Collection)).collect()
    }

    /// Passes even for an object that cannot be opened.
    pub fn check_contains(&self, kind: ObjectKind, name: &str) -> Result<()> {
        let is_there = match kind {
            ObjectKind::Table => self.tables.contains(name),
            ObjectKind::Collection => self.collections.contains(name),
        };
        if is_there { Ok(()) } else { Err(not_found(kind, name)) }
    }

    /// Removes an object if it is there. It leaves the files that checkpoints have, as a reader process must.
    pub fn forget(&self, kind: ObjectKind, name: &str) -> Result<()> {
        self.drop_own(&match kind {
            ObjectKind::Table => self.tables.remove(name),
            ObjectKind::Collection => self.collections.remove(name),
        })
    }

    /// Removes an object if it is there, and retires its files.
    pub fn remove(&self, kind: ObjectKind, name: &str) -> Result<RetiredFiles> {
        self.forget(kind, name)?;
        RetiredFiles::new(&self.pool, DROPPED, files_of(&self.pool, kind, name))
    }
}
