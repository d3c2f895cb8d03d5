//! Measuring the distance from one vector to stored ones: on their sketches, their codes, or exactly.

mod code;
mod exact;
mod node;
mod sketch;

pub(crate) use code::CodeRuler;
pub(crate) use exact::ExactRuler;
pub(crate) use node::{EdgeRuler, NodeRuler};
pub(crate) use sketch::SketchRuler;

use crate::config::Metric;
use crate::records::{GROUP, Records};
use crate::row::State;
use crate::store::{Encoded, Store};
use calico_pool::View;

/// The standard deviation of the error in rounding to the nearest step, in steps.
const ROUNDING: f32 = 0.29;

/// A vector to measure from.
#[derive(Clone, Copy)]
pub(crate) struct Origin<'a> {
    pub metric: Metric,
    pub vector: &'a [f32],
    /// See [`crate::code::prepare`].
    pub prepared: &'a [f32],
    /// The same as [nodes](crate::node) have it, or nothing if they are not to be used.
    pub rotated: &'a [f32],
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Measure {
    pub distance: f32,
    /// The step of the sketch or code that was measured, or 0 for an exact vector.
    pub step: f32,
    pub state: State,
}

pub(crate) trait Ruler: Clone {
    /// What to use where this one is too coarse.
    type Finer: Ruler;

    /// It is too coarse once its noise is this share of the differences that it must tell apart.
    const TOLERANCE: f32 = 0.4;

    /// Whether its records are those of nodes, which have edges.
    const HOPS: bool = false;

    fn new(origin: Origin<'_>) -> Self;

    /// The records that this ruler measures.
    fn records<P>(store: &Store<P>) -> &Records<P>;

    /// Measures from a stored record from now on.
    fn aim(&mut self, record: &[u8]);

    fn measure(&self, record: View<'_>) -> Measure;

    #[inline]
    fn measure_group(&self, records: [View<'_>; GROUP]) -> [Measure; GROUP] {
        records.map(|record| self.measure(record))
    }

    /// What measuring a vector will give once it is stored.
    fn measure_new(&self, new: &Encoded<'_>) -> Measure;

    /// The standard deviation of a measure's error, if each component's rounding is independent.
    fn noise(&self, measure: Measure) -> f32;

    /// A ruler for edges of so many `signs`, which means something only if this one [hops](Self::HOPS).
    fn edge_ruler<'a>(&self, _signs: usize, tables: &'a mut Vec<u8>) -> EdgeRuler<'a> {
        EdgeRuler::new(&[], Formula::new(Metric::L2, 0.0, 0.0), tables)
    }
}

/// A distance as `bias + weight * squared length - scale * step * (probe . levels)`.
#[derive(Clone, Copy)]
struct Formula {
    metric: Metric,
    /// Of the probe.
    length: f32,
    step: f32,
    bias: f32,
    weight: f32,
    scale: f32,
}

impl Formula {
    /// For a probe with this step and squared length.
    fn new(metric: Metric, step: f32, square: f32) -> Self {
        let (bias, weight, scale) = metric.terms(step, square);
        Self { metric, length: square.max(0.0).sqrt(), step, bias, weight, scale }
    }

    #[inline]
    fn distance(&self, square: f32, step: f32, dot: i32) -> f32 {
        self.bias + self.weight * square - self.scale * step * dot as f32
    }

    /// How far the distance moves when the stored vector moves by one, to the first order.
    #[inline]
    fn slope(&self, distance: f32) -> f32 {
        match self.metric {
            Metric::InnerProduct => self.length,
            _ => 2.0 * (self.weight * distance.max(0.0)).sqrt(),
        }
    }
}
