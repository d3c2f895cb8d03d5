//! The decoders of Arrow, Parquet and HDF5 may panic on damaged input. Here that becomes an error.

use std::cell::Cell;
use std::panic;

thread_local! {
    static IS_CONTAINED: Cell<bool> = const { Cell::new(false) };
}

/// Runs a decoder. The error is the message of its panic.
pub fn contain<T>(decode: impl FnOnce() -> T) -> Result<T, String> {
    let was_contained = IS_CONTAINED.replace(true);
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(decode));
    IS_CONTAINED.set(was_contained);
    outcome.map_err(|payload| {
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let message = formatted.or(payload.downcast_ref::<&str>().copied());
        format!("it is damaged ({})", message.unwrap_or("the decoder failed"))
    })
}

/// Keeps the panics that become errors off standard error. It wraps the process's hook, so only front ends call it.
pub fn silence_contained_panics() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_CONTAINED.get() {
                report(info);
            }
        }));
    });
}
