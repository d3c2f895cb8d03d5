//! The `k`th least of a stream of distances.

use std::collections::BinaryHeap;

/// A float's bits, changed so that they order as it does. Doing that twice undoes it.
#[inline]
pub(super) fn ordered(bits: i32) -> i32 {
    bits ^ (bits >> 31 & i32::MAX)
}

pub(super) struct Least {
    k: usize,
    heap: BinaryHeap<i32>,
    /// Infinity until there are `k`.
    pub kth: f32,
}

impl Least {
    pub fn new(k: usize) -> Self {
        Self { k, heap: BinaryHeap::with_capacity(k.min(1024)), kth: f32::INFINITY }
    }

    pub fn clear(&mut self) {
        self.heap.clear();
        self.kth = f32::INFINITY;
    }

    #[inline]
    pub fn offer(&mut self, distance: f32) {
        if distance < self.kth {
            self.keep(ordered(distance.to_bits() as i32));
        }
    }

    fn keep(&mut self, key: i32) {
        if self.heap.len() < self.k {
            self.heap.push(key);
        } else if let Some(mut greatest) = self.heap.peek_mut() {
            *greatest = key;
        }
        if let Some(&greatest) = self.heap.peek().filter(|_| self.heap.len() == self.k) {
            self.kth = f32::from_bits(ordered(greatest) as u32);
        }
    }
}
