//! Gives a server's freed memory back to the system.
//!
//! glibc keeps whatever lies below a live allocation, so a node would stay as large as it was in
//! its busiest minute. Other C libraries return it by themselves.

use std::time::Duration;

const EVERY: Duration = Duration::from_secs(10);

/// Trims the heap now and then, for as long as the runtime lives.
pub(crate) fn keep_small() {
    tokio::spawn(async {
        loop {
            tokio::time::sleep(EVERY).await;
            trim();
        }
    });
}

#[allow(unsafe_code, reason = "no safe crate wraps this call")]
fn trim() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, locks each arena, and touches free memory only.
    unsafe {
        libc::malloc_trim(0);
    }
}
