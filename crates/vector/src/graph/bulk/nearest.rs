//! The nearest few of many distances.

use super::panel::Measured;
use crate::graph::frontier::{key, unordered};
use crate::kernels::panels::WIDTH;

#[derive(Clone)]
pub(super) struct Nearest {
    /// An ordered distance over a tag.
    keys: Vec<u64>,
    count: usize,
    bound: f32,
}

fn distance_of(key: u64) -> f32 {
    unordered((key >> 32) as u32)
}

impl Nearest {
    pub fn new(count: usize) -> Self {
        Self { keys: Vec::with_capacity(2 * count + WIDTH), count, bound: f32::INFINITY }
    }

    #[inline]
    pub fn offer(&mut self, measured: Measured<'_>) {
        for (panel, distances) in measured.by_panel().enumerate() {
            let mut near = (0..WIDTH)
                .fold(0u32, |mask, at| mask | u32::from(distances[at] < self.bound) << at);
            while near != 0 {
                let at = near.trailing_zeros() as usize % WIDTH;
                self.keys.push(key(distances[at], measured.tag(panel * WIDTH + at)));
                near &= near - 1;
            }
            if self.keys.len() >= 2 * self.count {
                self.tighten();
            }
        }
    }

    pub fn bound(&self) -> f32 {
        self.bound
    }

    fn tighten(&mut self) {
        if self.keys.len() > self.count {
            self.bound = distance_of(*self.keys.select_nth_unstable(self.count).1);
            self.keys.truncate(self.count);
        }
    }

    /// Their tags, in no order.
    pub fn tags(&mut self) -> impl Iterator<Item = u32> {
        self.tighten();
        self.keys.iter().map(|&key| key as u32)
    }

    /// Their distances and tags, nearest first.
    pub fn ranked(&mut self) -> impl Iterator<Item = (f32, u32)> {
        self.tighten();
        self.keys.sort_unstable();
        self.keys.iter().map(|&key| (distance_of(key), key as u32))
    }
}
