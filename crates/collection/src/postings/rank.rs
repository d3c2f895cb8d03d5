//! Finding the best rows: MaxScore (Turtle and Flood), a window of rows at a time.
//!
//! Once the common terms together cannot lift a row among the best, their lists are no longer gone through.
//! They are only asked about the rows that the rare terms have found, and that may still get there.

use super::block::BLOCK;
use super::list::{END, List};
use calico_request::Result;
use roaring::RoaringBitmap;
use std::ops::{Add, AddAssign};

const WINDOW: usize = 4096;
/// Seeking a row in a list costs about as much as adding up this many of its postings.
const POSTINGS_PER_SEEK: u64 = 4;

/// How one term's postings are scored.
pub(crate) trait Weigh {
    type Score: Copy + Default + PartialOrd + Add<Output = Self::Score> + AddAssign;
    /// Every score is higher.
    const LOWEST: Self::Score;

    /// No score is higher, in a list whose greatest count is `peak`.
    fn bound(&self, peak: u32) -> Self::Score;

    /// Scores the postings of `rows`, whose counts are one more than their `repeats`.
    fn score(&self, rows: &[u32], repeats: &[u32], scores: &mut [Self::Score]) -> Result<()>;

    /// Makes a sum the same in whatever order it was added up.
    fn round(sum: Self::Score) -> Self::Score {
        sum
    }
}

/// The rows that may be among the best.
#[derive(Clone, Copy)]
pub(crate) struct Among<'a> {
    pub passes: &'a dyn Fn(u32) -> bool,
    /// All that pass, if they are known. The stretches between them are not read.
    pub rows: Option<&'a RoaringBitmap>,
}

/// The `k` best so far, all that tie with the last of them, and some worse ones.
struct Best<S> {
    k: usize,
    rows: Vec<(S, u32)>,
    /// No row that scores less is among them.
    least: S,
    trim_at: usize,
}

impl<S: Copy + PartialOrd> Best<S> {
    fn trim(&mut self) {
        if self.rows.len() >= self.k {
            let order = |a: &(S, u32), b: &(S, u32)| b.0.partial_cmp(&a.0).unwrap_or(a.1.cmp(&b.1));
            self.least = self.rows.select_nth_unstable_by(self.k - 1, order).1.0;
            self.rows.retain(|&(score, _)| score >= self.least);
        }
        self.trim_at = (self.rows.len() + self.rows.len() / 2).max(self.k);
    }

    #[inline]
    fn offer(&mut self, score: S, row: u32) {
        if score >= self.least {
            self.rows.push((score, row));
            if self.rows.len() >= self.trim_at {
                self.trim();
            }
        }
    }
}

struct Window<S> {
    start: u32,
    scores: Box<[S; WINDOW]>,
    /// A bit for each row that a rare term has found.
    met: [u64; WINDOW / 64],
    block: [S; BLOCK],
}

