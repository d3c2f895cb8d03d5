//! The sets of pages that an index is made of.

/// One of the sets of pages that an index is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    name: &'static str,
    hot: bool,
}

impl Part {
    /// The exact vectors, which a [rebuilt](crate::Rebuild) index takes over as they are.
    pub const ROWS: Self = Self::new("rows", false);

    pub(crate) const fn new(name: &'static str, hot: bool) -> Self {
        Self { name, hot }
    }

    /// A short name that is stable, and unique within an index.
    pub fn name(self) -> &'static str {
        self.name
    }

    /// Whether these pages should be the last to leave memory.
    pub fn is_hot(self) -> bool {
        self.hot
    }
}
