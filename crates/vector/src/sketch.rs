//! Sketches: half a byte for each component, which is what a graph is walked on where that will do.
//!
//! ```text
//! 0 step: f32, with the zero level and the state in its low 4 + 3 bits | 4 square: f32 | 8 levels ...
//! ```
//!
//! A component stands for `centre + step * (level - zero level)`. The low halves of the bytes hold
//! the first half of the components, and the high halves the rest. `square` is the squared length of
//! that, less the squared length of its error, which takes the bias out of a Euclidean distance.

use crate::code::HEADER;
use crate::kernels::{CODE_LANES, round, squared_length};
use crate::row::State;
use calico_pool::View;

const TOP: i32 = 15;
const ZERO_SHIFT: u32 = 3;
const NOT_STEP: u32 = 0x7f;

/// The bytes that hold the levels.
pub(crate) fn width(dim: usize) -> usize {
    dim.div_ceil(2).next_multiple_of(CODE_LANES)
}

pub(crate) fn size(dim: usize) -> usize {
    HEADER + width(dim)
}

/// The lowest value and the step. The levels always reach zero and hold it exactly, so the zeros
/// of sparse vectors have no error.
pub(crate) fn range(prepared: &[f32]) -> (f32, f32) {
    // Positive floats order like their bits taken as signed, and negative ones unsigned.
    let high = prepared.iter().fold(0, |high, value| high.max(value.to_bits() as i32));
    let low = prepared.iter().fold(1 << 31, |low, value| value.to_bits().max(low));
    let (low, high) = (f32::from_bits(low), f32::from_bits(high as u32));
    (low, ((high - low) / TOP as f32).max(f32::MIN_POSITIVE))
}

pub(crate) fn encode(prepared: &[f32], state: State) -> Vec<u8> {
    let (low, step) = range(prepared);
    let step = f32::from_bits((step.to_bits() + NOT_STEP) & !NOT_STEP);
    let (inverse, width) = (step.recip(), width(prepared.len()));
    let zero = round(-low * inverse);

    let (mut levels, mut errors) = (vec![zero as u8; 2 * width], prepared.to_vec());
    let mut square = 0;
    for (level, error) in levels.iter_mut().zip(&mut errors) {
        let steps = round(*error * inverse).min(TOP - zero);
        (*level, square) = ((steps + zero) as u8, square + steps * steps);
        *error -= steps as f32 * step;
    }
    let square = square as f32 * step * step - squared_length(&errors);
    let header = [step.to_bits() | (zero as u32) << ZERO_SHIFT | state as u32, square.to_bits()];
    let bytes = levels.iter().zip(&levels[width..]).map(|(low, high)| low | high << 4);
    bytemuck::bytes_of(&header).iter().copied().chain(bytes).collect()
}

/// The step, the zero level and the state.
#[inline]
pub(crate) fn unpack(sketch: View<'_>) -> (f32, i32, State) {
    let bits = sketch.u32(0);
    (f32::from_bits(bits & !NOT_STEP), (bits >> ZERO_SHIFT) as i32 & TOP, State::from_bits(bits))
}
