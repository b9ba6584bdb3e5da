//! Settings for glibc's allocator, whose defaults waste memory and time on buffers of a few MiB.
//!
//! Other C libraries need none of this.

use std::{thread::available_parallelism, time::Duration};

const EVERY: Duration = Duration::from_secs(10);

/// Sets the allocator up. This has to come before any thread is started.
///
/// By default each thread has an arena of its own, and none reuses what another has freed. That adds over
/// 100 MiB to a large upload. By default it also gives large buffers back at once, and faults them in
/// again for the next batch.
#[allow(unsafe_code, reason = "no safe crate wraps this call")]
pub(crate) fn configure(is_server: bool) {
    let cores = available_parallelism().ok().and_then(|cores| i32::try_from(cores.get()).ok());
    // A node takes in a whole pair of slivers at a time, which is nearly 10 MiB for a blob of 2 GiB.
    let (arenas, largest_from_heap, most_kept_free): (i32, i32, i32) = match is_server {
        true => (cores.unwrap_or(1), 32 << 20, 32 << 20),
        false => (1, 8 << 20, 16 << 20),
    };
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, and no other thread is allocating.
    unsafe {
        if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
            libc::mallopt(libc::M_ARENA_MAX, arenas);
        }
        libc::mallopt(libc::M_MMAP_THRESHOLD, largest_from_heap);
        libc::mallopt(libc::M_TRIM_THRESHOLD, most_kept_free);
    }
    #[cfg(not(all(target_os = "linux", target_env = "gnu")))]
    let _ = (arenas, largest_from_heap, most_kept_free);
}

/// Trims the heap now and then, for as long as the runtime lives. glibc keeps whatever lies below a live
/// allocation, so a server would otherwise stay as large as it was in its busiest minute.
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
