//! Connections between the processes that share a folder, through a named pipe.
//!
//! A file in the folder has the listener's process and the pipe's name, which is new each time. By Windows' default,
//! only the listener's own user and administrators may write to the pipe.
#![allow(unsafe_code)]

use super::files::{has_code, new_event};
use super::folder::{Folder, Permissions};
use crate::{SOCKET_FILE, TICK};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::{AsRawHandle, FromRawHandle};
use std::path::Path;
use std::ptr::{null, null_mut};
use std::time::Duration;
use windows_sys::Win32::Foundation::{
    ERROR_IO_PENDING, ERROR_NO_DATA, ERROR_OPERATION_ABORTED, ERROR_PIPE_BUSY,
    ERROR_PIPE_CONNECTED, ERROR_PIPE_NOT_CONNECTED, HANDLE, INVALID_HANDLE_VALUE, WAIT_TIMEOUT,
};
use windows_sys::Win32::Storage::FileSystem::{
    FILE_FLAG_FIRST_PIPE_INSTANCE, FILE_FLAG_OVERLAPPED, PIPE_ACCESS_DUPLEX, ReadFile,
    SECURITY_IDENTIFICATION, WriteFile,
};
use windows_sys::Win32::System::IO::{CancelIoEx, GetOverlappedResult, OVERLAPPED};
use windows_sys::Win32::System::Pipes::{
    ConnectNamedPipe, CreateNamedPipeW, GetNamedPipeServerProcessId, PIPE_REJECT_REMOTE_CLIENTS,
    PIPE_UNLIMITED_INSTANCES,
};
use windows_sys::Win32::System::Threading::WaitForSingleObject;

/// The bytes that a pipe holds each way, and the most in one call.
const BUFFER: u32 = 64 << 10;

fn pipe_path(name: u64) -> String {
    format!(r"\\.\pipe\calico-{name}")
}

/// Starts a call, and returns once the system has done with it and its buffer. While it is pending, `patience` says how
/// much longer to wait, or else it is cancelled.
fn run(
    pipe: &File,
    patience: &mut dyn FnMut() -> Option<Duration>,
    start: impl FnOnce(HANDLE, *mut OVERLAPPED) -> i32,
) -> io::Result<usize> {
    let event = new_event()?;
    let mut call = OVERLAPPED { hEvent: event.as_raw_handle(), ..OVERLAPPED::default() };
    let (handle, call, mut moved) = (pipe.as_raw_handle(), &raw mut call, 0);
    let failure = (start(handle, call) == 0).then(io::Error::last_os_error);
    match failure {
        Some(error) if !has_code(&error, ERROR_IO_PENDING) => return Err(plainly(error)),
        Some(_) => loop {
            let Some(time) = patience() else {
                // SAFETY: the call was started on this handle with this structure.
                unsafe { CancelIoEx(handle, call) };
                break;
            };
            // SAFETY: the event is open.
            let woken =
                unsafe { WaitForSingleObject(event.as_raw_handle(), time.as_millis() as _) };
            if woken != WAIT_TIMEOUT {
                break;
            }
        },
        None => {}
    }
    // SAFETY: the call was started with this structure, and this waits for its end.
    match unsafe { GetOverlappedResult(handle, call, &raw mut moved, 1) } {
        0 => Err(plainly(io::Error::last_os_error())),
        _ => Ok(moved as usize),
    }
}

fn plainly(error: io::Error) -> io::Error {
    match error.raw_os_error().map(i32::cast_unsigned) {
        Some(ERROR_OPERATION_ABORTED) => ErrorKind::TimedOut.into(),
        Some(ERROR_NO_DATA | ERROR_PIPE_NOT_CONNECTED) => ErrorKind::BrokenPipe.into(),
        _ => error,
    }
}

/// One end of a connection.
pub struct Stream(File);

