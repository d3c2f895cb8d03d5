//! Open files.
//!
//! Windows runs one call at a time on an ordinary handle. So a [`Folder`](super::Folder) opens its
//! files for overlapped I/O, and each call here waits for its own event.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::windows::io::{AsHandle, AsRawHandle, BorrowedHandle, FromRawHandle, OwnedHandle};
use std::ptr::{null, null_mut};
use windows_sys::Win32::Foundation::{
    ERROR_HANDLE_EOF, ERROR_IO_PENDING, ERROR_LOCK_VIOLATION, ERROR_SHARING_VIOLATION,
    ERROR_TOO_MANY_OPEN_FILES, GENERIC_WRITE, HANDLE, INVALID_HANDLE_VALUE,
};
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_SHARE_DELETE, FILE_SHARE_READ, FILE_SHARE_WRITE,
    FILE_TYPE_DISK, GetFileInformationByHandle, GetFileType, LOCKFILE_EXCLUSIVE_LOCK,
    LOCKFILE_FAIL_IMMEDIATELY, LockFileEx, ReOpenFile, ReadFile, UnlockFile, WriteFile,
};
use windows_sys::Win32::System::IO::{DeviceIoControl, GetOverlappedResult, OVERLAPPED};
use windows_sys::Win32::System::Ioctl::FSCTL_SET_SPARSE;
use windows_sys::Win32::System::Threading::CreateEventW;

/// The most bytes in one call.
const MOST: usize = 1 << 30;
/// A lock keeps writers from the bytes that it covers, so a pin locks one that no file will reach.
const PIN_OFFSET: u64 = 1 << 62;

/// What the system calls an open file by.
pub type Descriptor<'a> = BorrowedHandle<'a>;

/// A file's descriptor.
pub fn descriptor(file: &File) -> Descriptor<'_> {
    file.as_handle()
}

pub(super) fn has_code(error: &io::Error, code: u32) -> bool {
    error.raw_os_error() == Some(code.cast_signed())
}

pub(super) fn new_event() -> io::Result<OwnedHandle> {
    // SAFETY: there are no attributes and no name, and a handle that is returned is ours.
    unsafe {
        let event = CreateEventW(null(), 1, 0, null());
        if event.is_null() {
            Err(io::Error::last_os_error())
        } else {
            Ok(OwnedHandle::from_raw_handle(event))
        }
    }
}

/// Starts a call at `offset`, and returns once the system has done with it and its buffer.
fn run(
    file: &File,
    offset: u64,
    start: impl FnOnce(HANDLE, *mut OVERLAPPED) -> i32,
) -> io::Result<usize> {
    thread_local!(static EVENT: Cell<Option<OwnedHandle>> = const { Cell::new(None) });
    let event = EVENT.try_with(Cell::take).ok().flatten().map_or_else(new_event, Ok)?;
    let mut call = OVERLAPPED { hEvent: event.as_raw_handle(), ..OVERLAPPED::default() };
    call.Anonymous.Anonymous.Offset = offset as u32;
    call.Anonymous.Anonymous.OffsetHigh = (offset >> 32) as u32;
    let (handle, call, mut moved) = (file.as_raw_handle(), &raw mut call, 0);
    let started =
        start(handle, call) != 0 || has_code(&io::Error::last_os_error(), ERROR_IO_PENDING);
    // SAFETY: the call was started with this structure, and this waits for its end.
    let done = started && unsafe { GetOverlappedResult(handle, call, &raw mut moved, 1) } != 0;
    let outcome = if done { Ok(moved as usize) } else { Err(io::Error::last_os_error()) };
    let _ = EVENT.try_with(|kept| kept.set(Some(event)));
    outcome
}

/// Reads some bytes from `offset`. It may move the file's cursor.
pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let (start, len) = (buffer.as_mut_ptr(), buffer.len().min(MOST) as u32);
    // SAFETY: the buffer stays borrowed until the call has ended.
    match run(file, offset, |file, call| unsafe { ReadFile(file, start, len, null_mut(), call) }) {
        Err(error) if has_code(&error, ERROR_HANDLE_EOF) => Ok(0),
        outcome => outcome,
    }
}

