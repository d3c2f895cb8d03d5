//! Clustering. Points and centroids are both [codes](crate::codec::code), which makes them
//! a quarter of the size and lets integer kernels measure them.

use crate::codec::code::{self, Mean};
use crate::codec::rotation::scramble;
use crate::codec::scorer::{CodeScorer, Scorer};
use crate::config::Metric;

const BISECTION_ROUNDS: usize = 5;
/// A point lies far out if its squared distance from a typical one is this many times the median.
const FAR_OUT: f32 = 100.0;

pub(crate) type Code = Vec<u8>;

/// A scorer of squared distances from a code.
pub(crate) fn scorer_at(point: &[u8]) -> CodeScorer {
    CodeScorer::from_prepared(Metric::L2, &code::decode(point))
}

/// The position of the nearest centroid. The first of equals wins.
pub(crate) fn nearest(scorer: &CodeScorer, centroids: &[Code]) -> usize {
    let mut best = (f32::INFINITY, 0);
    for (at, centroid) in centroids.iter().enumerate() {
        let distance = scorer.measure(centroid[..].into()).distance;
        if distance < best.0 {
            best = (distance, at);
        }
    }
    best.1
}

/// The nearest centroid of each point.
pub(crate) fn assign(points: &[&[u8]], centroids: &[Code]) -> Vec<usize> {
    let Some(mut scorer) = points.first().map(|first| scorer_at(first)) else { return Vec::new() };
    let assign = |point: &&[u8]| {
        scorer.aim(point);
        nearest(&scorer, centroids)
    };
    points.iter().map(assign).collect()
}

/// Lloyd's algorithm for up to `count` centroids, with the caller's way to [`assign`] the points.
/// While rounds are left, a centroid with few points moves into a crowded cell, which evens them out.
pub(crate) fn cluster<E>(
    points: &[&[u8]],
    count: usize,
    rounds: usize,
    mut assign: impl FnMut(&[Code]) -> Result<Vec<usize>, E>,
) -> Result<Vec<Code>, E> {
    let count = count.min(points.len());
    let pick = |cell: usize| {
        let share = points.len() / count;
        points[cell * share + scramble(cell as u64) as usize % share].to_vec()
    };
    let mut centroids: Vec<_> = (0..count).map(pick).collect();
    for round in (0..rounds).rev().filter(|_| count > 0) {
        let mut cells = vec![Vec::new(); count];
        points.iter().zip(assign(&centroids)?).for_each(|(&point, cell)| cells[cell].push(point));
        cells.sort_by_key(Vec::len);
        let mean = points.len() / count;
        for (small, large) in (0..count / 2).zip((0..count).rev()).filter(|_| round > 1) {
            if cells[small].len() + mean > cells[large].len()
                || cells[small].len() > mean / 2
                || cells[large].len() < 2
            {
                break;
            }
            let crowded = std::mem::take(&mut cells[large]);
            [cells[small], cells[large]] =
                bisect(&crowded).map(|half| half.iter().map(|&at| crowded[at]).collect());
        }
        let occupied = cells.into_iter().filter(|cell| !cell.is_empty());
        centroids = occupied.map(|cell| Mean::of(points[0].len(), cell.into_iter())).collect();
    }
    Ok(centroids)
}

/// The positions of two or more points in two halves, by 2-means. Each half gets at least a third,
/// so splitting always makes progress.
pub(crate) fn bisect(points: &[&[u8]]) -> [Vec<usize>; 2] {
    let (count, least) = (points.len(), (points.len() / 3).max(1));
    let mut halves = [vec![0], vec![count / 2]];
    for _ in 0..BISECTION_ROUNDS {
        let [first, second] = halves.map(|half| {
            scorer_at(&Mean::of(points[0].len(), half.into_iter().map(|at| points[at])))
        });
        let leaning = |point: &[u8]| {
            first.measure(point.into()).distance - second.measure(point.into()).distance
        };
        let mut ranked: Vec<_> =
            points.iter().enumerate().map(|(at, point)| (leaning(point), at)).collect();
        let cut = ranked
            .iter()
            .filter(|&&(leaning, _)| leaning < 0.0)
            .count()
            .clamp(least, count - least);
        ranked.select_nth_unstable_by(cut, |a, b| a.0.total_cmp(&b.0));
        halves =
            [&ranked[..cut], &ranked[cut..]].map(|half| half.iter().map(|&(_, at)| at).collect());
    }
    halves
}

/// The positions of the points in two parts: most, and those that lie so far out that they would drag
/// a mean away from the rest.
pub(crate) fn peel(points: &[&[u8]]) -> [Vec<usize>; 2] {
    let median = |key: &dyn Fn(usize) -> f32| {
        let mut order: Vec<_> = (0..points.len()).collect();
        *order.select_nth_unstable_by(points.len() / 2, |&a, &b| key(a).total_cmp(&key(b))).1
    };
    if points.len() < 3 {
        return [(0..points.len()).collect(), Vec::new()];
    }
    let scorer = scorer_at(points[median(&|at| code::square(points[at].into()))]);
    let distances: Vec<_> =
        points.iter().map(|&point| scorer.measure(point.into()).distance.abs()).collect();
    let limit = FAR_OUT * distances[median(&|at| distances[at])];
    <[_; 2]>::from((0..points.len()).partition::<Vec<_>, _>(|&at| distances[at] <= limit))
}

/// The positions of the points in parts of at most `most`, with those that lie far out apart.
pub(crate) fn partition(points: &[&[u8]], most: usize) -> Vec<Vec<usize>> {
    let (mut open, mut parts) = (vec![(0..points.len()).collect::<Vec<_>>()], Vec::new());
    while let Some(part) = open.pop() {
        let own: Vec<_> = part.iter().map(|&at| points[at]).collect();
        let halves = match peel(&own) {
            [near, far] if !far.is_empty() && !near.is_empty() => [near, far],
            _ if part.len() > most => bisect(&own),
            _ => {
                parts.push(part);
                continue;
            }
        };
        open.extend(halves.map(|half| half.into_iter().map(|at| part[at]).collect()));
    }
    parts
}
