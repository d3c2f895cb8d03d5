//! A collection as one reader sees it: the stored rows under its overlay, and the counts that only commits know.

use super::overlay::Overlay;
use crate::store::StoredCollection;
use calico_collection::{Contents, View};
use calico_request::{IdType, Keys, Result, integer};
use std::sync::atomic::Ordering::SeqCst;

pub(crate) struct CollectionView<'a> {
    pub object: &'a StoredCollection,
    pub contents: &'a Contents,
    pub overlay: Overlay<'a>,
    /// The time by which rows have expired.
    pub now: u64,
}

impl CollectionView<'_> {
    pub fn rows(&self) -> View<'_> {
        View { contents: self.contents, overlay: &self.overlay, now: self.now }
    }

    /// A transaction's own changes, in the order of their ids.
    fn own(&self) -> impl DoubleEndedIterator<Item = (&[u8], Option<&[u8]>)> {
        let own = self.overlay.own.into_iter();
        own.flat_map(|own| own.entries(&self.object.identity, &Keys::default()))
    }

    pub fn may_expire(&self) -> bool {
        self.object.may_expire.load(SeqCst)
    }

    /// Whether the reader sees that row.
    pub fn has(&self, id: &[u8]) -> Result<bool> {
        if self.may_expire() {
            Ok(self.rows().get(id, false)?.is_some())
        } else {
            self.rows().contains(id)
        }
    }

    pub fn len(&self) -> Result<usize> {
        let expired = if self.may_expire() { self.rows().count_expired()? } else { 0 };
        Ok(self.len_with_expired()?.saturating_sub(expired))
    }

    fn len_with_expired(&self) -> Result<usize> {
        let Some(sight) = self.overlay.sight else { return Ok(self.contents.len()) };
        let mut len =
            self.object.first_len.load(SeqCst) as i64 + sight.growth(self.object.identity.id);
        let before = View { overlay: &Overlay { own: None, ..self.overlay }, ..self.rows() };
        for (id, row) in self.own() {
            len += i64::from(row.is_some()) - i64::from(before.contains(id)?);
        }
        Ok(len as usize)
    }

    pub fn next_id(&self) -> Result<u64> {
        let is_numbered = self.contents.schema.id_type == IdType::Int;
        let added = self.own().rfind(|(_, row)| row.is_some()).filter(|_| is_numbered);
        let stored = self.contents.next_id()?.max(self.object.logged_next_id.load(SeqCst));
        Ok(stored.max(added.map_or(0, |(id, _)| integer(id) + 1)))
    }
}
