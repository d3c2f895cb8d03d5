//! Snapshots and transactions.

use super::collection::Collection;
use super::scope::{Database, Scope, Session};
use super::table::Table;
use calico_request::Result;
use std::sync::Arc;

/// The whole database at one moment. Made by [`Database::snapshot`].
///
/// It holds no writer up. What it needs of changed keys and rows is kept within the memory budget, and on disk
/// beyond that, until it and all its handles are dropped, or it is [closed](Self::close). A table or a
/// collection that was created since is empty in it, and one that was dropped since gives errors.
pub struct Snapshot(Arc<Session>);

impl Snapshot {
    pub(super) fn new(db: &Database) -> Result<Self> {
        Session::begin(db, false).map(Self)
    }

    fn scope(&self) -> Scope {
        Scope::In(self.0.clone())
    }

    /// The table of that name, for reading.
    pub fn table(&self, name: &str) -> Result<Table> {
        Table::find(self.scope(), name, false)
    }

    /// The collection of that name, for reading.
    pub fn collection(&self, name: &str) -> Result<Collection> {
        Collection::find(self.scope(), name)
    }

    /// Ends it now. Its handles then give errors.
    pub fn close(&self) {
        self.0.end();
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
        Session::begin(db, true).map(|session| Self(Snapshot(session)))
    }

    /// The table of that name. If there is none it is created, empty, whatever becomes of the transaction.
    pub fn table(&self, name: &str) -> Result<Table> {
        Table::find(self.0.scope(), name, true)
    }

    /// The collection of that name.
    pub fn collection(&self, name: &str) -> Result<Collection> {
        self.0.collection(name)
    }

    /// Makes its writes durable and visible, all at once.
    ///
    /// It gives [`Conflict`](crate::ErrorKind::Conflict), and changes nothing, if another commit has changed
    /// what it read: a key, a row, a part of a range that it scanned, or any row of a collection that it
    /// searched or counted without a filter. It does so too if its holder has left. One that wrote nothing never does.
    pub fn commit(self) -> Result<()> {
        self.0.0.commit()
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
        f.debug_tuple("Snapshot").field(self.scope().db()).finish()
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Transaction").field(self.0.scope().db()).finish()
    }
}