impl Stream {
    /// Reads some bytes, or 0 at the end. [`ErrorKind::TimedOut`] means that none have come.
    pub fn read(&self, buffer: &mut [u8], patience: Duration) -> io::Result<usize> {
        let (start, len) = (buffer.as_mut_ptr(), buffer.len().min(BUFFER as usize) as u32);
        let mut patience = Some(patience);
        // SAFETY: the buffer stays borrowed until the call has ended.
        let read = |pipe, call| unsafe { ReadFile(pipe, start, len, null_mut(), call) };
        match run(&self.0, &mut || patience.take(), read) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(0),
            outcome => outcome,
        }
    }

    /// Writes some bytes. While there is no room, it asks `go_on` at once and after each [`TICK`]. If that says no, this gives
    /// [`ErrorKind::TimedOut`], and any part of the bytes may have been sent.
    pub fn write(&self, bytes: &[u8], go_on: &mut dyn FnMut() -> bool) -> io::Result<usize> {
        let (start, len) = (bytes.as_ptr(), bytes.len().min(BUFFER as usize) as u32);
        // SAFETY: the bytes stay borrowed until the call has ended.
        let write = |pipe, call| unsafe { WriteFile(pipe, start, len, null_mut(), call) };
        run(&self.0, &mut || go_on().then_some(TICK), write)
    }
}

/// Takes connections until it is dropped.
pub struct Listener {
    name: u64,
    /// The instance of the pipe that the next client gets.
    next: File,
}

fn new_instance(name: u64, flags: u32) -> io::Result<File> {
    let path: Vec<u16> = pipe_path(name).encode_utf16().chain([0]).collect();
    let (access, mode) =
        (PIPE_ACCESS_DUPLEX | FILE_FLAG_OVERLAPPED | flags, PIPE_REJECT_REMOTE_CLIENTS);
    // SAFETY: the path ends with a zero, there are no attributes, and a handle that is returned is ours.
    unsafe {
        let most = PIPE_UNLIMITED_INSTANCES;
        match CreateNamedPipeW(path.as_ptr(), access, mode, most, BUFFER, BUFFER, 0, null()) {
            INVALID_HANDLE_VALUE => Err(io::Error::last_os_error()),
            pipe => Ok(File::from_raw_handle(pipe)),
        }
    }
}

impl Listener {
    /// Gives [`ErrorKind::TimedOut`] if nobody connects within a [`TICK`].
    pub fn accept(&mut self) -> io::Result<Stream> {
        let mut patience = Some(TICK);
        // SAFETY: the structure lasts until the call has ended.
        let connect = |pipe, call| unsafe { ConnectNamedPipe(pipe, call) };
        match run(&self.next, &mut || patience.take(), connect) {
            // The client came first, and may have left again.
            Err(error) if has_code(&error, ERROR_PIPE_CONNECTED) => {}
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {}
            outcome => _ = outcome?,
        }
        Ok(Stream(std::mem::replace(&mut self.next, new_instance(self.name, 0)?)))
    }
}

impl Folder {
    /// For the holder of the folder's lock, which is at `path`.
    pub fn listen(&self, path: &Path, _: Permissions) -> io::Result<Listener> {
        let name = RandomState::new().hash_one(path);
        let next = new_instance(name, FILE_FLAG_FIRST_PIPE_INSTANCE)?;
        std::fs::write(path.join(SOCKET_FILE), format!("{} {name}", std::process::id()))?;
        Ok(Listener { name, next })
    }

    /// Removes the listener's name. The caller must still have the lock.
    pub fn stop_listening(&self) {
        let _ = self.remove(SOCKET_FILE);
    }

    /// `None` if nobody listens. It checks that the process which the folder names has answered.
    pub fn connect(&self, path: &Path) -> io::Result<Option<Stream>> {
        let text = std::fs::read_to_string(path.join(SOCKET_FILE)).unwrap_or_default();
        let named = || {
            let (process, name) = text.split_once(' ')?;
            Some((process.parse::<u32>().ok()?, name.parse().ok()?))
        };
        let Some((process, name)) = named() else { return Ok(None) };
        let mut options = File::options();
        options.read(true).write(true).custom_flags(FILE_FLAG_OVERLAPPED);
        let pipe = match options.security_qos_flags(SECURITY_IDENTIFICATION).open(pipe_path(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) if has_code(&error, ERROR_PIPE_BUSY) => return Ok(None),
            opened => opened?,
        };
        let mut answered = 0;
        // SAFETY: the pipe is open, and the call writes only this number.
        let known = unsafe { GetNamedPipeServerProcessId(pipe.as_raw_handle(), &raw mut answered) };
        Ok((known != 0 && answered == process).then_some(Stream(pipe)))
    }
}
