//! Reports of progress. The bars show only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::ops::ControlFlow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

fn styled(bar: ProgressBar, task: &'static str, template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_prefix(task).with_finish(ProgressFinish::AndClear)
}

pub fn rows(task: &'static str, total: u64) -> ProgressBar {
    styled(ProgressBar::new(total), task, "{prefix} {wide_bar} {human_pos}/{human_len}, {eta} left")
}

pub fn bytes(task: &'static str, total: u64) -> ProgressBar {
    styled(ProgressBar::new(total), task, "{prefix} {wide_bar} {bytes}/{total_bytes}, {eta} left")
}

/// A callback for work that reports the share that is done. Its bar shows from the first call.
pub fn shares(task: &'static str) -> impl FnMut(f32) -> ControlFlow<()> {
    let mut bar = None;
    move |share| {
        let bar = bar.get_or_insert_with(|| {
            styled(ProgressBar::new(1000), task, "{prefix} {wide_bar} {percent}%, {eta} left")
        });
        bar.set_position((1000.0 * share) as u64);
        ControlFlow::Continue(())
    }
}

/// A callback for the upgrade of an old database. It prints a line for each tenth, also into a log, since nobody has
/// asked for this work. Ctrl-C ends the process, which an upgrade survives as it does a crash.
pub fn upgrade() -> impl Fn(u64, u64) -> ControlFlow<()> + Send + Sync {
    let shown = AtomicU64::new(u64::MAX);
    move |done, all| {
        let tenths = 10 * done / all.max(1);
        if shown.swap(tenths, Relaxed) != tenths {
            crate::note!("upgrading the database's format: {done} of {all} rows");
        }
        ControlFlow::Continue(())
    }
}

pub fn spinner(task: &'static str) -> ProgressBar {
    let bar = styled(ProgressBar::new_spinner(), task, "{prefix} {spinner} {elapsed}");
    bar.enable_steady_tick(std::time::Duration::from_millis(200));
    bar
}
