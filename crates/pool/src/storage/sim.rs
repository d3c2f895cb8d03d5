//! A disk in memory that fails calls and loses power on demand, all decided by seeds.
//!
//! It is as hostile as [`Storage`] allows. At a power cut each change that was not synced, be it a
//! write, a length or a directory entry, is kept or dropped on its own. Kept writes land in any
//! order, and may be torn: each 512-byte sector of the write is then new, old or noise. After a
//! failed sync the changes it covered are never made durable by a later one, as on Linux.

use super::{Access, Storage, StorageFile};
use fastrand::Rng;
use parking_lot::{Mutex, MutexGuard};
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, OnceLock, Weak};

const SECTOR: usize = 512;

/// A call that the disk is about to serve, as shown to a [rule](SimDisk::fail_when).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "named after the methods of the storage traits")]
pub enum Call {
    Open,
    List,
    Remove,
    SyncNames,
    Read,
    Write,
    Resize,
    Sync,
}

type Rule = Box<dyn FnMut(Call, &str) -> bool + Send>;

type Observer = Box<dyn FnMut(&SimDisk, Call) + Send>;

/// The simulated disk. Clones share it.
#[derive(Clone, Default)]
pub struct SimDisk(Arc<Mutex<Disk>>);

#[derive(Default)]
struct Disk {
    inodes: Vec<Inode>,
    names: BTreeMap<String, usize>,
    durable_names: BTreeMap<String, usize>,
    name_changes: Vec<(String, Option<usize>)>,
    calls: u64,
    fail: Option<Rule>,
    ignore: Option<Rule>,
    observer: Option<Observer>,
    capacity: Option<usize>,
}

#[derive(Clone, Default)]
struct Inode {
    current: Vec<u8>,
    durable: Vec<u8>,
    changes: Vec<Change>,
    /// Changes whose sync failed.
    abandoned: Vec<Change>,
    /// Alive as long as anyone pins the file.
    pins: Weak<()>,
}

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
}

impl Change {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::Resize(size) => file.resize(*size, 0),
            Self::Write(offset, bytes) => {
                file.resize(file.len().max(offset + bytes.len()), 0);
                file[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
        }
    }

    /// Applies some sectors of a write. Bytes that it did not change are never harmed.
    fn tear(&self, file: &mut Vec<u8>, rng: &mut Rng) {
        let Self::Write(offset, bytes) = self else { return self.apply(file) };
        let (mut at, end, old_len) = (*offset, offset + bytes.len(), file.len());
        file.resize(old_len.max(rng.usize(at..=end)), 0);
        while at < end.min(file.len()) {
            let sector = at..(at + 1).next_multiple_of(SECTOR).min(end).min(file.len());
            let fate = rng.u8(0..8);
            for (old, &new) in file[sector.clone()].iter_mut().zip(&bytes[at - offset..]) {
                match fate {
                    0 if *old != new => *old = rng.u8(..),
                    1..=4 => *old = new,
                    _ => {}
                }
            }
            at = sector.end;
        }
    }
}

impl Inode {
    fn after_power_cut(&self, rng: &mut Rng, survival: f32) -> Self {
        let mut file = self.durable.clone();
        let mut changes: Vec<_> = self.abandoned.iter().chain(&self.changes).collect();
        if rng.bool() {
            rng.shuffle(&mut changes);
        }
        for change in changes {
            match (rng.f32() < survival, rng.u8(0..4)) {
                (false, _) => {}
                (true, 0) => change.tear(&mut file, rng),
                (true, _) => change.apply(&mut file),
            }
        }
        Self { current: file.clone(), durable: file, ..Self::default() }
    }
}

impl SimDisk {
    /// An empty disk.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of calls made so far.
    pub fn calls(&self) -> u64 {
        self.0.lock().calls
    }

    /// From now on, fails each call for which `rule`, given the call and the file's name, is true.
    /// A failed write stores its first half.
    pub fn fail_when(&self, rule: impl FnMut(Call, &str) -> bool + Send + 'static) {
        self.0.lock().fail = Some(Box::new(rule));
    }

    /// The lengths of all files together.
    pub fn used_bytes(&self) -> usize {
        self.0.lock().used_bytes()
    }

    /// From now on, a write that would take [`used_bytes`](Self::used_bytes) beyond `bytes` finds the disk full.
    pub fn set_capacity(&self, bytes: Option<usize>) {
        self.0.lock().capacity = bytes;
    }

    /// From now on, only pretends to serve each sync for which `rule` is true. This shows that a
    /// test notices a missing sync.
    pub fn ignore_sync_when(&self, rule: impl FnMut(Call, &str) -> bool + Send + 'static) {
        self.0.lock().ignore = Some(Box::new(rule));
    }

    /// From now on, calls `observer` before each call. It can try a crash at that very point, and
    /// the run goes on undisturbed.
    pub fn before_each_call(&self, observer: impl FnMut(&Self, Call) + Send + 'static) {
        self.0.lock().observer = Some(Box::new(observer));
    }

