//! Kernels for any processor, and the reference for the others.

use super::Kernels;
use calico_pool::View;

pub(super) const KERNELS: Kernels =
    Kernels { name: "portable", code_dot, code_dots, sketch_dot, squared_distance, dot_and_square };

pub(super) fn code_dot(probe: &[i16], code: View<'_>) -> i32 {
    let products =
        probe.iter().enumerate().map(|(at, &a)| i32::from(a) * i32::from(code.u8(at) as i8));
    products.fold(0, i32::wrapping_add)
}

fn code_dots(probe: &[i16], codes: &[View<'_>; 4]) -> [i32; 4] {
    codes.map(|code| code_dot(probe, code))
}

pub(super) fn sketch_dot(probe: &[i8], levels: View<'_>) -> i32 {
    let (low, high) = probe.split_at(probe.len() / 2);
    let product = |(at, (&low, &high)): (usize, (&i8, &i8))| {
        let byte = i32::from(levels.u8(at));
        i32::from(low) * (byte & 15) + i32::from(high) * (byte >> 4)
    };
    low.iter().zip(high).enumerate().map(product).sum()
}

#[inline]
fn pairs(probe: &[f32], floats: View<'_>) -> impl Iterator<Item = (f32, f32)> {
    probe.iter().enumerate().map(move |(at, &a)| (a, f32::from_bits(floats.u32(4 * at))))
}

#[inline]
pub(super) fn squared_distance(probe: &[f32], floats: View<'_>) -> f32 {
    pairs(probe, floats).fold(0.0, |sum, (a, b)| sum + (a - b) * (a - b))
}

#[inline]
pub(super) fn dot_and_square(probe: &[f32], floats: View<'_>) -> (f32, f32) {
    pairs(probe, floats).fold((0.0, 0.0), |(dot, square), (a, b)| (dot + a * b, square + b * b))
}
