//! LMDB. Without durability it writes straight to its map and never syncs, which is its fastest.
#![allow(unsafe_code)]

use super::{Session, Setup, Store, Txn, Work};
use anyhow::{Context, Result};
use heed::types::Bytes;
use heed::{Database, Env, EnvFlags, EnvOpenOptions, RoTxn, RwTxn};
use std::ops::Bound::{Included, Unbounded};
use std::path::Path;

struct Lmdb(Env, Vec<Database<Bytes, Bytes>>);

pub fn open(folder: &Path, setup: Setup) -> Result<Box<dyn Store>> {
    let mut options = EnvOpenOptions::new();
    options.map_size(16 << 30).max_dbs(setup.tables as u32);
    let flags = if setup.durable {
        EnvFlags::empty()
    } else {
        EnvFlags::NO_SYNC | EnvFlags::NO_META_SYNC | EnvFlags::WRITE_MAP
    };
    // SAFETY: the folder is new and private, so nothing else maps or changes the file.
    let env = unsafe { options.flags(flags).open(folder) }?;
    let mut txn = env.write_txn()?;
    let tables = (0..setup.tables)
        .map(|table| env.create_database(&mut txn, Some(&table.to_string())))
        .collect::<Result<_, _>>()?;
    txn.commit()?;
    Ok(Box::new(Lmdb(env, tables)))
}

impl Store for Lmdb {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self))
    }

    fn settle(&self) -> Result<()> {
        Ok(self.0.force_sync()?)
    }
}

impl Session for &Lmdb {
    fn read(&mut self, work: Work<'_>) -> Result<()> {
        work(&mut Open { store: self, reading: Some(&*self.0.read_txn()?), writing: None })
    }

    fn has_transactions(&self) -> bool {
        true
    }

    fn write(&mut self, work: Work<'_>) -> Result<()> {
        let mut txn = self.0.write_txn()?;
        work(&mut Open { store: self, reading: None, writing: Some(&mut txn) })?;
        Ok(txn.commit()?)
    }
}

struct Open<'a, 'e> {
    store: &'a Lmdb,
    reading: Option<&'a RoTxn<'e>>,
    writing: Option<&'a mut RwTxn<'e>>,
}

impl<'e> Open<'_, 'e> {
    fn reader(&self) -> Result<&RoTxn<'e>> {
        match &self.writing {
            Some(txn) => Ok(txn),
            None => self.reading.context("no transaction"),
        }
    }
}

impl Txn for Open<'_, '_> {
    fn get(&mut self, table: usize, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        self.store.1[table].get(self.reader()?, key)?.into_iter().for_each(found);
        Ok(())
    }

    fn put(&mut self, table: usize, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.store.1[table].put(self.writing.as_mut().context("read-only")?, key, value)?)
    }

    fn delete(&mut self, table: usize, key: &[u8]) -> Result<()> {
        Ok(self.store.1[table]
            .delete(self.writing.as_mut().context("read-only")?, key)
            .map(drop)?)
    }

    fn scan(
        &mut self,
        table: usize,
        key: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<()> {
        let mut entries = self.store.1[table].range(self.reader()?, &(Included(key), Unbounded))?;
        while entries.next().transpose()?.is_some_and(|(key, value)| visit(key, value)) {}
        Ok(())
    }
}
