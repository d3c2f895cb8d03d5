//! Measuring the distance from one vector to stored ones: on their codes, on their nodes, or exactly.

mod code;
mod exact;
mod node;

pub(crate) use code::CodeScorer;
pub(crate) use exact::ExactScorer;
pub(crate) use node::{EdgeScorer, NodeScorer};

use super::{Encoded, Form, Origin};
use crate::codec::row::State;
use crate::config::Metric;
use crate::records::GROUP;
use calico_pool::View;

/// The standard deviation of the error in rounding to the nearest step, in steps.
const ROUNDING: f32 = 0.29;

#[derive(Clone, Copy, Default)]
pub(crate) struct Measure {
    pub distance: f32,
    /// The step of the code that was measured, or 0 for an exact vector.
    pub step: f32,
    pub state: State,
}

pub(crate) trait Scorer: Clone {
    /// What to use where this one is too coarse.
    type Finer: Scorer;

    /// It is too coarse once its noise is this share of the differences that it must tell apart.
    const TOLERANCE: f32 = 0.4;

    const FORM: Form;

    fn new(origin: &Origin<'_>) -> Self;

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

    /// A scorer for edges of so many `signs`, which means something only if this one measures nodes.
    fn edge_scorer<'a>(&self, _signs: usize, tables: &'a mut Vec<u8>) -> EdgeScorer<'a> {
        EdgeScorer::new(&[], Formula::new(Metric::L2, 0.0, 0.0), tables)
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
