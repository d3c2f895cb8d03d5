//! The outcomes of clients' latest writes. A client whose holder has left sends its write again, and gets the outcome
//! from here if the first one was logged.
//!
//! 1. A receipt is in the same record of the log as its write, so a crash leaves both or neither.
//! 2. It is here before its commit ends. So a checkpoint, which saves all of these, has every one whose record it frees.
//! 3. A channel has one write under way at a time, and so needs only its last receipt.
//! 4. One that is dropped unasked raises `forgotten`. A write that was sent by then is not repeated on a guess.

use crate::log::{Receipt, WriteId};
use calico_request::{Error, ErrorKind, Result, expiry};
use parking_lot::Mutex;
use std::collections::HashMap;

/// Twice the connections that a holder takes. The others are left over from crashes.
const MAX_RECEIPTS: usize = 1024;
/// A day, in microseconds. A receipt that is this much older than another is dropped.
const LIFETIME: u64 = 86_400_000_000;

#[derive(Default)]
struct Inner {
    by_channel: HashMap<u64, Receipt>,
    /// When the latest write was sent whose receipt has been dropped unasked.
    forgotten: u64,
}

impl Inner {
    fn forget_until(&mut self, sent: u64) {
        for (_, receipt) in self.by_channel.extract_if(|_, receipt| receipt.id.sent <= sent) {
            self.forgotten = self.forgotten.max(receipt.id.sent);
        }
    }
}

#[derive(Default)]
pub(crate) struct Receipts(Mutex<Inner>);

impl Receipts {
    pub fn add(&self, receipt: Receipt) {
        let inner = &mut *self.0.lock();
        let kept = inner.by_channel.entry(receipt.id.channel).or_insert(receipt);
        if kept.id.sent < receipt.id.sent {
            *kept = receipt;
        }
        if inner.by_channel.len() > MAX_RECEIPTS {
            let oldest = inner.by_channel.values().map(|receipt| receipt.id.sent).min();
            inner.forget_until(oldest.unwrap_or(0));
        }
    }

    /// For a channel whose client will never ask.
    pub fn remove(&self, channel: u64) {
        self.0.lock().by_channel.remove(&channel);
    }

    /// The outcome of a write that may have been sent to an earlier holder. `None` if it never took effect.
    pub fn find(&self, id: WriteId) -> Result<Option<u64>> {
        let inner = self.0.lock();
        match inner.by_channel.get(&id.channel) {
            Some(receipt) if receipt.id == id => Ok(Some(receipt.outcome)),
            _ if id.sent > inner.forgotten => Ok(None),
            _ => Err(Error::new(
                ErrorKind::Io,
                "the holder left during this write, too long ago to tell whether it took effect. It is whole or absent",
            )),
        }
    }

    /// `forgotten`, and then the three numbers of each receipt.
    pub fn encode(&self) -> Vec<u8> {
        let inner = &mut *self.0.lock();
        let newest = inner.by_channel.values().map(|receipt| receipt.id.sent).max();
        inner.forget_until(newest.unwrap_or(0).min(1000 * expiry::now()).saturating_sub(LIFETIME));
        let mut bytes = inner.forgotten.to_le_bytes().to_vec();
        bytes.extend(inner.by_channel.values().flat_map(|receipt| receipt.to_bytes()));
        bytes
    }

    pub fn restore(&self, bytes: &[u8]) {
        let Some((forgotten, receipts)) = bytes.split_first_chunk() else { return };
        self.0.lock().forgotten = u64::from_le_bytes(*forgotten);
        for receipt in receipts.chunks(size_of::<Receipt>()).filter_map(Receipt::from_bytes) {
            self.add(receipt);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_whose_receipt_may_have_been_dropped_is_not_repeated() {
        let id = |channel, sent| WriteId { channel, sent };
        let before = Receipts::default();
        for channel in 0..=MAX_RECEIPTS as u64 {
            before.add(Receipt { id: id(channel, 100 + channel), outcome: channel });
        }
        before.add(Receipt { id: id(7, 1), outcome: 0 });
        let after = Receipts::default();
        after.restore(&before.encode());
        assert_eq!(after.find(id(7, 107)).unwrap(), Some(7));
        assert_eq!(after.find(id(7, 108)).unwrap(), None);
        assert_eq!(after.find(id(9999, 101)).unwrap(), None);
        assert_eq!(after.find(id(0, 100)).unwrap_err().kind(), ErrorKind::Io);
    }
}
