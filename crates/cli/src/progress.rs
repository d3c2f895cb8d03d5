//! Progress bars, which show only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::ops::ControlFlow;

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

pub fn spinner(task: &'static str) -> ProgressBar {
    let bar = styled(ProgressBar::new_spinner(), task, "{prefix} {spinner} {elapsed}");
    bar.enable_steady_tick(std::time::Duration::from_millis(200));
    bar
}
