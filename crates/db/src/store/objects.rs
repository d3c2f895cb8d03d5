//! A table or a collection, whose content compacting or reindexing may replace under its readers.

use super::collection::Contents;
use super::identity::Identity;
use super::names::Tree;
use crate::error::Result;
use crate::model::{ObjectKind, Schema, Subject};
use calico_pool::{File, FileId};
use parking_lot::{Mutex, ReentrantMutex, RwLock};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

pub(crate) trait Object: Sized {
    const KIND: ObjectKind;
    type Content;

    fn new(name: &str, content: Self::Content) -> Self;
    fn identity(&self) -> &Identity;
    fn subject(&self) -> Subject<'_>;
    fn files(&self) -> Vec<File>;
    fn target(self: &Arc<Self>) -> Target;
    /// Runs `read`, and again if the content was replaced under it.
    fn read<R>(&self, read: impl FnMut(&Self::Content) -> Result<R>) -> Result<R>;
}

#[derive(Clone)]
pub(crate) enum Target {
    Table(Arc<StoredTable>),
    Collection(Arc<StoredCollection>),
}

impl Target {
    pub fn identity(&self) -> &Identity {
        match self {
            Self::Table(table) => &table.identity,
            Self::Collection(collection) => &collection.identity,
        }
    }

    /// The file of its keys or ids, which stays until all of it is copied.
    pub fn key_file(&self) -> FileId {
        match self {
            Self::Table(table) => table.current().pages().id(),
            Self::Collection(collection) => collection.current().ids.pages().id(),
        }
    }
}

/// A value that can be replaced. The earlier ones are kept, so a reader needs neither a lock nor a count.
struct Generations<T> {
    first: T,
    later: boxcar::Vec<T>,
    at: AtomicUsize,
}

impl<T> Generations<T> {
    fn new(first: T) -> Self {
        Self { first, later: boxcar::Vec::new(), at: 0.into() }
    }

    #[inline]
    fn current(&self) -> &T {
        self.at.load(SeqCst).checked_sub(1).and_then(|at| self.later.get(at)).unwrap_or(&self.first)
    }

    fn replace(&self, value: T) {
        self.at.store(self.later.push(value) + 1, SeqCst);
    }
}

pub(crate) struct StoredTable {
    pub identity: Identity,
    trees: Generations<Tree>,
}

impl StoredTable {
    #[inline]
    pub fn current(&self) -> &Tree {
        self.trees.current()
    }

    pub fn replace(&self, tree: Tree) {
        self.trees.replace(tree);
    }
}

impl Object for StoredTable {
    const KIND: ObjectKind = ObjectKind::Table;
    type Content = Tree;

    fn new(name: &str, tree: Tree) -> Self {
        Self { identity: Identity::new(Self::KIND, name), trees: Generations::new(tree) }
    }

    #[inline]
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn subject(&self) -> Subject<'_> {
        Subject::Table(&self.identity.name)
    }

    fn files(&self) -> Vec<File> {
        vec![self.current().pages().clone()]
    }

    fn target(self: &Arc<Self>) -> Target {
        Target::Table(self.clone())
    }

    #[inline]
    fn read<R>(&self, mut read: impl FnMut(&Tree) -> Result<R>) -> Result<R> {
        loop {
            self.identity.check_exists()?;
            let tree = self.current();
            match read(tree) {
                Err(_) if !std::ptr::eq(tree, self.current()) => {}
                Err(error) => return self.identity.check_exists().and(Err(error)),
                result => return result,
            }
        }
    }
}

pub(crate) struct StoredCollection {
    pub identity: Identity,
    contents: RwLock<Arc<Contents>>,
    schemas: Generations<Schema>,
    /// Its rows before the commits that snapshots count.
    pub first_len: AtomicUsize,
    /// In a reader process: one more than the highest integer id in the log.
    pub logged_next_id: AtomicU64,
    /// Held while rows are numbered on from the highest id.
    pub numbering: ReentrantMutex<()>,
    /// Held while it has staged files. It is taken before its writers are paused.
    pub rebuilding: Mutex<()>,
}

impl StoredCollection {
    pub fn current(&self) -> Arc<Contents> {
        self.contents.read().clone()
    }

    pub fn schema(&self) -> &Schema {
        self.schemas.current()
    }

    pub fn replace(&self, contents: Contents) {
        if contents.schema.encode() != self.schema().encode() {
            self.schemas.replace(contents.schema.clone());
        }
        *self.contents.write() = Arc::new(contents);
    }

    /// Starts the count of rows afresh.
    pub fn recount(&self) {
        self.first_len.store(self.current().index.len(), SeqCst);
    }
}

impl Object for StoredCollection {
    const KIND: ObjectKind = ObjectKind::Collection;
    type Content = Contents;

    fn new(name: &str, contents: Contents) -> Self {
        Self {
            identity: Identity::new(Self::KIND, name),
            schemas: Generations::new(contents.schema.clone()),
            first_len: contents.index.len().into(),
            contents: RwLock::new(Arc::new(contents)),
            logged_next_id: 0.into(),
            numbering: ReentrantMutex::new(()),
            rebuilding: Mutex::new(()),
        }
    }

    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn subject(&self) -> Subject<'_> {
        Subject::Collection(&self.identity.name, self.schema())
    }

    fn files(&self) -> Vec<File> {
        self.current().files.clone()
    }

    fn target(self: &Arc<Self>) -> Target {
        Target::Collection(self.clone())
    }

    fn read<R>(&self, mut read: impl FnMut(&Contents) -> Result<R>) -> Result<R> {
        loop {
            self.identity.check_exists()?;
            let contents = self.current();
            // Replaced contents share their rows with the new, and know nothing of later changes to them.
            match read(&contents) {
                _ if !Arc::ptr_eq(&contents, &self.contents.read()) => {}
                Err(error) => return self.identity.check_exists().and(Err(error)),
                result => return result,
            }
        }
    }
}
