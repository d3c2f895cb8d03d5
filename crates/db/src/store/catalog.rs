//! Finding, creating and dropping tables and collections. A collection is opened at its first use.

use super::identity::Identity;
use super::names::{CACHE, DROPPED, OWN, REPLACED, SCRATCH, collection_file, table_file};
use super::objects::{Object, StoredCollection, StoredTable, Target};
use super::registry::{Registry, not_found};
use super::staging::{RetiredFiles, files_of};
use crate::log::ObjectKind;
use crate::options::Options;
use crate::warnings::Warnings;
use calico_btree::BTree;
use calico_collection::{Contents, HEAD, Host, LEGACY_PARTS, Legacy};
use calico_pool::{File, Pool};
use calico_request::{Error, ErrorKind, Result, Schema};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// A reader is warned of converting a collection of at least so many rows.
const SLOW_TO_CONVERT: u64 = 10_000;

pub(crate) struct Catalog {
    pub tables: Registry<StoredTable>,
    pub collections: Registry<StoredCollection>,
    /// A write, or opening a collection, may have made some vector's next index due.
    pub index_due: AtomicBool,
    pool: Pool,
    host: Arc<Host>,
    /// Whether this is a reader process, which makes files only for itself.
    is_reader: bool,
    warnings: Arc<Warnings>,
    /// Held to open a collection, and to remove one.
    opening: Mutex<()>,
}

impl Catalog {
    pub fn load(pool: &Pool, options: &Options, warnings: Arc<Warnings>) -> Result<Self> {
        let cache = format!("{}{CACHE}", if options.read_only { OWN } else { SCRATCH });
        let catalog = Self {
            tables: Registry::new(),
            collections: Registry::new(),
            index_due: false.into(),
            pool: pool.clone(),
            host: Host::new(pool, options.memory, cache),
            is_reader: options.read_only,
            warnings,
            opening: Mutex::new(()),
        };
        catalog.reload(u64::MAX, true).map(|()| catalog)
    }

    /// Gives the objects the files that the pool has now. Its log starts at the file `first`. What that log
    /// has created stays, and so does what it has dropped, unless it is to be read `afresh`.
    pub fn reload(&self, first: u64, afresh: bool) -> Result<()> {
        for identity in self.identities().iter().filter(|_| afresh) {
            let Identity { kind, key, .. } = &**identity;
            let is_saved = match kind {
                ObjectKind::Table => self.pool.file(&table_file(key)).is_some(),
                ObjectKind::Collection => self.part(key, HEAD).is_ok() || self.is_legacy(key),
            };
            if !is_saved && identity.born.load(SeqCst) < first {
                self.forget(*kind, key)?;
            }
        }
        let starts = [HEAD, LEGACY_PARTS[0]].map(|part| collection_file("", part));
        for file in self.pool.files() {
            let name = file.name();
            if let Some(key) = name.strip_prefix(&table_file("")) {
                if afresh || self.tables.is_older(key, first) {
                    self.reload_table(key, file)?;
                }
            } else if let Some(key) = starts.iter().find_map(|start| name.strip_prefix(start))
                && (afresh || self.collections.is_older(key, first))
            {
                self.reload_collection(key, &file, afresh)?;
            }
        }
        Ok(())
    }

    fn reload_table(&self, key: &str, file: File) -> Result<()> {
        self.tables.add(key, 0, || Ok(BTree::open(file.clone())))?;
        let table = self.table(key)?;
        table.identity.born.store(0, SeqCst);
        let old = table.files();
        if old[0].id() == file.id() {
            return Ok(());
        }
        table.replace(BTree::open(file));
        self.drop_own(&old)
    }

