//! What only Linux offers, for the systems that do without.

use std::fs::File;
use std::ops::Range;

/// A part of a file in memory. There is none here, as a write to it might fail with a signal.
pub enum Mapped {}

impl Mapped {
    /// Gives nothing.
    pub fn new(_: &File, _offset: u64, _len: usize) -> Option<Self> {
        None
    }

    /// Cannot be called.
    pub fn byte(&self, _at: usize) -> u8 {
        match *self {}
    }

    /// Cannot be called.
    pub fn write(&mut self, _at: usize, _bytes: &[u8]) {}
}

/// How many bytes at these addresses are on huge pages, which are not used here.
pub fn huge_page_bytes(_: Range<usize>) -> Option<usize> {
    None
}

/// Fails: the caller must write zeros instead.
pub fn punch_hole(_: &File, _offset: u64, _len: u64) -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}

/// How much address space the process may still map, which is not limited here.
pub fn spare_address_space() -> Option<u64> {
    None
}

/// Does nothing.
pub fn limit_allocator(_address_space: u64) {}
