//! A page of records. Each *cell* holds one row's record, or the start of a long one.
//!
//! ```text
//! cells: u16 | their bytes: u16 | for each: row u32, end u16, length u16 | free | the cells, the first at the end
//! ```
//!
//! `end` counts from the page's end. The cells have no gaps, and a page of zeros is empty.

use crate::array::PAYLOAD;
use calico_pool::View;

const HEADER: usize = 4;
const ENTRY: usize = 8;
pub(super) const MAX_CELL: usize = PAYLOAD - HEADER - ENTRY;

pub(super) fn count(page: View<'_>) -> usize {
    usize::from(page.u16(0)).min(PAYLOAD / ENTRY)
}

/// The longest cell that it has room for.
pub(super) fn room(page: View<'_>) -> usize {
    MAX_CELL.saturating_sub(ENTRY * count(page) + usize::from(page.u16(2)))
}

pub(super) fn rows(page: View<'_>) -> impl Iterator<Item = u32> {
    (0..count(page)).map(move |at| page.u32(HEADER + ENTRY * at))
}

/// Where a cell starts, and its length.
fn extent(page: View<'_>, at: usize) -> (usize, usize) {
    let [end, len] = [4, 6].map(|field| usize::from(page.u16(HEADER + ENTRY * at + field)));
    (PAYLOAD.saturating_sub(end + len), len)
}

pub(super) fn cell(page: View<'_>, row: u32) -> Option<View<'_>> {
    let (start, len) = extent(page, rows(page).position(|other| other == row)?);
    Some(page.slice(start, len))
}

fn set(page: &mut [u8], at: usize, value: usize) {
    page[at..at + 2].copy_from_slice(&(value as u16).to_le_bytes());
}

/// There must be [room] for it.
pub(super) fn insert(page: &mut [u8], row: u32, cell: &[u8]) {
    let view = View::from(&*page);
    let (count, used) = (count(view), usize::from(view.u16(2)));
    let entry = HEADER + ENTRY * count;
    page[PAYLOAD - used - cell.len()..PAYLOAD - used].copy_from_slice(cell);
    page[entry..entry + 4].copy_from_slice(&row.to_le_bytes());
    set(page, entry + 4, used);
    set(page, entry + 6, cell.len());
    set(page, 0, count + 1);
    set(page, 2, used + cell.len());
}

/// Removes the row's cell, if it is there, and closes the gap.
pub(super) fn remove(page: &mut [u8], row: u32) {
    let view = View::from(&*page);
    let Some(at) = rows(view).position(|other| other == row) else { return };
    let (count, used, (start, len)) = (count(view), usize::from(view.u16(2)), extent(view, at));
    page.copy_within(PAYLOAD - used..start, PAYLOAD - used + len);
    page.copy_within(HEADER + ENTRY * (at + 1)..HEADER + ENTRY * count, HEADER + ENTRY * at);
    for later in (at..count - 1).map(|at| HEADER + ENTRY * at + 4) {
        set(page, later, usize::from(View::from(&*page).u16(later)) - len);
    }
    set(page, 0, count - 1);
    set(page, 2, used - len);
}
