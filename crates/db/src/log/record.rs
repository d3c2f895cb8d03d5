//! The header of a record. A file's head is one too, alone in the first block.
//!
//! ```text
//! 0 kind: u32 | 4 body length: u32 | 8 mark: u64 | 16 body checksum: u64 | 24 header checksum: u64
//! ```
//!
//! The header's checksum also covers the salt, the file's number and the record's offset. Records
//! start at multiples of 8.

use super::files::Start;
use bytemuck::{Pod, Zeroable};
use twox_hash::XxHash3_64;

pub(super) const HEADER: usize = size_of::<Header>();
pub(super) const FIRST_RECORD: u64 = 4096;

/// Its mark is a length that the file had at a sync.
pub(super) const HEAD: u32 = 1;
pub(super) const BATCH: u32 = 2;
/// Only carries a mark, and is overwritten by the next record.
pub(super) const SEAL: u32 = 3;
/// The log goes on in the next file.
pub(super) const LINK: u32 = 4;
/// A batch that nobody may see until it is durable.
pub(super) const AWAITED: u32 = 5;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Header {
    pub kind: u32,
    pub len: u32,
    /// All of the file below this offset was durable.
    pub mark: u64,
    body_checksum: u64,
    checksum: u64,
}

impl Header {
    pub fn new(kind: u32, body: &[u8]) -> Self {
        Self {
            kind,
            len: body.len() as u32,
            body_checksum: XxHash3_64::oneshot(body),
            ..Self::zeroed()
        }
    }

    fn checksum_at(self, file: Start, offset: u64) -> u64 {
        let [a, b, c, _]: [u64; 4] = bytemuck::cast(self);
        XxHash3_64::oneshot(bytemuck::bytes_of(&[a, b, c, file.salt, file.file, offset]))
    }

    pub fn encode(mut self, file: Start, offset: u64, mark: u64) -> [u8; HEADER] {
        self.mark = mark;
        self.checksum = self.checksum_at(file, offset);
        bytemuck::cast(self)
    }

    pub fn decode(bytes: &[u8], file: Start, offset: u64) -> Option<Self> {
        let header: Self = bytemuck::pod_read_unaligned(bytes.get(..HEADER)?);
        ((HEAD..=AWAITED).contains(&header.kind)
            && header.checksum == header.checksum_at(file, offset))
        .then_some(header)
    }

    pub fn covers(self, body: &[u8]) -> bool {
        self.body_checksum == XxHash3_64::oneshot(body)
    }

    pub fn record_size(self) -> u64 {
        (HEADER as u64 + u64::from(self.len)).next_multiple_of(8)
    }
}
