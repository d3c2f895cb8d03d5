//! [`View`], and its one method that needs an allocator.
#![allow(unsafe_code)]

mod unlatched;

pub use unlatched::View;
pub(crate) use unlatched::prefetch_line;

impl View<'_> {
    /// Appends all the bytes to `out`.
    #[inline]
    pub fn append_to(self, out: &mut Vec<u8>) {
        out.reserve(self.len());
        // SAFETY: there is room for `len` more bytes, and they are written before they count.
        unsafe {
            unlatched::copy_once(self.as_ptr(), out.as_mut_ptr().add(out.len()), self.len());
            out.set_len(out.len() + self.len());
        }
    }
}
