//! Making the graph of many rows at once, in bounded memory and whatever their order.
//!
//! The rows belong to an index without a graph, which may change them meanwhile. So the build reads each
//! once, and then works on its own codes. What has changed is [adopted](Hnsw::adopt) afterwards.
//!
//! | file | job |
//! |---|---|
//! | `forms` | coding the rows, and finding equal ones |
//! | `panel` | measuring many codes against many |
//! | `cells` | cutting a layer into cells of similar nodes |
//! | `join` | linking the nodes of each cell with those of the cells around it |
//! | `refine` | searching for better links, where the cells gave poor ones |

mod cells;
mod forms;
mod join;
mod panel;
mod refine;

use super::Hnsw;
use super::insert::Arrival;
use crate::codec::Form;
use crate::codec::code;
use crate::codec::row::{Header, NONE, State};
use crate::jobs::{JobRunner, part_of};
use crate::records::Records;
use calico_pool::{Pages, Result};
use cells::Cells;
use join::Join;
use parking_lot::Mutex;
use roaring::RoaringBitmap;

impl<P: Pages> Hnsw<'_, P> {
    /// Links the first `slots`, in place of whatever this graph held. Gives those that it leaves for
    /// [`adopt_twin`](Self::adopt_twin). `scratch` gives pages by name, the same for the same.
    pub fn build(
        &self,
        slots: u32,
        scratch: &mut dyn FnMut(&str) -> Result<P>,
        runner: &mut dyn JobRunner,
    ) -> Result<RoaringBitmap> {
        let census = self.code_rows(slots, scratch("seen")?, 0.0..0.1, runner)?;
        let entry =
            census.nodes.iter().min_by_key(|&slot| std::cmp::Reverse(self.layers.level_of(slot)));
        let cells = Cells::new(self.store.codes.size(), scratch)?;
        let (around, unsure) =
            (Records::new(scratch("around")?, 4 * super::tuning::AROUND), Mutex::default());
        for level in (0..entry.map_or(0, |entry| self.layers.level_of(entry) + 1)).rev() {
            // Each layer has a fraction of the nodes of the one below.
            let done = |level: u32| (self.store.config.m as f32).powi(-(level as i32));
            let share = part_of(&(0.1..0.8), done(level + 1)..done(level));
            let nodes = census
                .nodes
                .iter()
                .filter(|&slot| level == 0 || self.layers.level_of(slot) >= level);
            cells.cut(self, nodes, part_of(&share, 0.0..0.1), runner)?;
            let join = Join { graph: self, cells: &cells, around: &around, level, unsure: &unsure };
            join.run(part_of(&share, 0.1..1.0), runner)?;
        }
        self.store.change(|meta| {
            meta.slots = slots;
            meta.entry = entry.unwrap_or(NONE);
            Ok(())
        })?;
        if self.store.kept_nodes().is_some() {
            cells.for_each(0.8..0.9, runner, &|members| {
                members.iter().try_for_each(|&slot| self.code_edges(slot))
            })?;
        }
        self.refine(&census.nodes, &cells, 0.9..0.97, runner)?;
        let unsure: RoaringBitmap = unsure.into_inner();
        let width = self.store.config.ef_construction;
        runner.run(0.97..0.99, unsure.len() as usize, &|at| {
            unsure
                .select(at as u32)
                .map_or(Ok(()), |slot| self.relink(slot, Form::Exact, width, &[slot]))
        })?;
        Ok(census.twins)
    }

    /// Takes out the nodes of `slots`, whose rows have changed, and makes room for all `count` slots.
    pub fn disown(&self, slots: &RoaringBitmap, count: u32) -> Result<()> {
        let (store, known) = (self.store, self.store.slots());
        store.compact_forms().try_for_each(|records| records.grow(count))?;
        self.layers.grow(count)?;
        store.change(|meta| {
            meta.slots = count;
            Ok(())
        })?;
        for slot in slots.range(..known) {
            let mut record = vec![0; store.codes.size()];
            store.codes.read(slot, |stored| stored.copy_to(0, &mut record))?;
            if code::state(record[..].into()).is_node() {
                store.set_state_of_forms(slot, State::Ghost)?;
                // The row is gone, but its code is near enough.
                let centre = store.centre().into_iter().flatten();
                let vector: Vec<_> = code::decode(&record)
                    .iter()
                    .zip(centre)
                    .map(|(value, centre)| value + centre)
                    .collect();
                self.bridge_over(slot, &vector)?;
                store.set_state_of_forms(slot, State::Free)?;
            }
        }
        match store.entry().filter(|&entry| slots.contains(entry)) {
            Some(_) => self.set_entry(self.highest_node()?),
            None => Ok(()),
        }
    }

    /// Gives the row in `slot`, if there is one, its place in the graph. False if that is in a chain of
    /// twins and it may not `chain`, which changes rows.
    pub fn adopt(&self, slot: u32, chain: bool) -> Result<bool> {
        self.with_row(slot, chain, |arrival| Ok(self.welcome(arrival)? != NONE))
            .map(|placed| placed != Some(false))
    }

    /// As [`adopt`](Self::adopt), for a row that the build found to equal another.
    pub fn adopt_twin(&self, slot: u32) -> Result<()> {
        let mut head = Vec::new();
        self.layers.read(slot, 0, &mut head)?;
        self.with_row(slot, true, |arrival| {
            let add = arrival.store;
            match head.first() {
                Some(&head)
                    if self
                        .add_twin(head, arrival.header, arrival.new.origin.vector, add)?
                        .is_some() =>
                {
                    Ok(())
                }
                _ => self.welcome(arrival).map(drop),
            }
        })
        .map(drop)
    }

    fn with_row<T>(
        &self,
        slot: u32,
        may_chain: bool,
        work: impl FnOnce(&Arrival<'_>) -> Result<T>,
    ) -> Result<Option<T>> {
        let (header, vector) =
            self.store.rows.read(slot, |row| (Header::read(row), self.store.vector_of(row)))?;
        if !header.state.is_stored() {
            return Ok(None);
        }
        self.store.prime([&vector].into_iter())?;
        let new = &self.store.encode(&vector);
        let store = |header: Header| {
            self.clear(slot)?;
            if header.state == State::Twin {
                self.store.update_header(slot, |own| *own = header)?;
            }
            self.store.write_forms(slot, new, header.state).map(|()| slot)
        };
        work(&Arrival {
            new,
            store: &store,
            header: Header::new(header.label, State::Live),
            may_chain,
        })
        .map(Some)
    }
}
