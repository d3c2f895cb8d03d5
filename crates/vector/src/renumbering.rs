//! New numbers for all the slots of an index. They are kept on pages, so memory stays bounded.

use crate::records::Records;
use crate::row::{Header, NONE};
use crate::store::Store;
use calico_pool::{Pages, Result, View};

/// This many slots are read together.
pub(crate) const GROUP: u32 = 256;

/// Where each slot of an index went in its [renumbered](crate::Index::renumber) copy.
pub struct Renumbering<P> {
    /// Record `n` has one more than the new number of slot `n`, and the old number of new slot `n`.
    pairs: Records<P>,
    slots: u32,
}

impl<P: Pages> Renumbering<P> {
    pub(crate) fn new(scratch: P, slots: u32) -> Result<Self> {
        let pairs = Records::new(scratch, 8);
        pairs.grow(slots).map(|()| Self { pairs, slots })
    }

    pub(crate) fn assign(&self, old: u32, new: u32) -> Result<()> {
        self.pairs.update(old, |pair| pair[..4].copy_from_slice(&(new + 1).to_le_bytes()))?;
        self.pairs.update(new, |pair| pair[4..].copy_from_slice(&old.to_le_bytes()))
    }

    /// The new number of a slot, or `u32::MAX` for one that has none.
    #[inline]
    pub fn new_slot(&self, old: u32) -> Result<u32> {
        if old < self.slots {
            self.pairs.read(old, |pair| pair.u32(0).wrapping_sub(1))
        } else {
            Ok(NONE)
        }
    }

    /// Calls `visit` with the first of each group of new slots, and with their old numbers.
    pub(crate) fn for_each_group(
        &self,
        mut visit: impl FnMut(u32, &[u32]) -> Result<()>,
    ) -> Result<()> {
        (0..self.slots).step_by(GROUP as usize).try_for_each(|first| {
            let old = (first..self.slots.min(first + GROUP))
                .map(|new| self.pairs.read(new, |pair| pair.u32(4)));
            visit(first, &old.collect::<Result<Vec<_>>>()?)
        })
    }

    /// Fills the empty `to` with what `from` holds.
    pub(crate) fn copy_slots(&self, from: &Store<P>, to: &Store<P>) -> Result<()> {
        from.centre().map_or(Ok(()), |centre| to.set_centre(centre.clone()))?;
        let mut bytes = Vec::new();
        self.for_each_group(|first, old| {
            to.grow(first + old.len() as u32)?;
            let pairs =
                [(&from.codes, &to.codes), (&from.sketches, &to.sketches), (&from.rows, &to.rows)];
            for (source, target) in pairs {
                source.load(old.iter().copied());
                for (new, &old) in (first..).zip(old) {
                    bytes.resize(source.size(), 0);
                    source.read(old, |record| record.copy_to(0, &mut bytes))?;
                    if std::ptr::eq(source, &from.rows) {
                        let header = Header::read(View::from(&bytes[..]));
                        let (next, previous) =
                            (self.new_slot(header.next)?, self.new_slot(header.previous)?);
                        Header { next, previous, ..header }.write(&mut bytes);
                    }
                    target.update(new, |record| record.copy_from_slice(&bytes))?;
                }
            }
            Ok(())
        })?;
        to.change(|meta| {
            let own = std::mem::replace(meta, from.meta());
            (meta.signs, meta.keeps_nodes, meta.cramped) = (own.signs, own.keeps_nodes, 0);
            meta.unsplit_rows = own.unsplit_rows;
            (meta.entry, meta.first_free) =
                (self.new_slot(meta.entry)?, self.new_slot(meta.first_free)?);
            meta.scattered = 0;
            Ok(())
        })
    }
}
