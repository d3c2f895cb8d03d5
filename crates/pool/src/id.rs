//! Hierarchical page ids.

/// Identifies a file of a pool, also across reopening. A dropped file's id is not used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(pub u32);

/// Identifies a page. The file is the paper's prefix, and the page number its suffix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageId {
    /// The file that holds the page.
    pub file: FileId,
    /// The page's number in that file.
    pub page: u32,
}

impl PageId {
    /// File ids start at 1, so no page packs to zero.
    pub(crate) fn pack(self) -> u64 {
        u64::from(self.file.0) << 32 | u64::from(self.page)
    }

    pub(crate) fn unpack(bits: u64) -> Self {
        Self { file: FileId((bits >> 32) as u32), page: bits as u32 }
    }
}
