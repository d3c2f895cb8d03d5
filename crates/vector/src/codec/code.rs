//! Compact codes: a signed byte for each component, and a scale of the vector's own.
//!
//! ```text
//! 0 step: f32, with the slot's state in its low 3 bits | 4 squared length: f32 | 8 bytes: i8 ...
//! ```
//!
//! A code stands for `centre + step * bytes`. As each vector has its own step, there is nothing to
//! train and nothing to outgrow when later vectors are larger or lie elsewhere. The centre only
//! removes what vectors have in common, such as the outlier dimensions of embeddings.

use crate::codec::row::State;
use crate::config::Metric;
use crate::kernels::{CODE_LANES, round, squared_length};
use calico_pool::View;

pub(crate) const HEADER: usize = 8;

pub(crate) fn size(dim: usize) -> usize {
    HEADER + dim.next_multiple_of(CODE_LANES)
}

/// Moves `vector` to where codes live: onto the unit sphere for cosine, and relative to the centre.
pub(crate) fn prepare(metric: Metric, centre: &[f32], vector: &[f32]) -> Vec<f32> {
    let scale = if metric == Metric::Cosine { squared_length(vector).sqrt().recip() } else { 1.0 };
    vector.iter().zip(centre).map(|(value, centre)| value * scale - centre).collect()
}

/// A step at which `levels` of them reach the largest component.
pub(crate) fn step_for(prepared: &[f32], levels: f32) -> f32 {
    // Magnitudes order like their bits, and integer maxima vectorise.
    let largest = prepared.iter().map(|value| value.to_bits() & !(1 << 31)).max().unwrap_or(0);
    (f32::from_bits(largest) / levels).max(f32::MIN_POSITIVE)
}

pub(crate) fn encode(prepared: &[f32], state: State) -> Vec<u8> {
    let step = f32::from_bits((step_for(prepared, 127.0).to_bits() + State::BITS) & !State::BITS);
    let (mut code, inverse, mut square) = (vec![0; size(prepared.len())], step.recip(), 0);
    for (byte, value) in code[HEADER..].iter_mut().zip(prepared) {
        let level = round(value * inverse);
        square += level * level;
        *byte = level as u8;
    }
    let header = [step.to_bits() | state as u32, (square as f32 * step * step).to_bits()];
    code[..HEADER].copy_from_slice(bytemuck::bytes_of(&header));
    code
}

/// The prepared vector that a code stands for, padding included.
pub(crate) fn decode(code: &[u8]) -> Vec<f32> {
    let step = step(View::from(code));
    code[HEADER..].iter().map(|&byte| f32::from(byte as i8) * step).collect()
}

#[inline]
pub(crate) fn step(code: View<'_>) -> f32 {
    f32::from_bits(code.u32(0) & !State::BITS)
}

#[inline]
pub(crate) fn square(code: View<'_>) -> f32 {
    f32::from_bits(code.u32(4))
}

#[inline]
pub(crate) fn state(code: View<'_>) -> State {
    State::from_bits(code.u32(0))
}

pub(crate) fn set_state(code: &mut [u8], state: State) {
    code[0] = code[0] & !(State::BITS as u8) | state as u8;
}

/// A running mean of codes.
#[derive(Clone)]
pub(crate) struct Mean {
    sum: Vec<f32>,
    pub count: usize,
}

impl Mean {
    /// For codes of `size` bytes.
    pub fn new(size: usize) -> Self {
        Self { sum: vec![0.0; size - HEADER], count: 0 }
    }

    pub fn of<'a>(size: usize, points: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
        let mut mean = Self::new(size);
        points.for_each(|point| mean.add(point));
        mean.code()
    }

    pub fn add(&mut self, point: &[u8]) {
        let step = self::step(point.into());
        for (sum, &level) in self.sum.iter_mut().zip(&point[HEADER..]) {
            *sum += step * f32::from(level as i8);
        }
        self.count += 1;
    }

    pub fn code(&self) -> Vec<u8> {
        let share = (self.count.max(1) as f32).recip();
        encode(&self.sum.iter().map(|sum| sum * share).collect::<Vec<_>>(), State::Live)
    }
}
