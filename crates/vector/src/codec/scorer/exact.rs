//! Measuring the vectors themselves.

use super::{Measure, Scorer};
use crate::aligned::AlignedFloats;
use crate::codec::row;
use crate::codec::{Encoded, Form, Origin};
use crate::config::Metric;
use crate::kernels::{Kernels, squared_length};
use calico_pool::View;
use std::cell::Cell;

#[derive(Clone)]
pub(crate) struct ExactScorer {
    kernels: Kernels,
    metric: Metric,
    probe: AlignedFloats,
    length: f32,
}

impl ExactScorer {
    pub fn from_vector(metric: Metric, vector: &[f32]) -> Self {
        let length = squared_length(vector).sqrt();
        let mut probe = AlignedFloats::zeros(vector.len());
        probe.copy_from_slice(vector);
        Self { kernels: Kernels::best(), metric, probe, length }
    }

    #[inline]
    pub fn distance(&self, components: View<'_>) -> f32 {
        if components.len() == 2 * self.probe.len() {
            self.distance_to_halves(components)
        } else {
            self.distance_to_floats(components)
        }
    }

    #[inline(never)]
    fn distance_to_halves(&self, components: View<'_>) -> f32 {
        thread_local! {
            static FLOATS: Cell<Vec<f32>> = const { Cell::new(Vec::new()) };
        }
        let mut floats = FLOATS.try_with(Cell::take).unwrap_or_default();
        floats.resize(self.probe.len(), 0.0);
        row::widen(components, &mut floats);
        let distance = self.distance_to_floats(bytemuck::cast_slice::<f32, u8>(&floats).into());
        let _ = FLOATS.try_with(|kept| kept.set(floats));
        distance
    }

    #[inline]
    fn distance_to_floats(&self, floats: View<'_>) -> f32 {
        if self.metric == Metric::L2 {
            return self.kernels.squared_distance(&self.probe, floats);
        }
        match self.kernels.dot_and_square(&self.probe, floats) {
            (dot, square) if self.metric == Metric::Cosine => {
                (1.0 - dot / (self.length * square.sqrt())).clamp(0.0, 2.0)
            }
            (dot, _) => 1.0 - dot,
        }
    }
}

impl Scorer for ExactScorer {
    type Finer = Self;

    const FORM: Form = Form::Exact;

    fn new(origin: &Origin<'_>) -> Self {
        Self::from_vector(origin.metric, origin.vector)
    }

    fn aim(&mut self, record: &[u8]) {
        row::widen(row::components(record.into()), &mut self.probe);
        self.length = squared_length(&self.probe).sqrt();
    }

    #[inline]
    fn measure(&self, record: View<'_>) -> Measure {
        Measure {
            distance: self.distance(row::components(record)),
            step: 0.0,
            state: row::state(record),
        }
    }

    fn measure_new(&self, new: &Encoded<'_>) -> Measure {
        Measure {
            distance: self.distance(bytemuck::cast_slice::<f32, u8>(new.origin.vector).into()),
            ..Measure::default()
        }
    }

    fn noise(&self, _: Measure) -> f32 {
        0.0
    }
}
