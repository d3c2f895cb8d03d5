//! A table or a collection, whose content compacting or reindexing may replace under its readers.

use super::generations::Generations;
use super::identity::Identity;
use super::names::Tree;
use crate::log::{ObjectKind, Subject};
use arc_swap::ArcSwap;
use calico_collection::Contents;
use calico_pool::File;
use calico_request::Result;
use calico_request::{EncodedRow, Schema, expiry_of};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};

pub(crate) trait Object: Sized {
    const KIND: ObjectKind;
    type Content;

    fn new(identity: Arc<Identity>, content: Self::Content) -> Self;
    fn identity(&self) -> &Identity;
    fn subject(&self) -> Subject<'_>;
    fn files(&self) -> Vec<File>;
    /// Gives up what it has only for speed.
    fn retire(&self) {}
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

    pub fn subject(&self) -> Subject<'_> {
        match self {
            Self::Table(table) => table.subject(),
            Self::Collection(collection) => collection.subject(),
        }
    }

    pub fn files(&self) -> Vec<File> {
        match self {
            Self::Table(table) => table.files(),
            Self::Collection(collection) => collection.files(),
        }
    }
}

pub(crate) struct StoredTable {
    pub identity: Arc<Identity>,
    trees: Generations<Tree>,
}

impl StoredTable {
    #[inline]
    pub fn current(&self) -> &Tree {
        self.trees.current()
    }

    pub fn replace(&self, tree: Tree) {
        self.identity.main_file.store(tree.pages().id().0, SeqCst);
        self.trees.replace(tree);
    }
}

impl Object for StoredTable {
    const KIND: ObjectKind = ObjectKind::Table;
    type Content = Tree;

    fn new(identity: Arc<Identity>, tree: Tree) -> Self {
        identity.main_file.store(tree.pages().id().0, SeqCst);
        Self { identity, trees: Generations::new(tree) }
    }

    #[inline]
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn subject(&self) -> Subject<'_> {
        Subject::Table(&self.identity.key)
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
    pub identity: Arc<Identity>,
    /// A read takes no lock for it, and changes no shared count.
    contents: ArcSwap<Contents>,
    schemas: Generations<Schema>,
    /// Its rows before the commits that snapshots count.
    pub first_len: AtomicUsize,
    /// In a reader process: one more than the highest integer id in the log.
    pub logged_next_id: AtomicU64,
    /// Whether any version of a row has had an expiry since the opening, in a transaction too.
    pub may_expire: AtomicBool,
    /// Held while it has staged files. It is taken before its writers are paused.
    pub rebuilding: Mutex<()>,
    /// Held by a commit that changes it while it is small.
    pub small: Mutex<()>,
}

/// Notes what checkpoints save of a collection.
fn describe(identity: &Identity, contents: &Contents) {
    identity.main_file.store(contents.files()[0].id().0, SeqCst);
    identity
        .lacks_index
        .store(contents.vectors().iter().any(|dense| dense.index.is_unlisted()), SeqCst);
}

impl StoredCollection {
    pub fn current(&self) -> Arc<Contents> {
        self.contents.load_full()
    }

    /// Whether these have not been replaced.
    pub fn has_contents(&self, contents: &Contents) -> bool {
        std::ptr::eq(contents, &**self.contents.load())
    }

    pub fn schema(&self) -> &Schema {
        self.schemas.current()
    }

    pub fn replace(&self, contents: Contents) {
        if contents.schema.encode() != self.schema().encode() {
            self.schemas.replace(contents.schema.clone());
        }
        describe(&self.identity, &contents);
        self.may_expire.fetch_or(contents.has_expiring(), SeqCst);
        let new = Arc::new(contents);
        let old = self.contents.swap(new.clone());
        old.retire(Some(&new));
    }

    /// Before anyone can see a new row.
    pub fn note_row(&self, row: EncodedRow<'_>) {
        if expiry_of(row.metadata).is_some() {
            self.may_expire.store(true, SeqCst);
        }
    }

    /// Starts the count of rows afresh.
    pub fn recount(&self) {
        self.first_len.store(self.current().len(), SeqCst);
    }
}

impl Object for StoredCollection {
    const KIND: ObjectKind = ObjectKind::Collection;
    type Content = Contents;

    fn new(identity: Arc<Identity>, contents: Contents) -> Self {
        describe(&identity, &contents);
        Self {
            identity,
            schemas: Generations::new(contents.schema.clone()),
            first_len: contents.len().into(),
            may_expire: contents.has_expiring().into(),
            contents: ArcSwap::from_pointee(contents),
            logged_next_id: 0.into(),
            rebuilding: Mutex::new(()),
            small: Mutex::new(()),
        }
    }

    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn subject(&self) -> Subject<'_> {
        Subject::Collection(&self.identity.key, self.schema())
    }

    fn files(&self) -> Vec<File> {
        self.current().files()
    }

    fn retire(&self) {
        self.current().retire(None);
    }

    fn target(self: &Arc<Self>) -> Target {
        Target::Collection(self.clone())
    }

    fn read<R>(&self, mut read: impl FnMut(&Contents) -> Result<R>) -> Result<R> {
        loop {
            self.identity.check_exists()?;
            let contents = self.contents.load();
            // Replaced contents share their rows with the new, and know nothing of later changes to them.
            match read(&contents) {
                _ if !self.has_contents(&contents) => {}
                Err(error) => return self.identity.check_exists().and(Err(error)),
                result => return result,
            }
        }
    }
}
