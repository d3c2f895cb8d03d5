//! A coder fits in the memory that it asks for, whatever its dimension: otherwise this aborts.
//! It has no harness, because an arena serves a process with one thread.
#![allow(unsafe_code)]

extern crate calico_pgvector;

use std::ffi::c_void;

#[derive(Clone, Copy)]
#[repr(C)]
struct Memory(*mut c_void, usize);

#[repr(C)]
struct Probe(*const f32, usize, u32, f32);

#[derive(Clone, Copy)]
#[repr(C, align(64))]
struct Line([u8; 64]);

unsafe extern "C" {
    safe fn calico_coder_size(dim: usize) -> usize;
    fn calico_coder_new(
        space: *mut u8,
        cache: Memory,
        serial: u64,
        query: &Probe,
        centre: *const f32,
    ) -> *const c_void;
    fn calico_store_codes(
        coder: *const c_void,
        block: u32,
        items: *const u16,
        vectors: *const f32,
        count: usize,
        deadline: u32,
    );
    fn calico_estimate(
        coder: *const c_void,
        items: *const u16,
        count: usize,
        now: u32,
        out: &mut f32,
    );
}

fn main() {
    let mut lines = vec![Line([0; 64]); 1 << 14];
    let cache = Memory(lines.as_mut_ptr().cast(), size_of_val(&lines[..]));
    let floats: Vec<_> = (0..8000).map(|at| (at % 7) as f32).collect();
    let items = [1, 3];
    let centre = vec![1.0; 4000];
    // Sizes are rounded up, so the tightest cases lie on either side of a round number.
    for dim in (1..=4000).filter(|dim| *dim < 130 || dim % 64 < 2 || *dim == 4000) {
        for metric in 1..=3 {
            let mut space = vec![0xff; calico_coder_size(dim)];
            let query = Probe(floats.as_ptr(), dim, metric, 0.0);
            let (serial, mut estimate) = (dim as u64 * 4 + u64::from(metric), f32::NAN);
            // SAFETY: there is one thread, and every pointer is to as much as the counts say.
            unsafe {
                let coder =
                    calico_coder_new(space.as_mut_ptr(), cache, serial, &query, centre.as_ptr());
                calico_store_codes(coder, 1, items.as_ptr(), floats.as_ptr(), items.len(), 1);
                calico_estimate(coder, [0, 1, 3].as_ptr(), 1, 0, &mut estimate);
            }
            assert!(estimate.is_finite(), "{dim} dimensions, metric {metric}");
        }
    }
}
