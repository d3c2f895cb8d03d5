//! The library's allocator, which hands out memory that the C side got from PostgreSQL.
//!
//! Rust aborts when an allocation is refused, and PostgreSQL then restarts every connection. So the
//! C side allocates an arena beforehand, where a refusal only fails the query. Nothing in an arena
//! is freed singly: it goes with its memory context.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed};

/// The part of some memory that is still free.
#[derive(Clone, Copy)]
pub struct Arena {
    pub next: *mut u8,
    pub bytes: usize,
}

/// Null outside [`Arena::serve`]. It is no thread-local, since the C library allocates those at
/// their first use and aborts if it cannot.
static CURRENT: AtomicPtr<Arena> = AtomicPtr::new(null_mut());

impl Arena {
    /// Runs `work`, all of whose allocations come from this arena.
    ///
    /// # Safety
    ///
    /// The process has one thread. The arena's memory is valid and otherwise unused for as long as
    /// what `work` allocates is in use, and none of that is dropped after `work` returns.
    pub unsafe fn serve<T>(&mut self, work: impl FnOnce() -> T) -> T {
        CURRENT.store(self, Relaxed);
        let result = work();
        CURRENT.store(null_mut(), Relaxed);
        result
    }

    fn take(&mut self, layout: Layout) -> *mut u8 {
        let padding = self.next.addr().wrapping_neg() % layout.align();
        let Some(left) = self.bytes.checked_sub(padding + layout.size()) else { return null_mut() };
        let start = self.next.wrapping_add(padding);
        *self = Self { next: start.wrapping_add(layout.size()), bytes: left };
        start
    }
}

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: an arena hands out each of its bytes once, aligned as asked. The rest is the system's.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: `serve` holds the only borrow of the arena, and does not use it meanwhile.
        match unsafe { CURRENT.load(Relaxed).as_mut() } {
            Some(arena) => arena.take(layout),
            // SAFETY: the caller's promise.
            None => unsafe { System.alloc(layout) },
        }
    }

    unsafe fn dealloc(&self, start: *mut u8, layout: Layout) {
        if CURRENT.load(Relaxed).is_null() {
            // SAFETY: by the promise to `serve`, this came from the system.
            unsafe { System.dealloc(start, layout) }
        }
    }
}
