//! The disk reads that audits may cause: for each signer, and for all together, since keys are free.
//!
//! The `governor` crate does not fit here. It refuses a read that is larger than its burst, and its
//! waiters race for each free cell, whereas this books reads of any size in the order of their arrival.

use std::{
    collections::HashMap,
    num::NonZeroU32,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use floe_p2p::FairLimiter;
use floe_proto::PeerKey;
use tokio::time::{Instant, sleep_until};

/// The most audits at once. The limit leaves most of the strangers' exchanges to readers.
const MAX_AUDITS: u32 = 64;
/// Repairs need no payment, so their number and their memory are limited apart from uploads.
const REPAIRS: (u32, u32) = (32, 64 << 20);
/// After a pause, this much reading time is available at once.
const BURST: Duration = Duration::from_secs(1);
/// A smaller read is charged as this many bytes, to account for its seeks.
const LEAST_BYTES: usize = 64 << 10;

/// The times up to which reading is booked. A signer without an entry has booked nothing.
#[derive(Default)]
struct Bookings {
    all: Option<Instant>,
    signers: HashMap<PeerKey, Instant>,
}

impl Bookings {
    /// Books `time` of reading on a clock, and says when that may begin.
    fn book(clock: &mut Instant, now: Instant, time: Duration) -> Instant {
        let start = now.max(*clock);
        *clock = start + time;
        start.checked_sub(BURST).map_or(now, |early| early.max(now))
    }

    fn for_signer(&mut self, now: Instant, signer: PeerKey, time: Duration) -> Instant {
        self.signers.retain(|_, until| *until > now);
        Self::book(self.signers.entry(signer).or_insert(now), now, 2 * time)
    }

    fn for_all(&mut self, now: Instant, time: Duration) -> Instant {
        Self::book(self.all.get_or_insert(now), now, time)
    }
}

pub(crate) struct AuditRateLimiter {
    bytes_per_second: f64,
    pub(crate) places: FairLimiter,
    pub(crate) repairs: (FairLimiter, FairLimiter),
    bookings: Mutex<Bookings>,
}

impl AuditRateLimiter {
    pub(crate) fn new(mib_per_second: NonZeroU32) -> Self {
        let bytes_per_second = f64::from(mib_per_second.get()) * f64::from(1 << 20);
        Self {
            bytes_per_second,
            places: FairLimiter::new(MAX_AUDITS),
            repairs: (FairLimiter::new(REPAIRS.0), FairLimiter::new(REPAIRS.1)),
            bookings: Mutex::default(),
        }
    }

    /// Waits until `signer` may have `bytes` read. Audits take turns, one read each.
    pub(crate) async fn take(&self, signer: PeerKey, bytes: usize) {
        let time = Duration::from_secs_f64(bytes.max(LEAST_BYTES) as f64 / self.bytes_per_second);
        let bookings = || self.bookings.lock().unwrap_or_else(PoisonError::into_inner);
        // The signer's own limit comes first, so that a signer who has to wait takes nothing from the others.
        let own = bookings().for_signer(Instant::now(), signer, time);
        wait_until(own).await;
        let shared = bookings().for_all(Instant::now(), time);
        wait_until(shared).await;
    }
}

/// It does not sleep for a time that has passed, because the timer would round that up to its next tick.
async fn wait_until(time: Instant) {
    if time > Instant::now() {
        sleep_until(time).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds until the last of 1,000 reads of 10 ms, one after the other, may begin.
    fn seconds(signer: impl Fn(u16) -> u16) -> (f64, usize) {
        let (start, time, mut bookings) =
            (Instant::now(), Duration::from_millis(10), Bookings::default());
        let last = (0..1_000).fold(start, |now, read| {
            let mut key = PeerKey([0; 32]);
            key.0[..2].copy_from_slice(&signer(read).to_be_bytes());
            let own = bookings.for_signer(now, key, time);
            bookings.for_all(own, time)
        });
        ((last - start).as_secs_f64().round(), bookings.signers.len())
    }

    #[test]
    fn one_key_gets_half_the_rate_and_fresh_keys_no_more_than_all_of_it() {
        assert_eq!(seconds(|_| 0), (19.0, 1));
        let (fresh, remembered) = seconds(|read| read);
        assert!(fresh == 9.0 && remembered <= 3, "{fresh} {remembered}");
    }
}
