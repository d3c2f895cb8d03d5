//! The pool's public face.

use crate::cache::Cache;
use crate::checkpoint::Last;
use crate::disk::{Disk, Headers, Past, copy_checkpoint};
use crate::epochs::Operation;
use crate::error::{Error, Result};
use crate::fault::Path;
use crate::file::File;
use crate::follow::{self, Hold, Newer};
use crate::frames::Frames;
use crate::id::{FileId, PageId};
use crate::io::{Engine, FIRST_OWN_FILE, Segments};
use crate::options::Options;
use crate::pager::Pager;
use crate::parts::Parts;
use crate::stats::Stats;
use crate::storage::{Directory, Storage};
use crate::sync::Mutex;
use crate::view::View;
use std::sync::Arc;

/// A buffer pool over a directory of files. It is cheap to clone and to share between threads.
///
/// **Only [`checkpoint`](Self::checkpoint) makes changes last.** The pool always opens as it was at
/// its last checkpoint, whether it was dropped or its machine lost power. That covers pages,
/// allocation, and the creating, renaming and dropping of files.
#[derive(Clone)]
pub struct Pool {
    parts: Arc<Parts>,
}

impl Pool {
    /// Opens the pool in `directory`, or creates it there, and locks it against other openers.
    pub fn open(directory: impl AsRef<std::path::Path>, options: Options) -> Result<Self> {
        options.frame_count(options.page_size)?;
        Self::with_storage(Arc::new(Directory::open(directory)?), options)
    }

    /// Opens or creates a pool on any storage.
    pub fn with_storage(storage: Arc<dyn Storage>, options: Options) -> Result<Self> {
        options.frame_count(options.page_size)?;
        let headers = Headers::open(storage.clone(), &options)?;
        Self::assemble(storage, headers, None, options)
    }

    /// Opens the last checkpoint of a pool that another process may be writing. `storage` is never changed,
    /// and is usually made by [`Directory::open_beside_writer`].
    ///
    /// A *follower* stays at its checkpoint until it is told to [`advance`](Self::advance), and must not
    /// change those files. It may create files of its own, which spill to the system's temporary directory.
    ///
    /// For its followers, the writer keeps journals and dropped files of up to 256 MiB more than the pool's
    /// own size. A follower that needs more gets [`Error::Outdated`] until it advances.
    pub fn follow(storage: Arc<dyn Storage>, options: Options) -> Result<Self> {
        options.frame_count(options.page_size)?;
        let Newer { header, mut past } =
            Newer::find(&storage, &options, None)?.ok_or(Error::Outdated)?;
        past.catch_up()?;
        Self::assemble(storage.clone(), Headers::following(storage, header), Some(past), options)
    }

    fn assemble(
        storage: Arc<dyn Storage>,
        headers: Headers,
        past: Option<Past>,
        options: Options,
    ) -> Result<Self> {
        let (header, follower) = (headers.last.clone(), past.is_some());
        let (page_size, engine) = (header.page_size as usize, Engine::new(options.io_engine));
        let disk = Disk::new(Segments::new(storage, page_size, follower), past, engine, page_size);
        let frames = Frames::new(options.frame_count(page_size)?, page_size, options.huge_pages)?;
        let cache = Cache::new(frames, header.checkpoint);
        if !follower {
            disk.recover(&header, &cache.epochs)?;
        }
        let (headers, note) = (Mutex::new(headers), Mutex::new(header.note.clone()));
        let last = Last { headers, note, format: options.format };
        let parts = Parts {
            last,
            catalog: Mutex::default(),
            removing: Mutex::default(),
            options,
            pager: Pager::new(cache, disk),
        };
        let mut catalog = parts.catalog.lock();
        catalog.next_file = if follower { FIRST_OWN_FILE.0 } else { header.next_file };
        for record in header.files {
            parts.files().add_file(&mut catalog, record);
        }
        drop(catalog);
        Ok(Self { parts: Arc::new(parts) })
    }

    /// The writer's last checkpoint, if that is not this follower's.
    pub fn newer(&self) -> Result<Option<Newer>> {
        self.check_process()?;
        let known = self.parts.last.headers.lock().last.checkpoint;
        Newer::find(&self.parts.pager.disk.segments.storage, &self.parts.options, Some(known))
    }

    /// Moves a follower to a newer checkpoint. Pages that have not changed stay in memory, and the handles
    /// of files that are still there stay valid. No other thread may use the pool meanwhile.
    pub fn advance(&self, Newer { header, past }: Newer) -> Result<()> {
        self.check_process()?;
        let mut headers = self.parts.last.headers.lock();
        follow::advance(self.parts.files(), &header, past)?;
        self.parts.last.note.lock().clone_from(&header.note);
        headers.last = header;
        Ok(())
    }

    /// Creates an empty file. Its name is any text of up to 1,024 bytes.
    pub fn create_file(&self, name: &str) -> Result<File> {
        Ok(File::new(self.parts.clone(), self.parts.files().create_file(name)?))
    }

