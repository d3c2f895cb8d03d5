//! The database as its users see it.

use super::batch::Batch;
use super::collection::Collection;
use super::scope::{Database, Scope};
use super::snapshot::{self, Snapshot, Transaction};
use super::stats::Stats;
use super::table::Table;
use crate::engine::{Share, name_is_taken};
use crate::log::{ObjectKind, Op};
use crate::options::Options;
use crate::view::Changes;
use calico_pool::storage::Directory;
use calico_request::{Error, ErrorKind, Result};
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
    /// One process at a time may have it open for writing. If that is this one, the result is another handle
    /// to the same database, and `options` must not ask for anything else than that has.
    ///
    /// A leading `~` is the home directory, and `:memory:` is a [temporary](Self::temporary) database. For
    /// directories of those names, write `./~` and `./:memory:`.
    pub fn open(path: impl AsRef<Path>, options: Options) -> Result<Self> {
        match path.as_ref() {
            path if path == Path::new(":memory:") => Self::temporary(options),
            path => Ok(Self(Arc::new(Share::open(&with_home(path)?, options)?))),
        }
    }

    /// Creates a database that ends when it closes, or with its process. What does not fit in memory goes to
    /// nameless files in the system's temporary directory. It never waits for the disk to make a write durable.
    pub fn temporary(options: Options) -> Result<Self> {
        Ok(Self(Arc::new(Share::temporary(options.sync(false))?)))
    }

    /// Whether it is a [temporary](Self::temporary) database.
    pub fn is_temporary(&self) -> bool {
        self.0.is_temporary
    }

    fn scope(&self) -> Scope {
        Scope { db: self.clone(), session: None }
    }

    /// The table of that name, which is created if there is none. A name is any text of 1 to 255 bytes.
    pub fn table(&self, name: &str) -> Result<Table> {
        snapshot::table(self.scope(), name, true)
    }

    /// Creates a collection. It is an error if there is one of that name.
    pub fn create_collection(&self, name: &str, schema: Schema) -> Result<Collection> {
        check_name(name.as_bytes()).and(schema.validate())?;
        let writer = self.writer()?;
        let _naming = writer.naming.lock();
        if writer.state.catalog.collections.named(name).is_ok() {
            return Err(name_is_taken(name));
        }
        let (key, schema) = (
            writer.state.catalog.unused_key(name),
            schema.with_birthmark(fastrand::u64(1..)).encode(),
        );
        let mut ops = vec![Op::Create { key: key.as_bytes(), schema: &schema }];
        if key != name {
            ops.push(Op::Name { key: key.as_bytes(), name: name.as_bytes() });
        }
        self.commit(Changes::alone(&ops)?, None, None)?;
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
        snapshot::collection(self.scope(), name)
    }

    /// The names of the tables, in order.
    pub fn table_names(&self) -> Result<Vec<String>> {
        let engine = self.engine()?;
        engine.current(|_, _| Ok(engine.state.catalog.tables.names()))
    }

    /// The names of the collections, in order.
    pub fn collection_names(&self) -> Result<Vec<String>> {
        let engine = self.engine()?;
        engine.current(|_, _| Ok(engine.state.catalog.collections.names()))
    }

    /// Removes a table and gives its space back.
    pub fn drop_table(&self, name: &str) -> Result<()> {
        self.writer()?.drop_object(ObjectKind::Table, name)
    }

    /// Removes a collection and gives its space back.
    pub fn drop_collection(&self, name: &str) -> Result<()> {
        self.writer()?.drop_object(ObjectKind::Collection, name)
    }

    /// Gives a collection another name. If one has that name, it is an error, or with `replace` that one is dropped in
    /// the same step. Handles of the renamed collection go on working.
    pub fn rename_collection(&self, from: &str, to: &str, replace: bool) -> Result<()> {
        check_name(to.as_bytes())?;
        self.writer()?.rename_collection(from, to, replace)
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
        self.engine()?.refresh()
    }

    /// Makes every write so far durable, even without `sync`, and empties the log. The database
    /// does this by itself often enough to keep recovery short.
    pub fn checkpoint(&self) -> Result<()> {
        self.engine()?.checkpoint()
    }

    /// Reads everything from disk, and checks each page's checksum, every structure, and that no
    /// page is leaked or used twice. A write waits only while its own table or collection is checked.
    pub fn check(&self) -> Result<()> {
        self.engine()?.check()
    }

    /// Gives unused space back, and erases from the files all that was deleted or overwritten. What an open
    /// snapshot can still see is erased once that ends. A graph that has grown is rewritten with neighbours on
    /// the same pages, so that a search reads fewer.
    ///
    /// A write waits only while its own table or collection is rewritten. It needs room on disk for a copy of
    /// the largest.
    pub fn compact(&self) -> Result<()> {
        self.writer()?.compact()
    }

    /// Copies the database to a new or empty directory, while writers go on. The copy holds every
    /// write that returned before the call, each batch whole, and has been read back and verified.
    /// It gets the database's mode, and its owner where that is allowed.
    pub fn backup(&self, destination: impl AsRef<Path>) -> Result<()> {
        let engine = self.engine()?;
        let destination = &with_home(destination.as_ref())?;
        if is_occupied(destination) {
            return Err(Error::new(
                ErrorKind::Exists,
                format!("{} is not empty", destination.display()),
            ));
        }
        engine.backup(Arc::new(Directory::open_for_copy(destination, &*engine.state.storage)?))
    }

    /// Advice that has come up since the last call, such as that an index has outgrown its memory.
    /// Each is given once, and also goes to the [`log`](::log) crate as a warning.
    pub fn take_warnings(&self) -> Vec<String> {
        self.0.check_process().map_or_else(|_| Vec::new(), |()| self.0.engine.state.warnings.take())
    }

    /// The database's figures.
    pub fn stats(&self) -> Stats {
        Stats::of(&self.0.engine)
    }

    /// Ends this opening, whose handles then give errors. The last one in the process takes a
    /// checkpoint and unlocks the directory. Unlike
    /// dropping them, this reports a failure. It first completes a change of index, if
    /// one is under way.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }
}
