//! Finding an item on one of PostgreSQL's pages, which may be changing meanwhile.

use crate::view::View;

const LOWER: usize = 12;
const HEADER: usize = 24;
const NORMAL: u32 = 1;

/// The line pointer of item `number`, which counts from 1.
#[inline]
pub fn line_pointer(page: View<'_>, number: u16) -> View<'_> {
    page.slice(HEADER - 4 + 4 * usize::from(number), 4)
}

/// The item's bytes, if its line pointer is sound.
#[inline]
pub fn item(page: View<'_>, number: u16) -> Option<View<'_>> {
    let (lower, pointer) = (usize::from(page.u16(LOWER)), line_pointer(page, number).u32(0));
    let (offset, len) = (pointer as usize & 0x7fff, pointer as usize >> 17);
    let listed = number > 0 && HEADER + 4 * usize::from(number) <= lower;
    let sound =
        listed && pointer >> 15 & 3 == NORMAL && offset >= lower && offset.is_multiple_of(8);
    Some(page.slice(offset, len)).filter(|item| sound && !item.is_empty())
}
