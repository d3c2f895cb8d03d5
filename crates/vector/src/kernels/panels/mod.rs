//! Kernels that measure several vectors against many, as a product of matrices does.
//!
//! A *panel* holds 16 vectors, at up to seven bits a component:
//!
//! ```text
//! 16 tags: u32 | 16 steps: f32 | 16 squares: f32 | for each four components: 16 times their 4 levels
//! ```
//!
//! A level of 64 stands for zero. A vector that is not there has an infinite square. No vector or probe has
//! levels whose squares add up to over [`MAX_SQUARE`], so a whole dot product can be made in 16 bits.

#[cfg(target_arch = "x86_64")]
mod x86;

use std::sync::LazyLock;

/// The vectors of a panel.
pub(crate) const WIDTH: usize = 16;
/// The probes of one call.
pub(crate) const PROBES: usize = 4;
pub(crate) const HEADER: usize = 3 * 4 * WIDTH;
pub(crate) const MAX_SQUARE: i32 = i16::MAX as i32;
pub(crate) const ZERO: i32 = 64;

/// A vector to measure from. A distance is `bias + weight * square - scale * step * (levels . theirs)`.
#[derive(Clone, Copy)]
pub(crate) struct Probe<'a> {
    pub levels: &'a [i8],
    /// The sum of the levels.
    pub sum: i32,
    pub bias: f32,
    pub weight: f32,
    pub scale: f32,
}

/// For one panel, the distances from each probe.
pub(crate) type Distances = [[f32; WIDTH]; PROBES];
type Kernel = unsafe fn(&[Probe<'_>; PROBES], &[u8], &mut [Distances]);

/// Fills `out` for consecutive `panels`, whose vectors are as long as the probes.
pub(crate) fn measure(probes: &[Probe<'_>; PROBES], panels: &[u8], out: &mut [Distances]) {
    static BEST: LazyLock<Kernel> = LazyLock::new(|| available().pop().unwrap_or(portable));
    // SAFETY: the features were detected.
    unsafe { BEST(probes, panels, out) }
}

fn available() -> Vec<Kernel> {
    let named = |kernels: super::Kernels| -> Kernel {
        match kernels.name {
            #[cfg(target_arch = "x86_64")]
            "avx2" => x86::avx2,
            #[cfg(target_arch = "x86_64")]
            "avx512" => x86::avx512,
            _ => portable,
        }
    };
    super::available().into_iter().map(named).collect()
}

/// The levels of a panel's vectors and of the probes, four components at a time.
#[inline(always)]
fn quads<'a>(
    probes: &[Probe<'a>; PROBES],
    levels: &'a [u8],
) -> impl Iterator<Item = (&'a [u8; 4 * WIDTH], [[i8; 4]; PROBES])> {
    let [a, b, c, d] = probes.map(|probe| probe.levels.as_chunks::<4>().0.iter());
    let own = a.zip(b).zip(c).zip(d).map(|(((a, b), c), d)| [*a, *b, *c, *d]);
    levels.as_chunks().0.iter().zip(own)
}

/// The steps, the squares and the levels of each panel.
#[inline(always)]
fn parts<'a>(
    probes: &[Probe<'_>; PROBES],
    panels: &'a [u8],
) -> impl Iterator<Item = ([[f32; WIDTH]; 2], &'a [u8])> + use<'a> {
    let split = |panel: &'a [u8]| {
        (bytemuck::pod_read_unaligned(&panel[4 * WIDTH..HEADER]), &panel[HEADER..])
    };
    panels.chunks_exact(HEADER + WIDTH * probes[0].levels.len()).map(split)
}

fn portable(probes: &[Probe<'_>; PROBES], panels: &[u8], out: &mut [Distances]) {
    for (([steps, squares], levels), out) in parts(probes, panels).zip(out) {
        let mut sums = [[0i16; 4 * WIDTH]; PROBES];
        for (theirs, own) in quads(probes, levels) {
            for (sums, own) in sums.iter_mut().zip(own) {
                *sums = std::array::from_fn(|at| {
                    sums[at].wrapping_add(i16::from(theirs[at]) * i16::from(own[at % 4]))
                });
            }
        }
        for ((probe, sums), out) in probes.iter().zip(sums).zip(out) {
            *out = std::array::from_fn(|at| {
                let dot = sums[4 * at..][..4]
                    .iter()
                    .fold((-ZERO * probe.sum) as i16, |dot, &sum| dot.wrapping_add(sum));
                let distance = probe.bias + probe.weight * squares[at]
                    - probe.scale * steps[at] * f32::from(dot);
                if squares[at] == f32::INFINITY { f32::INFINITY } else { distance }
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_measures_panels_as_their_vectors_one_by_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (kernel, dim) in
            available().into_iter().flat_map(|one| [16, 48, 784].map(|dim| (one, dim)))
        {
            let most = (MAX_SQUARE as usize / dim).isqrt() as i8;
            let own: Vec<Vec<i8>> = (0..PROBES)
                .map(|n| {
                    (0..dim).map(|_| if n == 0 { -most } else { rng.i8(-most..=most) }).collect()
                })
                .collect();
            let probes = std::array::from_fn(|n| {
                let sum = own[n].iter().map(|&level| i32::from(level)).sum();
                Probe { levels: &own[n], sum, bias: 3.0, weight: 0.5, scale: 0.25 }
            });
            let theirs: Vec<Vec<u8>> = (0..WIDTH)
                .map(|n| {
                    (0..dim)
                        .map(|_| (64 + if n == 0 { most } else { rng.i8(-most..=most) }) as u8)
                        .collect()
                })
                .collect();
            let mut panel =
                bytemuck::bytes_of(&[[0.0, 2.0, 8f32].map(|value| [value; WIDTH])]).to_vec();
            (0..dim)
                .step_by(4)
                .for_each(|at| theirs.iter().for_each(|levels| panel.extend(&levels[at..at + 4])));
            let mut out = [Distances::default(); 2];
            // SAFETY: the features were detected.
            unsafe { kernel(&probes, &panel.repeat(2), &mut out) };
            for (probe, vector) in
                (0..PROBES).flat_map(|probe| (0..WIDTH).map(move |vector| (probe, vector)))
            {
                let pairs = own[probe].iter().zip(&theirs[vector]);
                let dot: i32 = pairs.map(|(&a, &b)| i32::from(a) * (i32::from(b) - ZERO)).sum();
                assert_eq!(out[1][probe][vector], 7.0 - 0.5 * dot as f32);
            }
        }
    }
}
