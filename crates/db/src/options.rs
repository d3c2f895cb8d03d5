//! How to open a database.

use calico_request::{Error, ErrorKind, Result};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

const DEFAULT_MEMORY: usize = 256 << 20;
const MIN_MEMORY: usize = 1 << 20;
/// What the process may need beyond its `memory`, apart from the writes and results in progress.
const MARGIN: usize = 48 << 20;
/// The stack of a thread, and how many threads a writer has beside those that the user asks for.
const STACK: usize = 2 << 20;
const BACKGROUND_THREADS: usize = 7;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// A holder that was just killed may keep its lock for a part of this.
pub(crate) const MIN_TIMEOUT: Duration = Duration::from_secs(1);

/// The settings of an open [`Database`](crate::Database). None of them is stored.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) memory: usize,
    pub(crate) read_only: bool,
    pub(crate) sync: bool,
    pub(crate) create: bool,
    pub(crate) exclusive: bool,
    pub(crate) threads: usize,
    pub(crate) timeout: Duration,
    /// Whether `memory` and `threads` were given.
    given: (bool, bool),
    on_upgrade: Option<Hook<UpgradeProgress>>,
    on_wait: Option<Hook<dyn Fn() -> ControlFlow<()> + Send + Sync>>,
}

type UpgradeProgress = dyn Fn(u64, u64) -> ControlFlow<()> + Send + Sync;

struct Hook<F: ?Sized>(Arc<F>);

impl<F: ?Sized> Clone for Hook<F> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<F: ?Sized> std::fmt::Debug for Hook<F> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("..")
    }
}

impl Default for Options {
    fn default() -> Self {
        let share = container_memory().map_or(usize::MAX, |limit| limit / 4);
        Self {
            memory: share.clamp(MIN_MEMORY, DEFAULT_MEMORY),
            read_only: false,
            sync: true,
            create: true,
            exclusive: false,
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            timeout: DEFAULT_TIMEOUT,
            given: (false, false),
            on_upgrade: None,
            on_wait: None,
        }
    }
}

impl Options {
    /// The defaults, which are given with each setting.
    pub fn new() -> Self {
        Self::default()
    }

    /// The memory for pages, in bytes: at least 1 MiB, and touched only as it is needed. The default
    /// is 256 MiB, or a quarter of the container's limit if that is less. Only the holder's counts.
    pub fn memory(self, bytes: usize) -> Self {
        Self { memory: bytes, given: (true, self.given.1), ..self }
    }

    /// Opens beside a writer and other readers, and never changes the directory. It sees whole commits, at
    /// most a second late. Off by default.
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Whether each write waits until it is on disk, as is the default. Without this a write
    /// survives a crash of the process, but a power cut may lose about the last second's writes.
    /// It never loses consistency.
    pub fn sync(self, sync: bool) -> Self {
        Self { sync, ..self }
    }

    /// Whether to create the database if there is none, as is the default.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Promises that no other host writes to the directory. Without this, a network or FUSE file system is
    /// refused for writing, since its lock may not keep other hosts out.
    pub fn exclusive(self, exclusive: bool) -> Self {
        Self { exclusive, ..self }
    }

