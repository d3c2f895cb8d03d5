//! What Linux does in its own way. `posix.rs` has the same items.
#![allow(unsafe_code)]

use rustix::fs::{AtFlags, FallocateFlags, OFlags, StatxFlags};
use rustix::io::Errno;
use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, munmap};
use std::fs::File;
use std::io::{self, BufRead};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

pub(super) const UNCOUNTED: MapFlags = MapFlags::NORESERVE;
pub(super) const DIRECT: OFlags = OFlags::DIRECT;

/// The unit in which memory is given back.
pub fn page_size() -> usize {
    rustix::param::page_size()
}

pub(super) fn alignment(huge: bool) -> usize {
    if huge { 2 << 20 } else { page_size() }
}

/// # Safety
/// The range is the caller's mapping.
pub(super) unsafe fn choose_pages(start: *mut u8, bytes: usize, huge: bool) {
    let advice = if huge { Advice::LinuxHugepage } else { Advice::LinuxNoHugepage };
    // SAFETY: neither advice changes a byte. A kernel without huge pages refuses both, harmlessly.
    let _ = unsafe { madvise(start.cast(), bytes, advice) };
}

/// # Safety
/// The range is the caller's mapping, and zeros are valid there.
pub(super) unsafe fn wipe_on_fork(start: *mut u8, bytes: usize) {
    // SAFETY: the caller's promise. Old kernels refuse, harmlessly.
    let _ = unsafe { madvise(start.cast(), bytes, Advice::LinuxWipeOnFork) };
}

pub(super) fn before_unmap(_: *mut u8) {}

/// A process that locks its memory is refused.
///
/// # Safety
/// The range is whole pages of the caller's mapping, and zeros are valid there.
pub(super) unsafe fn zero(start: *mut u8, bytes: usize) -> bool {
    // SAFETY: the caller's promise.
    unsafe { madvise(start.cast(), bytes, Advice::LinuxDontNeed) }.is_ok()
}

/// How many bytes at these addresses are on huge pages. Asking for them succeeds even where it has no effect.
pub fn huge_page_bytes(addresses: Range<usize>) -> Option<usize> {
    let maps = io::BufReader::new(File::open("/proc/self/smaps").ok()?);
    let address = |hex: &str| usize::from_str_radix(hex, 16).ok();
    let (mut overlap, mut total) = (0, 0);
    for line in maps.lines() {
        let line = line.ok()?;
        let mut words = line.split_whitespace();
        let first = words.next()?;
        if first == "AnonHugePages:" {
            total += overlap.min(words.next()?.parse::<usize>().ok()? << 10);
        } else if let Some((start, end)) = first.split_once('-') {
            overlap = (address(end)?.min(addresses.end))
                .saturating_sub(address(start)?.max(addresses.start));
        }
    }
    Some(total)
}

/// How much address space the process may still map, if that is limited as by `ulimit -v`.
pub fn spare_address_space() -> Option<u64> {
    let limit = rustix::process::getrlimit(rustix::process::Resource::As).current?;
    let sizes = std::fs::read_to_string("/proc/self/statm").ok()?;
    let pages: u64 = sizes.split(' ').next()?.parse().ok()?;
    Some(limit.saturating_sub(pages * page_size() as u64))
}

/// Keeps what the allocator reserves for threads to a quarter of `address_space`. glibc gives each new thread an
/// arena of 64 MiB, up to eight for each core.
pub fn limit_allocator(address_space: u64) {
    let arenas = 1 + address_space / 4 / (64 << 20);
    if arenas < 8 * std::thread::available_parallelism().map_or(1, usize::from) as u64 {
        // SAFETY: the call takes the allocator's own lock, and only changes a setting.
        #[cfg(target_env = "gnu")]
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, arenas as i32)
        };
    }
}

/// Makes an open file bypass the system's cache. A refusal is [`io::ErrorKind::InvalidInput`].
pub fn start_direct(file: &File) -> io::Result<()> {
    Ok(rustix::fs::fcntl_setfl(file, rustix::fs::fcntl_getfl(file)? | DIRECT)?)
}

/// Goes back to the system's cache. Some file systems accept direct I/O at open and refuse it at first use.
pub fn stop_direct(file: &File) -> io::Result<()> {
    Ok(rustix::fs::fcntl_setfl(file, rustix::fs::fcntl_getfl(file)? - DIRECT)?)
}

