//! What a client has open in the holder, by numbers that the client chooses.

use super::update::Decision;
use crate::engine::Session;
use crate::local::{Binding, Load, RowCursor, Scanning};
use crate::store::{StoredCollection, StoredTable};
use calico_request::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::SyncSender;

const MAX_LEASES: usize = 16_384;
const MAX_UNWANTED: usize = 256;

pub(crate) enum Leased {
    Session(Session),
    Entries(Binding<StoredTable>, Mutex<Scanning>),
    Rows(Binding<StoredCollection>, Mutex<RowCursor>),
    Load(Load),
    /// Leads to the thread that has claimed a key.
    Claim(SyncSender<Decision>),
}

#[derive(Default)]
pub(crate) struct Leases(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    open: HashMap<u64, Arc<Leased>>,
    /// The latest that were ended without being open. A call that its client has given up may yet come to open one.
    unwanted: VecDeque<u64>,
}

/// The error for a lease that is gone. `writes` is for one of a transaction.
pub(super) fn lost(writes: bool) -> Error {
    let cause =
        "since the process that held the database has left, or this one was stopped for too long";
    match writes {
        true => Error::new(
            ErrorKind::Conflict,
            format!("the transaction has ended, {cause}. Nothing was changed: run it again."),
        ),
        false => Error::new(ErrorKind::Expired, format!("the snapshot or scan has ended, {cause}")),
    }
}

impl Leases {
    pub(super) fn add(&self, number: u64, leased: Leased) -> Result<Arc<Leased>> {
        let (leased, mut all) = (Arc::new(leased), self.0.lock());
        if all.unwanted.contains(&number) {
            return Err(lost(false));
        } else if all.open.len() >= MAX_LEASES {
            return Err(Error::new(
                ErrorKind::Exhausted,
                format!("a client may have {MAX_LEASES} snapshots, transactions and scans open"),
            ));
        }
        all.open.insert(number, leased.clone());
        Ok(leased)
    }

    pub(super) fn get(&self, number: u64) -> Option<Arc<Leased>> {
        self.0.lock().open.get(&number).cloned()
    }

    pub fn remove(&self, number: u64) -> Option<Arc<Leased>> {
        self.0.lock().open.remove(&number)
    }

    /// For a client's message, which may overtake the call that opens the lease.
    pub fn end(&self, number: u64) {
        let mut all = self.0.lock();
        let ended = all.open.remove(&number);
        if ended.is_none() {
            all.unwanted.truncate(MAX_UNWANTED - 1);
            all.unwanted.push_front(number);
        }
        drop(all);
    }

    pub fn clear(&self) {
        let all = std::mem::take(&mut self.0.lock().open);
        drop(all);
    }

    /// Lends `visit` the snapshot or the transaction that a call is in, given its number and whether it writes.
    pub fn with_session<T>(
        &self,
        session: Option<(u64, bool)>,
        visit: impl FnOnce(Option<&Session>) -> Result<T>,
    ) -> Result<T> {
        let Some((number, writes)) = session else { return visit(None) };
        match self.get(number).as_deref() {
            Some(Leased::Session(session)) => visit(Some(session)),
            _ => Err(lost(writes)),
        }
    }
}
