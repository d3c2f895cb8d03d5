//! Handing out runs of positions in the planes. Nothing of this is stored: it follows from the lists.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

/// The gaps between lists. No two touch, and none touches the end.
#[derive(Default)]
pub(super) struct Space {
    by_start: BTreeMap<u32, u32>,
    by_len: BTreeSet<(u32, u32)>,
    pub end: u32,
}

impl Space {
    /// Gives nothing if two of the runs overlap.
    pub fn around(mut used: Vec<Range<u32>>) -> Option<Self> {
        let mut space = Self::default();
        used.retain(|run| !run.is_empty());
        used.sort_unstable_by_key(|run| run.start);
        for run in used {
            space.add_gap(space.end, run.start.checked_sub(space.end)?);
            space.end = run.end;
        }
        Some(space)
    }

    fn add_gap(&mut self, start: u32, len: u32) {
        if len > 0 {
            self.by_start.insert(start, len);
            self.by_len.insert((len, start));
        }
    }

    fn take_gap(&mut self, start: u32) -> u32 {
        let len = self.by_start.remove(&start).unwrap_or(0);
        self.by_len.remove(&(len, start));
        len
    }

    /// The start of `len` positions: in the smallest gap that has room, or else at the end.
    pub fn take(&mut self, len: u32) -> u32 {
        let Some(&(room, start)) = self.by_len.range((len, 0)..).next() else {
            let start = self.end;
            self.end = start.saturating_add(len);
            return start;
        };
        self.take_gap(start);
        self.add_gap(start + len, room - len);
        start
    }

    /// Frees a run.
    pub fn give_back(&mut self, Range { mut start, mut end }: Range<u32>) {
        if start == end {
            return;
        }
        end += self.take_gap(end);
        if let Some((&before, _)) =
            self.by_start.range(..start).next_back().filter(|&(at, len)| at + len == start)
        {
            start -= self.take_gap(before);
        }
        if end == self.end { self.end = start } else { self.add_gap(start, end - start) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_that_grow_and_shrink_never_overlap_and_waste_little() {
        let (mut rng, mut space) = (fastrand::Rng::with_seed(1), Space::default());
        let mut runs = vec![0..0; 500];
        for _ in 0..40 {
            runs.sort_unstable_by_key(|run| run.start);
            for run in &mut runs {
                space.give_back(run.clone());
                let len = if run.len() < 100 {
                    rng.u32(100..400)
                } else {
                    run.len() as u32 + rng.u32(0..20) - 8
                };
                let start = space.take(len);
                *run = start..start + len;
            }
            let (again, used) =
                (Space::around(runs.clone()).unwrap(), runs.iter().map(Range::len).sum::<usize>());
            assert_eq!(
                (&again.by_start, &again.by_len, again.end),
                (&space.by_start, &space.by_len, space.end)
            );
            assert!((space.end as usize) < used * 21 / 20, "{} for {used}", space.end);
        }
    }
}
