//! Sharing a limited resource fairly among peers that are not trusted.
//!
//! Peer IDs cost nothing to make, but IP addresses do. So while there is room anyone may take it,
//! and once there is none, a newcomer evicts whoever holds the most: by host first, and by peer
//! within a host.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
    net::{IpAddr, Ipv6Addr},
    pin::pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use floe_proto::PeerId;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, timeout},
};
use tokio_util::sync::CancellationToken;

/// `reserve` evicts only permits that are older than this. It waits for younger ones to be given
/// back.
const GRACE: Duration = Duration::from_secs(1);
/// The mask for an IPv6 /48. One site gets such a prefix, so it counts as one host.
const IPV6_SITE_MASK: u128 = !0 << 80;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Origin {
    host: Option<IpAddr>,
    peer: Option<PeerId>,
}

/// One connection or exchange that holds permits. It must end once any [`FairLimiter`] evicts it.
#[derive(Debug, Clone)]
pub struct Requester {
    origin: Origin,
    eviction: CancellationToken,
}

impl Requester {
    pub(crate) fn new(host: Option<IpAddr>, peer: Option<PeerId>) -> Self {
        let host = host.map(|host| match host.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & IPV6_SITE_MASK).into(),
            ip => ip,
        });
        Self { origin: Origin { host, peer }, eviction: CancellationToken::new() }
    }

    /// The result of `work`, or `None` if the requester is evicted first.
    pub async fn run_until_evicted<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.eviction.run_until_cancelled(work).await
    }
}

#[derive(Debug)]
struct Lease {
    requester: Requester,
    since: Instant,
    permit: OwnedSemaphorePermit,
}

#[derive(Debug, Default)]
struct Leases {
    /// Oldest first.
    by_number: BTreeMap<u64, Lease>,
    last_number: u64,
}

impl Leases {
    /// The leases to evict so that `origin` can get `amount`, or `None` if too few may be evicted.
    /// Each is the oldest lease, held for at least `age`, of the largest holder that has more than
    /// `origin` would then have.
    fn victims(&self, origin: Origin, amount: usize, age: Duration) -> Option<Vec<u64>> {
        let (mut hosts, mut peers): (HashMap<_, usize>, HashMap<_, usize>) = Default::default();
        let held = self
            .by_number
            .values()
            .map(|lease| (lease.requester.origin, lease.permit.num_permits()));
        for (holder, amount) in held.chain([(origin, amount)]) {
            *hosts.entry(holder.host).or_default() += amount;
            *peers.entry(holder).or_default() += amount;
        }
        let (mut victims, mut freed, now): (Vec<u64>, usize, _) = (Vec::new(), 0, Instant::now());
        while freed < amount {
            let weigh = |holder: Origin| (hosts[&holder.host], peers[&holder]);
            let has_more = |holder: Origin| match holder.host == origin.host {
                true => weigh(holder).1 > weigh(origin).1,
                false => weigh(holder).0 > weigh(origin).0,
            };
            let (number, lease) = (self.by_number.iter())
                .filter(|(number, lease)| now - lease.since >= age && !victims.contains(number))
                .filter(|(_, lease)| has_more(lease.requester.origin))
                .max_by_key(|(number, lease)| (weigh(lease.requester.origin), Reverse(**number)))?;
            let (holder, size) = (lease.requester.origin, lease.permit.num_permits());
            *hosts.get_mut(&holder.host)? -= size;
            *peers.get_mut(&holder)? -= size;
            freed += size;
            victims.push(*number);
        }
        Some(victims)
    }
}

fn lock(leases: &Mutex<Leases>) -> MutexGuard<'_, Leases> {
    leases.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A pool of slots or bytes, in which no host can keep another from its fair share.
#[derive(Debug)]
pub struct FairLimiter {
    total: u32,
    free: Arc<Semaphore>,
    leases: Arc<Mutex<Leases>>,
}

/// A part of a [`FairLimiter`], which is given back when this is dropped.
#[derive(Debug)]
pub struct Permit {
    number: u64,
    leases: Arc<Mutex<Leases>>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        lock(&self.leases).by_number.remove(&self.number);
    }
}

impl FairLimiter {
    /// A limiter with `total` slots or bytes to give out.
    pub fn new(total: u32) -> Self {
        Self { total, free: Semaphore::new(total as usize).into(), leases: Arc::default() }
    }

    pub(crate) fn in_use(&self) -> usize {
        self.total as usize - self.free.available_permits()
    }

