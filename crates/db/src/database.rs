//! The database as its users see it.

use crate::batch::Batch;
use crate::catalog::check_name;
use crate::checkpointer;
use crate::collection::{Collection, Schema};
use crate::engine::Engine;
use crate::error::{Error, ErrorKind, Result};
use crate::op::Op;
use crate::options::Options;
use crate::parallel::contain;
use crate::stats::Stats;
use crate::table::Table;
use calico_pool::storage::{Directory, Overlay, Storage};
use parking_lot::Mutex;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

/// An open database. It is cheap to clone and to share between threads, as are its tables and
/// collections. It closes when the last of them all is dropped.
///
/// A forked child must open its own: there, an inherited one gives [`ErrorKind::Closed`].
#[derive(Clone)]
pub struct Database(Arc<Open>);

struct Open {
    engine: Arc<Engine>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    process: u32,
}

impl Open {
    fn check_process(&self) -> Result<()> {
        match self.process == std::process::id() {
            true => Ok(()),
            false => Err(Error::new(
                ErrorKind::Closed,
                "the database was opened before a fork: open it in this process",
            )),
        }
    }

    fn close(&self) -> Result<()> {
        self.check_process()?;
        if self.engine.check_writable().is_ok() {
            // A program that writes a little each time it runs would otherwise never get its index.
            self.engine.build_due_indexes(true);
        }
        self.engine.state.closing.store(true, std::sync::atomic::Ordering::SeqCst);
        for thread in self.threads.lock().drain(..) {
            thread.thread().unpark();
            let _ = thread.join();
        }
        self.engine.close()
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if self.check_process().is_err() {
            // The threads, locks and I/O rings are the parent's, so a child leaves everything alone.
            std::mem::forget((self.engine.clone(), std::mem::take(self.threads.get_mut())));
        }
        // What a failed close leaves is a crash, from which the next opening recovers.
        let _ = self.close();
    }
}

impl Database {
    /// Opens the database in the directory `path`, creating it or recovering it as needed.
    pub fn open(path: impl AsRef<Path>, options: Options) -> Result<Self> {
        let (path, pool) = (path.as_ref(), options.pool()?);
        if (options.read_only || !options.create) && !path.exists() {
            return Err(Error::new(
                ErrorKind::NotFound,
                format!("there is no database at {}", path.display()),
            ));
        }
        let storage: Arc<dyn Storage> = match options.read_only {
            true => Arc::new(Overlay::new(Arc::new(Directory::open_read_only(path)?))),
            false => Arc::new(Directory::open(path)?),
        };
        let db = Self::without_threads(storage, options, pool)?;
        if !db.engine().options.read_only {
            *db.0.threads.lock() = checkpointer::start(&db.0.engine)?;
        }
        Ok(db)
    }

    pub(crate) fn without_threads(
        storage: Arc<dyn Storage>,
        options: Options,
        pool: calico_pool::Options,
    ) -> Result<Self> {
        let engine = Arc::new(contain(|| Engine::open(storage, options, pool))?);
        engine.see_to_missing_indexes();
        Ok(Self(Arc::new(Open { engine, threads: Mutex::default(), process: std::process::id() })))
    }

    #[inline]
    pub(crate) fn engine(&self) -> &Engine {
        &self.0.engine
    }

    /// The engine, for anything that takes its locks or may reach the disk.
    pub(crate) fn engine_for_writing(&self) -> Result<&Arc<Engine>> {
        self.0.check_process().map(|()| &self.0.engine)
    }

    /// The table of that name, which is created if there is none. A name is any text of 1 to 255 bytes.
    pub fn table(&self, name: &str) -> Result<Table> {
        check_name(name)?;
        self.engine().check_open()?;
        let tables = &self.engine().state.catalog.tables;
        if tables.get(name).is_err() && !self.engine().options.read_only {
            self.batch().commit_alone(Op::Table(name.as_bytes()))?;
        }
        Ok(Table { db: self.clone(), object: tables.get(name)? })
    }

