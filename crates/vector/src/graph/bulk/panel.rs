//! Codes in the two shapes that the [panel kernels](crate::kernels::panels) want.

use crate::codec::code;
use crate::codec::row::NONE;
use crate::config::Metric;
use crate::kernels::panels::{self, Distances, HEADER, MAX_SQUARE, PROBES, Probe, WIDTH, ZERO};
use crate::kernels::round;
use crate::nearest::Nearest;
use calico_pool::View;

pub(super) fn size(code_size: usize) -> usize {
    HEADER + WIDTH * (code_size - code::HEADER)
}

/// The step at which a code is rounded again for these kernels, unless that proves too fine.
pub(super) fn step_for(code: &[u8]) -> f32 {
    let room = (MAX_SQUARE as f32 - code.len() as f32 / 10.0).sqrt() * 0.98;
    (code::square(code.into()).sqrt() / room).max(code::step(code.into()) * 127.0 / 63.0)
}

/// Rounds a code again into `levels`. Gives their step, and the squared length that they stand for.
fn coarsen(code: &[u8], levels: &mut [i8]) -> (f32, f32) {
    let mut step = step_for(code);
    loop {
        let (factor, mut square) = (code::step(code.into()) / step, 0);
        for (level, &byte) in levels.iter_mut().zip(&code[code::HEADER..]) {
            let rounded = round(f32::from(byte as i8) * factor) as i16;
            (*level, square) = (rounded as i8, square + i32::from(rounded * rounded));
        }
        if square <= MAX_SQUARE {
            return (step, square as f32 * step * step);
        }
        step *= 1.1;
    }
}

/// Panels of `codes`, each with its tag.
pub(super) fn pack<'a>(code_size: usize, codes: impl Iterator<Item = (u32, &'a [u8])>) -> Vec<u8> {
    let (size, mut panels, mut levels) =
        (size(code_size), Vec::new(), vec![0; code_size - code::HEADER]);
    for (at, (tag, code)) in codes.enumerate() {
        if at % WIDTH == 0 {
            let empty = [NONE, 0, f32::INFINITY.to_bits()].map(|value| [value; WIDTH]);
            panels.extend_from_slice(bytemuck::bytes_of(&empty));
            panels.resize(panels.len() - HEADER + size, 0);
        }
        let (panel, (step, square)) =
            (&mut panels[at / WIDTH * size..], coarsen(code, &mut levels));
        for (field, value) in [tag, step.to_bits(), square.to_bits()].into_iter().enumerate() {
            panel[4 * (field * WIDTH + at % WIDTH)..][..4].copy_from_slice(&value.to_le_bytes());
        }
        for (quads, own) in
            panel[HEADER..].as_chunks_mut::<4>().0.chunks_mut(WIDTH).zip(levels.as_chunks::<4>().0)
        {
            quads[at % WIDTH] = own.map(|level| level.wrapping_add(ZERO as i8) as u8);
        }
    }
    panels
}

/// Codes to measure from.
pub(super) struct Probes {
    levels: Vec<i8>,
    dim: usize,
    /// All of each probe but its levels.
    rest: Vec<Probe<'static>>,
}

impl Probes {
    pub fn new<'a>(metric: Metric, codes: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut probes = Self { levels: Vec::new(), dim: 0, rest: Vec::new() };
        for code in codes {
            let first = probes.levels.len();
            probes.dim = code.len() - code::HEADER;
            probes.levels.resize(first + probes.dim, 0);
            let (step, square) = coarsen(code, &mut probes.levels[first..]);
            let (bias, weight, scale) = metric.terms(step, square);
            let sum = probes.levels[first..].iter().map(|&level| i32::from(level)).sum();
            probes.rest.push(Probe { levels: &[], sum, bias, weight, scale });
        }
        probes
    }

    pub fn all(&self) -> std::ops::Range<usize> {
        0..self.rest.len()
    }

    /// Calls `emit` with each of `chosen`, and the distances from that probe to all in `panels`.
    #[inline]
    pub fn measure(
        &self,
        chosen: impl Iterator<Item = usize>,
        panels: &[u8],
        mut emit: impl FnMut(usize, Measured<'_>),
    ) {
        let size = HEADER + WIDTH * self.dim;
        let (mut distances, chosen): (_, Vec<_>) =
            (vec![Distances::default(); panels.len() / size], chosen.collect());
        let probe = |at: usize| Probe {
            levels: &self.levels[at * self.dim..][..self.dim],
            ..self.rest[at]
        };
        for some in chosen.chunks(PROBES) {
            panels::measure(
                &std::array::from_fn(|at| probe(some[at.min(some.len() - 1)])),
                panels,
                &mut distances,
            );
            for (probe, &which) in some.iter().enumerate() {
                emit(which, Measured { panels, size, distances: &distances, probe });
            }
        }
    }
}

/// The distances from one probe to the vectors of some panels.
#[derive(Clone, Copy)]
pub(super) struct Measured<'a> {
    panels: &'a [u8],
    size: usize,
    distances: &'a [Distances],
    probe: usize,
}

impl Measured<'_> {
    /// The tag of the vector at a position. An empty place has [`NONE`].
    #[inline]
    pub fn tag(&self, at: usize) -> u32 {
        View::from(self.panels).u32(at / WIDTH * self.size + 4 * (at % WIDTH))
    }

    #[inline]
    fn by_panel(&self) -> impl Iterator<Item = &[f32; WIDTH]> {
        self.distances.iter().map(|distances| &distances[self.probe])
    }

    #[inline]
    pub fn offer_to(&self, nearest: &mut Nearest) {
        for (panel, distances) in self.by_panel().enumerate() {
            let bound = nearest.bound();
            let mut near =
                (0..WIDTH).fold(0u32, |mask, at| mask | u32::from(distances[at] < bound) << at);
            while near != 0 {
                let at = near.trailing_zeros() as usize % WIDTH;
                nearest.push(distances[at], self.tag(panel * WIDTH + at));
                near &= near - 1;
            }
        }
    }

    /// The least distance and its position.
    #[inline]
    pub fn nearest(&self) -> (f32, usize) {
        let mut least = [f32::INFINITY; WIDTH];
        for distances in self.by_panel() {
            least = std::array::from_fn(|at| {
                if distances[at] < least[at] { distances[at] } else { least[at] }
            });
        }
        let lesser = |a: f32, b: f32| if a < b { a } else { b };
        let quarter: [f32; 4] = std::array::from_fn(|at| {
            lesser(lesser(least[at], least[at + 4]), lesser(least[at + 8], least[at + 12]))
        });
        let distance = lesser(lesser(quarter[0], quarter[1]), lesser(quarter[2], quarter[3]));
        let lane = (0..WIDTH)
            .fold(0u32, |mask, at| mask | u32::from(least[at] == distance) << at)
            .trailing_zeros() as usize
            % WIDTH;
        let panel = self
            .by_panel()
            .enumerate()
            .fold(0, |found, (at, distances)| if distances[lane] == distance { at } else { found });
        (distance, panel * WIDTH + lane)
    }
}
