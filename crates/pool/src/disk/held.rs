//! Pages for which the disk had no room.
//!
//! They wait here as if they had been written, so that a change which is under way can end. A page is
//! put here only while it is in a frame, and leaves only once the disk has it or a later state of it.

use crate::id::{FileId, PageId};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

const MAX_BYTES: usize = 256 << 20;

#[derive(Default)]
pub(crate) struct Held {
    any: AtomicBool,
    pages: Mutex<BTreeMap<PageId, Box<[u8]>>>,
}

impl Held {
    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.any.load(SeqCst)
    }

    fn change<R>(&self, change: impl FnOnce(&mut BTreeMap<PageId, Box<[u8]>>) -> R) -> R {
        let mut pages = self.pages.lock();
        let result = change(&mut pages);
        self.any.store(!pages.is_empty(), SeqCst);
        result
    }

    /// False if there is no room here either.
    pub fn insert(&self, ids: &[PageId], images: &[u8], page_size: usize) -> bool {
        self.change(|pages| {
            let fits = (pages.len() + ids.len()) * page_size <= MAX_BYTES;
            pages.extend(
                ids.iter().copied().zip(images.chunks(page_size).map(Box::from)).filter(|_| fits),
            );
            fits
        })
    }

    /// Fills `page` if it is here.
    pub fn read(&self, id: PageId, page: &mut [u8]) -> bool {
        !self.is_empty()
            && self.pages.lock().get(&id).map(|image| page.copy_from_slice(image)).is_some()
    }

    pub fn for_first(&self, count: usize, mut visit: impl FnMut(PageId, &[u8])) {
        self.pages.lock().iter().take(count).for_each(|(&id, image)| visit(id, image));
    }

    pub fn remove(&self, ids: &[PageId]) {
        if !self.is_empty() {
            self.change(|pages| ids.iter().for_each(|id| drop(pages.remove(id))));
        }
    }

    pub fn remove_file(&self, file: FileId) {
        if !self.is_empty() {
            self.change(|pages| pages.retain(|id, _| id.file != file));
        }
    }
}