impl<S: Copy + AddAssign> Window<S> {
    #[inline]
    fn add<const FINDS: bool>(
        &mut self,
        (list, weight): &mut (List<'_>, impl Weigh<Score = S>),
    ) -> Result<()> {
        list.for_each(self.start..self.start + WINDOW as u32, |rows, repeats| {
            let scores = &mut self.block[..rows.len()];
            weight.score(rows, repeats, scores)?;
            for (row, score) in rows.iter().zip(scores) {
                let at = row.wrapping_sub(self.start) as usize % WINDOW;
                self.scores[at] += *score;
                if FINDS {
                    self.met[at / 64] |= 1 << (at % 64);
                }
            }
            Ok(())
        })
    }
}

/// The score of a row for one term, if it has that.
#[inline]
fn score_of<W: Weigh>((list, weight): &mut (List<'_>, W), row: u32) -> Result<Option<W::Score>> {
    if list.seek(row)? != row {
        return Ok(None);
    }
    let mut score = [W::Score::default()];
    weight.score(&[row], &[list.repeats()], &mut score).map(|()| Some(score[0]))
}

/// The score of each of `rows`, which ascend, unless it has none of the terms.
pub(crate) fn scores<W: Weigh>(
    mut terms: Vec<(List<'_>, W)>,
    rows: &[u32],
) -> Result<Vec<Option<W::Score>>> {
    let mut sums = vec![None; rows.len()];
    for term in &mut terms {
        for (sum, &row) in sums.iter_mut().zip(rows) {
            if let Some(score) = score_of(term, row)? {
                *sum.get_or_insert_default() += score;
            }
        }
    }
    Ok(sums.into_iter().map(|sum| sum.map(W::round)).collect())
}

/// The scores and rows of the `k` best and of all that tie with the last, best first. Every row is below `end`.
pub(crate) fn best<W: Weigh>(
    mut terms: Vec<(List<'_>, W)>,
    k: usize,
    end: u32,
    among: Among<'_>,
) -> Result<Vec<(W::Score, u32)>> {
    let zero = W::Score::default();
    let bound = |(list, weight): &(List<'_>, W)| weight.bound(list.head.peak);
    terms.sort_by(|a, b| bound(a).partial_cmp(&bound(b)).unwrap_or(std::cmp::Ordering::Equal));
    // What the first so many terms can give together.
    let mut bounds = vec![zero];
    terms.iter().for_each(|term| bounds.push(bounds[bounds.len() - 1] + bound(term)));
    let (scores, block) = (Box::new([zero; WINDOW]), [zero; BLOCK]);
    let mut window = Window { start: 0, scores, met: [0; WINDOW / 64], block };
    let (mut best, mut from) = (Best { k, rows: Vec::new(), least: W::LOWEST, trim_at: k }, 0);
    // The places in the window whose rows may still be among the best.
    let mut running = Vec::<u16>::new();
    loop {
        let (common, rare) = terms.split_at_mut(bounds[1..].partition_point(|&it| it < best.least));
        from = among.rows.map_or(from, |rows| rows.range(from..).next().unwrap_or(END));
        let first =
            |start: u32, (list, _): &mut (List<'_>, W)| list.seek(from).map(|it| it.min(start));
        let start = rare.iter_mut().try_fold(END, first)?;
        if start > END - WINDOW as u32 {
            best.trim();
            best.rows.sort_by(|a, b| b.0.partial_cmp(&a.0).unwrap_or(std::cmp::Ordering::Equal));
            return Ok(best.rows);
        }
        window.start = start;
        rare.iter_mut().try_for_each(|term| window.add::<true>(term))?;
        running.clear();
        for (group, bits) in window.met.iter_mut().enumerate() {
            while *bits != 0 {
                running.push((64 * group as u32 + bits.trailing_zeros()) as u16);
                *bits &= *bits - 1;
            }
        }
        let (met, mut is_crowded) = (running.clone(), false);
        for (open, term) in common.iter_mut().enumerate().rev() {
            let (scores, mut kept) = (&window.scores, 0);
            for at in 0..running.len() {
                running[kept] = running[at];
                kept += usize::from(
                    scores[usize::from(running[at]) % WINDOW] + bounds[open + 1] >= best.least,
                );
            }
            running.truncate(kept);
            let postings = u64::from(term.0.head.rows) * WINDOW as u64 / u64::from(end).max(1);
            if running.len() as u64 * POSTINGS_PER_SEEK > postings {
                window.add::<false>(term)?;
                is_crowded = true;
                continue;
            }
            for &at in &running {
                window.scores[usize::from(at) % WINDOW] +=
                    score_of(term, start + u32::from(at))?.unwrap_or(zero);
            }
        }
        for &at in &running {
            let (score, row) =
                (W::round(window.scores[usize::from(at) % WINDOW]), start + u32::from(at));
            if score >= best.least && (among.passes)(row) {
                best.offer(score, row);
            }
        }
        if is_crowded {
            window.scores.fill(zero);
        } else {
            met.iter().for_each(|&at| window.scores[usize::from(at) % WINDOW] = zero);
        }
        from = start + WINDOW as u32;
    }
}
