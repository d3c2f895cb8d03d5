//! What a forked child may not share with its parent.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};

/// How many forks lie between this process and the first that asked.
static FORKS: AtomicU32 = AtomicU32::new(0);
/// The descriptors of all [`Uninherited`] values.
static UNINHERITED: Mutex<Vec<RawFd>> = Mutex::new(Vec::new());

thread_local! {
    /// The thread that forks holds the list meanwhile, so that the child finds it whole.
    static FORKING: Cell<Option<MutexGuard<'static, Vec<RawFd>>>> = const { Cell::new(None) };
}

fn uninherited() -> MutexGuard<'static, Vec<RawFd>> {
    UNINHERITED.lock().unwrap_or_else(PoisonError::into_inner)
}

extern "C" fn before_fork() {
    let _ = FORKING.try_with(|held| held.set(Some(uninherited())));
}

extern "C" fn in_parent() {
    let _ = FORKING.try_with(Cell::take);
}

extern "C" fn in_child() {
    FORKS.fetch_add(1, Relaxed);
    if let Ok(Some(descriptors)) = FORKING.try_with(Cell::take) {
        descriptors.iter().copied().for_each(point_at_nothing);
    }
}

/// The number stays in use, since its owner will close it.
fn point_at_nothing(descriptor: RawFd) {
    // SAFETY: the child has one thread, so nobody takes the number in between. The calls are safe after a fork.
    unsafe {
        libc::close(descriptor);
        let null = libc::open(c"/dev/null".as_ptr(), libc::O_RDONLY | libc::O_CLOEXEC);
        if null != descriptor {
            libc::dup2(null, descriptor);
            libc::fcntl(descriptor, libc::F_SETFD, libc::FD_CLOEXEC);
            libc::close(null);
        }
    }
}

fn watch_forks() {
    static HANDLERS: Once = Once::new();
    // SAFETY: the child's handler changes an atomic and its own descriptors, and ends a lock that its thread holds.
    HANDLERS.call_once(|| unsafe {
        libc::pthread_atfork(Some(before_fork), Some(in_parent), Some(in_child));
    });
}

/// The process in which this value was made.
#[derive(Clone, Copy)]
pub struct Process(u32);

impl Process {
    /// The calling process.
    pub fn current() -> Self {
        watch_forks();
        Self(FORKS.load(Relaxed))
    }

    /// Whether the caller is that process, and not a child of it. This costs no system call.
    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }
}

/// An open file that a forked child finds pointing at `/dev/null`. So the child holds none of its locks.
#[derive(Debug)]
pub struct Uninherited<T: AsRawFd>(T);

impl<T: AsRawFd> Uninherited<T> {
    /// No fork happens while `open` runs. It must not make or drop another such value.
    pub fn open(open: impl FnOnce() -> io::Result<T>) -> io::Result<Self> {
        watch_forks();
        let mut descriptors = uninherited();
        let opened = open()?;
        descriptors.push(opened.as_raw_fd());
        Ok(Self(opened))
    }
}

impl<T: AsRawFd> std::ops::Deref for Uninherited<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: AsRawFd> std::ops::DerefMut for Uninherited<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T: AsRawFd> Drop for Uninherited<T> {
    fn drop(&mut self) {
        uninherited().retain(|&other| other != self.0.as_raw_fd());
    }
}
