//! Memory that suits direct I/O.

/// Buffers, offsets and lengths of [direct](super::Access::direct) I/O are multiples of this.
pub const ALIGNMENT: usize = 4096;

/// Zeroed bytes on OS pages of their own. After a fork, a write to anything else on one would move
/// it away from under a direct read.
#[derive(Default)]
pub(crate) struct AlignedBuffer {
    bytes: Vec<u8>,
    start: usize,
    len: usize,
}

impl AlignedBuffer {
    /// Allocates `len` bytes.
    pub fn new(len: usize) -> Self {
        let page = crate::memory::os_page_size().max(ALIGNMENT);
        let bytes = vec![0; len.next_multiple_of(page) + page];
        let start = bytes.as_ptr().addr().wrapping_neg() % page;
        Self { bytes, start, len }
    }

    /// The first `len` bytes, growing the buffer if it is shorter.
    pub fn first(&mut self, len: usize) -> &mut [u8] {
        if len > self.len {
            let old = std::mem::replace(self, Self::new(len.next_power_of_two()));
            self[..old.len].copy_from_slice(&old);
        }
        &mut self[..len]
    }
}

impl std::ops::Deref for AlignedBuffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..][..self.len]
    }
}

impl std::ops::DerefMut for AlignedBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..][..self.len]
    }
}
