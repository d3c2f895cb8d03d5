//! Finding the lists whose centroids are nearest to a vector, without measuring them all.
//!
//! Lists form *groups*, each with the mean of its members' centroids. A search measures every
//! group, and then the members of the nearest. A centroid is exactly its stored code.

use super::least::ordered;
use super::tuning::PLACING_BREADTH;
use crate::codec::code;
use crate::codec::code::Mean;
use crate::codec::scorer::{CodeScorer, Scorer};
use crate::config::Metric;
use crate::kmeans::{self, Code};
use crate::part::Part;
use crate::records::Records;
use calico_pool::{Pages, Result, View};

/// A group's record is its count and room for this many lists.
pub(super) const MAX_MEMBERS: usize = 127;

pub(super) struct Router<P> {
    pub centroids: Records<P>,
    means: Records<P>,
    members: Records<P>,
}

/// What to look for.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub lists: usize,
    /// How many centroids to measure.
    pub breadth: usize,
    /// Whether to add every list that is as near as its centroid's rounding can tell. Rows that are
    /// closer together than that fall into such lists at random.
    pub blurred: bool,
}

impl Wanted {
    /// For placing rows.
    pub fn nearest(lists: usize) -> Self {
        Self { lists, breadth: PLACING_BREADTH + 4 * lists, blurred: false }
    }
}

/// The lists that a group should have, among so many.
pub(super) fn group_size(lists: usize) -> usize {
    (lists.isqrt() / 2).clamp(16, MAX_MEMBERS / 2)
}

/// Orders by distance and then by number, as an integer. What is blurred comes first.
#[inline]
fn key(distance: f32, blurred: bool, number: u32) -> u64 {
    let rank = (ordered(distance.to_bits() as i32) as u32 ^ 1 << 31).max(1);
    u64::from(if blurred { 0 } else { rank }) << 32 | u64::from(number)
}

fn is_blurred(key: u64) -> bool {
    key >> 32 == 0
}

impl<P: Pages> Router<P> {
    pub fn open(dim: usize, mut parts: impl FnMut(Part) -> Result<P>) -> Result<Self> {
        Ok(Self {
            centroids: Records::new(parts(Part::new("centroids", true))?, code::size(dim)),
            means: Records::new(parts(Part::new("groups", true))?, code::size(dim)),
            members: Records::new(parts(Part::new("members", true))?, 4 + 4 * MAX_MEMBERS),
        })
    }

    pub fn bytes(&self, lists: u32, groups: u32) -> u64 {
        self.centroids.bytes_for(lists)
            + self.means.bytes_for(groups)
            + self.members.bytes_for(groups)
    }

    pub fn centroid(&self, list: u32) -> Result<Code> {
        self.centroids.read_run(list..list + 1)
    }

    /// Appends a group's lists to `out`.
    pub fn members(&self, group: u32, out: &mut Vec<u32>) -> Result<()> {
        let before = out.len();
        self.members.read(group, |record| {
            out.resize(before + (record.u32(0) as usize).min(MAX_MEMBERS), 0);
            record.copy_to(4, bytemuck::cast_slice_mut(&mut out[before..]));
        })
    }

