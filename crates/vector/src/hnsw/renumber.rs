//! Putting neighbours on the same pages.
//!
//! As in Gorder (Wei et al.), the next node is always the one that most of the last few link to.
//! A slot's level follows from its number, so each node gets the next free number of its own level.

use super::Hnsw;
use super::layers::SPARE;
use crate::renumbering::Renumbering;
use crate::row::NONE;
use calico_pool::{Pages, Result};
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// About the nodes whose links share a page.
const WINDOW: usize = 32;

/// For each node without a number, how many nodes of the window link to it.
#[derive(Default)]
struct Votes {
    counts: FxHashMap<u32, usize>,
    /// The nodes that have had each count, the latest last. Those that have moved on are skipped.
    by_count: Vec<Vec<u32>>,
}

impl Votes {
    fn add(&mut self, slot: u32) {
        let count = *self.counts.entry(slot).and_modify(|count| *count += 1).or_insert(1);
        self.file(slot, count);
    }

    fn withdraw(&mut self, slot: u32) {
        if let Some(count @ 2..) = self.counts.remove(&slot) {
            self.counts.insert(slot, count - 1);
            self.file(slot, count - 1);
        }
    }

    fn file(&mut self, slot: u32, count: usize) {
        self.by_count.resize_with(self.by_count.len().max(count + 1), Vec::new);
        let filed = &mut self.by_count[count];
        if filed.len() > 4 * self.counts.len() + 64 {
            filed.clear();
            filed
                .extend(self.counts.iter().filter(|(_, has)| **has == count).map(|(slot, _)| slot));
        }
        filed.push(slot);
    }

    fn take_best(&mut self) -> Option<u32> {
        let best = self.by_count.iter_mut().enumerate().rev().find_map(|(count, filed)| {
            std::iter::from_fn(|| filed.pop()).find(|slot| self.counts.get(slot) == Some(&count))
        })?;
        self.counts.remove(&best).map(|_| best)
    }
}

impl<P: Pages> Hnsw<'_, P> {
    /// Gives every slot, in use or not, its new number.
    pub fn order_by_locality(&self, numbers: &Renumbering<P>) -> Result<()> {
        let (slots, mut votes, mut window) =
            (self.store.slots(), Votes::default(), VecDeque::new());
        let (mut unused, mut seed, mut links) = (vec![0..slots; u32::BITS as usize], 0, Vec::new());
        for _ in 0..slots {
            let slot = match votes.take_best() {
                Some(slot) => slot,
                None => {
                    while numbers.new_slot(seed)? != NONE {
                        seed += 1;
                    }
                    seed
                }
            };
            let level = self.layers.level_of(slot);
            let new = unused[level as usize].find(|&new| self.layers.level_of(new) == level);
            numbers
                .assign(slot, new.ok_or_else(|| self.store.damaged(slot, "was numbered twice"))?)?;

            self.layers.read(slot, 0, &mut links)?;
            let mut voted = Vec::with_capacity(links.len());
            for &link in &links {
                voted.extend((link < slots && numbers.new_slot(link)? == NONE).then_some(link));
            }
            voted.iter().for_each(|&link| votes.add(link));
            window.push_back(voted);
            if window.len() > WINDOW {
                window.pop_front().into_iter().flatten().for_each(|link| votes.withdraw(link));
            }
        }
        Ok(())
    }

    /// Gives `to`, which has this graph's slots under their new numbers, this graph's links.
    pub fn copy_links(&self, to: &Self, numbers: &Renumbering<P>) -> Result<()> {
        let mut links = Vec::new();
        numbers.for_each_group(|first, old| {
            to.layers.grow(first + old.len() as u32)?;
            self.layers.load(old.iter().copied(), 0);
            for (new, &old) in (first..).zip(old) {
                for level in 0..=self.layers.level_of(old) {
                    self.layers.read_marked(old, level, &mut links)?;
                    links.iter_mut().try_for_each(|link| {
                        numbers.new_slot(*link & !SPARE).map(|new| *link = *link & SPARE | new)
                    })?;
                    to.layers.write(new, level, &links)?;
                }
            }
            Ok(())
        })
    }
}
