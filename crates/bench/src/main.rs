//! Calico's benchmarks. `docs/benchmarks.md` has the methods and the results.

mod durability;
mod kv;
mod measure;
mod vector;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use measure::Bench;
use std::path::PathBuf;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Experiment {
    All,
    /// Building and searching a graph, in memory and from disk
    Hnsw,
    /// Filtered search
    Filters,
    /// The inverted-file index
    Ivf,
    /// What the Python module adds
    Python,
    /// The command line's peak memory
    Memory,
    /// YCSB A to F, point reads and scans
    Ycsb,
    /// Reads from a table ten times the pool
    YcsbDisk,
    /// TPC-C
    Tpcc,
    /// What crash safety costs
    Durability,
}

/// Measures Calico beside its peers.
#[derive(Parser)]
struct Args {
    #[arg(required_unless_present = "victim")]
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
    #[arg(long, value_delimiter = ',', default_value = "fashion,sift")]
    sets: Vec<String>,
    /// A Python that has faiss-cpu, hnswlib and calicodb. Without one, they are left out
    #[arg(long)]
    python: Option<PathBuf>,
    /// Where to put the databases. It should be on a real disk
    #[arg(long, default_value = "target")]
    scratch: PathBuf,
    /// Writes to this database until it is killed, for measuring recovery
    #[arg(long, hide = true)]
    victim: Option<PathBuf>,
}

fn main() -> Result<()> {
    let args = Args::parse();
    if let Some(path) = &args.victim {
        return durability::write_for_ever(path);
    }
    let wanted = |experiment| {
        args.experiments.contains(&experiment) || args.experiments.contains(&Experiment::All)
    };
    let bench = |experiment: Experiment| {
        let name = experiment.to_possible_value().map(|value| value.get_name().to_owned());
        wanted(experiment).then(|| Bench { args: &args, experiment: name.unwrap_or_default() })
    };
    std::fs::create_dir_all(&args.scratch)?;
    // First, since it reports the whole process's peak memory.
    bench(Experiment::YcsbDisk).map(|bench| kv::disk::run(&bench)).transpose()?;
    vector::run(
        [
            Experiment::Hnsw,
            Experiment::Filters,
            Experiment::Ivf,
            Experiment::Python,
            Experiment::Memory,
            Experiment::Durability,
        ]
        .map(bench),
    )?;
    bench(Experiment::Ycsb).map(|bench| kv::ycsb::run(&bench)).transpose()?;
    bench(Experiment::Tpcc).map(|bench| kv::tpcc::run(&bench)).transpose()?;
    bench(Experiment::Durability).map(|bench| durability::run(&bench)).transpose()?;
    Ok(())
}