    /// The nearest lists, nearest first.
    pub fn find(&self, scorer: &CodeScorer, groups: u32, wanted: Wanted) -> Result<Vec<u32>> {
        // Four times the squared error of rounding, in squared steps.
        let blur = if wanted.blurred { self.means.size() as f32 / 3.0 } else { f32::NAN };
        let measure = |code: View<'_>| {
            let measure = scorer.measure(code);
            (measure.distance, measure.distance <= blur * measure.step * measure.step)
        };
        let mut keys =
            Vec::with_capacity((groups as usize).max(wanted.breadth.min(4096) + MAX_MEMBERS));
        self.means.scan(0..groups, measure, |group, (distance, blurred)| {
            keys.push(key(distance, blurred, group));
            Ok(())
        })?;
        let (mut lists, mut sorted) = (Vec::with_capacity(keys.capacity()), 0);
        for at in 0..keys.len() {
            if at == sorted {
                sorted += sort_first(&mut keys[at..], (wanted.breadth / 24).max(at).max(8));
            }
            if lists.len() >= wanted.breadth && !is_blurred(keys[at]) {
                break;
            }
            self.members(keys[at] as u32, &mut lists)?;
        }
        keys.clear();
        self.centroids.visit(&lists, measure, |list, (distance, blurred)| {
            keys.push(key(distance, blurred, list))
        })?;
        let count = wanted.lists.max(keys.iter().filter(|&&key| is_blurred(key)).count());
        let count = sort_first(&mut keys, count);
        lists.clear();
        lists.extend(keys[..count].iter().map(|&key| key as u32));
        Ok(lists)
    }

    /// The list that a row belongs in, if there is any. Lists are Euclidean cells under every metric.
    pub fn home(&self, rotated: &[f32], groups: u32) -> Result<Option<u32>> {
        let scorer = CodeScorer::from_prepared(Metric::L2, rotated);
        Ok(self.find(&scorer, groups, Wanted::nearest(1))?.first().copied())
    }

    /// Makes `lists` the members of `group`, whose centroids are stored already.
    pub fn set_group(&self, group: u32, lists: &[u32]) -> Result<()> {
        let mut record = vec![0; 1 + MAX_MEMBERS];
        record[0] = lists.len() as u32;
        record[1..=lists.len()].copy_from_slice(lists);
        self.members.write_run(group, bytemuck::cast_slice(&record))?;
        let centroids =
            lists.iter().map(|&list| self.centroid(list)).collect::<Result<Vec<_>>>()?;
        let points: Vec<_> = centroids.iter().map(Vec::as_slice).collect();
        let [near, _] = kmeans::peel(&points);
        self.means
            .write_run(group, &Mean::of(self.means.size(), near.into_iter().map(|at| points[at])))
    }

    /// Puts a list in the nearest group, which splits past `most` members. Gives every list whose
    /// group is new, with that group.
    pub fn add(
        &self,
        list: u32,
        centroid: &[u8],
        groups: &mut u32,
        most: usize,
    ) -> Result<Vec<(u32, u32)>> {
        self.centroids.write_run(list, centroid)?;
        let (scorer, mut best, mut lists) =
            (kmeans::scorer_at(centroid), (u64::MAX, 0), Vec::new());
        self.means.scan(
            0..*groups,
            |mean| scorer.measure(mean).distance,
            |group, distance| {
                best = best.min((key(distance, false, group), group));
                Ok(())
            },
        )?;
        let group = best.1;
        if *groups > 0 {
            self.members(group, &mut lists)?;
        }
        *groups = (*groups).max(1);
        lists.push(list);
        let mut moved = vec![(list, group)];
        if lists.len() > most.min(MAX_MEMBERS) {
            let centroids =
                lists.iter().map(|&list| self.centroid(list)).collect::<Result<Vec<_>>>()?;
            let halves = kmeans::bisect(&centroids.iter().map(Vec::as_slice).collect::<Vec<_>>());
            let [staying, leaving] =
                halves.map(|half| half.into_iter().map(|at| lists[at]).collect::<Vec<_>>());
            self.set_group(*groups, &leaving)?;
            moved.extend(leaving.into_iter().map(|list| (list, *groups)));
            (lists, *groups) = (staying, *groups + 1);
        }
        self.set_group(group, &lists).map(|()| moved)
    }

    /// Takes a list out of its group. If that empties it, the last group takes its number. Gives
    /// the lists that so change groups.
    pub fn remove(&self, list: u32, group: u32, groups: &mut u32) -> Result<Vec<(u32, u32)>> {
        let mut lists = Vec::new();
        self.members(group, &mut lists)?;
        lists.retain(|&other| other != list);
        if !lists.is_empty() {
            return self.set_group(group, &lists).map(|()| Vec::new());
        }
        *groups -= 1;
        if group < *groups {
            self.members(*groups, &mut lists)?;
            self.set_group(group, &lists)?;
        }
        Ok(lists.into_iter().map(|list| (list, group)).collect())
    }
}

/// Brings the `count` least keys to the front, in order. Gives how many there are.
fn sort_first(keys: &mut [u64], count: usize) -> usize {
    let count = count.min(keys.len());
    if count == 1 {
        let least = (0..keys.len()).min_by_key(|&at| keys[at]).unwrap_or(0);
        keys.swap(0, least);
    } else {
        if count < keys.len() {
            keys.select_nth_unstable(count);
        }
        keys[..count].sort_unstable();
    }
    count
}
