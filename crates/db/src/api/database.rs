//! The database as its users see it.

use super::batch::Batch;
use super::collection::Collection;
use super::scope::Database;
use super::snapshot::{Snapshot, Transaction};
use super::table::Table;
use crate::calls::{
    Check, Checkpoint, Compact, CreateCollection, DropObject, GetStats, GetUsage, Names,
    PrepareBackup, Rename,
};
use crate::engine::backup;
use crate::local::{Stats, Usage};
use crate::log::ObjectKind;
use crate::options::Options;
use crate::remote::{Opening, Share};
use calico_collection::parallel::contain;
use calico_pool::storage::{Directory, Storage};
use calico_request::{Error, ErrorKind, Json, Result};
use calico_request::{Schema, check_name};
use std::path::{Path, PathBuf};
use std::sync::Arc;

fn is_occupied(path: &Path) -> bool {
    calico_os::Folder::open(path).and_then(|folder| folder.list()).is_ok_and(|it| !it.is_empty())
}

fn with_home(path: &Path) -> Result<PathBuf> {
    match path.strip_prefix("~") {
        Ok(rest) => {
            let home = std::env::home_dir().filter(|home| !home.as_os_str().is_empty());
            Ok(home
                .ok_or_else(|| {
                    Error::invalid(format!(
                        "{} needs a home directory, and there is none",
                        path.display()
                    ))
                })?
                .join(rest))
        }
        _ => Ok(path.to_owned()),
    }
}

impl Database {
    /// Opens the database in the directory `path`, creating it or recovering it as needed.
    ///
    /// Any number of processes on one host may open it, and all may write. One is the *holder*, which has the pages and
    /// runs the others' calls. If that is this one already, the result is another handle to the same database, and
    /// `options` must not ask for anything else than that has.
    ///
    /// A leading `~` is the home directory, and `:memory:` is a [temporary](Self::temporary) database. For
    /// directories of those names, write `./~` and `./:memory:`.
    pub fn open(path: impl AsRef<Path>, options: Options) -> Result<Self> {
        match path.as_ref() {
            path if path == Path::new(":memory:") => Self::temporary(options),
            path => Ok(Self(Arc::new(Opening::open(&with_home(path)?, options)?))),
        }
    }

    /// Creates a database that ends when it closes, or with its process. What does not fit in memory goes to
    /// nameless files in the system's temporary directory. It never waits for the disk to make a write durable.
    pub fn temporary(options: Options) -> Result<Self> {
        if options.read_only {
            return Err(Error::invalid("a temporary database cannot be read-only"));
        }
        Ok(Self(Opening::of(Share::temporary(&options.sync(false).create(true))?).into()))
    }

    /// Whether it is a [temporary](Self::temporary) database.
    pub fn is_temporary(&self) -> bool {
        self.0.site.is_none()
    }

    /// The table of that name, which is created if there is none. A name is any text of 1 to 255 bytes.
    pub fn table(&self, name: &str) -> Result<Table> {
        Table::find(self.scope(), name, true)
    }

    /// Creates a collection. It is an error if there is one of that name.
    pub fn create_collection(&self, name: &str, schema: Schema) -> Result<Collection> {
        check_name(name.as_bytes()).and(schema.validate())?;
        self.call(&CreateCollection { name, schema: Json(schema) })?;
        self.collection(name)
    }

