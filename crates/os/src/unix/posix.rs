//! What macOS does with plain POSIX calls. `linux.rs` has the same items.
#![allow(unsafe_code)]

use rustix::fs::OFlags;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

pub use crate::plain::*;

pub(super) const UNCOUNTED: MapFlags = MapFlags::empty();
pub(super) const DIRECT: OFlags = OFlags::empty();

/// The unit in which memory is given back: Apple silicon's, wherever this runs.
pub fn page_size() -> usize {
    rustix::param::page_size().max(16 << 10)
}

pub(super) fn alignment(_huge: bool) -> usize {
    page_size()
}

/// # Safety
/// There is nothing to it here.
pub(super) unsafe fn choose_pages(_: *mut u8, _bytes: usize, _huge: bool) {}

/// Maps fresh pages over the range in one step, since `MADV_FREE` need not give anything back.
///
/// # Safety
/// The range is whole pages of the caller's mapping, and zeros are valid there.
pub(super) unsafe fn zero(start: *mut u8, bytes: usize) -> bool {
    let (access, flags) = (ProtFlags::READ | ProtFlags::WRITE, MapFlags::PRIVATE | MapFlags::FIXED);
    // SAFETY: the caller's promise.
    unsafe { mmap_anonymous(start.cast(), bytes, access, flags) }.is_ok()
}

/// The address and the size of each mapping that a child must not see.
type Wiped = Vec<(usize, usize)>;

static WIPED: Mutex<Wiped> = Mutex::new(Vec::new());

thread_local! {
    /// The thread that forks holds the list meanwhile, so that the child finds it whole.
    static FORKING: Cell<Option<MutexGuard<'static, Wiped>>> = const { Cell::new(None) };
}

fn wiped() -> MutexGuard<'static, Wiped> {
    WIPED.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    let _ = FORKING.try_with(|held| held.set(Some(wiped())));
}

extern "C" fn in_parent() {
    let _ = FORKING.try_with(Cell::take);
}

extern "C" fn in_child() {
    if let Ok(Some(wiped)) = FORKING.try_with(Cell::take) {
        for &(address, bytes) in wiped.iter() {
            // SAFETY: the promise made to `wipe_on_fork`.
            unsafe { zero(std::ptr::with_exposed_provenance_mut(address), bytes) };
        }
    }
}

/// # Safety
/// The range is the caller's mapping until [`before_unmap`], and zeros are valid there.
pub(super) unsafe fn wipe_on_fork(start: *mut u8, bytes: usize) {
    static HANDLERS: Once = Once::new();
    // SAFETY: the child's handler only maps memory and ends a lock that its thread holds.
    HANDLERS.call_once(|| unsafe {
        libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
    });
    wiped().push((start.expose_provenance(), bytes));
}

pub(super) fn before_unmap(start: *mut u8) {
    wiped().retain(|&(address, _)| address != start.addr());
}

fn set_direct(_file: &File, _direct: bool) -> io::Result<()> {
    #[cfg(target_vendor = "apple")]
    rustix::fs::fcntl_nocache(_file, _direct).map_err(|_| io::ErrorKind::InvalidInput)?;
    Ok(())
}

/// Makes an open file bypass the system's cache.
pub fn start_direct(file: &File) -> io::Result<()> {
    set_direct(file, true)
}

/// Goes back to the system's cache.
pub fn stop_direct(file: &File) -> io::Result<()> {
    set_direct(file, false)
}

/// Whether the file is known to be out of other hosts' reach.
pub(super) fn is_local(_file: &File) -> io::Result<bool> {
    #[cfg(target_vendor = "apple")]
    return Ok(rustix::fs::fstatfs(_file)?.f_flags & libc::MNT_LOCAL as u32 != 0);
    #[cfg(not(target_vendor = "apple"))]
    Ok(cfg!(calico_posix))
}

/// How many names the file has.
pub(super) fn link_count(file: &File, _local: bool) -> io::Result<u64> {
    Ok(file.metadata()?.nlink())
}

/// Nothing: a path cannot lead through a descriptor.
pub fn descriptor_path(_folder: &File) -> Option<std::path::PathBuf> {
    None
}
