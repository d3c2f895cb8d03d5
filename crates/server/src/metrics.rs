//! `/metrics`, in Prometheus's text format.

use crate::failure::Result;
use calicodb::Database;
use std::fmt::{Display, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The requests so far, by the first digit of their status.
#[derive(Default)]
pub(crate) struct Counts([AtomicU64; 6]);

impl Counts {
    pub fn note(&self, status: u16) {
        self.0.get(usize::from(status / 100)).inspect(|count| _ = count.fetch_add(1, Relaxed));
    }
}

/// Each sample has its labels, and a value.
fn family<V: Display>(
    out: &mut String,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (String, V)>,
) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    // Writing to a string cannot fail.
    let _ = writeln!(out, "# HELP calico_{name} {help}\n# TYPE calico_{name} {kind}");
    for (labels, value) in samples {
        let _ = writeln!(out, "calico_{name}{labels} {value}");
    }
}

pub(crate) fn report(db: &Database, counts: &Counts) -> Result<String> {
    let (stats, usage, mut out) = (db.try_stats()?, db.usage()?, String::new());
    for (name, help, value) in [
        ("memory_bytes", "The memory budget.", stats.memory_bytes),
        ("resident_bytes", "The part of the budget that holds pages.", stats.resident_bytes),
        ("translation_bytes", "The memory of the translation arrays.", stats.translation_bytes),
        ("stored_bytes", "The bytes of all pages.", stats.stored_bytes),
        ("snapshot_bytes", "The bytes that are kept for snapshots.", stats.snapshot_bytes),
        ("log_bytes", "The bytes of log since the last checkpoint.", stats.log_bytes),
        ("hits_total", "Reads of collections during which no page came from disk.", stats.hits),
        ("misses_total", "Reads of collections during which some page did.", stats.misses),
        ("page_reads_total", "Pages read from disk.", stats.reads),
        ("page_writes_total", "Pages written to disk.", stats.writes),
        ("evictions_total", "Pages evicted.", stats.evictions),
        ("checkpoints_total", "Checkpoints taken.", stats.checkpoints),
        ("log_syncs_total", "Syncs of the log.", stats.log_syncs),
    ] {
        family(&mut out, name, help, [(String::new(), value)]);
    }
    let labelled = || {
        usage.iter().map(|it| {
            let name = it.name.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
            (format!("{{{}=\"{name}\"}}", if it.is_table { "table" } else { "collection" }), it)
        })
    };
    family(
        &mut out,
        "object_stored_bytes",
        "The bytes of its pages.",
        labelled().map(|(labels, it)| (labels, it.stored_bytes)),
    );
    family(
        &mut out,
        "object_resident_bytes",
        "Those that are in memory.",
        labelled().map(|(labels, it)| (labels, it.resident_bytes)),
    );
    family(
        &mut out,
        "recall",
        "The measured recall of recent searches.",
        labelled().filter_map(|(labels, it)| Some((labels, it.recall?))),
    );
    let requests =
        [2, 4, 5].map(|class| (format!("{{status=\"{class}xx\"}}"), counts.0[class].load(Relaxed)));
    family(&mut out, "requests_total", "The requests that were answered.", requests);
    Ok(out)
}
