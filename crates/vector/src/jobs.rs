//! The threads of a build.

use calico_pool::Result;
use std::ops::Range;

/// What all threads of a build together hold outside the pool, at most.
pub(crate) const WORKING_MEMORY: usize = 16 << 20;

/// The threads of a build, and its way to report progress and to be stopped.
pub trait JobRunner {
    /// Runs `job` for each number below `count`, in roughly ascending order, until one fails or the
    /// build is to stop. Together they are this `share` of the whole build, from 0 to 1.
    fn run(
        &mut self,
        share: Range<f32>,
        count: usize,
        job: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<()>;

    /// How many jobs may run at once.
    fn threads(&self) -> usize;
}

/// The stretch of `whole` that lies between these shares of it.
pub(crate) fn part_of(whole: &Range<f32>, shares: Range<f32>) -> Range<f32> {
    let at = |share: f32| whole.start + (whole.end - whole.start) * share;
    at(shares.start)..at(shares.end)
}

/// Runs jobs whose shares are of one `share` of another runner's work.
pub(crate) struct Stretch<'a> {
    pub runner: &'a mut dyn JobRunner,
    pub share: Range<f32>,
}

impl JobRunner for Stretch<'_> {
    fn run(
        &mut self,
        share: Range<f32>,
        count: usize,
        job: &(dyn Fn(usize) -> Result<()> + Sync),
    ) -> Result<()> {
        self.runner.run(part_of(&self.share, share), count, job)
    }

    fn threads(&self) -> usize {
        self.runner.threads()
    }
}
