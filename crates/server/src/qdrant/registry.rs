//! What Qdrant's API stores that a database has no use for: aliases, and settings that are only given back.
//!
//! They are JSON in one table, by the birthmarks of their collections. So those of one that Python has dropped are ignored.

use super::path;
use crate::failure::{Failure, Result};
use calico_request::filter::Path;
use calicodb::{Collection, Database, ErrorKind, Snapshot, Table, Transaction};
use serde_json::Value;

const TABLE: &str = "qdrant";
const ALIAS: &[u8] = b"alias/";
/// How often a change is tried while others get in its way.
const ATTEMPTS: usize = 100;

/// Runs `change` in a transaction, and again after a conflict.
pub(super) fn transact<T>(
    db: &Database,
    mut change: impl FnMut(&Transaction) -> Result<T>,
) -> Result<T> {
    let mut attempt = || {
        let transaction = db.transaction()?;
        let outcome = change(&transaction)?;
        Ok::<_, Failure>(transaction.commit().map(|()| outcome)?)
    };
    for turn in 1..ATTEMPTS {
        match attempt() {
            Err(failure) if failure.kind == Some(ErrorKind::Conflict) => {}
            outcome => return outcome,
        }
        std::thread::sleep(std::time::Duration::from_micros(fastrand::u64(..200 * turn as u64)));
    }
    attempt()
}

/// `None` if nothing was ever stored.
fn table(view: &Snapshot) -> Result<Option<Table>> {
    match view.table(TABLE) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        table => Ok(Some(table?)),
    }
}

fn parsed(bytes: Option<Vec<u8>>) -> Value {
    bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
}

fn settings_key(collection: &Collection) -> Vec<u8> {
    format!("settings/{}/{}", collection.schema().birthmark(), collection.name()).into()
}

/// Null if it has none.
pub(super) fn settings(collection: &Collection) -> Result<Value> {
    let view = collection.database().snapshot()?;
    Ok(parsed(table(&view)?.map_or(Ok(None), |table| table.get(&settings_key(collection)))?))
}

/// The settings of the payload index for a path, or its type alone. Null if it has none.
pub(super) fn index(collection: &Collection, of: &Path) -> Result<Value> {
    let settings = settings(collection)?;
    let mut indexes = settings["indexes"].as_object().into_iter().flatten();
    let index = indexes.find(|(name, _)| path::parse(name).as_ref() == Some(of));
    Ok(index.map_or(Value::Null, |(_, schema)| schema.clone()))
}

pub(super) fn change_settings(collection: &Collection, change: impl Fn(&mut Value)) -> Result<()> {
    transact(collection.database(), |transaction| {
        let (table, key) = (transaction.table(TABLE)?, settings_key(collection));
        let mut settings =
            Some(parsed(table.get(&key)?)).filter(Value::is_object).unwrap_or_default();
        change(&mut settings);
        Ok(table.put(&key, settings.to_string().as_bytes())?)
    })
}

/// Removes the settings and the aliases of a collection that has been dropped.
pub(super) fn forget(collection: &Collection) -> Result<()> {
    if table(&collection.database().snapshot()?)?.is_none() {
        return Ok(());
    }
    transact(collection.database(), |transaction| {
        let aliases = Aliases::of(transaction)?;
        aliases.0.delete(&settings_key(collection))?;
        for (alias, _) in aliases.stored()?.iter().filter(|(_, it)| *it == target(collection)) {
            aliases.0.delete(&alias_key(alias))?;
        }
        Ok(())
    })
}

fn alias_key(alias: &str) -> Vec<u8> {
    [ALIAS, alias.as_bytes()].concat()
}

fn target(collection: &Collection) -> Value {
    serde_json::json!([collection.name(), collection.schema().birthmark()])
}

/// `None` if it is gone.
fn follow(db: &Database, stored: &Value) -> Result<Option<Collection>> {
    match stored[0].as_str().map(|name| db.collection(name)).transpose() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => Ok(found?.filter(|collection| target(collection) == *stored)),
    }
}

/// The collection that an alias stands for.
pub(super) fn aliased(db: &Database, alias: &str) -> Result<Option<Collection>> {
    let view = db.snapshot()?;
    follow(db, &parsed(table(&view)?.map_or(Ok(None), |table| table.get(&alias_key(alias)))?))
}

/// Each alias with its collection.
pub(super) fn aliases(db: &Database) -> Result<Vec<(String, Collection)>> {
    let (view, mut all) = (db.snapshot()?, Vec::new());
    for (alias, stored) in table(&view)?.map_or(Ok(Vec::new()), |table| Aliases(table).stored())? {
        all.extend(follow(db, &stored)?.map(|collection| (alias, collection)));
    }
    Ok(all)
}

pub(super) struct Aliases(Table);

impl Aliases {
    pub fn of(transaction: &Transaction) -> Result<Self> {
        Ok(Self(transaction.table(TABLE)?))
    }

    fn stored(&self) -> Result<Vec<(String, Value)>> {
        let read = |(key, value): (Vec<u8>, _)| {
            (String::from_utf8_lossy(&key[ALIAS.len()..]).into(), parsed(Some(value)))
        };
        Ok(self.0.prefix(ALIAS, false).map(|entry| entry.map(read)).collect::<Result<_, _>>()?)
    }

    pub fn set(&self, alias: &str, collection: &Collection) -> Result<()> {
        Ok(self.0.put(&alias_key(alias), target(collection).to_string().as_bytes())?)
    }

    /// Removes an alias, and gives its collection.
    pub fn take(&self, db: &Database, alias: &str) -> Result<Option<Collection>> {
        let stored = parsed(self.0.get(&alias_key(alias))?);
        self.0.delete(&alias_key(alias))?;
        follow(db, &stored)
    }
}