    /// A new disk that holds what this one might after losing power now.
    #[must_use]
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let (disk, mut rng) = (self.0.lock(), Rng::with_seed(seed));
        let survival = |rng: &mut Rng| [0.0, 0.5, 0.9, 1.0][rng.usize(0..4)];
        let (mut names, chance) = (disk.durable_names.clone(), survival(&mut rng));
        for (name, inode) in disk.name_changes.iter().filter(|_| rng.f32() < chance) {
            match inode {
                Some(inode) => names.insert(name.clone(), *inode),
                None => names.remove(name),
            };
        }
        let mut inodes = Vec::new();
        for number in names.values_mut() {
            let chance = survival(&mut rng);
            inodes.push(disk.inodes[*number].after_power_cut(&mut rng, chance));
            *number = inodes.len() - 1;
        }
        Self(Arc::new(Mutex::new(Disk {
            inodes,
            durable_names: names.clone(),
            names,
            ..Disk::default()
        })))
    }

    /// A new disk in this one's state, as the next process finds it after a kill: what was not
    /// synced can be read, and can still be lost.
    #[must_use]
    pub fn after_kill(&self) -> Self {
        let disk = self.0.lock();
        Self(Arc::new(Mutex::new(Disk {
            inodes: disk
                .inodes
                .iter()
                .map(|inode| Inode { pins: Weak::new(), ..inode.clone() })
                .collect(),
            names: disk.names.clone(),
            durable_names: disk.durable_names.clone(),
            name_changes: disk.name_changes.clone(),
            ..Disk::default()
        })))
    }

    fn begin(&self, call: Call, name: &str) -> (MutexGuard<'_, Disk>, io::Result<()>) {
        let mut disk = self.0.lock();
        if let Some(mut observer) = disk.observer.take() {
            MutexGuard::unlocked(&mut disk, || observer(self, call));
            disk.observer = Some(observer);
        }
        disk.calls += 1;
        let fails = disk.fail.as_mut().is_some_and(|rule| rule(call, name));
        (disk, if fails { Err(io::Error::other("simulated failure")) } else { Ok(()) })
    }

    fn serve(&self, call: Call, name: &str) -> io::Result<MutexGuard<'_, Disk>> {
        let (disk, outcome) = self.begin(call, name);
        outcome.map(|()| disk)
    }
}

impl Disk {
    fn used_bytes(&self) -> usize {
        self.names.values().map(|&inode| self.inodes[inode].current.len()).sum()
    }

    fn ignores(&mut self, call: Call, name: &str) -> bool {
        self.ignore.as_mut().is_some_and(|rule| rule(call, name))
    }

    fn change(&mut self, inode: usize, change: Change) {
        change.apply(&mut self.inodes[inode].current);
        self.inodes[inode].changes.push(change);
    }
}

impl Storage for SimDisk {
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn StorageFile>> {
        let mut disk = self.serve(Call::Open, name)?;
        if access.create && !disk.names.contains_key(name) {
            let inode = disk.inodes.len();
            disk.inodes.push(Inode::default());
            disk.names.insert(name.to_owned(), inode);
            disk.name_changes.push((name.to_owned(), Some(inode)));
        }
        let inode = *disk.names.get(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(Arc::new(SimFile {
            disk: self.clone(),
            name: name.to_owned(),
            inode,
            pin: OnceLock::new(),
        }))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.serve(Call::List, "")?.names.keys().cloned().collect())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut disk = self.serve(Call::Remove, name)?;
        disk.names.remove(name).ok_or(io::ErrorKind::NotFound)?;
        disk.name_changes.push((name.to_owned(), None));
        Ok(())
    }

    fn sync_names(&self) -> io::Result<()> {
        let mut disk = self.serve(Call::SyncNames, "")?;
        if !disk.ignores(Call::SyncNames, "") {
            disk.durable_names = disk.names.clone();
            disk.name_changes.clear();
        }
        Ok(())
    }

    fn describe(&self, name: &str) -> String {
        format!("simulated/{name}")
    }
}

struct SimFile {
    disk: SimDisk,
    name: String,
    inode: usize,
    pin: OnceLock<Arc<()>>,
}

impl StorageFile for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let disk = self.disk.serve(Call::Read, &self.name)?;
        let rest = disk.inodes[self.inode].current.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (mut disk, outcome) = self.disk.begin(Call::Write, &self.name);
        let growth =
            (offset as usize + bytes.len()).saturating_sub(disk.inodes[self.inode].current.len());
        let room =
            disk.capacity.map_or(usize::MAX, |capacity| capacity.saturating_sub(disk.used_bytes()));
        if growth > room {
            if let Some(fitting) = bytes.len().checked_sub(growth - room) {
                disk.change(
                    self.inode,
                    Change::Write(offset as usize, bytes[..fitting / SECTOR * SECTOR].to_vec()),
                );
            }
            return Err(io::ErrorKind::StorageFull.into());
        }
        let stored = if outcome.is_ok() { bytes } else { &bytes[..bytes.len() / 2] };
        disk.change(self.inode, Change::Write(offset as usize, stored.to_vec()));
        outcome
    }

    fn pin(&self) {
        let pins = &mut self.disk.0.lock().inodes[self.inode].pins;
        *pins = Arc::downgrade(self.pin.get_or_init(|| pins.upgrade().unwrap_or_default()));
    }

    fn is_pinned(&self) -> bool {
        self.disk.0.lock().inodes[self.inode].pins.strong_count()
            > usize::from(self.pin.get().is_some())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.0.lock().inodes[self.inode].current.len() as u64)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.disk
            .serve(Call::Resize, &self.name)?
            .change(self.inode, Change::Resize(size as usize));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let (mut disk, outcome) = self.disk.begin(Call::Sync, &self.name);
        if outcome.is_ok() && disk.ignores(Call::Sync, &self.name) {
            return Ok(());
        }
        let inode = &mut disk.inodes[self.inode];
        let changes = std::mem::take(&mut inode.changes);
        if outcome.is_ok() {
            // Whatever became of abandoned writes, they cannot land on top of these.
            inode.abandoned.retain(|_| changes.is_empty());
            changes.iter().for_each(|change| change.apply(&mut inode.durable));
        } else {
            inode.abandoned.extend(changes);
        }
        outcome
    }
}
