//! Measuring codes. The probe has up to 16 bits a component, so nearly all error is the code's.

use super::{ExactScorer, Formula, Measure, ROUNDING, Scorer};
use crate::codec::code;
use crate::codec::{Encoded, Form, Origin};
use crate::config::Metric;
use crate::kernels::{CODE_LANES, Kernels, round, squared_length};
use crate::records::GROUP;
use calico_pool::View;

#[derive(Clone)]
pub(crate) struct CodeScorer {
    kernels: Kernels,
    probe: Vec<i16>,
    formula: Formula,
}

impl CodeScorer {
    pub fn from_prepared(metric: Metric, prepared: &[f32]) -> Self {
        let padded = prepared.len().next_multiple_of(CODE_LANES);
        let step = code::step_for(
            prepared,
            (i32::MAX as usize / (128 * padded.max(1))).min(32_000) as f32,
        );
        let (mut probe, inverse) = (vec![0; padded], step.recip());
        for (level, value) in probe.iter_mut().zip(prepared) {
            *level = round(value * inverse) as i16;
        }
        Self {
            kernels: Kernels::best(),
            probe,
            formula: Formula::new(metric, step, squared_length(prepared)),
        }
    }

    /// One that is yet to be [aimed](Scorer::aim).
    pub fn blank(metric: Metric, dim: usize) -> Self {
        Self::from_prepared(metric, &vec![0.0; dim])
    }

    pub(super) fn probe(&self) -> &[i16] {
        &self.probe
    }

    pub(super) fn formula(&self) -> Formula {
        self.formula
    }

    #[inline(always)]
    fn finish(&self, record: View<'_>, dot: i32) -> Measure {
        let (step, state) = (code::step(record), code::state(record));
        Measure { distance: self.formula.distance(code::square(record), step, dot), step, state }
    }

    /// A bound on the error in measuring `code`, from rounding it, the probe and the arithmetic.
    #[inline]
    pub fn worst_error(&self, measure: Measure, code: View<'_>) -> f32 {
        let Formula { metric, bias, weight, scale, .. } = self.formula;
        let (half_diagonal, square) =
            ((self.probe.len() as f32).sqrt() * 0.501, code::square(code));
        let sums = bias + weight * square + f32::from(u8::from(metric == Metric::Cosine));
        let probing = scale * half_diagonal * square.sqrt() + sums * 1e-5;
        let residual = measure.step * half_diagonal;
        residual * (self.formula.slope(measure.distance + probing) + weight * residual) + probing
    }
}

impl Scorer for CodeScorer {
    type Finer = ExactScorer;

    const FORM: Form = Form::Code;

    fn new(origin: &Origin<'_>) -> Self {
        Self::from_prepared(origin.metric, &origin.prepared)
    }

    fn aim(&mut self, record: &[u8]) {
        for (level, &byte) in self.probe.iter_mut().zip(&record[code::HEADER..]) {
            *level = i16::from(byte as i8);
        }
        self.formula = Formula::new(
            self.formula.metric,
            code::step(record.into()),
            code::square(record.into()),
        );
    }

    #[inline]
    fn measure(&self, record: View<'_>) -> Measure {
        self.finish(
            record,
            self.kernels.code_dot(&self.probe, record.slice(code::HEADER, self.probe.len())),
        )
    }

    #[inline(always)]
    fn measure_group(&self, [a, b, c, d]: [View<'_>; GROUP]) -> [Measure; GROUP] {
        let (at, len) = (code::HEADER, self.probe.len());
        let levels = [a.slice(at, len), b.slice(at, len), c.slice(at, len), d.slice(at, len)];
        let dots = self.kernels.code_dots(&self.probe, &levels);
        [
            self.finish(a, dots[0]),
            self.finish(b, dots[1]),
            self.finish(c, dots[2]),
            self.finish(d, dots[3]),
        ]
    }

    fn measure_new(&self, new: &Encoded<'_>) -> Measure {
        self.measure(new.code[..].into())
    }

    #[inline]
    fn noise(&self, measure: Measure) -> f32 {
        let deviation = measure.step * ROUNDING;
        let bias = self.formula.weight * deviation * self.probe.len() as f32 / 2.0;
        deviation * (self.formula.slope(measure.distance) + bias)
    }
}
