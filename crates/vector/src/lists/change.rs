//! Adding a row to the lists, taking one out, and storing a list anew.

use super::directory::{List, Owner, PENDING};
use super::entry;
use super::parts::{Lists, Shape, WriterState};
use super::router::group_size;
use crate::codec::code;
use crate::codec::row::{NONE, State};
use crate::store::Store;
use calico_pool::{Pages, Result};

/// A list that should have `size` rows is split past this many.
pub(super) fn longest(size: usize) -> usize {
    size * 8 / 5
}

/// A row's entry, and where it was before.
pub(super) type Member = (Vec<u8>, Option<Owner>);

impl<P: Pages> Lists<P> {
    /// Lists the vector in `slot`.
    pub fn insert(&self, store: &Store<P>, slot: u32, vector: &[f32]) -> Result<()> {
        let rotated = self.rotated(store, vector);
        let _changing = self.changing.read();
        let number = loop {
            let groups = self.shape.read().groups;
            if let Some(nearest) = self.router.home(&rotated, groups)? {
                break nearest;
            }
            // While there is no list, no other insert is looking at the groups.
            let (state, shape) = (&mut *self.state(store)?, &mut *self.shape.write());
            if shape.groups == 0 {
                self.add_list(state, shape, &code::encode(&rotated, State::Live))?;
                self.save(store, shape, state)?;
            }
        };
        let entry = self.layout.encode(slot, &rotated, &self.router.centroid(number)?);
        let state = &mut *self.state(store)?;
        self.append(store, state, number, &entry)?;
        store.change(|meta| {
            meta.appended = state.appended;
            Ok(())
        })
    }

    /// Makes an entry the latest pending row of a list.
    pub(super) fn append(
        &self,
        store: &Store<P>,
        state: &mut WriterState,
        number: u32,
        entry: &[u8],
    ) -> Result<()> {
        let mut list = self.directory.list(number)?;
        self.directory
            .pending
            .write_run(state.appended, &[&list.latest.to_le_bytes(), entry].concat())?;
        self.directory
            .set_owner(self.layout.slot(entry), Some(Owner { list: number, offset: PENDING }))?;
        (list.latest, list.pending, list.turnover) =
            (state.appended, list.pending + 1, list.turnover.saturating_add(1));
        self.directory.set_list(number, &list)?;
        (state.appended, state.pending) = (state.appended + 1, state.pending + 1);
        if list.rows() > longest(self.list_size(store.stored())) {
            state.misshapen.insert(number);
        }
        Ok(())
    }

    /// Takes a slot out of its list, if it is in one.
    pub fn remove(&self, store: &Store<P>, slot: u32) -> Result<()> {
        let (_changing, state) = (self.changing.read(), &mut *self.state(store)?);
        let Some(owner) = self.directory.owner(slot)? else { return Ok(()) };
        let (list, size) = (self.take_out(state, slot, owner)?, self.list_size(store.stored()));
        self.directory.set_owner(slot, None)?;
        if list.rows() < size / 4 {
            state.dwindled.insert(owner.list);
        } else if list.turnover as usize > 2 * size {
            state.misshapen.insert(owner.list);
        }
        Ok(())
    }

    /// Starts reading what removing `slots` will change.
    pub fn load_for_removal(&self, slots: &[u32]) -> Result<()> {
        self.directory.owners.load(slots.iter().copied());
        let mut positions = Vec::new();
        for &slot in slots {
            if let Some(owner) = self.directory.owner(slot)?.filter(|owner| owner.offset != PENDING)
            {
                positions.push(
                    self.directory.list(owner.list)?.start.saturating_add(owner.offset.into()),
                );
            }
        }
        self.planes.load_lengths(positions.into_iter());
        Ok(())
    }