    /// The file of that name.
    pub fn file(&self, name: &str) -> Option<File> {
        let state = self.parts.catalog.lock().files.get(name)?.clone();
        Some(File::new(self.parts.clone(), state))
    }

    /// All files, in the order of their names.
    pub fn files(&self) -> Vec<File> {
        let catalog = self.parts.catalog.lock();
        catalog.files.values().map(|state| File::new(self.parts.clone(), state.clone())).collect()
    }

    /// Gives a file a name that is not taken. Its handles stay valid.
    pub fn rename_file(&self, from: &str, to: &str) -> Result<()> {
        self.parts.files().rename_file(from, to)
    }

    /// Drops a file. Guards on its pages stay valid, and its handles give errors once the pages
    /// have left the pool. If the last checkpoint holds it, its disk space returns with the next.
    pub fn drop_file(&self, name: &str) -> Result<()> {
        self.parts.files().drop_file(name)
    }

    /// As [`Pages::read`](crate::Pages::read), for structures that store whole page ids. The file
    /// is found through the thread's path cache.
    #[inline]
    pub fn read<R>(&self, id: PageId, read: impl FnMut(View<'_>) -> R) -> Result<R> {
        self.with_path(id.file, |path| path.read(id.page, read))
    }

    /// Runs `write` on a page under its exclusive latch. The file is found as for [`read`](Self::read).
    #[inline]
    pub fn write<R>(&self, id: PageId, write: impl FnOnce(&mut [u8]) -> R) -> Result<R> {
        self.with_path(id.file, |path| Ok(write(&mut path.exclusive(id.page)?)))
    }

    #[inline]
    fn with_path<R>(&self, id: FileId, visit: impl FnOnce(Path<'_>) -> Result<R>) -> Result<R> {
        let found = self
            .parts
            .pager
            .cache
            .index
            .with(id, |file| visit(Path { pager: &self.parts.pager, file, scan: false }));
        found.unwrap_or_else(|| Err(Error::NoSuchFile(format!("with id {}", id.0))))
    }

    /// Begins an operation: a checkpoint holds either all or none of the changes made until the
    /// result is dropped.
    ///
    /// Every change that may overlap a checkpoint belongs in one. Begin it before taking any latch,
    /// keep it short, and neither nest it nor call [`checkpoint`](Self::checkpoint) inside it.
    /// Of a change outside one, a checkpoint that overlaps it may hold any part, and the next has all.
    #[inline]
    pub fn operation(&self) -> Operation<'_> {
        self.parts.pager.cache.epochs.operation()
    }

    /// Makes all finished operations durable. Others wait only until those in progress have ended,
    /// and go on while the pages are written.
    ///
    /// The calling thread must hold no guard. If this fails, the pool reopens at this checkpoint or the
    /// last. It also refuses further changes, unless the failure [is passing](Error::is_passing).
    pub fn checkpoint(&self) -> Result<()> {
        self.parts.checkpoint().take(|last| Ok(last.to_vec())).map(|()| self.tidy())
    }

    /// Takes a checkpoint and stores a note with it, such as a position in your log. `note` runs
    /// after the state is fixed and before it becomes durable, which is the time to sync that log.
    /// It must not use the pool, nor wait for a lock that is held across a call into the pool. If it
    /// fails, the checkpoint is given up and the pool goes on.
    pub fn checkpoint_with(&self, note: impl FnOnce() -> Result<Vec<u8>>) -> Result<()> {
        self.parts.checkpoint().take(|_| note()).map(|()| self.tidy())
    }

    /// Gives [`Error::Stopped`] if an earlier failure has ended all writing.
    pub fn check_writable(&self) -> Result<()> {
        self.parts.pager.cache.epochs.check_no_failure()
    }

    /// Gives [`Error::Inherited`] in a child that was forked with the pool open. It costs no system call.
    #[inline]
    pub fn check_process(&self) -> Result<()> {
        self.parts.pager.cache.epochs.check_process()
    }

    /// Gives the disk's error if it still has no room for pages that had to leave their frames.
    ///
    /// Up to 256 MiB of those wait in memory, beyond the budget, so that a change which is under way can
    /// end. Call this before starting one that adds data.
    #[inline]
    pub fn check_room(&self) -> Result<()> {
        let Pager { cache, disk, .. } = &self.parts.pager;
        if disk.held.is_empty() {
            return Ok(());
        }
        let writer = &mut disk.writer.lock();
        cache.epochs.check_not_stopped().and_then(|()| disk.write_held(writer, &cache.epochs))
    }

    /// Gives back the room of what was kept for followers that have left. Each checkpoint does this too.
    pub fn tidy(&self) {
        if self.check_process().is_ok() {
            self.parts.files().tidy();
        }
    }

    /// Gives back at once the room of all dropped files, and of all that is kept for followers. This is for
    /// a disk too full for a checkpoint. After a crash before the next, such a file is back with its pages
    /// damaged, so your log must say that it was dropped.
    pub fn purge(&self) {
        self.purge_where(|_| true);
    }

    /// The same, but of the dropped files that the last checkpoint holds, only those whose names are `purged`.
    pub fn purge_where(&self, purged: impl Fn(&str) -> bool) {
        if self.check_process().is_ok() {
            let _no_checkpoint = self.parts.last.headers.lock();
            self.parts.files().release_checkpoints(|| true);
            self.parts.files().remove_dropped(purged);
        }
    }

    /// Removes all that is kept for followers, unless one has a [hold](Self::hold). Says whether it has. The
    /// directory then has nothing from before the last checkpoint, and followers must advance to that.
    pub fn forget_earlier_checkpoints(&self) -> Result<bool> {
        self.check_process()?;
        let (_no_checkpoint, mut held) = (self.parts.last.headers.lock(), Ok(true));
        self.parts.files().release_checkpoints(|| {
            held = Hold::exists(&*self.parts.pager.disk.segments.storage);
            matches!(held, Ok(false))
        });
        self.parts.files().remove_dropped(|_| false);
        Ok(!held?)
    }

    /// For a follower: asks the writer not to [forget](Self::forget_earlier_checkpoints) its checkpoint while
    /// the result lives. It gives [`Error::Outdated`] if that is too late.
    pub fn hold(&self) -> Result<Hold> {
        self.check_process()?;
        let disk = &self.parts.pager.disk;
        let hold = Hold::new(&*disk.segments.storage)?;
        disk.past.as_ref().map_or(Ok(()), |past| past.lock().check_kept())?;
        Ok(hold)
    }

    /// Writes the changed pages of `files`, which nobody is changing, so that the next checkpoint needs no
    /// room for them. It makes nothing durable.
    pub fn write_files(&self, files: &[File]) -> Result<()> {
        self.parts.checkpoint().write_files(&Vec::from_iter(files.iter().map(File::id)))
    }

    /// Whether a file was created, renamed or dropped since the last checkpoint.
    pub fn has_changed_files(&self) -> bool {
        let (headers, catalog) = (self.parts.last.headers.lock(), self.parts.catalog.lock());
        let saved = headers.last.files.iter().map(|file| (&file.name, file.id));
        !saved.eq(catalog.files.iter().map(|(name, file)| (name, file.id)))
    }

    /// Waits for the reads that this thread has started and not needed. The kernel finishes a read on the
    /// thread that started it, which would otherwise interrupt that thread's next `epoll_wait` or `poll`.
    #[inline]
    pub fn finish_loads(&self) {
        let Pager { cache, disk, lanes, .. } = &self.parts.pager;
        lanes.finish_own(cache, disk);
    }

    /// Whether the last checkpoint has an earlier format, which [`Options::upgrade_from`] let through.
    pub fn is_upgrading(&self) -> bool {
        self.parts.last.headers.lock().last.format != self.parts.last.format
    }

    /// The note of the last checkpoint.
    pub fn note(&self) -> Vec<u8> {
        self.parts.last.note.lock().clone()
    }

    /// Copies the last checkpoint to empty storage, where it opens as a pool of its own. Work goes
    /// on meanwhile, but the next checkpoint waits. A follower's copy holds nobody up.
    pub fn copy_to(&self, destination: &dyn Storage) -> Result<()> {
        let Pager { cache, disk, .. } = &self.parts.pager;
        cache.epochs.check_process()?;
        let headers = self.parts.last.headers.lock();
        cache.epochs.check_not_stopped()?;
        let past =
            Past::open(disk.segments.storage.clone(), &headers.last)?.ok_or(Error::Outdated)?;
        copy_checkpoint(&headers.last, past, &*disk.segments.storage, destination)
    }

    /// Stops all writing and unlocks the directory now, rather than when the last handle is
    /// dropped. This takes no checkpoint, and the pool must not be used afterwards.
    pub fn close(&self) {
        if self.parts.pager.cache.epochs.check_process().is_err() {
            return;
        }
        let _settled = (self.parts.last.headers.lock(), self.parts.pager.disk.writer.lock());
        self.parts.pager.cache.epochs.stop(&Error::Invalid("the pool is closed".into()));
        self.parts.pager.disk.past.iter().for_each(|past| past.lock().unpin());
        self.parts.pager.disk.segments.storage.unlock();
    }

    /// The pool's figures. This reads `/proc`, so keep it out of hot loops.
    pub fn stats(&self) -> Stats {
        self.parts.stats()
    }

    /// Just [`Stats::reads`], which costs one load.
    #[inline]
    pub fn reads(&self) -> u64 {
        self.parts.pager.cache.counters.reads.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// For benchmarks: each lock that all threads need, and whether it is held just now.
    #[doc(hidden)]
    #[cfg(not(shuttle))]
    pub fn locks(&self) -> [(&'static str, bool); 4] {
        let pager = &self.parts.pager;
        [
            ("free frames", pager.cache.frames.is_locked()),
            ("eviction", pager.clock.is_locked()),
            ("open files", pager.disk.segments.is_locked()),
            ("write-back", pager.disk.writer.is_locked()),
        ]
    }
}

impl std::fmt::Debug for Pool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let path = self.parts.pager.disk.segments.storage.describe("");
        f.debug_struct("Pool").field("path", &path).finish_non_exhaustive()
    }
}
