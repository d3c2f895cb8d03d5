//! The record that holds a slot's exact vector.
//!
//! ```text
//! 0 label: u64 | 8 state: u32 | 12 next: u32 | 16 previous: u32 | 20 components: f32 or f16 ...
//! ```

use calico_pool::View;
use half::f16;
use half::slice::HalfFloatSliceExt;

pub(crate) const HEADER: usize = 20;
/// Stands for no slot.
pub(crate) const NONE: u32 = u32::MAX;

/// What a slot holds. The row is the authority, and the code and the anchor carry copies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum State {
    /// Nothing. `next` is the next free slot.
    #[default]
    Free = 0,
    /// A vector with its own place in the index.
    Live = 1,
    /// The same, and `next` starts the chain of its twins.
    Head = 2,
    /// A removed vector whose node stays in the graph, for its twins or until it is repaired.
    Ghost = 3,
    /// A copy of another vector. It has no node, and hangs in the other's chain: a crowd of equal
    /// nodes would fill every search that came near it.
    Twin = 4,
}

impl State {
    pub const BITS: u32 = 7;

    #[inline]
    pub fn from_bits(bits: u32) -> Self {
        match bits & Self::BITS {
            1 => Self::Live,
            2 => Self::Head,
            3 => Self::Ghost,
            4 => Self::Twin,
            _ => Self::Free,
        }
    }

    /// Whether the slot's vector is one that a search may return.
    #[inline]
    pub fn is_stored(self) -> bool {
        matches!(self, Self::Live | Self::Head | Self::Twin)
    }

    #[inline]
    pub fn is_node(self) -> bool {
        matches!(self, Self::Live | Self::Head | Self::Ghost)
    }

    #[inline]
    pub fn has_twins(self) -> bool {
        matches!(self, Self::Head | Self::Ghost)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub label: u64,
    pub state: State,
    pub next: u32,
    pub previous: u32,
}

impl Header {
    pub fn new(label: u64, state: State) -> Self {
        Self { label, state, next: NONE, previous: NONE }
    }

    #[inline]
    pub fn read(row: View<'_>) -> Self {
        Self { label: row.u64(0), state: state(row), next: row.u32(12), previous: row.u32(16) }
    }

    pub fn write(self, row: &mut [u8]) {
        row[..8].copy_from_slice(&self.label.to_le_bytes());
        row[8..HEADER].copy_from_slice(bytemuck::bytes_of(&[
            self.state as u32,
            self.next,
            self.previous,
        ]));
    }
}

#[inline]
pub(crate) fn state(row: View<'_>) -> State {
    State::from_bits(row.u32(8))
}

#[inline]
pub(crate) fn components(row: View<'_>) -> View<'_> {
    row.slice(HEADER, row.len().saturating_sub(HEADER))
}

/// Fills `out` from stored `components`, whose type shows in their length.
#[inline]
pub(crate) fn widen(components: View<'_>, out: &mut [f32]) {
    if components.len() != 2 * out.len() {
        return components.copy_to(0, bytemuck::cast_slice_mut(out));
    }
    let mut halves = [f16::ZERO; 128];
    for (at, out) in (0..).step_by(size_of_val(&halves)).zip(out.chunks_mut(halves.len())) {
        let halves = &mut halves[..out.len()];
        components.copy_to(at, bytemuck::cast_slice_mut(halves));
        halves.convert_to_f32_slice(out);
    }
}

/// The reverse of [`widen`].
pub(crate) fn narrow(vector: &[f32], components: &mut [u8]) {
    if components.len() == size_of_val(vector) {
        return components.copy_from_slice(bytemuck::cast_slice(vector));
    }
    let mut halves = vec![f16::ZERO; vector.len()];
    halves.convert_from_f32_slice(vector);
    components.copy_from_slice(bytemuck::cast_slice(&halves));
}
