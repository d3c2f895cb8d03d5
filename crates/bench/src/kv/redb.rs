//! redb. A transaction opens each table once, when it first needs it.

use super::{Session, Setup, Store, Txn, Work};
use anyhow::{Context, Result, bail};
use redb::{
    Database, Durability, ReadOnlyTable, ReadableDatabase, ReadableTable, Table, TableDefinition,
};
use std::path::Path;

type Bytes = &'static [u8];

struct Redb {
    db: Database,
    names: Vec<String>,
    durable: bool,
}

pub fn open(folder: &Path, setup: Setup) -> Result<Box<dyn Store>> {
    let db = Database::builder().set_cache_size(setup.memory).create(folder.join("data"))?;
    Ok(Box::new(Redb {
        db,
        names: (0..setup.tables).map(|table| table.to_string()).collect(),
        durable: setup.durable,
    }))
}

impl Store for Redb {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self))
    }

    fn settle(&self) -> Result<()> {
        Ok(self.db.begin_write()?.commit()?)
    }
}

impl Session for &Redb {
    fn read(&mut self, work: Work<'_>) -> Result<()> {
        let txn = self.db.begin_read()?;
        work(&mut Tables {
            open: &|table| Ok(txn.open_table(TableDefinition::new(&self.names[table]))?),
            opened: Default::default(),
        })
    }

    fn has_transactions(&self) -> bool {
        true
    }

    fn write(&mut self, work: Work<'_>) -> Result<()> {
        let mut txn = self.db.begin_write()?;
        txn.set_durability(if self.durable { Durability::Immediate } else { Durability::None })?;
        work(&mut Tables {
            open: &|table| Ok(txn.open_table(TableDefinition::new(&self.names[table]))?),
            opened: Default::default(),
        })?;
        Ok(txn.commit()?)
    }
}

struct Tables<'a, T> {
    open: &'a dyn Fn(usize) -> Result<T>,
    opened: [Option<T>; 12],
}

impl<T> Tables<'_, T> {
    fn table(&mut self, table: usize) -> Result<&mut T> {
        if self.opened[table].is_none() {
            self.opened[table] = Some((self.open)(table)?);
        }
        self.opened[table].as_mut().context("no table")
    }
}

trait Change: ReadableTable<Bytes, Bytes> {
    fn change(&mut self, _key: &[u8], _value: Option<&[u8]>) -> Result<()> {
        bail!("read-only")
    }
}

impl Change for ReadOnlyTable<Bytes, Bytes> {}

impl Change for Table<'_, Bytes, Bytes> {
    fn change(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        match value {
            Some(value) => self.insert(key, value)?,
            None => self.remove(key)?,
        };
        Ok(())
    }
}

impl<T: Change> Txn for Tables<'_, T> {
    fn get(&mut self, table: usize, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.table(table)?.get(key)?.into_iter().for_each(|value| found(value.value()));
        Ok(())
    }

    fn put(&mut self, table: usize, key: &[u8], value: &[u8]) -> Result<()> {
        self.table(table)?.change(key, Some(value))
    }

    fn delete(&mut self, table: usize, key: &[u8]) -> Result<()> {
        self.table(table)?.change(key, None)
    }

    fn scan(
        &mut self,
        table: usize,
        key: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<()> {
        let mut entries = self.table(table)?.range(key..)?;
        while entries
            .next()
            .transpose()?
            .is_some_and(|(key, value)| visit(key.value(), value.value()))
        {}
        Ok(())
    }
}
