//! The pool's public face.

use crate::cache::Cache;
use crate::checkpoint::Last;
use crate::disk::{Disk, Headers, Journal, copy_checkpoint};
use crate::epochs::Operation;
use crate::error::{Error, Result};
use crate::fault::Path;
use crate::file::File;
use crate::frames::Frames;
use crate::id::{FileId, PageId};
use crate::io::{Engine, Segments};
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
        let header = headers.last.clone();
        let (page_size, engine) = (header.page_size as usize, Engine::new(options.io_engine));
        let journal = Journal::open(&*storage, &header)?;
        let disk = Disk::new(Segments::new(storage, page_size), journal, engine, page_size);
        let frames = Frames::new(options.frame_count(page_size)?, page_size, options.huge_pages)?;
        disk.recover(&header)?;
        let (headers, note) = (Mutex::new(headers), Mutex::new(header.note.clone()));
        let parts = Parts {
            last: Last { headers, note, format: options.format },
            catalog: Mutex::default(),
            pager: Pager::new(Cache::new(frames, header.checkpoint), disk),
        };
        let mut catalog = parts.catalog.lock();
        catalog.next_file = header.next_file;
        for record in header.files {
            parts.files().add_file(&mut catalog, record);
        }
        drop(catalog);
        Ok(Self { parts: Arc::new(parts) })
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
    /// The calling thread must hold no guard. If this fails, the pool refuses
    /// further changes, and reopens at this checkpoint or the last.
    pub fn checkpoint(&self) -> Result<()> {
        self.parts.checkpoint().take(|last| Ok(last.to_vec()))
    }

    /// Takes a checkpoint and stores a note with it, such as a position in your log. `note` runs
    /// after the state is fixed and before it becomes durable, which is the time to sync that log.
    /// It must not use the pool, nor wait for a lock that is held across a call into the pool.
    pub fn checkpoint_with(&self, note: impl FnOnce() -> Result<Vec<u8>>) -> Result<()> {
        self.parts.checkpoint().take(|_| note())
    }

    /// Gives [`Error::Stopped`] if an earlier failure has ended all writing.
    pub fn check_writable(&self) -> Result<()> {
        self.parts.pager.cache.epochs.check_no_failure()
    }

    /// The note of the last checkpoint.
    pub fn note(&self) -> Vec<u8> {
        self.parts.last.note.lock().clone()
    }

    /// Copies the last checkpoint to empty storage, where it opens as a pool of its own. Work goes
    /// on meanwhile, but the next checkpoint waits.
    pub fn copy_to(&self, destination: &dyn Storage) -> Result<()> {
        let Pager { cache, disk, .. } = &self.parts.pager;
        cache.epochs.check_process()?;
        let headers = self.parts.last.headers.lock();
        cache.epochs.check_not_stopped()?;
        copy_checkpoint(&headers.last, &*disk.segments.storage, destination)
    }

    /// Stops all writing and unlocks the directory now, rather than when the last handle is
    /// dropped. This takes no checkpoint, and the pool must not be used afterwards.
    pub fn close(&self) {
        if self.parts.pager.cache.epochs.check_process().is_err() {
            return;
        }
        let _settled = (self.parts.last.headers.lock(), self.parts.pager.disk.writer.lock());
        self.parts.pager.cache.epochs.stop(&Error::Invalid("the pool is closed".into()));
        self.parts.pager.disk.segments.storage.unlock();
    }

    /// The pool's figures. This reads `/proc`, so keep it out of hot loops.
    pub fn stats(&self) -> Stats {
        self.parts.stats()
    }
}

impl std::fmt::Debug for Pool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let path = self.parts.pager.disk.segments.storage.describe("");
        f.debug_struct("Pool").field("path", &path).finish_non_exhaustive()
    }
}