    /// Creates a collection. It is an error if there is one of that name.
    pub fn create_collection(&self, name: &str, schema: Schema) -> Result<Collection> {
        check_name(name).and(schema.validate())?;
        let engine = self.engine_for_writing()?;
        let _creating = engine.creating.lock();
        if engine.state.catalog.collections.contains(name) {
            return Err(Error::new(
                ErrorKind::Exists,
                format!("there is already a collection named {name:?}"),
            ));
        }
        self.batch()
            .commit_alone(Op::Create { name: name.as_bytes(), schema: &schema.encode() })?;
        self.collection(name)
    }

    /// The collection of that name.
    pub fn collection(&self, name: &str) -> Result<Collection> {
        self.engine().check_open()?;
        Ok(Collection {
            db: self.clone(),
            object: self.engine().state.catalog.collections.get(name)?,
        })
    }

    /// The names of the tables, in order.
    pub fn table_names(&self) -> Vec<String> {
        self.engine().state.catalog.tables.names()
    }

    /// The names of the collections, in order.
    pub fn collection_names(&self) -> Vec<String> {
        self.engine().state.catalog.collections.names()
    }

    /// Removes a table and gives its space back. Writers wait meanwhile.
    pub fn drop_table(&self, name: &str) -> Result<()> {
        self.engine_for_writing()?.drop_table(name)
    }

    /// Removes a collection and gives its space back. Writers wait meanwhile.
    pub fn drop_collection(&self, name: &str) -> Result<()> {
        self.engine_for_writing()?.drop_collection(name)
    }

    /// An empty batch.
    pub fn batch(&self) -> Batch {
        Batch::new(self.clone())
    }

    /// Makes every write so far durable, even without `sync`, and empties the log. The database
    /// does this by itself often enough to keep recovery short.
    pub fn checkpoint(&self) -> Result<()> {
        let engine = self.engine_for_writing()?;
        engine.checkpoint_if_changed(&engine.checkpoints.lock())
    }

    /// Reads everything from disk, and checks each page's checksum, every structure, and that no
    /// page is leaked or used twice. Writers wait meanwhile.
    pub fn check(&self) -> Result<()> {
        contain(|| self.engine_for_writing()?.check())
    }

    /// Rewrites the tables and collections that have unused space, and gives that space back. A
    /// graph that has grown is rewritten with neighbours on the same pages, so that a search reads
    /// fewer. Readers go on, and writers wait. It needs room on disk for a copy of the largest.
    /// Without that it loses nothing, but the database may have to be reopened.
    pub fn compact(&self) -> Result<()> {
        self.engine_for_writing()?.compact()
    }

    /// Copies the database to a new or empty directory, while writers go on. The copy holds every
    /// write that returned before the call, each batch whole, and has been read back and verified.
    pub fn backup(&self, destination: impl AsRef<Path>) -> Result<()> {
        let engine = self.engine_for_writing()?;
        let destination = destination.as_ref();
        if destination.read_dir().is_ok_and(|mut entries| entries.next().is_some()) {
            return Err(Error::new(
                ErrorKind::Exists,
                format!("{} is not empty", destination.display()),
            ));
        }
        engine.check_open()?;
        engine.backup(Arc::new(Directory::open(destination)?))
    }

    /// Advice that has come up since the last call, such as that an index has outgrown its memory.
    /// Each is given once, and also goes to the [`log`](::log) crate as a warning.
    pub fn take_warnings(&self) -> Vec<String> {
        self.engine_for_writing().map_or_else(
            |_| Vec::new(),
            |engine| std::mem::take(&mut *engine.state.warnings.lock()),
        )
    }

    /// The database's figures.
    pub fn stats(&self) -> Stats {
        Stats::of(self.engine())
    }

    /// Takes a last checkpoint and unlocks the directory. All handles then give errors. Unlike
    /// dropping them, this reports a failure. It first completes a change of index, if
    /// one is under way.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }
}

impl std::fmt::Debug for Database {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Database").field(&self.engine().state.pool).finish()
    }
}
