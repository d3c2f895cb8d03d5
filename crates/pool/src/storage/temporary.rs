//! Files that have no name on disk, so nothing is left of them however the process ends.
//!
//! A process may have few descriptors, and a nameless file cannot be opened again. So all files are made of
//! *extents* of two nameless *volumes*: one for direct I/O, and one that goes through the system's cache.

use super::aligned::AlignedBuffer;
use super::claim::SharedClaim;
use super::interface::{Access, Mapping, Storage, StorageFile};
use super::os_file::OsFile;
use calico_os::Descriptor;
use parking_lot::{Mutex, RwLock};
use std::collections::{BTreeSet, HashMap};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

/// The bytes of an extent. Only those that are written take room.
const EXTENT: u64 = 1 << 20;

/// Storage in the system's temporary directory that ends with this value, or with its process. Nothing is durable.
#[derive(Default)]
pub struct Temporary {
    files: Mutex<HashMap<String, Arc<Inode>>>,
    /// The buffered volume and the direct one, once they are needed.
    volumes: Mutex<[Option<Arc<Volume>>; 2]>,
    /// Whether the direct volume really bypasses the cache.
    direct: Arc<AtomicBool>,
    /// Whether all files go to the buffered volume.
    buffered: bool,
}

impl Temporary {
    /// Storage with no files.
    pub fn new() -> Self {
        Self::default()
    }

    /// Goes through the operating system's cache even where direct I/O is allowed.
    #[must_use]
    pub fn buffered(self) -> Self {
        Self { buffered: true, ..self }
    }

    fn volume(&self, direct: bool) -> io::Result<Arc<Volume>> {
        let slot = &mut self.volumes.lock()[usize::from(direct)];
        if let Some(volume) = slot {
            return Ok(volume.clone());
        }
        let file = tempfile::tempfile()?;
        let direct = direct && calico_os::start_direct(&file).is_ok();
        self.direct.fetch_or(direct, SeqCst);
        let file = OsFile::new(file, direct.then(|| self.direct.clone()), SharedClaim::default())?;
        Ok(slot.insert(Arc::new(Volume { file, extents: Mutex::default() })).clone())
    }
}

impl Storage for Temporary {
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn StorageFile>> {
        let mut files = self.files.lock();
        if access.create && !files.contains_key(name) {
            let inode = Inode {
                volume: self.volume(access.direct && !self.buffered)?,
                extents: RwLock::default(),
                size: AtomicU64::new(0),
                pins: AtomicU64::new(0),
            };
            files.insert(name.to_owned(), Arc::new(inode));
        }
        let inode = files.get(name).ok_or(io::ErrorKind::NotFound)?.clone();
        Ok(Arc::new(TemporaryFile { inode, pinned: AtomicBool::new(false) }))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.files.lock().keys().cloned().collect())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let inode = self.files.lock().remove(name);
        inode.map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn sync_names(&self) -> io::Result<()> {
        Ok(())
    }

    fn describe(&self, name: &str) -> String {
        let what = if name.is_empty() { "storage" } else { name };
        format!("temporary {what} in {}", std::env::temp_dir().display())
    }

    /// Nobody else can open it, so its room is given back.
    fn unlock(&self) {
        let files = std::mem::take(&mut *self.files.lock());
        drop(files);
    }

    fn is_direct(&self) -> bool {
        self.direct.load(SeqCst)
    }
}

struct Volume {
    file: OsFile,
    /// How many extents it has, and the offsets of the free ones, which hold zeros.
    extents: Mutex<(u64, BTreeSet<u64>)>,
}

impl Volume {
    fn allocate(&self) -> io::Result<u64> {
        let (count, free) = &mut *self.extents.lock();
        if let Some(offset) = free.pop_first() {
            return Ok(offset);
        }
        self.file.resize((*count + 1) * EXTENT)?;
        *count += 1;
        Ok((*count - 1) * EXTENT)
    }

    fn zero(&self, offset: u64, len: u64) -> io::Result<()> {
        let write = |_| self.file.write_at(&AlignedBuffer::new(len as usize), offset);
        self.file.punch_hole(offset, len).or_else(write)
    }
}

