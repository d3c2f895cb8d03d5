//! The paper's own search, on exact vectors: over each buffer manager, beside USearch, and step
//! by step.

use super::bare::{Bare, Replica};
use super::data::{Dataset, K};
use super::handicap::Handicap;
use super::peer::Peer;
use super::race::{self, enter};
use super::systems::{Request, Searcher};
use super::{RECALL, SHARES};
use crate::measure::Bench;
use crate::rivals::System;
use anyhow::Result;
use calico_vector::Walk;

fn tuned(replica: &mut Replica<'_>, data: &Dataset) -> Result<Request> {
    Ok(race::tune(replica, Request { ef: K, ..data.request() }, &data.truth, RECALL)?.0)
}

pub fn buffer_managers(bench: &Bench<'_>, data: &Dataset, bare: &Bare<'_>) -> Result<()> {
    let on_all = |systems: &[System], memory| {
        systems.iter().map(|&system| bare.on(bench, system, memory)).collect::<Result<Vec<_>>>()
    };
    let rivals = System::RIVALS.into_iter().filter(|&system| system != System::Swizzling);
    let mut all = on_all(
        &[System::Calico].into_iter().chain(rivals).collect::<Vec<_>>(),
        bare.bytes() * 3 / 2,
    )?;
    // They all walk the same graph in the same way, so one effort serves all.
    let request = tuned(&mut all[0], data)?;
    let (case, some) =
        (format!("{}, exact walk", data.name), Request { count: request.count / 3, ..request });
    let mut usearch = Peer::build(bench, data, data.rows(), &["usearch"])?;
    let mut entrants = enter(&mut usearch, Request { ef: K, ..request }).collect();
    race::tune_all(bench, &case, &mut entrants, &data.truth, RECALL)?;
    entrants.iter_mut().for_each(|(_, request)| request.count = some.count);
    entrants.splice(..0, enter(&mut all, some));
    race::in_memory(bench, &format!("{case}, in memory"), &mut entrants, &[1, 2])?;
    drop((all, usearch));
    for share in SHARES {
        let mut all = on_all(&System::EVICTING, (bare.bytes() / share).max(1 << 20))?;
        let case = format!("{case}, pool of 1/{share}");
        for (turn, threads) in [8, 1].into_iter().enumerate() {
            let count = bench.size(120, 8);
            let request = Request { first: turn * count, count, threads, ..request };
            warm(&mut all, data, request, 3 * count)?;
            race::from_disk(bench, &case, data, &mut enter(&mut all, request).collect::<Vec<_>>())?;
        }
    }
    Ok(())
}

/// Asks `count` queries that are not timed later, so that the pools hold what searches use.
fn warm(
    replicas: &mut [Replica<'_>],
    data: &Dataset,
    request: Request,
    count: usize,
) -> Result<()> {
    let request = Request { first: data.truth.len() / 2, count, threads: 8, ..request };
    replicas.iter_mut().try_for_each(|replica| replica.search(request).map(drop))
}

pub fn ablation<'a>(bench: &Bench<'_>, data: &Dataset, bare: &Bare<'a>) -> Result<()> {
    let ample = bare.bytes() * 3 / 2;
    let step = |name, replica: Replica<'a>, walk, pins, no_prefetch| {
        replica.searching(name, walk, Handicap { pins, no_prefetch })
    };
    let array = bare.on(bench, System::Calico, ample)?;
    let mut steps = [
        step(
            "chained hash",
            bare.on(bench, System::ChainedSmallPages, ample)?,
            Walk::Exact,
            true,
            true,
        ),
        step("+ array", bare.on(bench, System::CalicoSmallPages, ample)?, Walk::Exact, true, true),
        step("+ huge pages", array.clone(), Walk::Exact, true, true),
        step("+ optimistic reads", array.clone(), Walk::Exact, false, true),
        step("+ group prefetch", array.clone(), Walk::Exact, false, false),
        step("+ 8-bit codes", array.clone(), Walk::Codes, false, false),
        step("+ edges", bare.with_edges(bench)?, Walk::Edges, false, false),
    ];
    let requests =
        [tuned(&mut steps[4], data)?, tuned(&mut steps[5], data)?, tuned(&mut steps[6], data)?];
    let request_for = |walk, count| {
        let at = [Walk::Exact, Walk::Codes].iter().position(|&other| other == walk).unwrap_or(2);
        Request { count, threads: 1, ..requests[at] }
    };
    let mut entrants: Vec<_> = (steps.iter_mut())
        .map(|step| (request_for(step.walk, requests[0].count / 3), step))
        .map(|(request, step)| (step as &mut dyn Searcher, request))
        .collect();
    race::in_memory(bench, &format!("{}, in memory", data.name), &mut entrants, &[1])?;
    drop((steps, array));

    let small = |name, walk, no_prefetch, count| {
        let memory = (bare.bytes() / 10).max(1 << 20);
        let mut replica = [bare.on(bench, System::Calico, memory)?.searching(
            name,
            walk,
            Handicap { pins: false, no_prefetch },
        )];
        let request = request_for(walk, bench.size(count, 8));
        warm(&mut replica, data, request, request.count)?;
        let [replica] = replica;
        anyhow::Ok((replica, request))
    };
    let mut steps = [
        small("exact walk", Walk::Exact, true, 60)?,
        small("+ group prefetch", Walk::Exact, false, 120)?,
        small("+ 8-bit codes", Walk::Codes, false, 210)?,
    ];
    let mut entrants: Vec<_> =
        steps.iter_mut().map(|(step, request)| (step as &mut dyn Searcher, *request)).collect();
    race::from_disk(bench, &format!("{}, pool of 1/10", data.name), data, &mut entrants).map(drop)
}
