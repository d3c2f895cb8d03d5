//! The work that inserts and removals leave behind, in steps that are each short.
//!
//! Lists of the wrong size are reshaped at once. When enough rows are pending or gone, a *sweep*
//! rewrites the lists that have any, in the order in which they lie on disk.

use super::change::longest;
use super::parts::{Lists, WriterState};
use super::planes::are_alike;
use crate::codec::row::NONE;
use crate::store::Store;
use calico_pool::{Pages, Result};

/// About this many bytes of entries are rewritten in one step of a sweep.
const STEP: usize = 512 << 10;

impl<P: Pages> Lists<P> {
    /// Takes one step, if any is due.
    pub fn tend(&self, store: &Store<P>) -> Result<bool> {
        if !self.is_due(store, &*self.state(store)?) {
            return Ok(false);
        }
        let (_alone, state) = (self.changing.write(), &mut *self.state(store)?);
        if let Some(number) = state.misshapen.min() {
            self.reshape(store, state, self.plan_reshaping(store, number, false)?)?;
        } else if let Some(number) = state.dwindled.min() {
            state.dwindled.remove(number);
            let (rows, size) =
                (self.directory.list(number)?.rows(), self.list_size(store.stored()));
            if rows == 0 || (rows < size / 4 && self.shape.read().lists > 1) {
                self.reshape(store, state, self.plan_reshaping(store, number, true)?)?;
            }
        } else if self.is_due(store, state) {
            self.sweep(store, state)?;
        }
        Ok(true)
    }

    fn is_due(&self, store: &Store<P>, state: &WriterState) -> bool {
        !(state.misshapen.is_empty() && state.dwindled.is_empty() && state.sweep.is_empty())
            || state.appended >= self.pending_limit(store)
            || state.vacant > store.stored() / 16 + 32
    }

    /// Rewrites the next few lists. Once no row is pending, their file starts again.
    fn sweep(&self, store: &Store<P>, state: &mut WriterState) -> Result<()> {
        if state.sweep.is_empty() {
            self.begin_sweep(state)?;
        }
        let size = self.list_size(store.stored());
        let count = (STEP.min(store.memory() as usize / 16) / (size * self.layout.size())).max(1);
        let (mut numbers, mut lists) = (Vec::new(), Vec::new());
        for number in
            state.sweep.split_off(state.sweep.len().saturating_sub(count)).into_iter().rev()
        {
            let list = self.directory.list(number)?;
            // After reopening, nobody has noticed yet that a list is too long for its offsets.
            if list.rows() > 16 * longest(size) {
                state.misshapen.insert(number);
            } else if list.group != NONE {
                numbers.push(number);
                lists.push(list);
            }
        }
        let _loaded = self.planes.load_once(&lists);
        let members = numbers
            .iter()
            .zip(&lists)
            .map(|(&number, list)| self.members(number, list))
            .collect::<Result<Vec<_>>>()?;
        let shape = &mut *self.shape.write();
        for (number, members) in numbers.into_iter().zip(members) {
            if are_alike(members.iter().map(|(entry, _)| &entry[..])) {
                self.store_list(state, number, &members)?;
            } else {
                state.misshapen.insert(number);
            }
        }
        if state.pending == 0 {
            state.appended = 0;
        }
        self.save(store, shape, state)
    }

    fn begin_sweep(&self, state: &mut WriterState) -> Result<()> {
        let (mut untidy, numbers) = (Vec::new(), self.shape.read().numbers);
        self.directory.for_each_list(numbers, |number, list| {
            untidy.extend((list.pending + list.vacant > 0).then_some((list.start, number)));
            Ok(())
        })?;
        untidy.sort_unstable();
        state.sweep = untidy.into_iter().rev().map(|(_, number)| number).collect();
        Ok(())
    }
}
