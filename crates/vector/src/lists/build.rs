//! Listing many rows at once, in bounded memory and with no random writes.
//!
//! One pass over the rows codes each against its nearest centroid, and sorts the entries into
//! buckets of a few lists. Each bucket is then written as whole lists. The rows' new places are
//! sorted back by slot in the same way.

use super::buckets::Buckets;
use super::directory::{List, Owner};
use super::parts::Lists;
use super::planes::are_alike;
use super::training::Build;
use super::tuning::OVERFILL;
use crate::codec::row::State;
use crate::jobs::JobRunner;
use crate::store::Store;
use calico_pool::{Pages, Result, View};
use parking_lot::Mutex;
use roaring::RoaringBitmap;

/// The slots whose owners are written together.
const OWNERS_TOGETHER: usize = 1 << 16;

impl<P: Pages> Lists<P> {
    /// Fills these empty lists from the first `slots` of the store's rows, about `rows` of which are
    /// in use. Gives the slots that are left for the caller to look at: those that found no room,
    /// and those that hold a graph's removed vectors.
    pub fn build(
        &self,
        store: &Store<P>,
        scratch: &P,
        (slots, rows): (u32, u32),
        runner: &mut dyn JobRunner,
    ) -> Result<RoaringBitmap> {
        let mut build = Build { lists: self, store, scratch, slots, rows, runner };
        build.train()?;
        build.fill()
    }
}

impl<P: Pages> Build<'_, P> {
    fn fill(&mut self) -> Result<RoaringBitmap> {
        let (lists, store, layout) = (self.lists, self.store, self.lists.layout);
        let (shape, size, left) =
            (*lists.shape.read(), lists.list_size(self.rows), Mutex::new(RoaringBitmap::new()));
        lists.save(store, &mut lists.shape.write(), &lists.read_state(store)?)?;
        let together = (self.allowance() / (2 * size * layout.size())).clamp(1, 128);
        let entries = Buckets::new(
            self.scratch,
            (shape.numbers as usize).div_ceil(together),
            4 + layout.size(),
        );
        self.for_sample(0.4..0.92, (usize::MAX, 0), |slot, state, vector| {
            if state == State::Free {
                return Ok(());
            }
            let rotated = lists.rotated(store, &vector);
            let nearest = lists.router.home(&rotated, shape.groups)?;
            let Some(list) = nearest.filter(|_| state.is_stored()) else {
                left.lock().insert(slot);
                return Ok(());
            };
            let entry = layout.encode(slot, &rotated, &lists.router.centroid(list)?);
            entries.push(list as usize / together, &[&list.to_le_bytes(), &entry[..]].concat())
        })?;

        let owners = Buckets::new(
            self.scratch,
            (self.slots as usize).div_ceil(OWNERS_TOGETHER),
            4 + Owner::SIZE,
        );
        self.runner.run(0.92..0.97, entries.count(), &|bucket| {
            let mut own = vec![Vec::new(); together];
            entries.drain(bucket, |record| {
                let (list, entry) =
                    (&mut own[View::from(record).u32(0) as usize % together], &record[4..]);
                if list.len() < OVERFILL * size * layout.size() {
                    list.extend_from_slice(entry);
                } else {
                    left.lock().insert(layout.slot(entry));
                }
                Ok(())
            })?;
            let (state, mut places) = (&mut *lists.state(store)?, Vec::new());
            for (number, bytes) in ((bucket * together) as u32..shape.numbers).zip(own) {
                let members: Vec<_> = bytes.chunks_exact(layout.size()).collect();
                let (len, start) = (members.len() as u32, state.space.take(members.len() as u32));
                let list = List {
                    start,
                    len,
                    base: lists.planes.write(start, &members)?,
                    ..lists.directory.list(number)?
                };
                lists.directory.set_list(number, &list)?;
                let alike = are_alike(members.iter().copied());
                places.extend(
                    (0..).zip(members).map(|(offset, entry)| {
                        (layout.slot(entry), Owner { list: number, offset })
                    }),
                );
                if list.rows() > 2 * size || !alike {
                    state.misshapen.insert(number);
                } else if list.rows() < size / 8 {
                    state.dwindled.insert(number);
                }
            }
            places.sort_unstable_by_key(|&(slot, _)| slot);
            let part = |&(slot, _): &(u32, Owner)| slot as usize / OWNERS_TOGETHER;
            places.chunk_by(|a, b| part(a) == part(b)).try_for_each(|near| {
                let record = |&(slot, owner): &(u32, Owner)| {
                    slot.to_le_bytes().into_iter().chain(Owner::encode(Some(owner)))
                };
                owners.push(part(&near[0]), &near.iter().flat_map(record).collect::<Vec<_>>())
            })
        })?;
        self.write_owners(&owners)?;
        let state = lists.state(store)?;
        lists.save(store, &mut lists.shape.write(), &state).map(|()| left.into_inner())
    }

    fn write_owners(&mut self, owners: &Buckets<'_, P>) -> Result<()> {
        let (records, slots, turn) =
            (&self.lists.directory.owners, self.slots as usize, Mutex::new(()));
        self.runner.run(0.97..0.98, owners.count(), &|bucket| {
            let first = bucket * OWNERS_TOGETHER;
            let mut bytes = vec![0; OWNERS_TOGETHER.min(slots - first) * Owner::SIZE];
            owners.drain(bucket, |record| {
                let at = View::from(record).u32(0) as usize - first;
                bytes[at * Owner::SIZE..][..Owner::SIZE].copy_from_slice(&record[4..]);
                Ok(())
            })?;
            let _turn = turn.lock();
            records.write_run(first as u32, &bytes)
        })
    }
}
