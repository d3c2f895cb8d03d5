//! Comparing searchers at equal recall, in memory and from disk.

use super::data::{self, Dataset, K};
use super::systems::{Request, Searcher};
use crate::measure::Bench;
use anyhow::Result;

/// The least effort that reaches `recall`, from that of `request` up, and the recall that it gives.
/// If recall levels off below that, it gives the last effort that it tried.
pub fn tune(
    system: &mut dyn Searcher,
    request: Request,
    truth: &[Vec<i64>],
    recall: f64,
) -> Result<(Request, f64)> {
    let mut at =
        |ef| anyhow::Ok(data::recall(&system.search(Request { ef, ..request })?.ids, truth));
    let (mut low, mut high, mut found) = (request.ef - 1, request.ef, at(request.ef)?);
    while found < recall {
        let before = found;
        (low, high, found) = (high, 2 * high, at(2 * high)?);
        if high > 128 && found < recall && found - before < (recall - before) / 4.0 {
            return Ok((Request { ef: high, ..request }, found));
        }
    }
    while high - low > (high / 50).max(1) {
        match ((low + high) / 2, at((low + high) / 2)?) {
            (middle, enough) if enough >= recall => (high, found) = (middle, enough),
            (middle, _) => low = middle,
        }
    }
    Ok((Request { ef: high, ..request }, found))
}

/// Of the `depths` at which a system reaches `recall`, the fastest, with its least effort.
pub fn tune_depth(
    system: &mut dyn Searcher,
    (request, depths): (Request, &[usize]),
    truth: &[Vec<i64>],
    recall: f64,
) -> Result<Option<Request>> {
    let mut best: Option<(f64, Request)> = None;
    for &depth in depths {
        let (request, found) = tune(system, Request { depth, ..request }, truth, recall)?;
        if found < recall {
            continue;
        }
        // The better of two runs, since one disturbed run would rule out the fastest depth.
        let mut time = || system.search(Request { threads: 1, ..request }).map(|it| it.seconds);
        let seconds = time()?.min(time()?);
        match best {
            Some((least, _)) if least * 1.2 < seconds => break,
            Some((least, _)) if least < seconds => {}
            _ => best = Some((seconds, request)),
        }
    }
    Ok(best.map(|(_, request)| request))
}

/// A system with the request that is to be timed.
pub type Entrant<'a> = (&'a mut dyn Searcher, Request);

pub fn enter<S: Searcher>(
    systems: &mut [S],
    request: Request,
) -> impl Iterator<Item = Entrant<'_>> {
    systems.iter_mut().map(move |system| (system as &mut dyn Searcher, request))
}

/// Raises each entrant's effort until it reaches `recall`, and leaves out those that cannot.
pub fn tune_all(
    bench: &Bench<'_>,
    case: &str,
    entrants: &mut Vec<Entrant<'_>>,
    truth: &[Vec<i64>],
    recall: f64,
) -> Result<()> {
    for (system, request) in std::mem::take(entrants) {
        let (request, found) = tune(system, request, truth, recall)?;
        let effort = format!("{case}, ef {}, depth {}", request.ef, request.depth);
        bench.report(system.name(), &effort, found, "recall@10");
        entrants.extend((found >= recall).then_some((system, request)));
    }
    Ok(())
}

pub fn in_memory(
    bench: &Bench<'_>,
    case: &str,
    entrants: &mut [Entrant<'_>],
    threads: &[usize],
) -> Result<()> {
    let names: Vec<_> = entrants.iter().map(|(system, _)| system.name().to_owned()).collect();
    bench.race(&names, case, "queries/s", threads, |at, threads| {
        let (system, request) = &mut entrants[at];
        Ok(request.count as f64 / system.search(Request { threads, ..*request })?.seconds)
    })
}

/// Each entrant's queries are divided over the rounds, and others warm it up, so none is asked twice.
/// Gives their queries a second.
pub fn from_disk(
    bench: &Bench<'_>,
    case: &str,
    data: &Dataset,
    entrants: &mut [Entrant<'_>],
) -> Result<Vec<f64>> {
    let rounds = bench.size(bench.args.rounds, 1);
    let mut tallies = vec![(Vec::new(), 0); entrants.len()];
    for (system, request) in &mut *entrants {
        let count = request.count.div_ceil(3);
        system.search(Request {
            first: data.truth.len() - count,
            count,
            threads: 8,
            ..*request
        })?;
    }
    let rates = bench.medians(rounds, entrants.len(), |at| {
        let ((system, request), (ids, reads)) = (&mut entrants[at], &mut tallies[at]);
        let count = request.count / rounds;
        let answer =
            system.search(Request { first: request.first + ids.len(), count, ..*request })?;
        ids.extend(answer.ids);
        *reads += answer.reads;
        Ok(count as f64 / answer.seconds)
    })?;
    for (((system, request), (ids, reads)), rate) in entrants.iter().zip(tallies).zip(rates.clone())
    {
        let case = format!("{case}, {} threads", request.threads);
        bench.report(
            system.name(),
            &case,
            data::recall(&ids, &data.truth[request.first..]),
            "recall@10",
        );
        bench.report(system.name(), &case, rate, "queries/s");
        bench.report(system.name(), &case, reads as f64 / ids.len() as f64, "reads/query");
    }
    Ok(rates)
}

/// Recall and throughput at a range of efforts.
pub fn curves(bench: &Bench<'_>, data: &Dataset, entrants: &mut [Entrant<'_>]) -> Result<()> {
    // Untimed, so that a pool has read what these queries need.
    for (system, request) in &mut *entrants {
        system.search(Request { ef: 250, count: request.count / 3, ..*request })?;
    }
    for ef in [K, 16, 25, 40, 64, 100, 160, 250] {
        for (system, request) in &mut *entrants {
            let request = Request { ef, threads: 1, count: request.count / 3, ..*request };
            let (answer, case) =
                (system.search(request)?, format!("{}, curve, ef {ef}", data.name));
            bench.report(system.name(), &case, data::recall(&answer.ids, &data.truth), "recall@10");
            bench.report(system.name(), &case, request.count as f64 / answer.seconds, "queries/s");
        }
    }
    Ok(())
}
