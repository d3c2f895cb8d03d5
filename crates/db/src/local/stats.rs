//! A database's figures.

use crate::engine::Engine;
use crate::log::ObjectKind;
use crate::store::{StoredCollection, is_transient, owner_of};
use calico_pool::Pages;
use calico_vector::RecallEstimate;
use std::collections::HashMap;
use std::time::Duration;

/// The sizes of a database, and counts since its holder opened it.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// The bytes of all pages, as they are on disk after a checkpoint.
    pub stored_bytes: u64,
    /// The bytes of the keys and rows that are kept for snapshots and scans, which count as stored too. In a
    /// reader process they are the changes since its checkpoint, and do not.
    pub snapshot_bytes: u64,
    /// The bytes of log records since the last checkpoint began.
    pub log_bytes: u64,
    /// The times that the log was synced. Commits that run at the same time share one.
    pub log_syncs: u64,
    /// The memory budget.
    pub memory_bytes: u64,
    /// The part of it that holds pages.
    pub resident_bytes: u64,
    /// The part of it that the kernel has on huge pages.
    pub huge_page_bytes: u64,
    /// The memory of the translation arrays.
    pub translation_bytes: u64,
    /// The reads of collections during which no page came from disk.
    pub hits: u64,
    /// The others.
    pub misses: u64,
    /// Pages read.
    pub reads: u64,
    /// Of those, the ones that a thread had to stop and read by themselves.
    pub faults: u64,
    /// Pages written.
    pub writes: u64,
    /// Pages evicted.
    pub evictions: u64,
    /// Checkpoints taken, counting any on opening.
    pub checkpoints: u64,
    /// The longest time for which a checkpoint's cut held writers back.
    pub longest_checkpoint_pause: Duration,
    /// The recall of recent searches that asked for one, by those of them that were checked with more effort. There is
    /// none until one has been.
    pub recall: Option<f32>,
    /// The searches that this rests on.
    pub recall_samples: u64,
    /// How reads are overlapped: `io_uring`, or `threads` where that is refused.
    pub io_engine: String,
    /// Whether pages bypass the operating system's cache.
    pub direct_io: bool,
    /// The instruction set of the distance kernels.
    #[serde(skip, default = "calico_vector::kernel_name")]
    pub kernels: &'static str,
    /// The threads that index many vectors or answer many queries.
    pub threads: usize,
    /// The process whose figures these are: the holder, or a reader's own. It is 0, as are all figures, if the holder
    /// did not answer.
    pub process: u32,
}

fn recall_of(object: &StoredCollection) -> RecallEstimate {
    object.current().vectors().iter().map(|dense| dense.index.recall_estimate()).sum()
}

impl Stats {
    pub(crate) fn of(engine: &Engine) -> Self {
        let (pool, files) = (engine.state.pool.stats(), engine.state.pool.files());
        let log = engine.writer().ok().map(|writer| &writer.log);
        let versions = engine.state.versions.needed_pages(engine.state.order.floor());
        let others: u64 =
            files.iter().filter(|file| !is_transient(file)).map(Pages::page_count).sum();
        let stored = others + if log.is_some() { versions } else { 0 };
        let open = engine.state.catalog.collections.open_ones();
        let estimate: RecallEstimate = open.iter().map(|object| recall_of(object)).sum();
        let [hits, misses] = engine.state.tally.totals();
        Self {
            hits,
            misses,
            recall: estimate.mean(),
            recall_samples: estimate.audits.round() as u64,
            stored_bytes: stored * pool.page_size as u64,
            snapshot_bytes: versions * pool.page_size as u64,
            log_bytes: log.map_or(0, |log| log.position().bytes),
            log_syncs: log.map_or(0, |log| log.syncs()),
            memory_bytes: engine.state.options.memory as u64,
            resident_bytes: (pool.resident * pool.page_size) as u64,
            huge_page_bytes: pool.huge_page_bytes as u64,
            translation_bytes: pool.translation_bytes as u64,
            reads: pool.reads,
            faults: pool.faults,
            writes: pool.writes,
            evictions: pool.evictions,
            checkpoints: pool.checkpoints,
            longest_checkpoint_pause: pool.longest_checkpoint_pause,
            io_engine: pool.io_engine.to_string(),
            direct_io: pool.direct_io,
            kernels: calico_vector::kernel_name(),
            threads: engine.state.options.threads,
            process: std::process::id(),
        }
    }

    /// Every figure with its name, for display.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!({
            "stored_bytes": self.stored_bytes,
            "snapshot_bytes": self.snapshot_bytes,
            "log_bytes": self.log_bytes,
            "log_syncs": self.log_syncs,
            "memory_bytes": self.memory_bytes,
            "resident_bytes": self.resident_bytes,
            "huge_page_bytes": self.huge_page_bytes,
            "translation_bytes": self.translation_bytes,
            "hits": self.hits,
            "misses": self.misses,
            "reads": self.reads,
            "faults": self.faults,
            "writes": self.writes,
            "evictions": self.evictions,
            "checkpoints": self.checkpoints,
            "longest_checkpoint_pause_seconds": self.longest_checkpoint_pause.as_secs_f64(),
            "recall": self.recall,
            "recall_samples": self.recall_samples,
            "io_engine": self.io_engine,
            "direct_io": self.direct_io,
            "kernels": self.kernels,
            "threads": self.threads,
            "process": self.process,
        })
    }
}

/// The figures of one table or collection.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// Its name.
    pub name: String,
    /// Whether it is a table, and no collection.
    pub is_table: bool,
    /// The bytes of its pages.
    pub stored_bytes: u64,
    /// Those of them that are in memory.
    pub resident_bytes: u64,
    /// As [`Stats::recall`].
    pub recall: Option<f32>,
}

impl Usage {
    pub(crate) fn of(engine: &Engine) -> Vec<Self> {
        let (pool, catalog) = (&engine.state.pool, &engine.state.catalog);
        let (mut all, page_size) = (HashMap::new(), pool.stats().page_size as u64);
        for file in pool.files() {
            let name = file.name();
            let Some((kind, key)) = owner_of(&name) else { continue };
            let Some(identity) = catalog.identity(kind, key) else { continue };
            let is_table = kind == ObjectKind::Table;
            let usage = all.entry((is_table, key.to_owned())).or_insert_with(|| Self {
                name: identity.name().to_owned(),
                is_table,
                stored_bytes: 0,
                resident_bytes: 0,
                recall: None,
            });
            usage.stored_bytes += file.page_count() * page_size;
            usage.resident_bytes += file.resident_page_count() * page_size;
        }
        for object in catalog.collections.open_ones() {
            if let Some(usage) = all.get_mut(&(false, object.identity.key.to_string())) {
                usage.recall = recall_of(&object).mean();
            }
        }
        let mut all = Vec::from_iter(all.into_values());
        all.sort_by(|a, b| a.name.cmp(&b.name));
        all
    }
}
