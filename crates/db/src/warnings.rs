//! Advice for the user, until it is taken.

use parking_lot::Mutex;

/// Warnings beyond these are only logged, until someone takes the others.
const MAX_WARNINGS: usize = 100;

#[derive(Default)]
pub(crate) struct Warnings(Mutex<Vec<String>>);

impl Warnings {
    pub fn push(&self, warning: String) {
        ::log::warn!("{warning}");
        let mut warnings = self.0.lock();
        if warnings.len() < MAX_WARNINGS {
            warnings.push(warning);
        }
    }

    pub fn take(&self) -> Vec<String> {
        std::mem::take(&mut self.0.lock())
    }
}
