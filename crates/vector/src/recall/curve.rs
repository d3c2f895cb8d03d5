//! How the share of the nearest vectors that a search misses falls as its effort rises.

use super::drift::{RANKS, Spread};
use super::tuning::{FILTER_ALLOWANCE, GRAPH_FIRST_HIT, GRAPH_HOLE};
use crate::config::{Config, Kind, Metric};
use crate::meta::Meta;
use bytemuck::{Pod, Zeroable};
use calico_pool::{Pages, Result};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32};

/// The efforts of a curve. Each is twice the last.
pub(super) const STEPS: usize = 15;

/// A kind of search that has a curve of its own.
#[derive(Clone, Copy)]
pub(super) struct Class {
    pub k: usize,
    /// One vector in so many passes its filter.
    pub one_in: u32,
    /// One stand-in in so many is searched. Misses vary less from one query to the next the more hits each has.
    pub stride: usize,
}

pub(super) const CLASSES: [Class; 4] = [
    Class { k: 1, one_in: 1, stride: 1 },
    Class { k: 10, one_in: 1, stride: 1 },
    Class { k: 100, one_in: 1, stride: 6 },
    Class { k: 10, one_in: 6, stride: 2 },
];
const FILTERED: usize = 3;

impl Class {
    /// The number of the class that is most like a search among that `share` of the vectors.
    pub fn nearest(k: usize, share: f32) -> usize {
        if share < 0.9 { FILTERED } else { ((k as f32).log10().round() as usize).min(2) }
    }

    /// The effort at a step of its curve. A graph has no use for much less than `k`.
    pub fn effort(self, kind: Kind, step: usize) -> usize {
        (if kind == Kind::Hnsw { self.k / 2 } else { 0 }).max(4) << step
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Curve {
    /// At each step. They fall, and are never 0.
    pub misses: [f32; STEPS],
    /// The misses that are allowed are divided by this, for the sake of the sampling error.
    pub margin: f32,
}

impl Curve {
    /// The fractional step at which it misses so much. Between two steps, misses are about a power of the effort.
    fn step_for(&self, allowed: f32) -> f32 {
        let misses = allowed / self.margin;
        match self.misses.iter().position(|&own| own <= misses) {
            Some(0) => 0.0,
            Some(step) => {
                let (before, after) = (self.misses[step - 1], self.misses[step]);
                let along = |fall: f32| ((before / misses).ln() / fall.max(1.01).ln()).min(1.0);
                // Where the curve bends down, it lies between the straight line and the one that goes on as it came.
                let (straight, earlier) =
                    (along(before / after), step.checked_sub(2).map(|it| self.misses[it]));
                let bent =
                    earlier.map_or(straight, |earlier| along(earlier / before).max(straight));
                (step - 1) as f32 + (straight + bent) / 2.0
            }
            None => STEPS as f32,
        }
    }
}

/// It follows [`Meta`] on the first page, and is all zeros until an index has one.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Calibration {
    /// The number of vectors, [`Meta::changes`] and the level of memory when it was made.
    pub vectors: u32,
    pub changes: u32,
    pub memory_level: u32,
    pub curves: [Curve; CLASSES.len()],
    pub spreads: [Spread; RANKS.len()],
}

impl Calibration {
    /// The effort at which a search among that `share` of so many `vectors` misses so much.
    pub fn effort(
        &self,
        config: &Config,
        k: usize,
        share: f32,
        misses: f32,
        vectors: usize,
    ) -> f32 {
        let kind = config.kind;
        // Efforts are logarithms to the base 2 here, so that a power law is a straight line.
        let has_hole = kind == Kind::Hnsw && config.metric != Metric::InnerProduct;
        let of = |class: usize| {
            let misses = if has_hole && class == 1 { misses * GRAPH_HOLE } else { misses };
            (CLASSES[class].effort(kind, 0) as f32).log2() + self.curves[class].step_for(misses)
        };
        let ten = of(1);
        let decades = (k as f32).log10() - 1.0;
        let mut effort = match k {
            10 => ten,
            ..10 if kind == Kind::Hnsw => ten - decades * GRAPH_FIRST_HIT.log2(),
            ..10 => ten + decades * (ten - of(0)),
            11..=100 => ten + decades * (of(2) - ten),
            // A graph's walk has to visit about as many nodes as it has hits.
            _ => {
                of(2)
                    + (decades - 1.0)
                        * (of(2) - ten).max(if kind == Kind::Hnsw { 2.5 } else { 0.0 })
            }
        };
        if share < 1.0 {
            // The index allows for a filter by itself, and this corrects that. It saves no more than was measured.
            let (correction, times) =
                (of(FILTERED) - ten, share.ln() / -(CLASSES[FILTERED].one_in as f32).ln());
            effort += correction * times.min(if correction > 0.0 { 2.0 } else { 1.0 });
            effort += times.min(4.0) * FILTER_ALLOWANCE.log2();
        }
        // The effort is taken to have grown as a power of the vectors, from 4 for 128 of them.
        let (then, now) = ((self.vectors as f32).log2(), (vectors as f32).log2());
        let power = ((ten - 2.0) / (then - 7.0)).clamp(0.2, 1.0);
        (effort + power * (now - then).max(0.0)).exp2()
    }
}

const WORDS: usize = size_of::<Calibration>() / 4;
const PLACE: std::ops::Range<usize> = size_of::<Meta>()..size_of::<Meta>() + 4 * WORDS;

/// A calibration that searches read without a lock. One that meets a change gets a mix of two, which serves as well.
pub(super) struct SharedCalibration {
    words: [AtomicU32; WORDS],
    unsaved: AtomicBool,
}

impl SharedCalibration {
    pub fn load(pages: &impl Pages) -> Result<Self> {
        let words: [u32; WORDS] = bytemuck::pod_read_unaligned(&pages.shared(0)?[PLACE]);
        Ok(Self { words: words.map(AtomicU32::new), unsaved: false.into() })
    }

    #[inline]
    pub fn get(&self) -> Calibration {
        // The count of vectors is stored last, so whoever sees a first calibration's sees its curves too.
        let vectors = self.words[0].load(Acquire);
        Calibration {
            vectors,
            ..bytemuck::cast(self.words.each_ref().map(|word| word.load(Relaxed)))
        }
    }

    pub fn set(&self, calibration: Calibration) {
        // First, so that whoever finds no calibration due also sees that this one has yet to be saved.
        self.unsaved.store(true, Relaxed);
        for (own, new) in
            self.words.iter().zip(bytemuck::cast::<_, [u32; WORDS]>(calibration)).rev()
        {
            own.store(new, Release);
        }
    }

    pub fn is_unsaved(&self) -> bool {
        self.unsaved.load(Relaxed)
    }

    pub fn save(&self, pages: &impl Pages) -> Result<()> {
        let mut page = pages.exclusive(0)?;
        self.unsaved.store(false, Relaxed);
        page[PLACE].copy_from_slice(bytemuck::bytes_of(&self.get()));
        Ok(())
    }
}
