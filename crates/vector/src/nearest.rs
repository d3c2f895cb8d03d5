//! The nearest few of many distances.

/// A distance over a tag, as one number that orders by the distance.
#[inline]
pub(crate) fn key(distance: f32, tag: u32) -> u64 {
    let bits = distance.to_bits();
    u64::from(bits ^ ((bits as i32 >> 31) as u32 | 1 << 31)) << 32 | u64::from(tag)
}

#[inline]
pub(crate) fn distance_of(key: u64) -> f32 {
    let bits = (key >> 32) as u32;
    f32::from_bits(bits ^ (!(bits as i32 >> 31) as u32 | 1 << 31))
}

#[derive(Clone)]
pub(crate) struct Nearest {
    keys: Vec<u64>,
    count: usize,
    bound: f32,
}

impl Nearest {
    pub fn new(count: usize) -> Self {
        Self { keys: Vec::with_capacity(2 * count.min(256)), count, bound: f32::INFINITY }
    }

    /// Only a lesser distance can be among them.
    #[inline]
    pub fn bound(&self) -> f32 {
        self.bound
    }

    #[inline]
    pub fn push(&mut self, distance: f32, tag: u32) {
        self.keys.push(key(distance, tag));
        if self.keys.len() >= 2 * self.count {
            self.tighten();
        }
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
