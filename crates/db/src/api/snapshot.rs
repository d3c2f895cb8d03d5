//! Snapshots and transactions, and finding tables and collections in them.

use super::collection::Collection;
use super::scope::{Database, Scope};
use super::table::Table;
use crate::engine::Session;
use crate::log::Op;
use crate::view::Changes;
use calico_collection::parallel::contain;
use calico_request::Result;
use calico_request::check_name;
use std::sync::Arc;

/// With `create`, a writer makes the table if there is none.
pub(super) fn table(scope: Scope, name: &str, create: bool) -> Result<Table> {
    check_name(name.as_bytes())?;
    scope.session.as_ref().map_or(Ok(()), |session| session.moment.check_open())?;
    let engine = scope.db.engine()?;
    let find = || engine.current(|_, _| engine.state.catalog.table(name));
    let object = match find() {
        Err(_) if create && let Ok(writer) = engine.writer() => {
            let _naming = writer.naming.lock();
            scope.db.commit(Changes::alone(&[Op::Table(name.as_bytes())])?, None, None)?;
            find()
        }
        found => found,
    }?;
    Ok(Table { scope, object })
}

pub(super) fn collection(scope: Scope, name: &str) -> Result<Collection> {
    scope.session.as_ref().map_or(Ok(()), |session| session.moment.check_open())?;
    let engine = scope.db.engine()?;
    let catalog = &engine.state.catalog;
    let find = || loop {
        let named = catalog.collections.named(name)?;
        let object = catalog.collection(&named.key);
        // It may have been replaced meanwhile, and its key taken by another.
        if catalog.collections.identity(&named.key).is_some_and(|now| Arc::ptr_eq(&now, &named)) {
            return object;
        }
    };
    let object = contain(|| engine.current(|_, _| find()))?;
    Ok(Collection { scope, object, embed: None })
}

fn begin(db: &Database, writes: bool) -> Result<(Database, Arc<Session>)> {
    let session =
        Session { moment: db.engine()?.open_moment(None)?, pending: writes.then(Default::default) };
    Ok((db.clone(), session.into()))
}

/// The whole database at one moment. Made by [`Database::snapshot`].
///
/// It holds no writer up. What it needs of changed keys and rows is kept within the memory budget, and on disk
/// beyond that, until it and all its handles are dropped, or it is [closed](Self::close). A table or a
/// collection that was created since is empty in it, and one that was dropped since gives errors.
pub struct Snapshot {
    session: Arc<Session>,
    db: Database,
}

impl Snapshot {
    pub(super) fn new(db: &Database) -> Result<Self> {
        begin(db, false).map(|(db, session)| Self { session, db })
    }

    pub(super) fn scope(&self) -> Scope {
        Scope { db: self.db.clone(), session: Some(self.session.clone()) }
    }

    /// The table of that name, for reading.
    pub fn table(&self, name: &str) -> Result<Table> {
        table(self.scope(), name, false)
    }

    /// The collection of that name, for reading.
    pub fn collection(&self, name: &str) -> Result<Collection> {
        collection(self.scope(), name)
    }

    /// Ends it now. Its handles then give errors.
    pub fn close(&self) {
        self.session.moment.end();
    }
}

/// Reads and writes that take effect together, as if no other ran at the same time. Made by
/// [`Database::transaction`].
///
/// Its handles read one snapshot with its own writes on top. Nobody else sees those until
/// [`commit`](Self::commit), and dropping it undoes them. It holds no writer up. All its writes together may
/// take [`MAX_BATCH`](crate::MAX_BATCH) bytes.
///
/// ```
/// use calicodb::{Database, ErrorKind, Options};
///
/// # let directory = tempfile::tempdir()?;
/// let db = Database::open(directory.path(), Options::new())?;
/// loop {
///     let transaction = db.transaction()?;
///     let counters = transaction.table("counters")?;
///     let visits = counters.get(b"visits")?.map_or(0, |value| value[0]);
///     counters.put(b"visits", &[visits + 1])?;
///     match transaction.commit() {
///         Err(error) if error.kind() == ErrorKind::Conflict => continue,
///         outcome => break outcome?,
///     }
/// }
/// assert_eq!(db.table("counters")?.get(b"visits")?, Some(vec![1]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use = "nothing is changed until the transaction is committed"]
pub struct Transaction(Snapshot);

impl Transaction {
    pub(super) fn new(db: &Database) -> Result<Self> {
        db.writer()?.check_writable()?;
        begin(db, true).map(|(db, session)| Self(Snapshot { session, db }))
    }

    /// The table of that name. If there is none it is created, empty, whatever becomes of the transaction.
    pub fn table(&self, name: &str) -> Result<Table> {
        table(self.0.scope(), name, true)
    }

    /// The collection of that name.
    pub fn collection(&self, name: &str) -> Result<Collection> {
        self.0.collection(name)
    }

    /// Makes its writes durable and visible, all at once.
    ///
    /// It gives [`Conflict`](crate::ErrorKind::Conflict), and changes nothing, if another commit has changed
    /// what it read: a key, a row, a part of a range that it scanned, or any row of a collection that it
    /// searched or counted. One that wrote nothing never does.
    pub fn commit(self) -> Result<()> {
        self.0.db.engine()?.commit(&self.0.session)
    }

    /// Undoes its writes, as dropping it does.
    pub fn rollback(self) {}
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl std::fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Snapshot").field(&self.db).finish()
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Transaction").field(&self.0.db).finish()
    }
}
