//! Lists whose rows have all been replaced ten times while the data drifted, beside fresh ones.
//!
//! The set is cut into eleven generations along one direction, so each lies beyond the last, and
//! each is shifted a little further besides.

use super::data::{self, Dataset};
use super::disk::budget;
use super::systems::{Calico, Request, Searcher};
use super::{BUILD_THREADS, RECALL, race};
use crate::measure::{Bench, timed};
use anyhow::Result;
use calicodb::{Database, Id, IndexKind, Options, Rows, Schema};
use std::rc::Rc;

const GENERATIONS: usize = 11;
/// The rows of one `add`.
const CALL: usize = 1000;

pub fn run(bench: &Bench<'_>, data: &Dataset) -> Result<()> {
    let (dim, mut rng) = (data.dim, fastrand::Rng::with_seed(1));
    let row = |at: usize| &data.base[at * dim..][..dim];
    let step: Vec<_> =
        row(0).iter().zip(row(data.rows() - 1)).map(|(a, b)| (a - b) / 8.0).collect();
    let along = |at: usize| row(at).iter().zip(&step).map(|(a, b)| a * b).sum::<f32>();
    let mut order: Vec<_> = (0..data.rows()).map(|at| (along(at), at)).collect();
    order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let (size, queries) = (data.rows() / GENERATIONS, bench.size(2000, 200));

    let (folder, mut last) = (Rc::new(bench.scratch()?), Vec::new());
    let options = Options::new().memory(data.raw_bytes()).threads(BUILD_THREADS).sync(false);
    let ((), seconds) = timed(|| {
        let db = Database::open(folder.path(), options)?;
        let collection =
            db.create_collection("bench", Schema::new(dim).with_index(IndexKind::Ivf))?;
        let ids: Vec<_> = (0..(size - queries) as u64).map(Id::Int).collect();
        for (age, generation) in order.chunks_exact_mut(size).take(GENERATIONS).enumerate() {
            rng.shuffle(generation);
            let shifted = |&(_, at): &(f32, usize)| {
                row(at).iter().zip(&step).map(move |(value, step)| value + age as f32 * step)
            };
            last = generation.iter().flat_map(shifted).collect();
            let call = if age == 0 { ids.len() } else { CALL };
            for (ids, vectors) in ids.chunks(call).zip(last[queries * dim..].chunks(call * dim)) {
                collection.add(Rows::new(ids, vectors))?;
            }
        }
        Ok(db.close()?)
    })?;
    bench.report(
        "calico",
        &format!("{}, replacing", data.name),
        (GENERATIONS * size) as f64 / seconds,
        "rows/s",
    );

    let mut now = data.with_rows(bench, &data.name, last.split_off(queries * dim), Vec::new())?;
    now.queries = last;
    now.truth = now.exact(queries, 1000);
    let memory = budget(&now, 10);
    let mut fresh =
        Calico::build(bench, &now, now.rows(), IndexKind::Ivf, false)?.with_memory(memory)?;
    let (warm, _) = race::tune(&mut fresh, Request::new(queries / 2), &now.truth, RECALL)?;
    for (name, mut calico) in [("fresh", fresh), ("aged", Calico::at(&now, folder, memory)?)] {
        calico.search(warm)?;
        let (answer, case) = (
            calico.search(Request { first: queries / 2, ..warm })?,
            format!("{}, {name}, ef {}", data.name, warm.ef),
        );
        bench.report(
            "calico",
            &case,
            data::recall(&answer.ids, &now.truth[queries / 2..]),
            "recall@10",
        );
        bench.report("calico", &case, answer.reads as f64 / answer.ids.len() as f64, "reads/query");
    }
    Ok(())
}
