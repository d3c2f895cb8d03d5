//! WiredTiger through its C interface: no log, and cursors that stay open.
#![allow(unsafe_code)]

use super::{Session, Setup, Store, Txn, Work};
use anyhow::{Context, Result, ensure};
use std::ffi::{CString, c_int};
use std::path::Path;
use std::ptr::{null, null_mut};
use wiredtiger_sys::{
    WT_CONNECTION, WT_CURSOR, WT_ITEM, WT_NOTFOUND, WT_ROLLBACK, WT_SESSION, wiredtiger_open,
};

/// Calls a method of a WiredTiger handle.
macro_rules! call {
    ($handle:expr, $method:ident $(, $argument:expr)*) => {{
        let handle = $handle;
        // SAFETY: the handle is open and used by one thread, or is the connection, which any may
        // use. What the arguments point to outlives the operation that they are for.
        unsafe { (*handle).$method.context("no such method")?(handle $(, $argument)*) }
    }};
}

/// Whether the key was found.
fn check(code: c_int) -> Result<bool> {
    ensure!(code == 0 || code == WT_NOTFOUND, "WiredTiger gave error {code}");
    Ok(code == 0)
}

fn item(bytes: &[u8]) -> WT_ITEM {
    WT_ITEM {
        data: bytes.as_ptr().cast(),
        size: bytes.len(),
        mem: null_mut(),
        memsize: 0,
        flags: 0,
    }
}

/// The bytes of an item that a cursor filled. They last until the cursor is next used.
fn bytes(item: &WT_ITEM) -> &[u8] {
    if item.size == 0 {
        &[]
    } else {
        // SAFETY: callers are done with the slice before they move the cursor.
        unsafe { std::slice::from_raw_parts(item.data.cast(), item.size) }
    }
}

struct WiredTiger(*mut WT_CONNECTION, Vec<CString>);

// SAFETY: a connection is thread-safe.
unsafe impl Sync for WiredTiger {}

pub fn open(folder: &Path, setup: Setup) -> Result<Box<dyn Store>> {
    let home = CString::new(folder.as_os_str().as_encoded_bytes())?;
    // High thresholds keep it from writing pages out while they all fit.
    let config = format!(
        "create,cache_size={},log=(enabled=false),eviction_dirty_target=75,eviction_dirty_trigger=94,eviction_updates_target=70,eviction_updates_trigger=90",
        setup.memory
    );
    let (config, mut connection) = (CString::new(config)?, null_mut());
    // SAFETY: the strings end in zero, and the last argument receives the handle.
    check(unsafe { wiredtiger_open(home.as_ptr(), null_mut(), config.as_ptr(), &mut connection) })?;
    let names = (0..setup.tables)
        .map(|table| CString::new(format!("table:t{table}")))
        .collect::<Result<_, _>>()?;
    let store = WiredTiger(connection, names);
    let session = store.connect()?;
    for name in &store.1 {
        check(call!(session.0, create, name.as_ptr(), c"key_format=u,value_format=u".as_ptr()))?;
    }
    drop(session);
    Ok(Box::new(store))
}

impl WiredTiger {
    fn connect(&self) -> Result<Cursors> {
        let mut session = null_mut();
        // Version 10 allows writes only under snapshot isolation.
        check(call!(
            self.0,
            open_session,
            null_mut(),
            c"isolation=snapshot".as_ptr(),
            &mut session
        ))?;
        Ok(Cursors(session, Vec::new()))
    }
}

impl Drop for WiredTiger {
    fn drop(&mut self) {
        let _ = (|| check(call!(self.0, close, null())))();
    }
}

impl Store for WiredTiger {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        let mut session = self.connect()?;
        for name in &self.1 {
            let mut cursor = null_mut();
            check(call!(session.0, open_cursor, name.as_ptr(), null_mut(), null(), &mut cursor))?;
            session.1.push(cursor);
        }
        Ok(Box::new(session))
    }

    fn settle(&self) -> Result<()> {
        let session = self.connect()?;
        check(call!(session.0, checkpoint, null())).map(drop)
    }
}

struct Cursors(*mut WT_SESSION, Vec<*mut WT_CURSOR>);

impl Drop for Cursors {
    fn drop(&mut self) {
        let _ = (|| check(call!(self.0, close, null())))();
    }
}

/// Each operation commits by itself. TPC-C's own locks give the isolation, as they do for Calico.
impl Session for Cursors {
    fn read(&mut self, work: Work<'_>) -> Result<()> {
        work(self)
    }

    fn write(&mut self, work: Work<'_>) -> Result<()> {
        work(self)
    }
}

impl Txn for Cursors {
    fn get(&mut self, table: usize, key: &[u8], found: &mut dyn FnMut(&[u8])) -> Result<()> {
        let (cursor, key, mut value) = (self.1[table], item(key), item(&[]));
        call!(cursor, set_key, &raw const key);
        if check(call!(cursor, search))? {
            check(call!(cursor, get_value, &raw mut value))?;
            found(bytes(&value));
        }
        check(call!(cursor, reset)).map(drop)
    }

    fn put(&mut self, table: usize, key: &[u8], value: &[u8]) -> Result<()> {
        let (cursor, key, value) = (self.1[table], item(key), item(value));
        loop {
            call!(cursor, set_key, &raw const key);
            call!(cursor, set_value, &raw const value);
            match call!(cursor, insert) {
                WT_ROLLBACK => {}
                code => return check(code).map(drop),
            }
        }
    }

    fn delete(&mut self, table: usize, key: &[u8]) -> Result<()> {
        let (cursor, key) = (self.1[table], item(key));
        call!(cursor, set_key, &raw const key);
        check(call!(cursor, remove)).map(drop)
    }

    fn scan(
        &mut self,
        table: usize,
        key: &[u8],
        visit: &mut dyn FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<()> {
        let (cursor, mut key, mut value, mut side) = (self.1[table], item(key), item(&[]), 0);
        call!(cursor, set_key, &raw const key);
        let mut more = check(call!(cursor, search_near, &mut side))?
            && (side >= 0 || check(call!(cursor, next))?);
        while more {
            check(call!(cursor, get_key, &raw mut key))?;
            check(call!(cursor, get_value, &raw mut value))?;
            more = visit(bytes(&key), bytes(&value)) && check(call!(cursor, next))?;
        }
        check(call!(cursor, reset)).map(drop)
    }
}