    fn reload_collection(&self, key: &str, main_file: &File, afresh: bool) -> Result<()> {
        if let Some(Ok(object)) = self.collections.get(key) {
            let (old, schema) = (object.files(), object.schema());
            match self.open_contents(key, &mut |_| Ok(())) {
                Ok(new) if new.schema.is_revision_of(schema) => {
                    // The log may have added or dropped vectors since the checkpoint.
                    let is_behind = !afresh && new.schema.revision() < schema.revision();
                    object.replace(if is_behind { new.with_schema(schema, None)? } else { new });
                    object.identity.born.store(0, SeqCst);
                    if afresh {
                        object.recount();
                        object.logged_next_id.store(0, SeqCst);
                    }
                    return self.drop_own(&old);
                }
                Ok(other) => self.drop_own(&other.files())?,
                // Otherwise it would lose what the log has for it.
                Err(error)
                    if afresh && matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Io) => {}
                Err(error) => return Err(error),
            }
        }
        let identity = Identity::new(ObjectKind::Collection, key, 0);
        identity.main_file.store(main_file.id().0, SeqCst);
        if let Some(old) = self.collections.identity(key) {
            identity.rename(old.name());
        }
        self.forget(ObjectKind::Collection, key)?;
        self.collections.set(identity, None);
        Ok(())
    }

    fn part(&self, key: &str, part: &str) -> calico_pool::Result<File> {
        let name = collection_file(key, part);
        self.pool.file(&name).ok_or(calico_pool::Error::NoSuchFile(name))
    }

    /// Whether a collection has the layout of formats 1 and 2.
    pub fn is_legacy(&self, key: &str) -> bool {
        self.part(key, LEGACY_PARTS[0]).is_ok()
    }

    pub fn legacy(&self, key: &str) -> Result<Legacy> {
        Legacy::open(&|part| self.part(key, part))
    }

    /// One of an earlier format is migrated, in a reader process to files of its own.
    fn open_contents(
        &self,
        key: &str,
        progress: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<Contents> {
        if !self.is_legacy(key) {
            return Contents::open(&self.host, &|part| self.part(key, part));
        }
        let (legacy, new) = (self.legacy(key)?, Mutex::new(Vec::<(String, File)>::new()));
        if self.is_reader && legacy.rows() >= SLOW_TO_CONVERT {
            self.warnings.push(format!(
                "collection {key:?} has an earlier format, so each reader first converts it into temporary files. Open the database for writing once, which upgrades it."
            ));
        }
        let parts = |part: &str| {
            let mut new = new.lock();
            let made = new.iter().find(|(name, _)| name == part).map(|(_, file)| file.clone());
            match made.or_else(|| self.part(key, part).ok()) {
                Some(file) => Ok(file),
                None => self
                    .create_file(collection_file(key, part))
                    .inspect(|file| new.push((part.into(), file.clone()))),
            }
        };
        let contents = legacy.migrate(&self.host, &parts, progress).inspect_err(|_| {
            // What cannot be dropped now goes at the next opening.
            new.lock().iter().for_each(|(_, file)| _ = self.pool.drop_file(&file.name()));
        })?;
        if !self.is_reader {
            let old = files_of(&self.pool, ObjectKind::Collection, key);
            drop(RetiredFiles::except(&self.pool, REPLACED, old, &contents.files())?);
        }
        Ok(contents)
    }

    pub fn table(&self, key: &str) -> Result<Arc<StoredTable>> {
        self.tables.get(key).unwrap_or_else(|| Err(not_found(ObjectKind::Table, key)))
    }

    pub fn collection(&self, key: &str) -> Result<Arc<StoredCollection>> {
        self.collections.get(key).unwrap_or_else(|| self.open_collection(key, &mut |_| Ok(())))
    }

    /// `progress` is told how many rows have been migrated.
    pub fn open_collection(
        &self,
        key: &str,
        progress: &mut dyn FnMut(u64) -> Result<()>,
    ) -> Result<Arc<StoredCollection>> {
        let _opening = self.opening.lock();
        let identity =
            self.collections.identity(key).ok_or_else(|| not_found(ObjectKind::Collection, key))?;
        if let Some(object) = self.collections.get(key) {
            return object;
        }
        let object = self.open_contents(key, progress).map(|contents| {
            self.note_missing_indexes(&identity, &contents);
            Arc::new(StoredCollection::new(identity.clone(), contents))
        });
        // Any other failure may pass.
        if object.as_ref().map_or_else(|error| error.kind() == ErrorKind::Damaged, |_| true) {
            self.collections.set(identity, Some(object.clone()));
        }
        object
    }

    fn note_missing_indexes(&self, identity: &Identity, contents: &Contents) {
        if contents.vectors().iter().any(|dense| dense.index.needs_calibration()) {
            self.index_due.store(true, SeqCst);
        }
        for dense in contents.vectors().iter().filter(|dense| dense.index.is_unlisted()) {
            dense.growth.left_over.store(true, SeqCst);
            self.index_due.store(true, SeqCst);
            if self.is_reader {
                self.warnings.push(match dense.index.has_retired_lists() {
                    true => format!("{identity} has the lists of format 1, so a search scans every row. Open the database for writing once, which upgrades it."),
                    false => format!("{identity} has no index yet, as a load is under way or was interrupted, so a search scans every row. The writer builds one."),
                });
            }
        }
    }

    fn drop_own(&self, files: &[File]) -> Result<()> {
        let mut own = files.iter().map(File::name).filter(|name| name.starts_with(OWN));
        Ok(own.try_for_each(|name| self.pool.drop_file(&name))?)
    }

    fn create_file(&self, name: String) -> calico_pool::Result<File> {
        self.pool.create_file(&if self.is_reader {
            format!("{OWN}{}/{name}", self.host.serial())
        } else {
            name
        })
    }

    /// A reader process says in which file of the log it was `born`, and the writer gives 0.
    pub fn create_table(&self, key: &str, born: u64) -> Result<Arc<StoredTable>> {
        self.tables.add(key, born, || Ok(BTree::create(self.create_file(table_file(key))?)?))?;
        self.table(key)
    }

    /// The same for a collection.
    pub fn create_collection(&self, key: &str, schema: &Schema, born: u64) -> Result<()> {
        let parts = |part: &str| self.create_file(collection_file(key, part));
        self.collections.add(key, born, || Contents::create(&self.host, schema, &parts))
    }

    /// A key for a new collection of that name. One that was renamed keeps its own.
    pub fn unused_key(&self, name: &str) -> String {
        let others = (0..).map(|number: u64| format!("#{number}"));
        let mut keys = [name.to_owned()].into_iter().chain(others);
        keys.find(|key| self.collections.identity(key).is_none()).unwrap_or_default()
    }

    pub fn rename_collection(&self, key: &str, name: &str) -> Result<()> {
        let identity =
            self.collections.identity(key).ok_or_else(|| not_found(ObjectKind::Collection, key))?;
        identity.rename(name);
        Ok(())
    }

    /// Gives a collection a later revision of its schema, and retires the files of the vectors that it drops. A reader
    /// process changes no file.
    pub fn alter_collection(
        &self,
        object: &StoredCollection,
        schema: &Schema,
    ) -> Result<RetiredFiles> {
        let (old, mut retired) = (object.current(), Vec::new());
        if schema.revision() > old.schema.revision() {
            let parts = |part: &str| self.create_file(collection_file(&object.identity.key, part));
            object.replace(old.with_schema(schema, (!self.is_reader).then_some(&parts))?);
            // A small collection has its rows' vectors in its head.
            if old.is_small() && schema.vectors().count() < old.schema.vectors().count() {
                object.identity.set_remnants(true);
            }
            retired.extend(old.files().into_iter().filter(|_| !self.is_reader));
        }
        RetiredFiles::except(&self.pool, REPLACED, retired, &object.files())
    }

    pub fn get(&self, kind: ObjectKind, key: &str) -> Result<Target> {
        match kind {
            ObjectKind::Table => self.table(key).map(Target::Table),
            ObjectKind::Collection => self.collection(key).map(Target::Collection),
        }
    }

    pub fn identity(&self, kind: ObjectKind, key: &str) -> Option<Arc<Identity>> {
        match kind {
            ObjectKind::Table => self.tables.identity(key),
            ObjectKind::Collection => self.collections.identity(key),
        }
    }

    /// The one that users call so, even if it cannot be opened.
    pub fn named(&self, kind: ObjectKind, name: &str) -> Result<Arc<Identity>> {
        match kind {
            ObjectKind::Table => self.tables.named(name),
            ObjectKind::Collection => self.collections.named(name),
        }
    }

    pub fn identities(&self) -> Vec<Arc<Identity>> {
        [self.tables.identities(), self.collections.identities()].concat()
    }

    /// Opens all objects, or gives the error of one that cannot be opened.
    pub fn all(&self) -> Result<Vec<Target>> {
        let is_dropped = |error: &Error| error.kind() == ErrorKind::NotFound;
        let opened = self.identities().into_iter().map(|it| (self.get(it.kind, &it.key), it));
        let kept =
            opened.filter(|(_, it)| !it.check_exists().is_err_and(|error| is_dropped(&error)));
        kept.map(|(object, _)| object).collect()
    }

    /// Removes an object if it is there. It leaves the files that checkpoints have, as a reader process must.
    pub fn forget(&self, kind: ObjectKind, key: &str) -> Result<()> {
        let _opening = self.opening.lock();
        self.drop_own(&match kind {
            ObjectKind::Table => self.tables.remove(key),
            ObjectKind::Collection => self.collections.remove(key),
        })
    }

    /// Removes an object if it is there, and retires its files.
    pub fn remove(&self, kind: ObjectKind, key: &str) -> Result<RetiredFiles> {
        self.forget(kind, key)?;
        RetiredFiles::except(&self.pool, DROPPED, files_of(&self.pool, kind, key), &[])
    }
}