    /// The collection of that name, which is created if there is none. If there is, it is an error for its settings to
    /// differ from `schema`. Those of an index count only where `schema` departs from the defaults, and it may
    /// have more vectors.
    pub fn collection_or_create(&self, name: &str, schema: Schema) -> Result<Collection> {
        check_name(name.as_bytes()).and(schema.validate())?;
        let found = match self.collection(name) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                match self.create_collection(name, schema.clone()) {
                    Err(error) if error.kind() == ErrorKind::Exists => self.collection(name),
                    created => return created,
                }
            }
            found => found,
        }?;
        match &found.schema().differences(&schema)[..] {
            [] => Ok(found),
            some => Err(Error::new(
                ErrorKind::Exists,
                format!("collection {name:?} has other settings: {}", some.join("; ")),
            )),
        }
    }

    /// The collection of that name.
    pub fn collection(&self, name: &str) -> Result<Collection> {
        Collection::find(self.scope(), name)
    }

    /// The names of the tables, in order.
    pub fn table_names(&self) -> Result<Vec<String>> {
        self.call(&Names { kind: ObjectKind::Table })
    }

    /// The names of the collections, in order.
    pub fn collection_names(&self) -> Result<Vec<String>> {
        self.call(&Names { kind: ObjectKind::Collection })
    }

    /// Removes a table and gives its space back.
    pub fn drop_table(&self, name: &str) -> Result<()> {
        self.call(&DropObject { kind: ObjectKind::Table, name }).map(drop)
    }

    /// Removes a collection and gives its space back.
    pub fn drop_collection(&self, name: &str) -> Result<()> {
        self.call(&DropObject { kind: ObjectKind::Collection, name }).map(drop)
    }

    /// Gives a collection another name. If one has that name, it is an error, or with `replace` that one is dropped in
    /// the same step. Handles of the renamed collection go on working.
    pub fn rename_collection(&self, from: &str, to: &str, replace: bool) -> Result<()> {
        self.call(&Rename { from, to, replace }).map(drop)
    }

    /// An empty batch.
    pub fn batch(&self) -> Batch {
        Batch::new(self.clone())
    }

    /// Begins a transaction.
    pub fn transaction(&self) -> Result<Transaction> {
        Transaction::new(self)
    }

    /// Takes a snapshot, which is quick whatever the database's size.
    pub fn snapshot(&self) -> Result<Snapshot> {
        Snapshot::new(self)
    }

    /// Makes a database that is open read-only see every commit that has returned, in any process. Without this
    /// it is at most a second behind.
    pub fn refresh(&self) -> Result<()> {
        self.here()?.map_or(Ok(()), |engine| engine.refresh())
    }

    /// Makes every write so far durable, even without `sync`, and empties the log. The database
    /// does this by itself often enough to keep recovery short.
    pub fn checkpoint(&self) -> Result<()> {
        self.call(&Checkpoint {})
    }

    /// Reads everything from disk, and checks each page's checksum, every structure, and that no
    /// page is leaked or used twice. A write waits only while its own table or collection is checked.
    pub fn check(&self) -> Result<()> {
        self.call(&Check {})
    }

    /// Gives unused space back, and erases from the files all that was deleted or overwritten. What an open
    /// snapshot can still see is erased once that ends. A graph that has grown is rewritten with neighbours on
    /// the same pages, so that a search reads fewer.
    ///
    /// A write waits only while its own table or collection is rewritten. It needs room on disk for a copy of
    /// the largest.
    pub fn compact(&self) -> Result<()> {
        self.call(&Compact {})
    }

    /// Copies the database to a new or empty directory, while writers go on. The copy holds every
    /// write that returned before the call, each batch whole, and has been read back and verified.
    /// It gets the database's mode, and its owner where that is allowed.
    pub fn backup(&self, destination: impl AsRef<Path>) -> Result<()> {
        let destination = &with_home(destination.as_ref())?;
        if is_occupied(destination) {
            return Err(Error::new(
                ErrorKind::Exists,
                format!("{} is not empty", destination.display()),
            ));
        }
        self.call(&PrepareBackup {})?;
        // A client copies the files itself, so that the holder writes nowhere on another's behalf.
        let source: Arc<dyn Storage> = match (self.here()?, &self.0.site) {
            (Some(engine), _) => engine.state.storage.clone(),
            (None, Some(site)) => Arc::new(Directory::open_beside_writer(&site.path)?),
            (None, None) => return Err(crate::engine::closed()),
        };
        let copy = Arc::new(Directory::open_for_copy(destination, &*source)?);
        contain(|| backup(&source, &(copy as _)))
    }

    /// Advice that has come up since the last call, such as that an index has outgrown its memory.
    /// Each is given once, and also goes to the [`log`](::log) crate as a warning.
    pub fn take_warnings(&self) -> Vec<String> {
        let link = self.0.own_link();
        let mut warnings = link.warnings.take();
        warnings.extend(link.engine().into_iter().flat_map(|engine| engine.state.warnings.take()));
        warnings
    }

    /// The database's figures.
    pub fn stats(&self) -> Stats {
        self.try_stats().unwrap_or_default()
    }

    /// The figures of each table and collection, in the order of their names.
    pub fn usage(&self) -> Result<Vec<Usage>> {
        self.call(&GetUsage {})
    }

    /// As [`stats`](Self::stats), or why the holder did not give them.
    pub fn try_stats(&self) -> Result<Stats> {
        match self.0.own_link().engine() {
            Some(engine) => Ok(Stats::of(engine)),
            None => self.call(&GetStats {}),
        }
    }

    /// For benchmarks: which of the locks that all its threads need are held just now.
    #[doc(hidden)]
    pub fn held_locks(&self) -> Vec<&'static str> {
        let Ok(Some(engine)) = self.here() else { return Vec::new() };
        let own = [
            ("sequencer", engine.state.order.is_locked()),
            ("log", engine.writer().is_ok_and(|writer| writer.log.is_locked())),
            ("versions", engine.state.versions.is_locked()),
        ];
        let all = own.into_iter().chain(engine.state.pool.locks());
        all.filter_map(|(name, is_held)| is_held.then_some(name)).collect()
    }

    /// Ends this opening, whose handles then give errors. Unlike dropping them, this reports a failure. The holder's last
    /// one takes a checkpoint and unlocks the directory. Unless other processes are waiting, it first completes any change
    /// of index.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }
}
