//! Sharing something scarce among strangers.
//!
//! Identities are free and addresses are not. So while there is room anyone may have it, and once
//! there is none, a newcomer displaces whoever has the most: by host first, and by peer within a host.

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

/// What is given back within this time is waited for, and not taken away.
const GRACE: Duration = Duration::from_secs(1);
/// One site gets a /48 of IPv6, so that counts as one host.
const SITE: u128 = !0 << 80;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Origin {
    host: Option<IpAddr>,
    peer: Option<PeerId>,
}

/// One connection or exchange. It is to end once it is evicted from any [`FairLimiter`].
#[derive(Debug, Clone)]
pub struct Requester {
    origin: Origin,
    eviction: CancellationToken,
}

impl Requester {
    pub(crate) fn new(host: Option<IpAddr>, peer: Option<PeerId>) -> Self {
        let host = host.map(|host| match host.to_canonical() {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & SITE).into(),
            ip => ip,
        });
        Self { origin: Origin { host, peer }, eviction: CancellationToken::new() }
    }

    /// The result of `work`, or `None` if the requester is evicted first.
    pub async fn stay_for<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        self.eviction.run_until_cancelled(work).await
    }
}

#[derive(Debug)]
struct Lot {
    requester: Requester,
    since: Instant,
    permit: OwnedSemaphorePermit,
}

#[derive(Debug, Default)]
struct Lots {
    /// Oldest first.
    by_number: BTreeMap<u64, Lot>,
    made: u64,
}

impl Lots {
    /// The lots that have to go for `origin` to get `amount`, if enough may. Each is the oldest of a
    /// holder that has more than `origin` would then have.
    fn victims(&self, origin: Origin, amount: usize, age: Duration) -> Option<Vec<u64>> {
        let (mut hosts, mut peers): (HashMap<_, usize>, HashMap<_, usize>) = Default::default();
        let held =
            self.by_number.values().map(|lot| (lot.requester.origin, lot.permit.num_permits()));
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
            let (number, lot) = (self.by_number.iter())
                .filter(|(number, lot)| now - lot.since >= age && !victims.contains(number))
                .filter(|(_, lot)| has_more(lot.requester.origin))
                .max_by_key(|(number, lot)| (weigh(lot.requester.origin), Reverse(**number)))?;
            let (holder, size) = (lot.requester.origin, lot.permit.num_permits());
            *hosts.get_mut(&holder.host)? -= size;
            *peers.get_mut(&holder)? -= size;
            freed += size;
            victims.push(*number);
        }
        Some(victims)
    }
}

fn lock(lots: &Mutex<Lots>) -> MutexGuard<'_, Lots> {
    lots.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A number of places or bytes, of which no host can keep another from its part.
#[derive(Debug)]
pub struct FairLimiter {
    total: u32,
    free: Arc<Semaphore>,
    lots: Arc<Mutex<Lots>>,
}

/// A part of a [`FairLimiter`], which is given back when this is dropped.
#[derive(Debug)]
pub struct Permit {
    number: u64,
    lots: Arc<Mutex<Lots>>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        lock(&self.lots).by_number.remove(&self.number);
    }
}

impl FairLimiter {
    /// One with this much to give out.
    pub fn new(total: u32) -> Self {
        Self { total, free: Semaphore::new(total as usize).into(), lots: Arc::default() }
    }

    pub(crate) fn in_use(&self) -> usize {
        self.total as usize - self.free.available_permits()
    }

    /// Takes one place at once, unless all are taken and nobody has more than the requester's side would.
    pub fn admit(&self, requester: &Requester) -> Option<Permit> {
        let free = self.free.clone().try_acquire_owned().ok();
        Some(self.lease(requester, free.or_else(|| self.displace(requester, 1, Duration::ZERO))?))
    }

    /// Waits in turn for `amount`, or takes it from those who have more and hold on to it. A requester
    /// that needs more than there is gets all.
    pub async fn reserve(&self, requester: &Requester, amount: usize) -> Permit {
        let amount = amount.min(self.total as usize);
        let mut turn = pin!(self.free.clone().acquire_many_owned(amount as u32));
        loop {
            let permit = match timeout(GRACE / 8, &mut turn).await {
                Ok(permit) => permit.ok(),
                Err(_) => self.displace(requester, amount, GRACE),
            };
            if let Some(permit) = permit {
                return self.lease(requester, permit);
            }
        }
    }

    /// What the victims had goes straight to the newcomer, past all who wait.
    fn displace(
        &self,
        requester: &Requester,
        amount: usize,
        age: Duration,
    ) -> Option<OwnedSemaphorePermit> {
        let mut lots = lock(&self.lots);
        let victims = lots.victims(requester.origin, amount, age)?.into_iter();
        let permits = victims.filter_map(|number| lots.by_number.remove(&number)).map(|lot| {
            lot.requester.eviction.cancel();
            lot.permit
        });
        let all = permits.reduce(|mut all, next| {
            all.merge(next);
            all
        });
        all?.split(amount)
    }

    fn lease(&self, requester: &Requester, permit: OwnedSemaphorePermit) -> Permit {
        let mut lots = lock(&self.lots);
        lots.made += 1;
        let (number, since) = (lots.made, Instant::now());
        lots.by_number.insert(number, Lot { requester: requester.clone(), since, permit });
        Permit { number, lots: self.lots.clone() }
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

    fn fill(commons: &FairLimiter, next: impl Fn(usize) -> Requester) -> Vec<(Requester, Permit)> {
        (0..).map(next).map_while(|one| commons.admit(&one).map(|share| (one, share))).collect()
    }

    #[test]
    fn fresh_identities_and_addresses_of_one_site_get_half_beside_one_other_host() {
        let commons = FairLimiter::new(8);
        let flood =
            fill(&commons, |at| requester(&format!("2001:db8:0:{at}::1"), PeerId::random()));
        assert_eq!(flood.len(), 8);
        let others = fill(&commons, |_| requester("192.0.2.1", PeerId::random()));
        assert_eq!((others.len(), evicted(&flood)), (4, vec![0, 1, 2, 3]));
        assert!(commons.admit(&requester("2001:db8::2", PeerId::random())).is_none());
        drop(flood);
        assert_eq!((commons.in_use(), evicted(&others)), (4, vec![]));
    }

    #[test]
    fn peers_of_one_host_share_its_part() {
        let (commons, [hog, other]) = (FairLimiter::new(6), [(); 2].map(|()| PeerId::random()));
        let held = fill(&commons, |_| requester("192.0.2.1", hog));
        assert_eq!(fill(&commons, |_| requester("::ffff:192.0.2.1", other)).len(), 3);
        assert_eq!(evicted(&held), [0, 1, 2]);
    }

    #[tokio::test(start_paused = true)]
    async fn bytes_that_are_held_too_long_go_to_a_newcomer_ahead_of_the_queue() {
        let (commons, hog) = (FairLimiter::new(100), || requester("192.0.2.1", PeerId::random()));
        let mut held = Vec::new();
        for one in [(); 10].map(|()| hog()) {
            held.push((one.clone(), commons.reserve(&one, 10).await));
        }
        let (next, start) = (hog(), Instant::now());
        let mut queued = pin!(commons.reserve(&next, 10));
        assert!((&mut queued).now_or_never().is_none());
        let _share = commons.reserve(&requester("192.0.2.2", PeerId::random()), 25).await;
        assert_eq!((start.elapsed(), evicted(&held)), (GRACE, vec![0, 1, 2]));
        assert!((&mut queued).now_or_never().is_none());
        held.pop();
        queued.await;
    }
}
