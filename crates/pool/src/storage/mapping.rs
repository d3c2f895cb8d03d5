//! Writing a file through memory.
#![allow(unsafe_code)]

use super::interface::Mapping;
use rustix::io::Errno;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};
use std::fs::File;

/// The `statfs` types of ext4, XFS, tmpfs and overlayfs, which nearly always lies on one of the first two.
/// Others may need new room to write a block again, and would report the lack of it with a signal.
const WRITE_IN_PLACE: [u32; 4] = [0xef53, 0x5846_5342, 0x0102_1994, 0x794c_7630];

pub(super) struct Mapped {
    start: *mut u8,
    len: usize,
}

// SAFETY: the value owns its mapping, and writes to it only through `&mut self`.
unsafe impl Send for Mapped {}

impl Mapped {
    pub fn new(file: &File, offset: u64, len: usize) -> Option<Self> {
        WRITE_IN_PLACE.contains(&(rustix::fs::fstatfs(file).ok()?.f_type as u32)).then_some(())?;
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel chooses the address, so no other mapping is replaced.
        let start =
            unsafe { mmap(std::ptr::null_mut(), len, access, MapFlags::SHARED, file, offset) }
                .ok()?;
        let mapped = Self { start: start.cast(), len };
        // SAFETY: the range is the new mapping, and the advice changes no byte. It takes all the page
        // faults at once, and gives an error where one of them would give a signal.
        let populated = unsafe { madvise(start, len, Advice::LinuxPopulateWrite) };
        matches!(populated, Ok(()) | Err(Errno::INVAL)).then_some(mapped)
    }
}

impl Mapping for Mapped {
    #[inline]
    fn write(&mut self, at: usize, bytes: &[u8]) {
        assert!(at <= self.len && bytes.len() <= self.len - at);
        // SAFETY: the range lies in the mapping, to which no reference is ever made.
        unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), self.start.add(at), bytes.len()) };
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `new`.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}
