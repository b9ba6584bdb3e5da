//! The wall clock.
//!
//! This is the only place where a node or a client reads it, which `clippy.toml` enforces. Timers and
//! durations use tokio's clock. So a test or a simulation has two clocks to replace, and no more.

use std::{
    sync::OnceLock,
    time::{Duration, SystemTime},
};

static SIMULATED: OnceLock<fn() -> Duration> = OnceLock::new();

/// Has `clock` give the time since 1970 for the rest of this process's life. Only the first call counts.
#[doc(hidden)]
pub fn simulate(clock: fn() -> Duration) {
    let _ = SIMULATED.set(clock);
}

/// The time since 1970. It is zero if the machine's clock is set to before then.
#[allow(clippy::disallowed_methods, reason = "this is the one reader")]
pub fn since_1970() -> Duration {
    match SIMULATED.get() {
        Some(clock) => clock(),
        None => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
    }
}

/// The seconds since 1970, which is how the chain gives times.
pub fn now() -> u64 {
    since_1970().as_secs()
}
