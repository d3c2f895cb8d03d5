//! When a row expires, in milliseconds since 1970 by the system's clock.

use crate::error::{Error, Result};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// A thousand years.
const MAX_TTL: Duration = Duration::from_secs(1000 * 366 * 86_400);

#[doc(hidden)]
pub fn to_millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

#[doc(hidden)]
pub fn from_millis(millis: u64) -> Option<SystemTime> {
    UNIX_EPOCH.checked_add(Duration::from_millis(millis))
}

/// A row whose expiry is not after this has expired.
#[doc(hidden)]
pub fn now() -> u64 {
    to_millis(SystemTime::now())
}

/// The expiry of a row that is written now.
#[doc(hidden)]
pub fn after(ttl: Duration) -> Result<SystemTime> {
    if ttl.is_zero() || ttl > MAX_TTL {
        let seconds = ttl.as_secs_f64();
        return Err(Error::invalid(format!(
            "ttl must be above 0 and at most 1000 years, not {seconds} seconds"
        )));
    }
    Ok(SystemTime::now() + ttl + Duration::from_millis(1))
}
