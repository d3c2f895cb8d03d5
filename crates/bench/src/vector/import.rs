//! Loading a set with no index named: by the command and through small calls, with room and without.

use super::data::{Dataset, read_truth};
use super::disk::{self, budget};
use super::systems::Calico;
use super::{BUILD_THREADS, RECALL};
use crate::measure::{Bench, MIB, peak_memory, timed};
use anyhow::{Context, Result, ensure};
use calicodb::{Database, Id, Options, Rows, Schema};
use std::path::Path;
use std::process::{Command, Stdio};
use std::rc::Rc;

const MILLION: usize = 1_000_000;
/// The rows of one `add`.
const CALL: usize = 1000;

/// Runs `calico import` or `calico search`, and reports its peak memory. Gives its seconds, or
/// nothing if the command does not lie beside this program, as `cargo build --release` leaves it.
fn command(
    bench: &Bench<'_>,
    data: &Dataset,
    db: &Path,
    words: &[&str],
    memory: usize,
) -> Result<Option<f64>> {
    let program = std::env::current_exe()?.with_file_name("calico");
    if !program.exists() {
        return Ok(None);
    }
    let mut calico = Command::new(program);
    calico.arg(words[0]).arg(db).arg("bench").arg(data.folder.join(if words[0] == "import" {
        "base.npy"
    } else {
        "queries.npy"
    }));
    let mut child = calico
        .args(&words[1..])
        .args(["--memory", &memory.to_string()])
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()?;
    let (peak, seconds) = timed(|| {
        let mut peak = 0.0;
        while child.try_wait()?.is_none() {
            peak = peak_memory(child.id()).unwrap_or(peak);
            std::thread::sleep(std::time::Duration::from_millis(5));
        }
        Ok(peak)
    })?;
    ensure!(child.wait().context("calico was lost")?.success(), "calico {} failed", words[0]);
    let case = format!("{}, {} in {:.0} MiB", data.name, words.join(" "), memory as f64 / MIB);
    bench.report("calico", &case, seconds, "s");
    if peak > memory as f64 / MIB {
        bench.report(
            "calico",
            &case,
            peak - memory as f64 / MIB,
            "MiB at the peak, over the budget",
        );
    }
    Ok(Some(seconds))
}

/// Syncs as the command does: only at the end.
fn add_in_calls(data: &Dataset, db: &Path, memory: usize) -> Result<()> {
    let db = Database::open(db, Options::new().memory(memory).threads(BUILD_THREADS).sync(false))?;
    let collection = db.create_collection("bench", Schema::new(data.dim))?;
    for (first, vectors) in (0..).step_by(CALL).zip(data.base.chunks(CALL * data.dim)) {
        let ids: Vec<_> = (first..).take(vectors.len() / data.dim).map(Id::Int).collect();
        collection.add(Rows::new(&ids, vectors))?;
    }
    Ok(db.close()?)
}

pub fn run(bench: &Bench<'_>, data: &Dataset) -> Result<()> {
    let (room, twentieth) = (3 * data.raw_bytes(), budget(data, 20));
    let import =
        |words: &[&str], memory| command(bench, data, bench.scratch()?.path(), words, memory);
    let (graph, lists) = (import(&["import"], room)?, import(&["import", "--index", "ivf"], room)?);
    let (tight, folder) = (import(&["import"], twentieth)?, Rc::new(bench.scratch()?));
    let ((), calls) = timed(|| add_in_calls(data, folder.path(), twentieth))?;
    bench.report("calico", &format!("{}, add calls in a twentieth", data.name), calls, "s");
    for (how, seconds) in [("import", tight), ("add calls", Some(calls))] {
        for (unit, base) in
            [("x the import with room", graph), ("x that of lists with room", lists)]
        {
            if let Some((seconds, base)) = seconds.zip(base) {
                bench.report(
                    "calico",
                    &format!("{}, {how} in a twentieth", data.name),
                    seconds / base,
                    unit,
                );
            }
        }
    }
    let (case, tenth) = (format!("{}, after add calls, 1/10 of raw", data.name), budget(data, 10));
    disk::alone(bench, &case, data, &Calico::at(data, folder, tenth)?, tenth, RECALL).map(drop)
}

/// A large set in about a tenth of its size, beside its first million rows in as much for each row.
pub fn scale(bench: &Bench<'_>, data: &Dataset) -> Result<()> {
    if data.rows() <= MILLION {
        return Ok(());
    }
    let (memory, truth) = (512 << 20, read_truth(&data.folder.join("truth-million.npy"))?);
    let million = data.with_rows(
        bench,
        "its first million",
        data.base[..MILLION * data.dim].to_vec(),
        truth,
    )?;
    let measure = |data: &Dataset, memory: usize| {
        let (folder, case) =
            (Rc::new(bench.scratch()?), format!("{} in {:.0} MiB", data.name, memory as f64 / MIB));
        let seconds = command(bench, data, folder.path(), &["import"], memory)?
            .context("build the calico command first")?;
        command(bench, data, folder.path(), &["search"], memory)?;
        let calico = Calico::at(data, folder, memory)?;
        let recall = calico.default_recall()?;
        bench.report("calico", &format!("{case}, with nothing set"), recall, "recall@10");
        anyhow::Ok((seconds, disk::alone(bench, &case, data, &calico, memory, RECALL)?))
    };
    let all = measure(data, memory)?;
    for (how, memory) in
        [("in proportion", memory * MILLION / data.rows()), ("in the same memory", memory)]
    {
        let (case, few) =
            (format!("{} over a million {how}", data.name), measure(&million, memory)?);
        bench.report("calico", &case, all.0 / few.0, "x the time to import");
        bench.report("calico, one at a time", &case, all.1[0] / few.1[0], "x the queries/s");
        bench.report("calico", &case, all.1[1] / few.1[1], "x the queries/s");
    }
    Ok(())
}
