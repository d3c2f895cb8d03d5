//! Measuring the distance from one vector to stored ones, on their codes or exactly.

use crate::code;
use crate::config::Metric;
use crate::kernels::{CODE_LANES, Kernels, squared_length};
use crate::records::Records;
use crate::row::{self, State};
use crate::store::Store;
use calico_pool::View;

#[derive(Clone, Copy, Default)]
pub(crate) struct Measure {
    pub distance: f32,
    /// The step of the code that was measured, or 0 for an exact vector.
    pub step: f32,
    pub state: State,
}

pub(crate) trait Ruler: Clone {
    /// The records that this ruler measures.
    fn records<P>(store: &Store<P>) -> &Records<P>;

    /// Measures from a stored record from now on.
    fn aim(&mut self, record: &[u8]);

    fn measure(&self, record: View<'_>) -> Measure;
}

/// Measures codes as `bias + weight * squared length - scale * step * (probe . bytes)`.
#[derive(Clone)]
pub(crate) struct CodeRuler {
    kernels: Kernels,
    metric: Metric,
    probe: Vec<i16>,

    length: f32,
    bias: f32,
    weight: f32,
    scale: f32,
}

impl CodeRuler {
    /// The probe has up to 16 bits a component, so nearly all of the error is the stored code's.
    pub fn new(metric: Metric, prepared: &[f32]) -> Self {
        let padded = prepared.len().next_multiple_of(CODE_LANES);
        let step =
            code::step_for(prepared, (i32::MAX as usize / (128 * padded)).min(32_000) as f32);
        let (mut probe, inverse) = (vec![0; padded], step.recip());
        for (level, value) in probe.iter_mut().zip(prepared) {
            *level = code::round(value * inverse) as i16;
        }
        let mut ruler = Self {
            kernels: Kernels::best(),
            metric,
            probe,
            length: 0.0,
            bias: 0.0,
            weight: 0.0,
            scale: 0.0,
        };
        ruler.calibrate(step, squared_length(prepared));
        ruler
    }

    fn calibrate(&mut self, step: f32, square: f32) {
        self.length = square.sqrt();
        (self.bias, self.weight, self.scale) = match self.metric {
            Metric::L2 => (square, 1.0, 2.0 * step),
            // Between unit vectors, one minus the cosine is half the squared distance.
            Metric::Cosine => (square / 2.0, 0.5, step),
            Metric::InnerProduct => (1.0, 0.0, step),
        };
    }

    /// How far the distance moves when the stored vector moves by one, to the first order.
    #[inline]
    fn slope(&self, distance: f32) -> f32 {
        match self.metric {
            Metric::InnerProduct => self.length,
            _ => 2.0 * (self.weight * distance.max(0.0)).sqrt(),
        }
    }

    /// The standard deviation of a measure's error, if each component's rounding is independent.
    #[inline]
    pub fn noise(&self, measure: Measure) -> f32 {
        let deviation = measure.step * 0.29;
        deviation
            * (self.slope(measure.distance)
                + self.weight * deviation * self.probe.len() as f32 / 2.0)
    }

    /// A bound on the error in measuring `code`, from rounding it, the probe and the arithmetic.
    #[inline]
    pub fn worst_error(&self, measure: Measure, code: View<'_>) -> f32 {
        let (half_diagonal, square) =
            ((self.probe.len() as f32).sqrt() * 0.501, code::square(code));
        let sums = self.bias + self.weight * square + (self.metric == Metric::Cosine) as u8 as f32;
        let probing = self.scale * half_diagonal * square.sqrt() + sums * 1e-5;
        let residual = measure.step * half_diagonal;
        residual * (self.slope(measure.distance + probing) + self.weight * residual) + probing
    }
}

impl Ruler for CodeRuler {
    fn records<P>(store: &Store<P>) -> &Records<P> {
        &store.codes
    }

    fn aim(&mut self, record: &[u8]) {
        for (level, &byte) in self.probe.iter_mut().zip(&record[code::HEADER..]) {
            *level = i16::from(byte as i8);
        }
        self.calibrate(code::step(record.into()), code::square(record.into()));
    }

    #[inline]
    fn measure(&self, record: View<'_>) -> Measure {
        let dot = self.kernels.code_dot(&self.probe, record.slice(code::HEADER, self.probe.len()));
        let step = code::step(record);
        let distance =
            self.bias + self.weight * code::square(record) - self.scale * step * dot as f32;
        Measure { distance, step, state: code::state(record) }
    }
}

#[derive(Clone)]
pub(crate) struct ExactRuler {
    kernels: Kernels,
    metric: Metric,
    probe: Vec<f32>,
    length: f32,
}

impl ExactRuler {
    pub fn new(metric: Metric, vector: &[f32]) -> Self {
        Self {
            kernels: Kernels::best(),
            metric,
            probe: vector.to_vec(),
            length: squared_length(vector).sqrt(),
        }
    }

    #[inline]
    pub fn distance(&self, row: View<'_>) -> f32 {
        if self.metric == Metric::L2 {
            return self.kernels.squared_distance(&self.probe, row::components(row));
        }
        match self.kernels.dot_and_square(&self.probe, row::components(row)) {
            (dot, square) if self.metric == Metric::Cosine => {
                (1.0 - dot / (self.length * square.sqrt())).clamp(0.0, 2.0)
            }
            (dot, _) => 1.0 - dot,
        }
    }
}

impl Ruler for ExactRuler {
    fn records<P>(store: &Store<P>) -> &Records<P> {
        &store.rows
    }

    fn aim(&mut self, record: &[u8]) {
        bytemuck::cast_slice_mut(&mut self.probe).copy_from_slice(&record[row::HEADER..]);
        self.length = squared_length(&self.probe).sqrt();
    }

    #[inline]
    fn measure(&self, record: View<'_>) -> Measure {
        Measure {
            distance: self.distance(record),
            step: 0.0,
            state: row::Header::read(record).state,
        }
    }
}
