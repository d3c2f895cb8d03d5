//! The key-value experiments, and the interface through which they drive every store.

pub mod buffer_managers;
mod calico;
pub mod disk;
#[cfg(feature = "lmdb")]
mod lmdb;
#[cfg(feature = "peers")]
mod redb;
pub mod tpcc;
pub mod translation_memory;
#[cfg(feature = "peers")]
mod wiredtiger;
pub mod ycsb;

use crate::measure::Bench;
use anyhow::Result;
use std::path::Path;
use tempfile::TempDir;

pub type Work<'a> = &'a mut dyn FnMut(&mut dyn Txn) -> Result<()>;

/// Tables are numbered from 0. Values are lent, so a store that need not copy does not.
pub trait Txn {
    fn get(&mut self, table: usize, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()>;
    fn put(&mut self, table: usize, key: &[u8], value: &[u8]) -> Result<()>;
    fn delete(&mut self, table: usize, key: &[u8]) -> Result<()>;
    /// Visits entries from `key` on, for as long as `visit` says so.
    fn scan(
        &mut self,
        table: usize,
        key: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<()>;

    fn get_many(
        &mut self,
        table: usize,
        keys: &[[u8; 8]],
        found: &mut dyn FnMut(&[u8]),
    ) -> Result<()> {
        keys.iter().try_for_each(|key| self.get(table, key, found))
    }

    /// Changes a value that is there. `change` may run more than once.
    fn update(
        &mut self,
        table: usize,
        key: &[u8],
        change: &mut dyn FnMut(&mut [u8]),
    ) -> Result<()> {
        let mut value = Vec::new();
        self.get(table, key, &mut |old| value = old.to_vec())?;
        change(&mut value);
        self.put(table, key, &value)
    }
}

/// One thread's connection.
pub trait Session {
    fn read(&mut self, work: Work<'_>) -> Result<()>;
    fn write(&mut self, work: Work<'_>) -> Result<()>;

    /// For work that changes one key.
    fn write_one(&mut self, work: Work<'_>) -> Result<()> {
        self.write(work)
    }

    /// Whether [`transact`](Self::transact) is serializable by itself, and undoes work that fails.
    fn has_transactions(&self) -> bool {
        false
    }

    /// `work` may run more than once.
    fn transact(&mut self, writes: bool, work: Work<'_>) -> Result<()> {
        if writes { self.write(work) } else { self.read(work) }
    }
}

pub trait Store: Sync {
    fn session(&self) -> Result<Box<dyn Session + '_>>;

    /// Finishes the I/O that is left over, so that it does not disturb the next measurement.
    fn settle(&self) -> Result<()>;
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub tables: usize,
    pub memory: usize,
    pub durable: bool,
}

type Opener = fn(&Path, Setup) -> Result<Box<dyn Store>>;

const STORES: &[(&str, Opener)] = &[
    ("calicodb", calico::database),
    ("calico", calico::trees),
    #[cfg(feature = "lmdb")]
    ("lmdb", lmdb::open),
    #[cfg(feature = "peers")]
    ("wiredtiger", wiredtiger::open),
    #[cfg(feature = "peers")]
    ("redb", redb::open),
];

pub struct Opened {
    pub name: &'static str,
    pub store: Box<dyn Store>,
    _folder: TempDir,
}

/// The stores that are compiled in and `wanted`, empty.
pub fn open_all(
    bench: &Bench<'_>,
    setup: Setup,
    wanted: impl Fn(&str) -> bool,
) -> Result<Vec<Opened>> {
    let open = |&(name, open): &(&'static str, Opener)| {
        let folder = bench.scratch()?;
        Ok(Opened { name, store: open(folder.path(), setup)?, _folder: folder })
    };
    let is_asked_for = |name: &str| name.starts_with("calico") || bench.args.wants_peer(name);
    STORES.iter().filter(|(name, _)| wanted(name) && is_asked_for(name)).map(open).collect()
}

/// The stores that have no log, and then the database. It goes on writing checkpoints after its
/// turn, so where there are writes it runs alone and last, and pays for them itself.
pub fn heats(stores: &[Opened]) -> [&[Opened]; 2] {
    [&stores[1..], &stores[..1]]
}

/// [`Bench::race`] between stores.
pub fn race(
    bench: &Bench<'_>,
    stores: &[Opened],
    case: &str,
    unit: &str,
    threads: &[usize],
    run: impl Fn(usize, usize) -> Result<f64>,
) -> Result<()> {
    let names: Vec<_> = stores.iter().map(|opened| opened.name).collect();
    bench.race(&names, case, unit, threads, run)
}
