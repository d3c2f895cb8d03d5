//! The lock-free hit and the optimistic read, beside a writer and beside an eviction.

use crate::descriptor::{Descriptor, EXCLUSIVE, LOCKED, MAX_USES, ONE_PIN, ONE_USE, Pin, VALID};
use crate::sync::{AtomicU32, fence};
use crate::{race, tag};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

/// A buffer whose page is two words, which both hold the block's number unless it was rewritten.
#[derive(Default)]
struct Buffer {
    descriptor: Descriptor,
    page: [AtomicU32; 2],
}

impl Buffer {
    fn holding_block_1() -> Self {
        let buffer = Self::default();
        let parts = buffer.descriptor.file.iter().zip(tag(1, 1).file);
        parts.for_each(|(stored, part)| stored.store(part, Relaxed));
        buffer.descriptor.block.store(1, Relaxed);
        buffer.descriptor.state.store(VALID + ONE_USE, Relaxed);
        buffer.fill(1);
        buffer
    }

    fn fill(&self, value: u32) {
        self.page.iter().for_each(|word| word.store(value, Relaxed));
    }

    fn advance_version(&self) {
        self.descriptor.version.fetch_add(1, SeqCst);
        fence(SeqCst);
    }

    /// `LockBufHdr`, the work, and `UnlockBufHdr`. The server overwrites the state to unlock it;
    /// a swap does the same and lets loom order it after a reader's failed attempt.
    fn with_header(&self, work: impl FnOnce(u32) -> u32) {
        let state = self.descriptor.state.fetch_or(LOCKED, SeqCst);
        fence(SeqCst);
        self.descriptor.state.swap(work(state), Release);
    }

    fn rewrite(&self) {
        self.descriptor.content_lock.fetch_add(EXCLUSIVE, SeqCst);
        self.advance_version();
        self.fill(7);
        self.descriptor.content_lock.fetch_sub(EXCLUSIVE, Release);
    }

    /// Evicts the page unless it is pinned, and reads `block` into the buffer.
    fn replace(&self, block: u32) -> bool {
        let mut evicted = false;
        self.with_header(|state| {
            evicted = state.is_multiple_of(ONE_USE);
            if !evicted {
                return state;
            }
            self.advance_version();
            self.descriptor.block.store(u32::MAX, Relaxed);
            ONE_PIN
        });
        if evicted {
            self.with_header(|state| {
                assert_eq!(state, ONE_PIN, "a victim has one pin and no uses");
                self.descriptor.block.store(block, Relaxed);
                self.advance_version();
                state
            });
            self.fill(0);
            self.fill(block);
            self.with_header(|state| state - ONE_PIN + VALID + ONE_USE);
        }
        evicted
    }

    fn words(&self) -> [u32; 2] {
        self.page.each_ref().map(|word| word.load(Relaxed))
    }

    fn read_optimistically(&self) -> Option<[u32; 2]> {
        let version = self.descriptor.begin(tag(1, 1))?;
        let words = self.words();
        self.descriptor.validate(version).then(|| self.descriptor.touch()).map(|()| words)
    }

    fn pin_and_read(&self) -> (Pin, [u32; 2]) {
        (self.descriptor.try_pin(tag(1, 1), MAX_USES), self.words())
    }
}

#[test]
fn a_lock_free_hit_pins_the_right_page_or_says_so() {
    race(
        Buffer::holding_block_1,
        |buffer| buffer.replace(2),
        Buffer::pin_and_read,
        |buffer, evicted, (pin, words)| {
            assert_eq!(pin == Pin::Pinned, !evicted && words == [1, 1]);
            assert_eq!(
                buffer.descriptor.state.load(Acquire) % ONE_USE,
                u32::from(pin != Pin::Missed)
            );
        },
    );
}

#[test]
fn a_validated_read_saw_all_of_a_write_or_none() {
    race(Buffer::holding_block_1, Buffer::rewrite, Buffer::read_optimistically, |_, (), words| {
        assert!(matches!(words, None | Some([1, 1] | [7, 7])), "{words:?}");
    });
}

#[test]
fn a_validated_read_saw_no_other_page_nor_its_own_arriving_again() {
    for block in [1, 2] {
        race(
            Buffer::holding_block_1,
            move |buffer| buffer.replace(block),
            Buffer::read_optimistically,
            |_, _, words| {
                assert!(matches!(words, None | Some([1, 1])), "{words:?}");
            },
        );
    }
}