    /// Gives the list as it is afterwards.
    pub(super) fn take_out(
        &self,
        state: &mut WriterState,
        slot: u32,
        owner: Owner,
    ) -> Result<List> {
        let mut list = self.directory.list(owner.list)?;
        if owner.offset == PENDING {
            let mut chain = vec![(NONE, NONE)];
            self.directory.for_each_pending(&list, &mut Vec::new(), |number, entry| {
                chain.push((number, self.layout.slot(entry)));
                Ok(())
            })?;
            chain.push((NONE, NONE));
            let found = chain.array_windows().find(|[_, own, _]| own.1 == slot);
            match *found.ok_or_else(|| self.damaged(&format!("slot {slot} is missing")))? {
                [(NONE, _), _, (earlier, _)] => list.latest = earlier,
                [(later, _), _, (earlier, _)] => {
                    self.directory.pending.update(later, |record| {
                        record[..4].copy_from_slice(&earlier.to_le_bytes())
                    })?;
                }
            }
            (list.pending, state.pending) = (list.pending - 1, state.pending - 1);
        } else {
            self.planes.vacate(list.start + u32::from(owner.offset))?;
            (list.vacant, state.vacant) = (list.vacant + 1, state.vacant + 1);
        }
        list.turnover = list.turnover.saturating_add(1);
        self.directory.set_list(owner.list, &list).map(|()| list)
    }

    /// A list's rows with no gaps. Pending rows and then the last ones fill those, so that few
    /// others change their offsets.
    pub(super) fn members(&self, number: u32, list: &List) -> Result<Vec<Member>> {
        let (stored, mut pending) = (self.planes.read(list)?, Vec::new());
        self.directory.for_each_pending(list, &mut Vec::new(), |_, entry| {
            pending.push((entry.to_vec(), None));
            Ok(())
        })?;
        let owned =
            |(offset, entry): (u16, &[u8])| (entry.to_vec(), Some(Owner { list: number, offset }));
        let mut members: Vec<_> =
            (0..).zip(stored.chunks_exact(self.layout.size())).map(owned).chain(pending).collect();
        for at in (0..members.len()).rev() {
            if entry::length(&members[at].0).is_nan() {
                members.swap_remove(at);
            }
        }
        Ok(members)
    }

    /// Makes `members` all the rows of a list. The caller holds the shape alone.
    pub(super) fn store_list(
        &self,
        state: &mut WriterState,
        number: u32,
        members: &[Member],
    ) -> Result<()> {
        let (old, len) = (self.directory.list(number)?, members.len() as u32);
        state.space.give_back(old.positions());
        (state.pending, state.vacant) = (state.pending - old.pending, state.vacant - old.vacant);
        let start = if len == 0 { 0 } else { state.space.take(len) };
        let base = self
            .planes
            .write(start, &members.iter().map(|(entry, _)| &entry[..]).collect::<Vec<_>>())?;
        let placed = (0..).zip(members).map(|(offset, (entry, was))| {
            (self.layout.slot(entry), Some(Owner { list: number, offset }), *was)
        });
        let moved: Vec<_> = placed.filter(|(_, owner, was)| owner != was).collect();
        self.directory.owners.load(moved.iter().map(|&(slot, ..)| slot));
        moved.into_iter().try_for_each(|(slot, owner, _)| self.directory.set_owner(slot, owner))?;
        self.directory.set_list(
            number,
            &List { start, len, base, turnover: old.turnover, group: old.group, ..List::UNUSED },
        )
    }

    /// Gives the number of a new, empty list.
    pub(super) fn add_list(
        &self,
        state: &mut WriterState,
        shape: &mut Shape,
        centroid: &[u8],
    ) -> Result<u32> {
        let number = state.unused_numbers.pop().unwrap_or(shape.numbers);
        shape.numbers = shape.numbers.max(number + 1);
        self.directory.set_list(number, &List::UNUSED)?;
        let most = longest(group_size(shape.lists as usize));
        self.set_groups(self.router.add(number, centroid, &mut shape.groups, most)?)
            .map(|()| number)
    }

    /// Ends a list, whose rows are about to go elsewhere.
    pub(super) fn drop_list(
        &self,
        state: &mut WriterState,
        shape: &mut Shape,
        number: u32,
    ) -> Result<()> {
        self.store_list(state, number, &[])?;
        self.set_groups(self.router.remove(
            number,
            self.directory.list(number)?.group,
            &mut shape.groups,
        )?)?;
        state.unused_numbers.push(number);
        state.misshapen.remove(number);
        state.dwindled.remove(number);
        self.directory.set_list(number, &List::UNUSED)
    }

    fn set_groups(&self, moved: Vec<(u32, u32)>) -> Result<()> {
        moved.into_iter().try_for_each(|(list, group)| {
            self.directory.set_list(list, &List { group, ..self.directory.list(list)? })
        })
    }
}
