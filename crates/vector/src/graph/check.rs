//! Checking the graph's structure.

use super::Hnsw;
use crate::codec::row::{Header, NONE, State};
use crate::store::Nodes;
use calico_pool::{Pages, Result, View};

impl<P: Pages> Hnsw<'_, P> {
    pub fn check(&self) -> Result<()> {
        let store = self.store;
        let (mut nodes, mut twins, mut chained, mut links) = (0, 0, 0, Vec::new());
        store.rows.for_scan().scan(0..store.slots(), Header::read, |slot, header| {
            twins += u32::from(header.state == State::Twin);
            if !header.state.is_node() {
                return Ok(());
            }
            nodes += 1;
            chained += self.check_chain(slot, header)?;
            for level in 0..=self.layers.level_of(slot) {
                self.layers.read(slot, level, &mut links)?;
                links.sort_unstable();
                let sound = |&link: &u32| {
                    link != slot && link < store.slots() && self.layers.level_of(link) >= level
                };
                if !links.iter().all(sound) || links.windows(2).any(|pair| pair[0] == pair[1]) {
                    let (records, index) = self.layers.locate(slot, level);
                    return Err(records
                        .pages
                        .damaged(records.page_of(index), &format!("slot {slot} has a bad link")));
                }
                if level == 0
                    && let Some(Nodes { layout, records, .. }) = store.kept_nodes()
                {
                    let lanes = |node: View<'_>| {
                        (0..layout.lanes()).filter_map(|lane| layout.link(node, lane)).collect()
                    };
                    let mut coded: Vec<_> = records.read(slot, lanes)?;
                    coded.sort_unstable();
                    if coded != links {
                        return Err(records.pages.damaged(
                            records.page_of(slot),
                            &format!("slot {slot} has other edges than links"),
                        ));
                    }
                }
            }
            Ok(())
        })?;
        let entry_is_sound = match store.entry() {
            Some(entry) => entry < store.slots() && self.is_staying(entry)?,
            None => nodes == 0 || store.first_unlinked().is_some(),
        };
        match (entry_is_sound, twins == chained) {
            (true, true) => Ok(()),
            (false, _) => Err(store.meta_pages.damaged(0, "the entry is not a node of the graph")),
            (_, false) => Err(store.meta_pages.damaged(0, "some duplicates belong to no node")),
        }
    }

    /// Gives the number of the node's twins.
    fn check_chain(&self, head: u32, mut header: Header) -> Result<u32> {
        if header.state.has_twins() != (header.next != NONE) {
            return Err(self.store.damaged(head, "is wrong about having duplicates"));
        }
        let (mut slot, mut count) = (head, 0);
        while header.next != NONE {
            let previous = std::mem::replace(&mut slot, header.next);
            header = self.store.header(slot)?;
            // Each twin names one predecessor, so a cycle fails here too.
            if header.state != State::Twin || header.previous != previous {
                return Err(self.store.damaged(slot, "breaks a chain of duplicates"));
            }
            count += 1;
        }
        Ok(count)
    }
}
