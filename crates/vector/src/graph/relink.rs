//! Linking nodes again: to give them better links, or because most of the others were removed.
//!
//! Mending the graph around each of so many would cost more than linking those that stay. From the first such removal
//! until the last node is linked again, [`Meta::unlinked`](crate::meta::Meta) says how far that has come, and searches
//! scan. This is done only where so few nodes stay that they would have scanned anyway.

use super::Hnsw;
use super::layers::SPARE;
use super::scratch::{Scratch, WalkParams};
use crate::codec::row::NONE;
use crate::codec::scorer::{CodeScorer, ExactScorer, NodeScorer, Scorer};
use crate::codec::{Form, Origin, code};
use crate::config::Search;
use calico_pool::{Pages, Result};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// One step looks at up to so many slots, and links up to so many nodes.
const SLOTS_PER_STEP: u32 = 4096;
const NODES_PER_STEP: usize = 32;

/// While this lives, a graph is not mended after a removal. [Link it again](crate::Index::relink) afterwards.
#[must_use]
pub struct BulkRemoval<'a>(&'a AtomicUsize);

impl Drop for BulkRemoval<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl<'a, P: Pages> Hnsw<'a, P> {
    pub fn suits_bulk_removal(&self, count: usize) -> bool {
        let staying = (self.store.stored() as usize).saturating_sub(count);
        count > 2 * staying && self.walk_cost(&Search::new(1), staying).is_none()
    }

    pub fn begin_bulk_removal(&self) -> Result<BulkRemoval<'a>> {
        let _alone = self.graph.changing.write();
        self.unlink_all()?;
        self.graph.bulk_removals.fetch_add(1, SeqCst);
        Ok(BulkRemoval(&self.graph.bulk_removals))
    }

    pub(super) fn is_in_bulk_removal(&self) -> bool {
        self.graph.bulk_removals.load(SeqCst) > 0
    }

    /// For a caller that has the graph alone.
    pub(super) fn unlink_all(&self) -> Result<()> {
        self.store.change(|meta| {
            meta.entry = NONE;
            meta.unlinked = 1;
            Ok(())
        })
    }

    /// Links the next few nodes again, and says whether any were waiting.
    pub fn relink_some(&self) -> Result<bool> {
        if self.store.first_unlinked().is_none() || self.is_in_bulk_removal() {
            return Ok(false);
        }
        let _alone = self.graph.changing.write();
        let Some(mut slot) = self.store.first_unlinked().filter(|_| !self.is_in_bulk_removal())
        else {
            return Ok(false);
        };
        let (end, mut linked) = (self.store.slots().min(slot + SLOTS_PER_STEP), 0);
        while slot < end && linked < NODES_PER_STEP {
            if self.is_node(slot)? && self.is_staying(slot)? {
                self.link_again(slot)?;
                linked += 1;
            }
            slot += 1;
        }
        self.store.change(|meta| {
            meta.unlinked = if slot < meta.slots { slot + 1 } else { 0 };
            Ok(true)
        })
    }

    pub(super) fn is_node(&self, slot: u32) -> Result<bool> {
        Ok(self.store.codes.read(slot, code::state)?.is_node())
    }

    /// It forgets its links to nodes that still wait. So the graph grows as if by inserts, and its first nodes get long links.
    fn link_again(&self, slot: u32) -> Result<()> {
        let top = self.layers.level_of(slot);
        for level in 0..=top {
            self.edit((slot, level), NONE, |links| {
                for link in std::mem::take(links) {
                    links.extend(
                        (link & !SPARE < slot && self.is_node(link & !SPARE)?).then_some(link),
                    );
                }
                Ok(())
            })?;
        }
        self.relink(slot, Form::Node, self.store.config.ef_construction, &[])?;
        match self.store.entry() {
            Some(entry) if self.layers.level_of(entry) >= top => Ok(()),
            _ => self.set_entry(slot),
        }
    }

    /// Links a node again, as an insert would that keeps `width` candidates, and starts from the `hints` too.
    pub(super) fn relink(&self, slot: u32, form: Form, width: usize, hints: &[u32]) -> Result<()> {
        let vector = self.store.rows.read(slot, |row| self.store.vector_of(row))?;
        let origin = &self.store.origin(&vector, true);
        let params = WalkParams { hints, ..WalkParams::new(0, width.max(self.layers.width(0))) };
        match form {
            Form::Exact => self.relink_with::<ExactScorer>(slot, origin, params),
            Form::Node if self.has_edges(origin) => {
                self.relink_with::<NodeScorer>(slot, origin, params)
            }
            _ => self.relink_with::<CodeScorer>(slot, origin, params),
        }
    }

    fn relink_with<R: Scorer>(
        &self,
        slot: u32,
        origin: &Origin<'_>,
        params: WalkParams<'_>,
    ) -> Result<()> {
        let (Some(entry), scorer) = (self.store.entry(), R::new(origin)) else { return Ok(()) };
        let linked = Scratch::with(|scratch| {
            self.find(&scorer, entry, params, scratch)?;
            if self.is_too_coarse_to_link(&scorer, scratch) {
                return Ok(false);
            }
            self.connect(&scorer, entry, slot, scratch).map(|()| true)
        });
        if linked? { Ok(()) } else { self.relink_with::<R::Finer>(slot, origin, params) }
    }
}
