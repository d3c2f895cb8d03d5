//! A client's `Table::update`, whose function runs in the client between two calls.
//!
//! A thread of the holder keeps the key's claim meanwhile, but only briefly, since the client may be stopped. After
//! that, the change is made only if the key still has the value that was read.

use super::call::Context;
use super::leases::Leased;
use crate::local::{Binding, Scope};
use crate::log::WriteId;
use crate::store::StoredTable;
use calico_request::{Error, ErrorKind, Result};
use std::sync::mpsc::{Sender, channel, sync_channel};
use std::time::Duration;

const PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Decision {
    write: Option<WriteId>,
    read: Option<u64>,
    value: Option<Vec<u8>>,
    outcome: Sender<Result<()>>,
}

fn thread_lost<E>(_: E) -> Error {
    Error::new(ErrorKind::Internal, "an update's thread was lost")
}

impl Context<'_, '_> {
    pub(super) fn claim_key(
        &self,
        lease: u64,
        table: &Binding<StoredTable>,
        key: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        self.scope.check_plain("a claim")?;
        // It has no buffer, so a decision that is sent is also received.
        let (decide, decided) = sync_channel::<Decision>(0);
        let (give, given) = channel();
        self.leases.add(lease, Leased::Claim(decide))?;
        let (engine, table, key) = (self.scope.engine.clone(), table.clone(), key.to_vec());
        let keep_claim = move || {
            let claimed = Scope::new(&engine).table(&table).and_then(|table| {
                let ticket = table.claim(&key)?;
                let _ = give.send(Ok(table.get(&key)?));
                Ok((table, ticket))
            });
            let (mut table, ticket) = match claimed {
                Ok(claimed) => claimed,
                Err(error) => return drop(give.send(Err(error))),
            };
            if let Ok(Decision { write, read, value, outcome }) = decided.recv_timeout(PATIENCE) {
                table.scope.write = write;
                let _ = outcome.send(table.swap(ticket, read, &key, value.as_deref()));
            }
        };
        let thread = std::thread::Builder::new().name("calico-update".into()).spawn(keep_claim);
        thread.map_err(|cause| calico_pool::Error::io("start", "a thread", cause))?;
        given.recv().map_err(thread_lost)?
    }

    pub(super) fn swap(
        self,
        lease: u64,
        table: &Binding<StoredTable>,
        read: Option<u64>,
    ) -> Result<()> {
        self.scope.check_plain("a claim")?;
        let table = self.scope.table(table)?;
        table.with_change(self.draft, |key, value| {
            let (outcome, done) = channel();
            let (write, copy) = (self.scope.write, value.map(<[u8]>::to_vec));
            let is_claimed = match self.leases.remove(lease).as_deref() {
                Some(Leased::Claim(decide)) => {
                    decide.send(Decision { write, read, value: copy, outcome }).is_ok()
                }
                _ => false,
            };
            match is_claimed {
                true => done.recv().map_err(thread_lost)?,
                false => table.swap(table.claim(key)?, read, key, value),
            }
        })
    }
}
