//! The C interface, which `postgres/pgvector/calico_library.h` declares.
//!
//! A reference among the arguments stands for a pointer that must be valid. Other pointers come with
//! a count, and must be valid for so many elements.
#![allow(unsafe_code)]

use crate::arena::Arena;
use crate::codes::{Codes, Index, LINE};
use crate::hints::{Hints, Place, mix};
use calico_pool::View;
use calico_vector::{Estimator, Gauge, Metric};
use std::slice::{from_raw_parts, from_raw_parts_mut};
use std::sync::atomic::AtomicU32;

/// Shared memory that started as zeros, stays mapped, and is aligned to a cache line.
#[derive(Clone, Copy)]
#[repr(C)]
struct Memory {
    start: *const AtomicU32,
    bytes: usize,
}

impl Memory {
    #[inline]
    fn words(&self) -> &[AtomicU32] {
        // SAFETY: the C side's promise, as above.
        unsafe { from_raw_parts(self.start, self.bytes / 4) }
    }

    fn codes(&self) -> Codes<'_> {
        let (head, words) = self.words().split_at(LINE);
        // SAFETY: the first line is aligned, and is used as nothing else.
        Codes::new(unsafe { &*head.as_ptr().cast() }, words)
    }
}

/// One file's hints. The memory's size is a power of two.
#[repr(C)]
struct FileHints {
    memory: Memory,
    key: u64,
    most: u32,
}

impl FileHints {
    #[inline]
    fn hints(&self) -> Hints<'_> {
        let places: &[Place] = self.memory.words().as_chunks().0;
        Hints::new(places, self.most)
    }
}

/// PostgreSQL's `ItemPointerData`.
#[derive(Clone, Copy)]
#[repr(C)]
struct ItemPointer([u16; 3]);

impl ItemPointer {
    #[inline]
    fn parts(&self) -> (u32, u16) {
        (u32::from(self.0[0]) << 16 | u32::from(self.0[1]), self.0[2])
    }
}

fn metric(number: u32) -> Metric {
    match number {
        1 => Metric::L2,
        2 => Metric::InnerProduct,
        _ => Metric::Cosine,
    }
}

#[unsafe(no_mangle)]
extern "C" fn calico_hint_get(file: &FileHints, block: u32) -> u32 {
    file.hints().get(file.key, block)
}

#[unsafe(no_mangle)]
extern "C" fn calico_hint_set(file: &FileHints, block: u32, value: u32) {
    file.hints().set(file.key, block, value);
}

#[unsafe(no_mangle)]
unsafe extern "C" fn calico_hint_group(
    file: &FileHints,
    items: *const ItemPointer,
    count: usize,
    out: *mut u32,
) {
    // SAFETY: the caller's promise. `out` is only written.
    let (items, out) = unsafe { (from_raw_parts(items, count), from_raw_parts_mut(out, count)) };
    let hints = file.hints();
    items.iter().for_each(|item| hints.prefetch(file.key, item.parts().0));
    for (out, item) in out.iter_mut().zip(items) {
        *out = hints.get(file.key, item.parts().0);
    }
}

/// A vector to measure from.
#[repr(C)]
struct Probe {
    floats: *const f32,
    dim: usize,
    metric: u32,
    square: f32,
}

impl Probe {
    #[inline]
    fn floats(&self) -> &[f32] {
        // SAFETY: the C side's promise.
        unsafe { from_raw_parts(self.floats, self.dim) }
    }
}

#[repr(C)]
struct Range(f32, f32);

#[unsafe(no_mangle)]
extern "C" fn calico_aim(probe: &mut Probe) {
    probe.square = Gauge::square(metric(probe.metric), probe.floats());
}

/// `floats` are as many as the probe's, and may be changing.
#[unsafe(no_mangle)]
unsafe extern "C" fn calico_distance_range(probe: &Probe, floats: *const u8) -> Range {
    // SAFETY: the caller's promise.
    let floats = unsafe { View::from_raw_parts(floats, 4 * probe.dim) };
    let (low, high) = Gauge::new(metric(probe.metric), probe.floats(), probe.square).range(floats);
    Range(low, high)
}

fn index(serial: u64, dim: usize) -> Index {
    Index { key: mix(serial), code_size: Estimator::code_size(dim) }
}

/// One query's use of the codes of one index.
struct Coder {
    cache: Memory,
    index: Index,
    dim: usize,
    estimator: Estimator,
    /// The rest of its space, for encoding.
    spare: Arena,
}

/// The bytes for a coder and the work of encoding. `tests/arena.rs` checks that they suffice.
#[unsafe(no_mangle)]
extern "C" fn calico_coder_size(dim: usize) -> usize {
    48 * dim + 8192
}

/// `space` has [`calico_coder_size`] bytes, and `centre` as many floats as the query.
#[unsafe(no_mangle)]
unsafe extern "C" fn calico_coder_new(
    space: *mut u8,
    cache: Memory,
    serial: u64,
    query: &Probe,
    centre: *const f32,
) -> *mut Coder {
    // SAFETY: the caller's promise.
    let centre = unsafe { from_raw_parts(centre, query.dim) };
    let mut arena = Arena { next: space, bytes: calico_coder_size(query.dim) };
    let create = || {
        let estimator = Estimator::new(metric(query.metric), centre, query.floats());
        (estimator, Box::leak(Box::<Coder>::new_uninit()))
    };
    // SAFETY: a backend has one thread. The space lasts as long as the coder, which is never dropped.
    let (estimator, coder) = unsafe { arena.serve(create) };
    let index = index(serial, query.dim);
    coder.write(Coder { cache, index, dim: query.dim, estimator, spare: arena })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn calico_estimate(
    coder: &Coder,
    items: *const ItemPointer,
    count: usize,
    now: u32,
    out: *mut f32,
) {
    // SAFETY: the caller's promise. `out` is only written.
    let (items, out) = unsafe { (from_raw_parts(items, count), from_raw_parts_mut(out, count)) };
    let items = items.iter().map(ItemPointer::parts);
    coder
        .cache
        .codes()
        .measure(coder.index, items, now, out, |code| coder.estimator.estimate(code));
}

/// The `count` items ascend, and `vectors` has their floats one after another.
#[unsafe(no_mangle)]
unsafe extern "C" fn calico_store_codes(
    coder: &Coder,
    block: u32,
    items: *const u16,
    vectors: *const f32,
    count: usize,
    deadline: u32,
) {
    // SAFETY: the caller's promise.
    let (items, vectors) =
        unsafe { (from_raw_parts(items, count), from_raw_parts(vectors, count * coder.dim)) };
    let encode = |vector| {
        let mut arena = coder.spare;
        // SAFETY: a backend has one thread. The code is not dropped, and is stored before the next
        // is made in the same place.
        unsafe { arena.serve(|| coder.estimator.encode(vector).map(|code| &*code.leak())) }
    };
    let mut codes = (items.iter().zip(vectors.chunks(coder.dim)))
        .filter_map(|(&item, vector)| Some((item, encode(vector)?)))
        .peekable();
    if let Some(&last) = items.last().filter(|_| codes.peek().is_some()) {
        coder.cache.codes().store(coder.index, (block, last), deadline, codes);
    }
}

#[unsafe(no_mangle)]
extern "C" fn calico_forget_code(cache: Memory, serial: u64, dim: usize, block: u32, item: u16) {
    cache.codes().forget(index(serial, dim), (block, item));
}
