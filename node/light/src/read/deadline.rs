//! The default deadline of a read, which moves as bytes arrive, so that it suits blobs of every size.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};

/// A read gets this long, and as long again for each MiB that it receives. That asks for 17 KiB/s.
const ALLOWANCE: Duration = Duration::from_secs(60);
const MIB: f64 = 1_048_576.0;

/// Waits until a read that starts now, and counts its bytes in `received`, has used up its time. Returns
/// that time.
pub(super) async fn passed(received: &AtomicU64) -> Duration {
    let start = Instant::now();
    loop {
        let allowed = ALLOWANCE.mul_f64(1.0 + received.load(Relaxed) as f64 / MIB);
        if start.elapsed() >= allowed {
            return allowed;
        }
        sleep_until(start + allowed).await;
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    /// The seconds after which a read of 64 MiB at this rate times out, if it does.
    async fn times_out(bytes_a_second: u64) -> Option<u64> {
        let received = AtomicU64::new(0);
        let read = async {
            while received.load(Relaxed) < 64 << 20 {
                sleep(Duration::from_secs(1)).await;
                received.fetch_add(bytes_a_second, Relaxed);
            }
        };
        tokio::select! {
            () = read => None,
            after = passed(&received) => Some(after.as_secs()),
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_trickle_times_out_and_a_slow_link_does_not() {
        assert_eq!(times_out(0).await, Some(60));
        assert_eq!(times_out(400).await, Some(61));
        assert_eq!(times_out(18 << 10).await, None);
    }
}
