//! The trailer of a page: XXH3 of the payload, seeded with the page's id so that a page that lands
//! in the wrong place is noticed too.

use crate::frames::TRAILER;
use crate::id::PageId;
use twox_hash::XxHash3_64;

fn trailer(id: PageId, payload: &[u8]) -> [u8; TRAILER] {
    XxHash3_64::oneshot_with_seed(id.pack(), payload).to_le_bytes()
}

pub(crate) fn seal(id: PageId, page: &mut [u8]) {
    let (payload, end) = page.split_at_mut(page.len() - TRAILER);
    end.copy_from_slice(&trailer(id, payload));
}

pub(crate) fn verify(id: PageId, page: &[u8]) -> bool {
    let (payload, end) = page.split_at(page.len() - TRAILER);
    end == trailer(id, payload)
}
