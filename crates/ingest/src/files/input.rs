//! Bytes that can be read more than once, from a file or a pipe, with or without gzip.

use super::error::{Problem, Result};
use super::format::{Format, Layout, is_gzip_name};
use flate2::read::MultiGzDecoder;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

/// A file to read, as often as needed. A regular one is opened anew each time, so thousands can be kept.
#[derive(Clone)]
pub struct Input {
    path: PathBuf,
    name: String,
    /// A temporary copy of what can be read only once.
    copy: Option<Arc<File>>,
    /// Its size, and when it was last changed.
    stamp: (u64, Option<SystemTime>),
    is_gzip: bool,
    position: Arc<AtomicU64>,
}

fn stamp(file: &File) -> io::Result<(u64, Option<SystemTime>)> {
    file.metadata().map(|found| (found.len(), found.modified().ok()))
}

fn spool(mut source: impl Read) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut source, &mut file).map(|_| file)
}

impl Input {
    /// Opens a file, or standard input for `-`. A pipe is first saved to a temporary file.
    pub fn open(path: &Path) -> Result<Self> {
        let is_stdin = path == Path::new("-");
        let name = if is_stdin { "standard input".into() } else { path.display().to_string() };
        let open = || match (!is_stdin).then(|| File::open(path)).transpose()? {
            Some(file) if calico_os::is_regular(&file)? => Self::new(path, &name, file, false),
            Some(pipe) => Self::new(path, &name, spool(pipe)?, true),
            None => Self::new(path, &name, spool(io::stdin().lock())?, true),
        };
        open().map_err(|error| Problem::from(error).in_file(&name))
    }

    /// A temporary copy of a part of an archive.
    pub(super) fn saved(name: &str, source: impl Read) -> io::Result<Self> {
        Self::new(Path::new(name), name, spool(source)?, true)
    }

    fn new(path: &Path, name: &str, file: File, is_copy: bool) -> io::Result<Self> {
        // A header of sizes may start like gzip by chance, so there only the name counts.
        let starts_with_size =
            matches!(Format::of_path(path), Some(Format(Layout::Bin(_) | Layout::Safetensors)));
        let mut magic = [0; 3];
        let is_gzip = (!starts_with_size || is_gzip_name(path))
            && calico_os::read_exact_at(&file, &mut magic, 0).is_ok()
            && magic == [0x1f, 0x8b, 8];
        Ok(Self {
            path: path.to_owned(),
            name: name.to_owned(),
            stamp: stamp(&file)?,
            copy: is_copy.then(|| file.into()),
            is_gzip,
            position: Arc::default(),
        })
    }

    /// What messages call it.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// How many of its bytes the latest reader has consumed, and how many there are.
    pub fn progress(&self) -> (u64, u64) {
        (self.position.load(Relaxed), self.stamp.0)
    }

    fn file(&self) -> io::Result<File> {
        let file =
            self.copy.as_ref().map_or_else(|| File::open(&self.path), |it| it.try_clone())?;
        if self.copy.is_none() && stamp(&file)? != self.stamp {
            return Err(io::Error::other("it changed while it was being read"));
        }
        Ok(file)
    }

    /// The content from its start, decompressed.
    pub fn bytes(&self) -> io::Result<Box<dyn Read>> {
        self.bytes_from(0)
    }

    pub(super) fn bytes_from(&self, offset: u64) -> io::Result<Box<dyn Read>> {
        let raw = Cursor { file: self.file()?, offset: 0, position: self.position.clone() };
        if !self.is_gzip {
            return Ok(Box::new(Cursor { offset, ..raw }));
        }
        let mut content = MultiGzDecoder::new(raw);
        io::copy(&mut (&mut content).take(offset), &mut io::sink())?;
        Ok(Box::new(content))
    }

    /// The length of the content, if that is known without reading it.
    pub(super) fn known_size(&self) -> Option<u64> {
        (!self.is_gzip).then_some(self.stamp.0)
    }

    /// The content in a form that can be read in any order.
    pub(super) fn seekable(&self) -> io::Result<File> {
        let mut file = if self.is_gzip { spool(self.bytes()?)? } else { self.file()? };
        file.rewind().map(|()| file)
    }
}

struct Cursor {
    file: File,
    offset: u64,
    position: Arc<AtomicU64>,
}

impl Read for Cursor {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = calico_os::read_at(&self.file, buffer, self.offset)?;
        self.offset += count as u64;
        self.position.store(self.offset, Relaxed);
        Ok(count)
    }
}