/// Makes these bytes zeros that take no room.
pub fn punch_hole(file: &File, offset: u64, len: u64) -> io::Result<()> {
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(rustix::fs::fallocate(file, mode, offset, len)?)
}

/// The `statfs` types of file systems that overwrite a block where it is. Others may need new room for that, and
/// would report the lack of it with a signal. So may an overlay, which does not say what it lies on.
const WRITE_IN_PLACE: [u32; 3] = [
    0x0000_ef53, // ext2, ext3, ext4
    0x5846_5342, // XFS
    0x0102_1994, // tmpfs
];

/// The other types that only one kernel mounts at a time.
const OTHER_LOCAL: [u32; 17] = [
    0x794c_7630, // overlayfs
    0x6175_6673, // aufs
    0x9123_683e, // Btrfs
    0x2fc1_2fc1, // ZFS
    0xca45_1a4e, // bcachefs
    0xf2f5_2010, // F2FS
    0x3153_464a, // JFS
    0x5265_4973, // ReiserFS
    0x0000_3434, // NILFS
    0x2405_1905, // UBIFS
    0x8584_58f6, // ramfs
    0x0000_f15f, // eCryptfs
    0x0000_4d44, // FAT
    0x2011_bab0, // exFAT
    0x5346_544e, // NTFS
    0x7366_746e, // NTFS3
    0x0000_482b, // HFS+
];

fn file_system(file: &File) -> io::Result<u32> {
    Ok(rustix::fs::fstatfs(file)?.f_type as u32)
}

/// Whether the file is known to be out of other hosts' reach. That excludes NFS, SMB, 9P and all of FUSE.
pub(super) fn is_local(file: &File) -> io::Result<bool> {
    let kind = file_system(file)?;
    Ok(WRITE_IN_PLACE.contains(&kind) || OTHER_LOCAL.contains(&kind))
}

/// How many names the file has. Unless it is `local`, this asks the server and not the cache.
pub(super) fn link_count(file: &File, local: bool) -> io::Result<u64> {
    if !local {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_FORCE_SYNC;
        match rustix::fs::statx(file, "", flags, StatxFlags::NLINK) {
            Err(Errno::NOSYS) => {}
            status => return Ok(status?.stx_nlink.into()),
        }
    }
    Ok(file.metadata()?.nlink())
}

/// A part of a file in memory.
pub struct Mapped {
    start: *mut u8,
    len: usize,
}

// SAFETY: the value owns its mapping, and writes to it only through `&mut self`.
unsafe impl Send for Mapped {}

impl Mapped {
    /// Maps bytes that have been written before, if writing them again cannot end in a signal.
    pub fn new(file: &File, offset: u64, len: usize) -> Option<Self> {
        WRITE_IN_PLACE.contains(&file_system(file).ok()?).then_some(())?;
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

    /// The byte at this offset within the part, whichever process wrote it.
    #[inline]
    pub fn byte(&self, at: usize) -> u8 {
        assert!(at < self.len);
        // SAFETY: the byte lies in the mapping.
        unsafe { self.start.add(at).read_volatile() }
    }

    /// Writes `bytes` at this offset within the part.
    #[inline]
    pub fn write(&mut self, at: usize, bytes: &[u8]) {
        assert!(at <= self.len && bytes.len() <= self.len - at);
        // SAFETY: the range lies in the mapping, to which no reference is ever made.
        unsafe { std::ptr::copy_nonoverlapping(bytes.as_ptr(), self.start.add(at), bytes.len()) };
        // The next write mostly follows this one, and need not wait for memory then.
        #[cfg(target_arch = "x86_64")]
        for ahead in (at + bytes.len()..self.len).step_by(64).skip(2).take(4) {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: the byte lies in the mapping, and a prefetch changes nothing.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(self.start.add(ahead).cast()) };
        }
    }
}

impl Drop for Mapped {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `new`.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}

/// A short path of an open folder, unless `/proc` is missing.
pub fn descriptor_path(folder: &File) -> Option<std::path::PathBuf> {
    let path = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(folder));
    Some(std::path::PathBuf::from(path)).filter(|path| path.exists())
}
