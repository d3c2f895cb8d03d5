//! Distance kernels, chosen for the processor at run time.
//!
//! The stored operand is a [`View`] of a frame, so it is read with volatile loads and only as far as
//! both operands reach. If it is torn, the result is a wrong number and nothing worse.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
pub(crate) mod bits;
pub(crate) mod maxsim;
#[cfg(target_arch = "aarch64")]
mod neon;
pub(crate) mod panels;
mod portable;

use calico_pool::View;
use std::sync::LazyLock;

/// Codes and sketches are padded to a multiple of this many bytes. It is part of the format.
pub(crate) const CODE_LANES: usize = 16;

/// Each function needs the processor features that [`available`] checked before offering it.
#[derive(Clone, Copy)]
pub(crate) struct Kernels {
    name: &'static str,
    code_dot: unsafe fn(&[i16], View<'_>) -> i32,
    code_dots: unsafe fn(&[i16], &[View<'_>; 4]) -> [i32; 4],
    sketch_dot: unsafe fn(&[i8], View<'_>) -> i32,
    squared_distance: unsafe fn(&[f32], View<'_>) -> f32,
    dot_and_square: unsafe fn(&[f32], View<'_>) -> (f32, f32),
}

impl Kernels {
    pub fn best() -> Self {
        static BEST: LazyLock<Kernels> =
            LazyLock::new(|| available().pop().unwrap_or(portable::KERNELS));
        *BEST
    }

    /// The dot product of `probe` with the signed bytes of `code`, in whole [`CODE_LANES`].
    #[inline]
    pub fn code_dot(&self, probe: &[i16], code: View<'_>) -> i32 {
        // SAFETY: the features were detected.
        unsafe { (self.code_dot)(probe, code) }
    }

    /// The same for four of equal length.
    #[inline]
    pub fn code_dots(&self, probe: &[i16], codes: &[View<'_>; 4]) -> [i32; 4] {
        // SAFETY: the features were detected.
        unsafe { (self.code_dots)(probe, codes) }
    }

    /// The dot product of `probe` with the low halves of the bytes of `levels` and then the high
    /// ones, in whole [`CODE_LANES`].
    #[inline]
    pub fn sketch_dot(&self, probe: &[i8], levels: View<'_>) -> i32 {
        // SAFETY: the features were detected.
        unsafe { (self.sketch_dot)(probe, levels) }
    }

    #[inline]
    pub fn squared_distance(&self, probe: &[f32], floats: View<'_>) -> f32 {
        // SAFETY: the features were detected.
        unsafe { (self.squared_distance)(probe, floats) }
    }

    /// The dot product, and the squared length of `floats`.
    #[inline]
    pub fn dot_and_square(&self, probe: &[f32], floats: View<'_>) -> (f32, f32) {
        // SAFETY: the features were detected.
        unsafe { (self.dot_and_square)(probe, floats) }
    }
}

/// The kernels that this processor can run, slowest first.
fn available() -> Vec<Kernels> {
    let mut all = vec![portable::KERNELS];
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
        all.push(avx2::KERNELS);
        if is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vnni")
        {
            all.push(avx512::KERNELS);
        }
    }
    #[cfg(target_arch = "aarch64")]
    if std::arch::is_aarch64_feature_detected!("neon") {
        all.push(neon::KERNELS);
    }
    all
}

/// The instruction set in use: `avx512`, `avx2`, `neon` or `portable`.
pub fn kernel_name() -> &'static str {
    Kernels::best().name
}

pub(crate) fn squared_length(vector: &[f32]) -> f32 {
    Kernels::best().dot_and_square(vector, View::from(bytemuck::cast_slice(vector))).1
}

/// Rounds a value of at most 2^22 to the nearest integer, in a way that vectorises.
#[inline]
pub(crate) fn round(value: f32) -> i32 {
    const SHIFT: f32 = 12_582_912.0;
    (value + SHIFT).to_bits().wrapping_sub(SHIFT.to_bits()) as i32
}

#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Unaligned<T>(T);

/// A SIMD register of plain numbers.
///
/// # Safety
/// Any bytes must be a valid value.
unsafe trait Register: Copy {}

/// The elements of a probe and a stored operand, taken a register or more at a time.
struct Operands<'a, P> {
    probe: &'a [P],
    stored: *const u8,
    /// The size of a stored element.
    width: usize,
}

impl<'a, P> Operands<'a, P> {
    #[inline(always)]
    fn new(probe: &'a [P], stored: View<'a>, width: usize) -> Self {
        Self {
            probe: &probe[..probe.len().min(stored.len() / width)],
            stored: stored.as_ptr(),
            width,
        }
    }

    /// The next elements of both, if there are enough to fill `N` registers.
    #[inline(always)]
    fn take<A: Register, B: Register, const N: usize>(&mut self) -> Option<[(A, B); N]> {
        let lanes = size_of::<A>() / size_of::<P>();
        assert_eq!(size_of::<B>(), lanes * self.width);
        let (probe, stored) = (self.probe.split_off(..N * lanes)?.as_ptr(), self.stored);
        self.stored = stored.wrapping_add(N * size_of::<B>());
        // SAFETY: `new` cut the probe to the elements that both have, and these are among them.
        Some(std::array::from_fn(|n| unsafe {
            (
                probe.cast::<A>().add(n).read_unaligned(),
                stored.cast::<Unaligned<B>>().add(n).read_volatile().0,
            )
        }))
    }

    #[inline(always)]
    fn rest(self) -> (&'a [P], View<'a>) {
        // SAFETY: these are the last of the elements that `new` found in the view.
        (self.probe, unsafe { View::from_raw_parts(self.stored, self.probe.len() * self.width) })
    }
}

/// The two halves of a probe and the bytes of a sketch, taken a register at a time.
struct Halves<'a> {
    probe: &'a [i8],
    levels: View<'a>,
    /// The elements that have been taken, and that all three have.
    at: usize,
    len: usize,
}

impl<'a> Halves<'a> {
    #[inline(always)]
    fn new(probe: &'a [i8], levels: View<'a>) -> Self {
        Self { probe, levels, at: 0, len: levels.len().min(probe.len() / 2) }
    }

    /// The next of the first half, of the second half and of the sketch, if they fill a register.
    #[inline(always)]
    fn take<A: Register, B: Register>(&mut self) -> Option<(A, A, B)> {
        const { assert!(size_of::<A>() == size_of::<B>()) };
        let at = Some(self.at).filter(|at| at + size_of::<A>() <= self.len)?;
        self.at += size_of::<A>();
        // SAFETY: each half and the sketch have `len` elements, and these are among them.
        unsafe {
            let probe = |half| self.probe.as_ptr().add(half + at).cast::<A>().read_unaligned();
            let levels = self.levels.as_ptr().add(at).cast::<Unaligned<B>>().read_volatile().0;
            Some((probe(0), probe(self.probe.len() / 2), levels))
        }
    }
}

/// Defines the float kernels of an instruction set from its register type and five operations.
macro_rules! float_kernels {
    ($features:literal, $register:ty, $zero:expr, $add:ident, $subtract:ident, $multiply_add:expr, $sum:ident) => {
        #[target_feature(enable = $features)]
        fn squared_distance(probe: &[f32], floats: View<'_>) -> f32 {
            let (mut operands, mut sums) = (Operands::new(probe, floats, 4), [$zero; 4]);
            let step = |sum, (a, b)| {
                let difference = $subtract(a, b);
                $multiply_add(difference, difference, sum)
            };
            while let Some(pairs) = operands.take::<$register, $register, 4>() {
                (0..4).for_each(|n| sums[n] = step(sums[n], pairs[n]));
            }
            while let Some([pair]) = operands.take::<$register, $register, 1>() {
                sums[0] = step(sums[0], pair);
            }
            let (probe, floats) = operands.rest();
            $sum($add($add(sums[0], sums[1]), $add(sums[2], sums[3])))
                + portable::squared_distance(probe, floats)
        }

        #[target_feature(enable = $features)]
        fn dot_and_square(probe: &[f32], floats: View<'_>) -> (f32, f32) {
            let (mut operands, mut sums) = (Operands::new(probe, floats, 4), [($zero, $zero); 2]);
            let step =
                |(dot, square), (a, b)| ($multiply_add(a, b, dot), $multiply_add(b, b, square));
            while let Some(pairs) = operands.take::<$register, $register, 2>() {
                sums = [step(sums[0], pairs[0]), step(sums[1], pairs[1])];
            }
            if let Some([pair]) = operands.take::<$register, $register, 1>() {
                sums[0] = step(sums[0], pair);
            }
            let (probe, floats) = operands.rest();
            let (dot, square) = portable::dot_and_square(probe, floats);
            ($sum($add(sums[0].0, sums[1].0)) + dot, $sum($add(sums[0].1, sums[1].1)) + square)
        }
    };
}
use float_kernels;

#[cfg(test)]
mod tests {
    use super::*;
    use std::io::Write;

    #[test]
    fn every_kernel_agrees_with_the_portable_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        // All tests of kernels take these. A plain write gets past the harness, which hides what is printed.
        let names = Vec::from_iter(available().iter().map(|kernels| kernels.name)).join(", ");
        writeln!(std::io::stderr(), "kernels tested on this processor: {names}").unwrap();
        for kernels in available() {
            for dim in (0..200usize).chain([784, 1536, 4095, 4096]) {
                let mut floats = || (0..dim).map(|_| rng.f32() * 2.0 - 1.0).collect::<Vec<_>>();
                let (probe, stored) = (floats(), floats());
                // One byte off any alignment, with bytes after it that must not be read.
                let bytes = [&[0xff], bytemuck::cast_slice(&stored), &[0xff; 64][..]].concat();
                let view = View::from(&bytes[1..=dim * 4]);
                let close =
                    |a: f32, b: f32| assert!((a - b).abs() <= 1e-5 * dim as f32, "{dim}: {a} {b}");
                close(
                    kernels.squared_distance(&probe, view),
                    portable::squared_distance(&probe, view),
                );
                let (found, expected) =
                    (kernels.dot_and_square(&probe, view), portable::dot_and_square(&probe, view));
                close(found.0, expected.0);
                close(found.1, expected.1);
                close(expected.0, probe.iter().zip(&stored).map(|(a, b)| a * b).sum());

                let padded = dim.next_multiple_of(CODE_LANES);
                let probe: Vec<i16> = (0..padded).map(|_| rng.i16(..)).collect();
                let code: Vec<u8> = (0..=padded).map(|_| rng.u8(..)).collect();
                let view = View::from(&code[1..]);
                assert_eq!(kernels.code_dot(&probe, view), portable::code_dot(&probe, view));
                assert_eq!(kernels.code_dot(&probe, view.slice(0, 0)), 0);

                let stored: Vec<u8> = (0..4 * padded).map(|_| rng.u8(..)).collect();
                let four = std::array::from_fn(|at| View::from(&stored[at * padded..][..padded]));
                assert_eq!(
                    kernels.code_dots(&probe, &four),
                    four.map(|one| portable::code_dot(&probe, one))
                );

                let probe: Vec<i8> = (0..2 * padded).map(|_| rng.i8(..)).collect();
                assert_eq!(kernels.sketch_dot(&probe, view), portable::sketch_dot(&probe, view));
                assert_eq!(kernels.sketch_dot(&probe, view.slice(0, 0)), 0);
                let extreme =
                    kernels.sketch_dot(&vec![-128; 2 * padded], vec![0xff; padded][..].into());
                assert_eq!(extreme, -128 * 30 * padded as i32);
            }
        }
    }
}
