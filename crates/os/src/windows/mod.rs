//! Windows.

mod files;
mod folder;
mod memory;
mod pipes;

pub use crate::plain::*;
pub use files::*;
pub use folder::*;
pub use memory::*;
pub use pipes::*;

/// The process in which this value was made. Windows has no fork.
#[derive(Clone, Copy)]
pub struct Process;

impl Process {
    /// The calling process.
    pub fn current() -> Self {
        Self
    }

    /// Always.
    #[inline]
    pub fn is_current(self) -> bool {
        true
    }
}

/// An open file that no child process gets, as is the rule on Windows.
#[derive(Debug)]
pub struct Uninherited<T>(T);

impl<T> Uninherited<T> {
    /// Runs `open`.
    pub fn open(open: impl FnOnce() -> std::io::Result<T>) -> std::io::Result<Self> {
        open().map(Self)
    }
}

impl<T> std::ops::Deref for Uninherited<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
