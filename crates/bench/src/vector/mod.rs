//! The vector experiments. They share each data set's indexes, which take minutes to build.

mod bare;
mod churn;
pub mod data;
mod disk;
mod filters;
mod graph;
mod handicap;
mod import;
mod lists;
mod paper;
mod peer;
mod race;
mod systems;

use crate::measure::{Bench, timed};
use crate::{Args, Experiment};
use anyhow::Result;
use bare::Bare;
use calicodb::IndexKind;
use data::Dataset;
use peer::Peer;
use serde_json::json;
use systems::{AMPLE, Calico, Request, Searcher};

const RECALL: f64 = 0.95;
const HIGH_RECALL: f64 = 0.99;
const BUILD_THREADS: usize = 2;
/// The pools that are too small hold these fractions of an index.
const SHARES: [usize; 3] = [2, 4, 10];

pub fn run(args: &Args) -> Result<()> {
    use Experiment::*;
    let Some(any) = [Hnsw, Ablation, Filters, Ivf, Disk, Churn, Python, Import, Scale, Durability]
        .into_iter()
        .find_map(|one| args.bench(one))
    else {
        return Ok(());
    };
    for name in any.size(&args.sets[..], &["generated".to_owned()]) {
        let data = &Dataset::load(&any, name)?;
        let (mut faiss, mut durable_seconds) = (Vec::new(), None);
        if let Some(bench) = [Hnsw, Python, Durability].into_iter().find_map(|one| args.bench(one))
        {
            let mut calico = Calico::build(&bench, data, data.rows(), IndexKind::Hnsw, false)?;
            durable_seconds = Some(calico.build_seconds);
            args.run(Hnsw, |bench| graph::run(bench, data, &calico).map(|peers| faiss = peers))?;
            args.run(Python, |bench| python_overhead(bench, data, &mut calico))?;
        }
        args.run(Filters, |bench| filters::run(bench, data, faiss))?;
        if data.is_large()
            && [Hnsw, Ablation, Durability].into_iter().any(|one| args.bench(one).is_some())
        {
            let (bare, seconds) = timed(|| Bare::build(&any, data))?;
            if let Some((bench, durable)) = args.bench(Durability).zip(durable_seconds) {
                let case = format!("{name}, build {} rows", data.rows());
                bench.report("calico", &case, durable / seconds, "x the time with no log");
            }
            args.run(Hnsw, |bench| paper::buffer_managers(bench, data, &bare))?;
            args.run(Ablation, |bench| paper::ablation(bench, data, &bare))?;
        }
        if let Some(bench) = [Ivf, Disk].into_iter().find_map(|one| args.bench(one)) {
            let calico = Calico::build(&bench, data, data.rows(), IndexKind::Ivf, false)?;
            args.run(Ivf, |bench| lists::run(bench, data, &calico))?;
            args.run(Disk, |bench| disk::run(bench, data, &calico))?;
        }
        args.run(Churn, |bench| churn::run(bench, data))?;
        args.run(Import, |bench| import::run(bench, data))?;
        args.run(Scale, |bench| import::scale(bench, data))?;
    }
    Ok(())
}

fn python_overhead(bench: &Bench<'_>, data: &Dataset, calico: &mut Calico<'_>) -> Result<()> {
    let Some(python) = &bench.args.python else { return Ok(()) };
    let settings = json!({"path": calico.folder.path(), "memory": AMPLE});
    let (mut python, _) = Peer::start(bench, data, python, "calicodb", settings)?;
    let (request, _) = race::tune(calico, data.request(), &data.truth, RECALL)?;
    python.search(request)?;
    for (case, singly) in [("a batch", false), ("one at a time", true)] {
        let mut systems: [&mut dyn Searcher; 2] = [calico, &mut python];
        let seconds = bench
            .paired(21, |at| Ok(systems[at].search(Request { singly, ..request })?.seconds))?;
        for (system, seconds) in ["rust", "python"].into_iter().zip(seconds) {
            bench.report(
                system,
                &format!("{}, {case}", data.name),
                1e6 * seconds / request.count as f64,
                "us/query",
            );
        }
    }
    Ok(())
}
