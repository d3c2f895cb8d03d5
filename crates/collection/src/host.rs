//! What a collection gets from its database: files, and a share of the memory.

use crate::budget::{Budget, Share};
use crate::pages::GivenPages;
use calico_pool::{File, Pool};
use calico_request::Filter;
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub type Tree = calico_btree::BTree<File>;

/// Gives the file of a collection's part, by the part's name.
pub type Parts<'a> = &'a dyn Fn(&str) -> calico_pool::Result<File>;

/// Where a collection's successor gets its files. Asking twice for one name gives the same file.
pub trait Staging {
    fn part(&self, part: &str) -> calico_pool::Result<File>;
    fn scratch(&self, name: &str) -> calico_pool::Result<File>;
    fn drop_scratch(&self) -> calico_pool::Result<()>;
}

/// The filters that a database remembers, and the share of its memory that they may take.
const FILTERS: usize = 16;
const FILTER_SHARE: usize = 32;
const MAX_FILTER_BYTES: usize = 4 << 20;

/// The rows that surely pass a filter, and the others that may.
#[derive(Clone)]
pub(crate) struct RowSet {
    pub sure: Arc<RoaringBitmap>,
    pub unsure: Arc<RoaringBitmap>,
}

impl RowSet {
    /// All that may pass.
    pub fn possible(&self) -> Arc<RoaringBitmap> {
        if self.unsure.is_empty() {
            self.sure.clone()
        } else {
            (&*self.sure | &*self.unsure).into()
        }
    }
}

struct Remembered {
    /// Names one state of one collection.
    version: (u64, u64),
    filter: Filter,
    rows: RowSet,
    bytes: usize,
}

/// What all collections of a database share.
pub struct Host {
    pool: Pool,
    /// Starts the names of files that are only a cache.
    cache_prefix: String,
    serials: AtomicU64,
    budget: Arc<Budget>,
    /// The latest is first.
    filters: Mutex<VecDeque<Remembered>>,
    pub(crate) pages: GivenPages,
}

impl Host {
    pub fn new(pool: &Pool, memory: usize, cache_prefix: String) -> Arc<Self> {
        Arc::new(Self {
            pool: pool.clone(),
            cache_prefix,
            serials: 0.into(),
            budget: Budget::new(memory as u64),
            filters: Mutex::default(),
            pages: GivenPages::new(memory),
        })
    }

    pub fn memory(&self) -> usize {
        self.budget.memory as usize
    }

    pub(crate) fn share(&self) -> Share {
        Share::new(&self.budget)
    }

    /// A number that it has not given before.
    pub fn serial(&self) -> u64 {
        self.serials.fetch_add(1, Relaxed)
    }

    /// Its pages count against the memory like any others, and go to disk if they must.
    pub(crate) fn cache_file(&self) -> calico_pool::Result<CacheFile> {
        let file = self.pool.create_file(&format!("{}{}", self.cache_prefix, self.serial()))?;
        Ok(CacheFile { pool: self.pool.clone(), file })
    }

    pub(crate) fn recall(&self, version: (u64, u64), filter: &Filter) -> Option<RowSet> {
        let filters = self.filters.lock();
        let found = filters.iter().find(|it| it.version == version && it.filter == *filter);
        found.map(|it| it.rows.clone())
    }

    pub(crate) fn remember(&self, version: (u64, u64), filter: &Filter, rows: &RowSet) {
        let bytes = filter.condition().footprint()
            + rows.sure.serialized_size()
            + rows.unsure.serialized_size();
        let mut room = (self.memory() / FILTER_SHARE).min(MAX_FILTER_BYTES);
        // The version says nothing of vectors that were added or dropped.
        if bytes > room || !filter.condition().vectors().is_empty() {
            return;
        }
        let mut filters = self.filters.lock();
        filters.truncate(FILTERS - 1);
        filters.push_front(Remembered {
            version,
            filter: filter.clone(),
            rows: rows.clone(),
            bytes,
        });
        filters.retain(|it| room.checked_sub(it.bytes).map(|left| room = left).is_some());
    }
}

/// A file that goes when this is dropped.
pub(crate) struct CacheFile {
    pool: Pool,
    pub file: File,
}

impl Drop for CacheFile {
    fn drop(&mut self) {
        // What cannot be dropped now goes at the next opening.
        let _ = self.pool.drop_file(&self.file.name());
    }
}

/// The tree in a file, which is made if the file is new.
pub(crate) fn tree(file: File) -> calico_pool::Result<Tree> {
    if calico_pool::Pages::page_count(&file) == 0 {
        Tree::create(file)
    } else {
        Ok(Tree::open(file))
    }
}