    /// The threads that index many vectors or answer many queries. The default is one for each core. Only the holder's count.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads, given: (self.given.0, true), ..self }
    }

    /// How long a call waits for a holder that gives no sign of life, before it gives [`Locked`](ErrorKind::Locked). If this
    /// process is stopped for as long, its own snapshots and transactions in the holder end. It is 30 seconds by default,
    /// and at least one.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.max(MIN_TIMEOUT), ..self }
    }

    /// Has `poll` called about 20 times a second while a call waits for another process. If it breaks, the call gives
    /// [`Interrupted`](ErrorKind::Interrupted), and its write may still take effect.
    pub fn on_wait(self, poll: impl Fn() -> ControlFlow<()> + Send + Sync + 'static) -> Self {
        Self { on_wait: Some(Hook(Arc::new(poll))), ..self }
    }

    pub(crate) fn forget_hooks(&mut self) {
        (self.on_upgrade, self.on_wait) = (None, None);
    }

    pub(crate) fn check_not_interrupted(&self) -> Result<()> {
        match &self.on_wait {
            Some(Hook(poll)) if poll().is_break() => Err(Error::interrupted()),
            _ => Ok(()),
        }
    }

    /// Has `progress` called now and then while opening migrates the collections of an earlier format, with the rows
    /// that are done and the number of all. If it breaks, opening gives [`Interrupted`](ErrorKind::Interrupted) and the
    /// database keeps its format.
    pub fn on_upgrade(
        self,
        progress: impl Fn(u64, u64) -> ControlFlow<()> + Send + Sync + 'static,
    ) -> Self {
        Self { on_upgrade: Some(Hook(Arc::new(progress))), ..self }
    }

    pub(crate) fn report_upgrade(&self, done: u64, all: u64) -> Result<()> {
        match &self.on_upgrade {
            Some(Hook(progress)) if progress(done, all).is_break() => Err(Error::interrupted()),
            _ => Ok(()),
        }
    }

    /// Checks that these ask for nothing else than a database that is `open` already has.
    pub(crate) fn check_against(&self, open: &Self) -> Result<()> {
        let differences = [
            ("sync", self.sync != open.sync, open.sync.to_string()),
            ("memory", self.given.0 && self.memory != open.memory, open.memory.to_string()),
            ("threads", self.given.1 && self.threads != open.threads, open.threads.to_string()),
        ];
        differences.iter().find(|(_, differs, _)| *differs).map_or(Ok(()), |(name, _, value)| {
            Err(Error::invalid(format!(
                "this process has the database open already, with {name} = {value}: give the same, or close it first"
            )))
        })
    }

    /// Under a limit such as `ulimit -v`, an allocation that fails later would abort the process.
    pub(crate) fn check_address_space(&self) -> Result<()> {
        let Some(spare) = calico_os::spare_address_space() else { return Ok(()) };
        let stacks = (self.threads + BACKGROUND_THREADS) * STACK;
        let needed = self.memory.saturating_add(MARGIN + stacks) as u64;
        let left = spare.checked_sub(needed).ok_or_else(|| {
            let (needed, spare) = (needed.div_ceil(1 << 20), spare >> 20);
            Error::new(ErrorKind::OutOfMemory, format!(
                "the database needs {needed} MiB of address space, and the process's limit leaves {spare}: raise `ulimit -v`, or lower memory or threads"
            ))
        })?;
        calico_os::limit_allocator(left);
        Ok(())
    }

    pub(crate) fn pool(&self) -> Result<calico_pool::Options> {
        calico_request::check_threads(self.threads)?;
        if self.memory < MIN_MEMORY {
            return Err(Error::invalid(format!(
                "the memory budget must be at least 1 MiB, not {} bytes",
                self.memory
            )));
        }
        Ok(calico_pool::Options::new().memory(self.memory))
    }
}

/// Reads an amount of memory such as `64MiB`, `1.5 GB` or `1048576`.
pub fn parse_memory(text: &str) -> Result<usize> {
    let bytes =
        parse_size::parse_size(text.trim()).ok().and_then(|bytes| usize::try_from(bytes).ok());
    bytes.ok_or_else(|| {
        Error::invalid(format!("{text:?} is not an amount of memory such as 64MiB or 2GB"))
    })
}

fn container_memory() -> Option<usize> {
    lowest_limit(&std::fs::read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

/// The lowest memory limit on this process's control groups and those above them, in version 1 or 2.
fn lowest_limit(membership: &str, mount: &Path) -> Option<usize> {
    let files =
        membership.lines().filter_map(|line| match line.split_once(':')?.1.split_once(':')? {
            ("", group) => Some((mount.to_owned(), group, &["memory.max", "memory.high"][..])),
            ("memory", group) => {
                Some((mount.join("memory"), group, &["memory.limit_in_bytes"][..]))
            }
            _ => None,
        });
    let limits = files.flat_map(|(root, group, names)| {
        Path::new(group.trim_start_matches('/'))
            .ancestors()
            .map(move |group| root.join(group))
            .flat_map(move |folder| names.iter().map(move |name| folder.join(name)))
    });
    limits.filter_map(|file| std::fs::read_to_string(file).ok()?.trim().parse().ok()).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_the_process_counts() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("a/b/memory.max", "max"),
            ("a/memory.max", "5000\n"),
            ("a/c/memory.high", "4000"),
            ("memory/memory.limit_in_bytes", "70"),
        ] {
            let file = mount.path().join(file);
            std::fs::create_dir_all(file.parent().unwrap()).unwrap();
            std::fs::write(file, limit).unwrap();
        }
        assert_eq!(lowest_limit("0::/a/b\n", mount.path()), Some(5000));
        assert_eq!(lowest_limit("3:cpu:/a\n2:memory:/docker/x\n", mount.path()), Some(70));
        assert_eq!(lowest_limit("0::/a/c\n", mount.path()), Some(4000));
        assert_eq!(lowest_limit("0::/\n", mount.path()), None);
    }
}
