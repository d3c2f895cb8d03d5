//! Calico's benchmarks. `docs/benchmarks.md` has the methods and the results.

mod commits;
mod counters;
mod durability;
mod kv;
mod locks;
mod measure;
mod processes;
mod rivals;
mod translation;
mod vector;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use measure::Bench;
use std::path::PathBuf;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Experiment {
    All,
    /// Scans, lookups and a traversal on each of the paper's buffer managers
    Translation,
    /// The memory that translation takes
    TranslationMemory,
    /// Building and searching a graph, in memory and from disk
    Hnsw,
    /// What each technique adds to a search
    Ablation,
    /// Filtered search
    Filters,
    /// Lists wholly in memory
    Ivf,
    /// Lists with memory for a tenth and a thirtieth of the vectors
    Disk,
    /// Lists after every row has been replaced ten times
    Churn,
    /// What the Python module adds
    Python,
    /// Loading with room and without, and the command's peak memory
    Import,
    /// A set of ten million rows beside its first million
    Scale,
    /// YCSB A to F, point reads and scans
    Ycsb,
    /// Reads from a table ten times the pool
    YcsbDisk,
    /// TPC-C
    Tpcc,
    /// The log over time, shared syncs, and a writer beside readers
    Commits,
    /// Clients beside threads of the holder, and a change of holder
    Processes,
    /// The time that operations spend under locks which all threads need
    Locks,
    /// What crash safety costs
    Durability,
}

/// Measures Calico beside its peers.
#[derive(Parser)]
struct Args {
    #[arg(required_unless_present_any = ["victim", "reader", "worker"])]
    experiments: Vec<Experiment>,
    /// Use small generated data
    #[arg(long)]
    quick: bool,
    /// Print one line of JSON for each measurement
    #[arg(long)]
    json: bool,
    /// The folder that holds the data sets, as make_dataset.py writes them
    #[arg(long, default_value = "data")]
    data: PathBuf,
    /// The data sets to use
    #[arg(long, value_delimiter = ',', default_value = "fashion,text,sift")]
    sets: Vec<String>,
    /// A Python that has the peers that docs/benchmarks.md names, and calicodb. Without one, they are left out
    #[arg(long)]
    python: Option<PathBuf>,
    /// A Python that has diskannpy, which needs an older NumPy. Its index is kept with the data set
    #[arg(long)]
    diskann_python: Option<PathBuf>,
    /// Only these peers, by the start of their names
    #[arg(long, value_delimiter = ',')]
    only: Vec<String>,
    /// How many turns each contender gets. The median counts
    #[arg(long, default_value_t = 5, value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..=30))]
    rounds: usize,
    /// Where to put the databases. It should be on a real disk
    #[arg(long, default_value = "target")]
    scratch: PathBuf,
    /// Writes to this database until it is killed, for measuring recovery
    #[arg(long, hide = true)]
    victim: Option<PathBuf>,
    /// Reads from this database until it is killed
    #[arg(long, hide = true)]
    reader: Option<PathBuf>,
    /// Works on this database as its standard input says
    #[arg(long, hide = true)]
    worker: Option<PathBuf>,
}

impl Args {
    /// Nothing if the experiment was not asked for.
    fn bench(&self, experiment: Experiment) -> Option<Bench<'_>> {
        let wanted =
            self.experiments.iter().any(|&one| one == experiment || one == Experiment::All);
        let name = experiment.to_possible_value().filter(|_| wanted)?;
        Some(Bench { args: self, experiment: name.get_name().to_owned() })
    }

    fn wants_peer(&self, name: &str) -> bool {
        self.only.is_empty() || self.only.iter().any(|start| name.starts_with(start))
    }

    fn run(
        &self,
        experiment: Experiment,
        run: impl FnOnce(&Bench<'_>) -> Result<()>,
    ) -> Result<()> {
        self.bench(experiment).map_or(Ok(()), |bench| run(&bench))
    }
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(path) = &args.victim {
        return durability::write_for_ever(path);
    } else if let Some(path) = &args.reader {
        return commits::read_for_ever(path);
    } else if let Some(path) = &args.worker {
        return processes::work_for_ever(path);
    }
    std::fs::create_dir_all(&args.scratch)?;
    // These come first, since they report the whole process's peak memory and page tables.
    args.run(Experiment::YcsbDisk, kv::disk::run)?;
    args.run(Experiment::TranslationMemory, kv::translation_memory::run)?;
    args.run(Experiment::Translation, translation::run)?;
    vector::run(&args)?;
    args.run(Experiment::Ycsb, |bench| {
        kv::buffer_managers::ycsb_c(bench).and_then(|()| kv::ycsb::run(bench))
    })?;
    args.run(Experiment::Tpcc, |bench| {
        kv::buffer_managers::tpcc(bench).and_then(|()| kv::tpcc::run(bench))
    })?;
    args.run(Experiment::Commits, commits::run)?;
    args.run(Experiment::Processes, processes::run)?;
    args.run(Experiment::Locks, locks::run)?;
    args.run(Experiment::Durability, durability::run)
}
