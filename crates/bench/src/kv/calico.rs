//! Calico twice: the B+tree with no log, as in the paper, and the whole database.

use super::{Session, Setup, Store, Txn, Work};
use crate::rivals::{self, Job};
use anyhow::Result;
use calico_btree::{BTree, Change, Cursor};
use calico_pool::{Options, Pages, Priority};
use calicodb::{Batch, Database, ErrorKind, Table, Transaction};
use std::path::Path;

struct Trees<P>(Vec<BTree<P>>);

/// Plants this many trees on any buffer manager.
pub struct Forest(pub usize);

impl Job for Forest {
    type Output = Box<dyn Store>;

    fn start<P: Pages + 'static>(
        &self,
        create: &dyn Fn(Priority) -> calico_pool::Result<P>,
    ) -> Result<Self::Output> {
        let trees = (0..self.0).map(|_| BTree::create(create(Priority::Normal)?));
        Ok(Box::new(Trees(trees.collect::<Result<_, _>>()?)))
    }
}

pub fn trees(folder: &Path, setup: Setup) -> Result<Box<dyn Store>> {
    Ok(rivals::on_calico(folder, Options::new().memory(setup.memory), &Forest(setup.tables))?.0)
}

impl<P: Pages> Store for Trees<P> {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(TreeSession { trees: &self.0, value: Vec::new() }))
    }

    fn settle(&self) -> Result<()> {
        Ok(())
    }
}

struct TreeSession<'a, P> {
    trees: &'a [BTree<P>],
    value: Vec<u8>,
}

impl<P: Pages> Session for TreeSession<'_, P> {
    fn read(&mut self, work: Work<'_>) -> Result<()> {
        work(self)
    }

    fn write(&mut self, work: Work<'_>) -> Result<()> {
        work(self)
    }
}

impl<P: Pages> Txn for TreeSession<'_, P> {
    fn get(&mut self, table: usize, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        if self.trees[table].get_into(key, &mut self.value)? {
            found(&self.value);
        }
        Ok(())
    }

    fn put(&mut self, table: usize, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(self.trees[table].put(key, value)?)
    }

    fn delete(&mut self, table: usize, key: &[u8]) -> Result<()> {
        Ok(self.trees[table].delete(key).map(drop)?)
    }

    fn scan(
        &mut self,
        table: usize,
        key: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<()> {
        let mut cursor = Cursor::new(key.., false);
        while cursor.next(&self.trees[table])?.is_some_and(|(key, value)| visit(key, value)) {}
        Ok(())
    }

    fn get_many(
        &mut self,
        table: usize,
        keys: &[[u8; 8]],
        found: &mut dyn FnMut(&[u8]),
    ) -> Result<()> {
        Ok(self.trees[table].get_many(keys, |_, value| found(value))?)
    }

    fn update(
        &mut self,
        table: usize,
        key: &[u8],
        change: &mut dyn FnMut(&mut [u8]),
    ) -> Result<()> {
        Ok(self.trees[table].update(key, |old| {
            let mut value = old.unwrap_or_default().to_vec();
            change(&mut value);
            Change::Put(value)
        })?)
    }
}

struct Tables(Database, Vec<Table>);

pub fn database(folder: &Path, setup: Setup) -> Result<Box<dyn Store>> {
    let db =
        Database::open(folder, calicodb::Options::new().memory(setup.memory).sync(setup.durable))?;
    let tables =
        (0..setup.tables).map(|table| db.table(&table.to_string())).collect::<Result<_, _>>()?;
    Ok(Box::new(Tables(db, tables)))
}

impl Store for Tables {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(TableSession {
            db: &self.0,
            plain: &self.1,
            way: Way::Direct,
            value: Vec::new(),
        }))
    }

    fn settle(&self) -> Result<()> {
        Ok(self.0.checkpoint()?)
    }
}

enum Way {
    Direct,
    Batch(Batch),
    /// With the tables that it has used so far.
    Transaction(Transaction, Vec<Option<Table>>),
}

struct TableSession<'a> {
    db: &'a Database,
    plain: &'a [Table],
    way: Way,
    value: Vec<u8>,
}

impl Way {
    fn table<'a>(&'a mut self, plain: &'a [Table], at: usize) -> Result<&'a Table> {
        let Self::Transaction(transaction, tables) = self else { return Ok(&plain[at]) };
        Ok(match &mut tables[at] {
            Some(table) => table,
            unused => unused.insert(transaction.table(plain[at].name())?),
        })
    }
}

impl TableSession<'_> {
    fn run(&mut self, way: Way, work: Work<'_>) -> Result<()> {
        self.way = way;
        let outcome = work(self);
        match (outcome, std::mem::replace(&mut self.way, Way::Direct)) {
            (Ok(()), Way::Batch(batch)) => Ok(batch.commit()?),
            (Ok(()), Way::Transaction(transaction, _)) => Ok(transaction.commit()?),
            (outcome, _) => outcome,
        }
    }
}

impl Session for TableSession<'_> {
    fn read(&mut self, work: Work<'_>) -> Result<()> {
        work(self)
    }

    fn write(&mut self, work: Work<'_>) -> Result<()> {
        self.run(Way::Batch(self.db.batch()), work)
    }

    fn write_one(&mut self, work: Work<'_>) -> Result<()> {
        work(self)
    }

    fn has_transactions(&self) -> bool {
        true
    }

    fn transact(&mut self, _: bool, work: Work<'_>) -> Result<()> {
        loop {
            match self
                .run(Way::Transaction(self.db.transaction()?, vec![None; self.plain.len()]), work)
            {
                Err(error)
                    if error.downcast_ref().map(calicodb::Error::kind)
                        == Some(ErrorKind::Conflict) => {}
                outcome => return outcome,
            }
        }
    }
}

impl Txn for TableSession<'_> {
    fn get(&mut self, table: usize, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        if self.way.table(self.plain, table)?.get_into(key, &mut self.value)? {
            found(&self.value);
        }
        Ok(())
    }

    fn put(&mut self, table: usize, key: &[u8], value: &[u8]) -> Result<()> {
        match &mut self.way {
            Way::Batch(batch) => Ok(batch.put(&self.plain[table], key, value).map(drop)?),
            way => Ok(way.table(self.plain, table)?.put(key, value)?),
        }
    }

    fn delete(&mut self, table: usize, key: &[u8]) -> Result<()> {
        match &mut self.way {
            Way::Batch(batch) => Ok(batch.delete(&self.plain[table], key).map(drop)?),
            way => Ok(way.table(self.plain, table)?.delete(key).map(drop)?),
        }
    }

    fn scan(
        &mut self,
        table: usize,
        key: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<()> {
        let mut entries = self.way.table(self.plain, table)?.range(key.., false);
        while entries.next_with(&mut *visit)? == Some(true) {}
        Ok(())
    }

    fn get_many(
        &mut self,
        table: usize,
        keys: &[[u8; 8]],
        found: &mut dyn FnMut(&[u8]),
    ) -> Result<()> {
        self.way
            .table(self.plain, table)?
            .get_many(keys)?
            .iter()
            .flatten()
            .for_each(|value| found(value));
        Ok(())
    }

    fn update(
        &mut self,
        table: usize,
        key: &[u8],
        change: &mut dyn FnMut(&mut [u8]),
    ) -> Result<()> {
        Ok(self.way.table(self.plain, table)?.update(key, |old| {
            let mut value = old.unwrap_or_default().to_vec();
            change(&mut value);
            calicodb::Change::Put(value)
        })?)
    }
}
