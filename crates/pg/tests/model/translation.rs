//! Processes that hold different partition locks, and the one that punches.

use crate::arrays::{Arrays, Geometry, Totals};
use crate::directory::{Directory, Slot};
use crate::sync::{AtomicBool, AtomicU32};
use crate::table::Table;
use crate::{race, tag};
use std::sync::atomic::Ordering::Relaxed;

/// Arrays of one group of two entries.
#[derive(Default)]
struct Arena {
    used: usize,
    slots: [Slot; 2],
    totals: Totals,
    emptied: [AtomicBool; 1],
    groups: [AtomicU32; 2],
    entries: [AtomicU32; 4],
}

impl Arena {
    /// Relation 1 has had an entry in the first slot.
    fn new(slots: usize) -> Self {
        let arena = Self { used: slots, ..Self::default() };
        assert!(arena.process().insert(tag(1, 0), 9) && arena.process().remove(tag(1, 0)));
        arena
    }

    fn process(&self) -> Table<'_> {
        let geometry = Geometry { slots: self.used, array_shift: 1, group_shift: 1, budget: 2 };
        let Self { totals, emptied, groups, entries, .. } = self;
        Table {
            directory: Directory { slots: &self.slots[..self.used] },
            arrays: Arrays { geometry, totals, emptied, groups, entries },
            paths: Default::default(),
        }
    }

    fn insert(&self, relation: u32, block: u32) -> Option<u32> {
        self.process().insert(tag(relation, block), relation).then_some(relation)
    }

    fn lookup(&self, relation: u32, block: u32) -> Option<u32> {
        self.process().lookup(tag(relation, block))
    }

    fn sweep(&self) -> bool {
        self.process().arrays.sweep(|run| {
            run.iter().for_each(|entry| entry.store(0, Relaxed));
            true
        })
    }
}

#[test]
fn a_lookup_never_finds_the_entry_of_a_slots_next_owner() {
    race(
        || Arena::new(1),
        |arena| arena.insert(2, 0),
        |arena| arena.lookup(1, 0),
        |_, inserted, found| assert_eq!((inserted, found), (Some(2), None)),
    );
}

#[test]
fn a_slot_that_gains_an_entry_is_not_taken_away() {
    race(
        || Arena::new(1),
        |arena| arena.insert(1, 0),
        |arena| arena.insert(2, 0),
        |arena, first, second| {
            assert!(first.is_some() != second.is_some());
            assert_eq!((arena.lookup(1, 0), arena.lookup(2, 0)), (first, second));
        },
    );
}

#[test]
fn a_prefix_gets_one_slot() {
    race(
        || Arena::new(2),
        |arena| arena.insert(2, 0),
        |arena| arena.insert(2, 1),
        |arena, first, second| {
            assert_eq!((arena.lookup(2, 0), arena.lookup(2, 1)), (first, second));
        },
    );
}

#[test]
fn a_punch_erases_no_entry() {
    let about_to_be_punched = || Some(Arena::new(1)).filter(Arena::sweep).unwrap();
    race(
        about_to_be_punched,
        Arena::sweep,
        |arena| arena.insert(1, 1),
        |arena, _, inserted| assert_eq!(arena.lookup(1, 1), inserted),
    );
}

#[test]
fn a_group_that_empties_during_a_sweep_is_punched_later() {
    let filled = || Some(Arena::new(1)).filter(|arena| arena.insert(1, 1).is_some()).unwrap();
    race(
        filled,
        Arena::sweep,
        |arena| arena.process().remove(tag(1, 1)),
        |arena, _, removed| {
            while arena.sweep() {}
            assert!(removed && arena.totals.backed.load(Relaxed) == 0);
        },
    );
}
