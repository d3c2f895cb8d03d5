//! Measuring sketches. The probe has a byte for each component, which suits the processor's
//! multiplications and is still far finer than a sketch.

use super::{CodeRuler, Formula, Measure, Origin, ROUNDING, Ruler};
use crate::config::Metric;
use crate::kernels::{Kernels, round};
use crate::records::{GROUP, Records};
use crate::store::{Encoded, Store};
use crate::{code, sketch};
use calico_pool::View;

#[derive(Clone)]
pub(crate) struct SketchRuler {
    kernels: Kernels,
    probe: Vec<i8>,
    /// Of the probe's levels.
    sum: i32,
    step: f32,
    formula: Formula,
}

impl SketchRuler {
    #[inline(always)]
    fn levels<'a>(&self, record: View<'a>) -> View<'a> {
        record.slice(code::HEADER, record.len().wrapping_sub(code::HEADER))
    }

    #[inline(always)]
    fn finish(&self, record: View<'_>, dot: i32) -> Measure {
        let (step, zero, state) = sketch::unpack(record);
        let distance =
            self.formula.distance(code::square(record), step, dot.wrapping_sub(zero * self.sum));
        Measure { distance, step, state }
    }
}

impl Ruler for SketchRuler {
    type Finer = CodeRuler;

    /// A miss is cheap to mend among the exact vectors, and a second walk is dear from disk. Where
    /// sketches are often near this, they are not used at all.
    const TOLERANCE: f32 = 0.8;

    fn new(Origin { metric, prepared, .. }: Origin<'_>) -> Self {
        let step = code::step_for(prepared, 127.0);
        let (mut probe, inverse) = (vec![0; 2 * sketch::width(prepared.len())], step.recip());
        let (mut sum, mut square) = (0, 0);
        for (level, value) in probe.iter_mut().zip(prepared) {
            let steps = round(value * inverse) as i16;
            (*level, sum, square) =
                (steps as i8, sum + i32::from(steps), square + i32::from(steps) * i32::from(steps));
        }
        let formula = Formula::new(metric, step, square as f32 * step * step);
        Self { kernels: Kernels::best(), probe, sum, step, formula }
    }

    fn records<P>(store: &Store<P>) -> &Records<P> {
        &store.sketches
    }

    fn aim(&mut self, record: &[u8]) {
        let (bytes, (step, zero, _)) = (&record[code::HEADER..], sketch::unpack(record.into()));
        let (low, high) = self.probe.split_at_mut(bytes.len());
        let mut sum = 0;
        for ((low, high), &byte) in low.iter_mut().zip(high).zip(bytes) {
            (*low, *high) = ((byte & 15) as i8 - zero as i8, (byte >> 4) as i8 - zero as i8);
            sum += i32::from((byte & 15) + (byte >> 4));
        }
        (self.sum, self.step) = (sum - zero * self.probe.len() as i32, step);
        self.formula = Formula::new(self.formula.metric, self.step, code::square(record.into()));
    }

    #[inline]
    fn measure(&self, record: View<'_>) -> Measure {
        self.finish(record, self.kernels.sketch_dot(&self.probe, self.levels(record)))
    }

    #[inline(always)]
    fn measure_group(&self, records: [View<'_>; GROUP]) -> [Measure; GROUP] {
        // Spelt out, since the compiler will not inline a map over so much.
        let [a, b, c, d] = records;
        let dots = self.kernels.sketch_dots(
            &self.probe,
            &[self.levels(a), self.levels(b), self.levels(c), self.levels(d)],
        );
        [
            self.finish(a, dots[0]),
            self.finish(b, dots[1]),
            self.finish(c, dots[2]),
            self.finish(d, dots[3]),
        ]
    }

    fn measure_new(&self, new: &Encoded<'_>) -> Measure {
        self.measure(new.sketch[..].into())
    }

    #[inline]
    fn noise(&self, measure: Measure) -> f32 {
        let (stored, own, count) =
            (measure.step * ROUNDING, self.step * ROUNDING, self.probe.len() as f32);
        let (deviation, Formula { metric, weight, .. }) =
            ((stored * stored + own * own).sqrt(), self.formula);
        match metric {
            // A stored vector is about four steps long in each direction.
            Metric::InnerProduct => {
                stored * self.formula.length + own * 4.0 * measure.step * count.sqrt()
            }
            _ => {
                deviation * (self.formula.slope(measure.distance) + 8.0 * weight * deviation)
                    + weight * count * own * own
            }
        }
    }
}