/// Writes all of `bytes` at `offset`. It may move the file's cursor.
pub fn write_all_at(file: &File, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
    while !bytes.is_empty() {
        let (start, len) = (bytes.as_ptr(), bytes.len().min(MOST) as u32);
        // SAFETY: the bytes stay borrowed until the call has ended.
        match run(file, offset, |file, call| unsafe {
            WriteFile(file, start, len, null_mut(), call)
        })? {
            0 => return Err(ErrorKind::WriteZero.into()),
            count => (bytes, offset) = (&bytes[count..], offset + count as u64),
        }
    }
    Ok(())
}

/// Makes content and length durable. An opening for reading can do so if the process may write the file.
pub fn sync(file: &File) -> io::Result<()> {
    match file.sync_data() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            let sharing = FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE;
            // SAFETY: the handle is open, and one that is returned is ours.
            unsafe {
                match ReOpenFile(file.as_raw_handle(), GENERIC_WRITE, sharing, 0) {
                    INVALID_HANDLE_VALUE => Err(error),
                    writable => File::from_raw_handle(writable).sync_data(),
                }
            }
        }
        outcome => outcome,
    }
}

/// Whether this is a file on a disk, and not a pipe or a device.
pub fn is_regular(file: &File) -> io::Result<bool> {
    // SAFETY: the handle is open.
    Ok(unsafe { GetFileType(file.as_raw_handle()) } == FILE_TYPE_DISK)
}

/// How many files the process may have open.
pub fn descriptor_limit() -> u64 {
    1 << 24
}

/// Lets a file have holes, where the file system can. Else a write far past its end fills the gap.
pub(super) fn allow_holes(file: &File) {
    // SAFETY: the request has no buffers.
    let _ = run(file, 0, |file, call| unsafe {
        DeviceIoControl(file, FSCTL_SET_SPARSE, null(), 0, null_mut(), 0, null_mut(), call)
    });
}

pub(super) fn file_identity(file: &File) -> io::Result<(u64, u64)> {
    let mut found = BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: `found` is a place for the answer.
    if unsafe { GetFileInformationByHandle(file.as_raw_handle(), &raw mut found) } == 0 {
        return Err(io::Error::last_os_error());
    }
    let index = u64::from(found.nFileIndexHigh) << 32 | u64::from(found.nFileIndexLow);
    Ok((found.dwVolumeSerialNumber.into(), index))
}

/// Fails, since an open file cannot go back to the system's cache.
pub fn stop_direct(_: &File) -> io::Result<()> {
    Err(io::Error::new(ErrorKind::InvalidInput, "direct I/O was refused, or was not aligned"))
}

fn lock(file: &File, kind: u32) -> io::Result<usize> {
    let flags = kind | LOCKFILE_FAIL_IMMEDIATELY;
    // SAFETY: the request has no buffer.
    run(file, PIN_OFFSET, |file, call| unsafe { LockFileEx(file, flags, 0, 1, 0, call) })
}

fn unlock(file: &File) -> bool {
    // SAFETY: the arguments are plain numbers.
    unsafe { UnlockFile(file.as_raw_handle(), 0, (PIN_OFFSET >> 32) as u32, 1, 0) != 0 }
}

/// Tries to mark a file as wanted until it is closed, without being in anyone's way.
pub fn try_pin(file: &File) -> bool {
    lock(file, 0).is_ok()
}

/// Ends a pin early.
pub fn unpin(file: &File) {
    // Pins add up.
    while unlock(file) {}
}

/// Whether the file is pinned through another opening of it.
pub fn is_pinned(file: &File) -> bool {
    let outcome = lock(file, LOCKFILE_EXCLUSIVE_LOCK).map(|_| unlock(file));
    outcome.is_err_and(|error| has_code(&error, ERROR_LOCK_VIOLATION))
}

/// Whether an opening or a removal failed only for now, as when a virus scanner has the file open.
pub fn is_busy(error: &io::Error) -> bool {
    has_code(error, ERROR_TOO_MANY_OPEN_FILES) || has_code(error, ERROR_SHARING_VIOLATION)
}

/// A builder of temporary files or folders. They get the rights of the folder that they are in.
pub fn temporary(_mode: u32) -> tempfile::Builder<'static, 'static> {
    tempfile::Builder::new()
}

/// Fails with [`io::ErrorKind::InvalidInput`]: a file can only be opened so.
pub fn start_direct(_: &File) -> io::Result<()> {
    Err(io::ErrorKind::InvalidInput.into())
}