    /// Takes one slot without waiting. If none is free, it evicts a holder that has more than the
    /// requester would, and returns `None` if there is no such holder.
    pub fn admit(&self, requester: &Requester) -> Option<Permit> {
        let free = self.free.clone().try_acquire_owned().ok();
        Some(self.grant(requester, free.or_else(|| self.displace(requester, 1, Duration::ZERO))?))
    }

    /// Waits in the queue for `amount`, or evicts holders that have more and have kept it past the
    /// grace period. A request for more than the total gets the total.
    pub async fn reserve(&self, requester: &Requester, amount: usize) -> Permit {
        let amount = amount.min(self.total as usize);
        let mut turn = pin!(self.free.clone().acquire_many_owned(amount as u32));
        loop {
            let permit = match timeout(GRACE / 8, &mut turn).await {
                Ok(permit) => permit.ok(),
                Err(_) => self.displace(requester, amount, GRACE),
            };
            if let Some(permit) = permit {
                return self.grant(requester, permit);
            }
        }
    }

    /// Evicts holders to free `amount`. It goes straight to the requester, ahead of the queue.
    fn displace(
        &self,
        requester: &Requester,
        amount: usize,
        age: Duration,
    ) -> Option<OwnedSemaphorePermit> {
        let mut leases = lock(&self.leases);
        let victims = leases.victims(requester.origin, amount, age)?.into_iter();
        let permits = victims.filter_map(|number| leases.by_number.remove(&number)).map(|lease| {
            lease.requester.eviction.cancel();
            lease.permit
        });
        let all = permits.reduce(|mut all, next| {
            all.merge(next);
            all
        });
        all?.split(amount)
    }

    fn grant(&self, requester: &Requester, permit: OwnedSemaphorePermit) -> Permit {
        let mut leases = lock(&self.leases);
        leases.last_number += 1;
        let (number, since) = (leases.last_number, Instant::now());
        leases.by_number.insert(number, Lease { requester: requester.clone(), since, permit });
        Permit { number, leases: self.leases.clone() }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt as _;

    use super::*;

    fn requester(host: &str, peer: PeerId) -> Requester {
        Requester::new(Some(host.parse().unwrap()), Some(peer))
    }

    fn evicted(held: &[(Requester, Permit)]) -> Vec<usize> {
        (0..held.len()).filter(|at| held[*at].0.eviction.is_cancelled()).collect()
    }

    fn fill(limiter: &FairLimiter, next: impl Fn(usize) -> Requester) -> Vec<(Requester, Permit)> {
        (0..).map(next).map_while(|one| limiter.admit(&one).map(|permit| (one, permit))).collect()
    }

    #[test]
    fn fresh_identities_and_addresses_of_one_site_get_half_beside_one_other_host() {
        let limiter = FairLimiter::new(8);
        let flood =
            fill(&limiter, |at| requester(&format!("2001:db8:0:{at}::1"), PeerId::random()));
        assert_eq!(flood.len(), 8);
        let others = fill(&limiter, |_| requester("192.0.2.1", PeerId::random()));
        assert_eq!((others.len(), evicted(&flood)), (4, vec![0, 1, 2, 3]));
        assert!(limiter.admit(&requester("2001:db8::2", PeerId::random())).is_none());
        drop(flood);
        assert_eq!((limiter.in_use(), evicted(&others)), (4, vec![]));
    }

    #[test]
    fn peers_of_one_host_share_its_part() {
        let (limiter, [hog, other]) = (FairLimiter::new(6), [(); 2].map(|()| PeerId::random()));
        let held = fill(&limiter, |_| requester("192.0.2.1", hog));
        assert_eq!(fill(&limiter, |_| requester("::ffff:192.0.2.1", other)).len(), 3);
        assert_eq!(evicted(&held), [0, 1, 2]);
    }

    #[tokio::test(start_paused = true)]
    async fn bytes_that_are_held_too_long_go_to_a_newcomer_ahead_of_the_queue() {
        let (limiter, hog) = (FairLimiter::new(100), || requester("192.0.2.1", PeerId::random()));
        let mut held = Vec::new();
        for one in [(); 10].map(|()| hog()) {
            held.push((one.clone(), limiter.reserve(&one, 10).await));
        }
        let (next, start) = (hog(), Instant::now());
        let mut queued = pin!(limiter.reserve(&next, 10));
        assert!((&mut queued).now_or_never().is_none());
        let _permit = limiter.reserve(&requester("192.0.2.2", PeerId::random()), 25).await;
        assert_eq!((start.elapsed(), evicted(&held)), (GRACE, vec![0, 1, 2]));
        assert!((&mut queued).now_or_never().is_none());
        held.pop();
        queued.await;
    }
}