struct Inode {
    volume: Arc<Volume>,
    /// For each extent of the file that was ever written, its offset in the volume.
    extents: RwLock<Vec<Option<u64>>>,
    size: AtomicU64,
    pins: AtomicU64,
}

impl Inode {
    /// Where a byte lies in the volume, unless it is in a hole.
    fn find(&self, offset: u64) -> Option<u64> {
        Some((*self.extents.read().get((offset / EXTENT) as usize)?)? + offset % EXTENT)
    }

    fn find_or_allocate(&self, offset: u64) -> io::Result<u64> {
        let (mut extents, number) = (self.extents.write(), (offset / EXTENT) as usize);
        if extents.len() <= number {
            extents.resize(number + 1, None);
        }
        let start = extents[number].map_or_else(|| self.volume.allocate(), Ok)?;
        extents[number] = Some(start);
        Ok(start + offset % EXTENT)
    }

    /// Where `bytes` start in the volume, if they are in the file and in one extent.
    fn find_together(&self, bytes: Range<u64>) -> Option<u64> {
        let whole = bytes.end <= self.size.load(SeqCst) && by_extent(bytes.clone()).count() == 1;
        self.find(bytes.start).filter(|_| whole)
    }
}

impl Drop for Inode {
    fn drop(&mut self) {
        for &offset in self.extents.get_mut().iter().flatten() {
            if self.volume.zero(offset, EXTENT).is_ok() {
                self.volume.extents.lock().1.insert(offset);
            }
        }
    }
}

/// Splits a range of a file where its extents meet. Gives each part's offset and length.
fn by_extent(mut bytes: Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    std::iter::from_fn(move || {
        let start = (!bytes.is_empty()).then_some(bytes.start)?;
        bytes.start = bytes.end.min((start + 1).next_multiple_of(EXTENT));
        Some((start, (bytes.start - start) as usize))
    })
}

struct TemporaryFile {
    inode: Arc<Inode>,
    pinned: AtomicBool,
}

impl StorageFile for TemporaryFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let end = self.size()?.clamp(offset, offset + buffer.len() as u64);
        for (start, len) in by_extent(offset..end) {
            let part = &mut buffer[(start - offset) as usize..][..len];
            match self.inode.find(start) {
                Some(at) => _ = self.inode.volume.file.read_at(part, at)?,
                None => part.fill(0),
            }
        }
        Ok((end - offset) as usize)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        for (start, len) in by_extent(offset..offset + bytes.len() as u64) {
            let at = self.inode.find_or_allocate(start)?;
            let written =
                self.inode.volume.file.write_at(&bytes[(start - offset) as usize..][..len], at);
            // Even a write that failed may have left bytes, which only a later `resize` can clear.
            self.inode.size.fetch_max(start + len as u64, SeqCst);
            written?;
        }
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.inode.size.load(SeqCst))
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        for (start, len) in by_extent(size..self.inode.size.swap(size, SeqCst)) {
            if let Some(at) = self.inode.find(start) {
                self.inode.volume.zero(at, len as u64)?;
            }
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn descriptor(&self, bytes: Range<u64>, write: bool) -> Option<(Descriptor<'_>, u64)> {
        let at = self.inode.find_together(bytes.clone())?;
        self.inode.volume.file.descriptor(at..at + bytes.end - bytes.start, write)
    }

    fn pin(&self) {
        if !self.pinned.swap(true, SeqCst) {
            self.inode.pins.fetch_add(1, SeqCst);
        }
    }

    fn unpin(&self) {
        if self.pinned.swap(false, SeqCst) {
            self.inode.pins.fetch_sub(1, SeqCst);
        }
    }

    fn is_pinned(&self) -> bool {
        self.inode.pins.load(SeqCst) > self.pinned.load(SeqCst).into()
    }

    fn map(&self, offset: u64, len: usize) -> Option<Box<dyn Mapping>> {
        self.inode.volume.file.map(self.inode.find_together(offset..offset + len as u64)?, len)
    }
}

impl Drop for TemporaryFile {
    fn drop(&mut self) {
        self.unpin();
    }
}
