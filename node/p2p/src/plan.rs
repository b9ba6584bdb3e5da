//! Which shards to ask for, and when to turn to others. No I/O: the caller supplies the time.
//!
//! The plan keeps just enough shards requested, in the order of preference. If a request stalls or
//! lags, other shards are requested in its place, and its own still count if they arrive.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use floe_codec::ShardIndex;
use floe_proto::Seat;
use tokio::time::Instant;

/// A request lags if a typical finished one was this many times as fast.
const LAG: f64 = 4.0;
/// Hedging: a request with at most this many bytes left is backed up by a request to another node,
/// once most requests have finished and it has taken twice their time.
const MAX_HEDGE_BYTES: usize = 256 << 10;
/// The finished requests count as having taken at least this long.
const MIN_HEDGE_TIME: Duration = Duration::from_millis(10);
/// Hedging of any size: once a quarter of the shards have arrived, a request is behind if the leading
/// one had this many times its bytes by then.
const BEHIND: usize = 8;
/// A request may catch up for as long as the others' first bytes took, and for at least this long.
const MIN_CATCH_UP: Duration = Duration::from_millis(3);
/// The time over which a plan that depends on slow nodes must keep up its minimum rate.
const STUCK_WINDOW: Duration = Duration::from_secs(10);
/// The assumed time to a first byte, until one has been measured.
const ASSUMED_LATENCY: Duration = Duration::from_millis(100);

/// Shards to ask one node for.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Ask {
    pub(crate) request: usize,
    pub(crate) seat: Seat,
    pub(crate) shards: Vec<ShardIndex>,
}

struct Request {
    seat: Seat,
    outstanding: BTreeSet<ShardIndex>,
    started: Instant,
    /// The time to its first byte.
    latency: Option<Duration>,
    last_progress: Instant,
    bytes: usize,
    /// True until all its bytes have arrived. The time for checking them does not count against the
    /// node.
    transferring: bool,
    slow: bool,
    shards: usize,
}

impl Request {
    fn rate(&self, now: Instant) -> f64 {
        self.bytes as f64 / (now - self.started).as_secs_f64().max(1e-6)
    }

    /// Whether it is under way, and has yet to deliver this many bytes.
    fn is_short_of(&self, bytes: usize) -> bool {
        self.transferring && !self.outstanding.is_empty() && self.bytes < bytes
    }

    fn hedge_at(&self, (time, shard_bytes): (Duration, usize)) -> Option<Instant> {
        let is_open = self.transferring && !self.slow && !self.outstanding.is_empty();
        let is_cheap = self.outstanding.len() * shard_bytes <= MAX_HEDGE_BYTES;
        (is_open && is_cheap).then(|| self.started + 2 * time.max(MIN_HEDGE_TIME))
    }
}

/// The progress that is expected of every request, going by the leading one.
#[derive(Clone, Copy)]
struct Pace {
    bytes: usize,
    /// The time from a request's start.
    within: Duration,
}

pub(crate) struct Plan {
    need: usize,
    lacking: usize,
    stall: Duration,
    /// The rate in bytes a second below which a request is slow, even with no other to compare it
    /// with.
    min_rate: f64,
    /// While the plan is stuck: the start of the current window, and the bytes received by then.
    stuck: Option<(Instant, usize)>,
    unasked: Vec<(ShardIndex, Seat)>,
    requests: Vec<Request>,
    latency: Option<Duration>,
    /// The rates of the requests that have been transferred, in ascending order.
    rates: Vec<f64>,
    hedges: bool,
    /// Set once two thirds of the requests have finished: the time that took, and the bytes for one
    /// shard.
    usual: Option<(Duration, usize)>,
    /// Set once a quarter of the shards have arrived. The other requests then still have most of their
    /// work ahead, so a replacement for a slow one delays the result little.
    pace: Option<Pace>,
    /// Seats that left out shards they were asked for.
    incomplete: BTreeSet<Seat>,
}

impl Plan {
    pub(crate) fn new(order: Vec<(ShardIndex, Seat)>, need: usize, stall: Duration) -> Self {
        Self {
            need,
            lacking: need,
            stall,
            min_rate: 0.0,
            stuck: None,
            unasked: order,
            requests: Vec::new(),
            latency: None,
            rates: Vec::new(),
            hedges: false,
            usual: None,
            pace: None,
            incomplete: BTreeSet::new(),
        }
    }

    pub(crate) fn with_min_rate(self, min_rate: f64) -> Self {
        Self { min_rate, ..self }
    }

    pub(crate) fn with_hedging(self, hedges: bool) -> Self {
        Self { hedges, ..self }
    }

    /// When the next request is due to be hedged.
    pub(crate) fn next_hedge(&self) -> Option<Instant> {
        let small = self.requests.iter().filter_map(|request| request.hedge_at(self.usual?));
        small.chain(self.behind().into_iter().map(|(_, due)| due)).min()
    }

    /// The requests that are behind the pace, each with the time at which it will count as slow.
    fn behind(&self) -> Vec<(usize, Instant)> {
        let Some(pace) = self.pace.filter(|pace| self.is_typical(pace.bytes)) else {
            return Vec::new();
        };
        (self.requests.iter().enumerate())
            .filter(|(_, request)| request.is_short_of(pace.bytes) && !request.slow)
            .map(|(index, request)| (index, request.started + pace.within))
            .collect()
    }

    /// Whether at least half of the requests have come this far. If not, the leading node is the unusual one.
    fn is_typical(&self, bytes: usize) -> bool {
        let short = self.requests.iter().filter(|request| request.is_short_of(bytes));
        2 * short.count() <= self.requests.len()
    }

    fn measure_pace(&self, now: Instant) -> Option<Pace> {
        let leader = self.requests.iter().max_by_key(|request| request.bytes)?;
        let bytes = leader.bytes / BEHIND;
        if !self.hedges || 4 * self.lacking > 3 * self.need || !self.is_typical(bytes) {
            return None;
        }
        let ahead = self.requests.iter().filter(|request| !request.is_short_of(bytes));
        let latency = ahead.filter_map(|request| request.latency).max()?;
        Some(Pace { bytes, within: now - leader.started + latency.max(MIN_CATCH_UP) })
    }

    /// Whether the plan has depended on slow nodes for a whole window, and they have sent less than
    /// the minimum rate.
    pub(crate) fn is_starved(&mut self, now: Instant) -> bool {
        let bytes: usize = self.requests.iter().map(|request| request.bytes).sum();
        let (since, before) = self.stuck.unwrap_or((now, bytes));
        let is_over = now - since >= STUCK_WINDOW;
        self.stuck =
            self.is_stuck().then_some(if is_over { (now, bytes) } else { (since, before) });
        let slow_below = self.min_rate * STUCK_WINDOW.as_secs_f64();
        self.is_stuck() && is_over && ((bytes - before) as f64) < slow_below
    }

    pub(crate) fn is_done(&self) -> bool {
        self.lacking == 0
    }

    /// Whether too few shards are left, even if the slow nodes deliver.
    pub(crate) fn cannot_finish(&self) -> bool {
        self.within_reach() < self.lacking
    }

    /// The seats that are slow at present.
    pub(crate) fn slow_seats(&self) -> BTreeSet<Seat> {
        let waited_for = |request: &&Request| request.slow && !request.outstanding.is_empty();
        self.requests.iter().filter(waited_for).map(|request| request.seat).collect()
    }

    /// Whether, after a poll, enough shards can be reached only with those of slow nodes.
    pub(crate) fn is_stuck(&self) -> bool {
        self.outstanding(|request| !request.slow) < self.lacking
    }

    /// Whether, after a poll, only slow nodes have anything left to send.
    pub(crate) fn has_only_slow(&self) -> bool {
        self.outstanding(|request| !request.slow) == 0
    }

    /// The most shards that can still arrive.
    pub(crate) fn within_reach(&self) -> usize {
        self.outstanding(|_| true) + self.unasked.len()
    }

    pub(crate) fn handle_bytes(&mut self, now: Instant, request: usize, bytes: usize) {
        let request = &mut self.requests[request];
        self.latency.get_or_insert(now - request.started);
        request.latency.get_or_insert(now - request.started);
        request.bytes += bytes;
        request.last_progress = now;
    }

    pub(crate) fn handle_transferred(&mut self, now: Instant, request: usize) {
        let request = &mut self.requests[request];
        request.transferring = false;
        if request.bytes > 0 {
            self.rates.push(request.rate(now));
            self.rates.sort_by(f64::total_cmp);
            let usual = (now - request.started, request.bytes / request.shards);
            if self.hedges && 3 * self.rates.len() >= 2 * self.requests.len() {
                self.usual.get_or_insert(usual);
            }
        }
    }

    /// Counts a shard that has been checked, and returns whether it was still expected.
    pub(crate) fn handle_shard(&mut self, request: usize, shard: ShardIndex) -> bool {
        let expected = self.requests[request].outstanding.remove(&shard);
        self.lacking = self.lacking.saturating_sub(expected.into());
        expected
    }

    /// Ends a request. A node that has failed is not asked again.
    pub(crate) fn handle_end(&mut self, request: usize, failed: bool) {
        let request = &mut self.requests[request];
        if !std::mem::take(&mut request.outstanding).is_empty() {
            self.incomplete.insert(request.seat);
        }
        if failed {
            self.unasked.retain(|(_, seat)| *seat != request.seat);
        }
    }

    /// The requests to make now.
    pub(crate) fn poll(&mut self, now: Instant, is_connected: impl Fn(Seat) -> bool) -> Vec<Ask> {
        let time_limit = self.stall + 2 * self.latency.unwrap_or(ASSUMED_LATENCY);
        let typical = self.rates.get(self.rates.len() / 2).copied().unwrap_or(0.0);
        let slow_below = self.min_rate.max(typical / LAG);
        for request in self.requests.iter_mut().filter(|request| request.transferring) {
            let lags = now - request.started > time_limit && request.rate(now) < slow_below;
            let is_hedged =
                self.usual.and_then(|usual| request.hedge_at(usual)).is_some_and(|at| at <= now);
            request.slow |= lags || is_hedged || now - request.last_progress > time_limit;
        }
        self.pace = self.pace.or_else(|| self.measure_pace(now));
        for (request, due) in self.behind() {
            self.requests[request].slow = due <= now;
        }
        let slow = self.slow_seats();
        let short = self.lacking.saturating_sub(self.outstanding(|request| !request.slow));
        if short > 0 && !self.requests.is_empty() {
            // After the first requests, prefer a node that is known to be up to a shard that is
            // earlier in the order.
            let incomplete = &self.incomplete;
            self.unasked.sort_by_cached_key(|(_, seat)| {
                (slow.contains(seat), incomplete.contains(seat), !is_connected(*seat))
            });
        }
        // A slow node gets more requests only if too few shards are left without it.
        let prompt = self.unasked.iter().take_while(|(_, seat)| !slow.contains(seat)).count();
        let essential = self.lacking.saturating_sub(self.outstanding(|_| true));
        let count = short.min(prompt).max(essential).min(self.unasked.len());

        let mut by_seat: BTreeMap<Seat, Vec<ShardIndex>> = BTreeMap::new();
        for (shard, seat) in self.unasked.drain(..count) {
            by_seat.entry(seat).or_default().push(shard);
        }
        let start = |(seat, mut shards): (Seat, Vec<ShardIndex>)| {
            shards.sort();
            self.requests.push(Request {
                seat,
                outstanding: shards.iter().copied().collect(),
                started: now,
                latency: None,
                last_progress: now,
                bytes: 0,
                transferring: true,
                slow: slow.contains(&seat),
                shards: shards.len(),
            });
            Ask { request: self.requests.len() - 1, seat, shards }
        };
        by_seat.into_iter().map(start).collect()
    }

    fn outstanding(&self, counts: impl Fn(&Request) -> bool) -> usize {
        self.requests
            .iter()
            .filter(|request| counts(request))
            .map(|request| request.outstanding.len())
            .sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STALL: Duration = Duration::from_millis(300);

    /// Five seats with two shards each, of which four are needed.
    fn start() -> (Plan, Instant, Vec<Ask>) {
        let order = (0..10).map(|shard| (ShardIndex(shard), Seat(shard as u8 / 2))).collect();
        let (mut plan, now) = (Plan::new(order, 4, STALL), Instant::now());
        let asks = plan.poll(now, |_| false);
        (plan, now, asks)
    }

    fn seats(asks: &[Ask]) -> Vec<u8> {
        asks.iter().map(|ask| ask.seat.0).collect()
    }

    fn deliver(plan: &mut Plan, now: Instant, ask: &Ask) {
        plan.handle_bytes(now, ask.request, 1_000_000);
        plan.handle_transferred(now, ask.request);
        assert!(ask.shards.iter().all(|shard| plan.handle_shard(ask.request, *shard)));
        plan.handle_end(ask.request, false);
    }

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    #[test]
    fn healthy_nodes_are_asked_for_no_more_than_is_needed() {
        let (mut plan, now, asks) = start();
        assert_eq!(seats(&asks), [0, 1]);
        for step in 1..50 {
            asks.iter().for_each(|ask| plan.handle_bytes(now + ms(200 * step), ask.request, 9));
            assert_eq!(plan.poll(now + ms(200 * step + 150), |_| true), []);
        }
        asks.iter().for_each(|ask| deliver(&mut plan, now + ms(10_000), ask));
        assert!(plan.is_done());
    }

    #[test]
    fn a_stalled_node_is_replaced_by_a_connected_one() {
        let (mut plan, now, asks) = start();
        deliver(&mut plan, now + ms(10), &asks[0]);
        assert_eq!(plan.poll(now + ms(300), |_| true), []);
        let more = plan.poll(now + ms(330), |seat| seat == Seat(4));
        assert_eq!(seats(&more), [4]);
        deliver(&mut plan, now + ms(340), &more[0]);
        assert!(plan.is_done());
    }

    #[test]
    fn a_node_that_trickles_is_replaced() {
        let (mut plan, now, asks) = start();
        deliver(&mut plan, now + ms(50), &asks[0]);
        plan.handle_bytes(now + ms(490), asks[1].request, 60_000);
        assert_eq!(seats(&plan.poll(now + ms(500), |_| true)), [2]);
    }

    #[test]
    fn with_a_minimum_rate_tricklers_are_replaced_and_not_waited_for_without_end() {
        for (bytes_each_step, starves) in [(10, true), (150, false)] {
            let (plan, now, asks) = start();
            let mut plan = plan.with_min_rate(1000.0);
            let mut starved = false;
            for step in 1..150 {
                let now = now + ms(200 * step);
                asks.iter().for_each(|ask| plan.handle_bytes(now, ask.request, bytes_each_step));
                plan.poll(now, |_| true).iter().for_each(|ask| plan.handle_end(ask.request, true));
                starved |= plan.is_starved(now);
            }
            assert!(plan.unasked.is_empty() && !plan.cannot_finish());
            assert_eq!(starved, starves);
        }
    }

    #[test]
    fn the_last_of_a_small_read_is_soon_asked_for_twice() {
        for (bytes, hedges, is_due) in
            [(9_000, true, true), (900_000, true, false), (9_000, false, false)]
        {
            let order = (0..10).map(|shard| (ShardIndex(shard), Seat(shard as u8))).collect();
            let (mut plan, now) = (Plan::new(order, 3, STALL).with_hedging(hedges), Instant::now());
            for ask in &plan.poll(now, |_| true)[..2] {
                assert_eq!(plan.next_hedge(), None);
                plan.handle_bytes(now + ms(20), ask.request, bytes);
                plan.handle_transferred(now + ms(20), ask.request);
            }
            assert_eq!(plan.next_hedge(), is_due.then_some(now + ms(40)));
            assert_eq!(plan.poll(now + ms(39), |_| true), []);
            assert_eq!(plan.poll(now + ms(40), |_| true).len(), usize::from(is_due));
        }
    }

    /// Three nodes with four shards of 1 MB each. After 30 ms the first has delivered three, which are
    /// a quarter of all, and the others have sent `bytes`. First bytes take 5 ms.
    fn under_way(bytes: [usize; 2], hedges: bool) -> (Plan, Instant) {
        let order = (0..36).map(|shard| (ShardIndex(shard), Seat(shard as u8 / 4))).collect();
        let (mut plan, now) = (Plan::new(order, 12, STALL).with_hedging(hedges), Instant::now());
        plan.poll(now, |_| true);
        plan.handle_bytes(now + ms(5), 0, 3_000_000);
        for (request, bytes) in (1..).zip(bytes).filter(|(_, bytes)| *bytes > 0) {
            plan.handle_bytes(now + ms(5), request, bytes);
        }
        assert_eq!(plan.poll(now + ms(29), |_| true), []);
        assert!((0..3).all(|shard| plan.handle_shard(0, ShardIndex(shard))));
        assert_eq!(plan.poll(now + ms(30), |_| true), []);
        (plan, now)
    }

    #[test]
    fn a_node_far_behind_the_others_is_replaced_while_they_are_still_busy() {
        let (mut plan, now) = under_way([2_000_000, 4_000], true);
        assert_eq!(plan.next_hedge(), Some(now + ms(35)));
        assert_eq!(seats(&plan.poll(now + ms(35), |_| true)), [3]);
        // The replacement gets as long to show its pace as the others had.
        assert_eq!(plan.next_hedge(), Some(now + ms(70)));
        assert_eq!(plan.poll(now + ms(69), |_| true), []);
        plan.handle_bytes(now + ms(69), 3, 400_000);
        assert_eq!(plan.poll(now + ms(200), |_| true), []);
    }

    #[test]
    fn uneven_nodes_and_one_very_fast_node_cause_no_extra_requests() {
        for (bytes, hedges) in
            [([2_000_000, 400_000], true), ([0, 0], true), ([2_000_000, 0], false)]
        {
            let (mut plan, now) = under_way(bytes, hedges);
            assert_eq!(plan.next_hedge(), None);
            assert_eq!(plan.poll(now + ms(200), |_| true), []);
        }
    }

    #[test]
    fn a_distant_node_is_compared_with_other_distant_ones() {
        let (mut plan, now) = under_way([0, 0], true);
        plan.handle_bytes(now + ms(100), 1, 400_000);
        assert_eq!(plan.poll(now + ms(100), |_| true), []);
        assert_eq!(plan.next_hedge(), Some(now + ms(200)));
    }

    #[test]
    fn checking_what_has_arrived_is_not_a_stall() {
        let (mut plan, now, asks) = start();
        asks.iter().for_each(|ask| plan.handle_transferred(now, ask.request));
        assert_eq!(plan.poll(now + ms(60_000), |_| true), []);
    }

    #[test]
    fn slow_nodes_are_waited_for_when_nobody_else_is_left() {
        let (mut plan, now, asks) = start();
        let later = now + ms(600);
        loop {
            let more = plan.poll(later, |_| true);
            if more.is_empty() {
                break;
            }
            more.iter().for_each(|ask| plan.handle_end(ask.request, true));
        }
        assert!(plan.is_stuck() && !plan.cannot_finish());
        plan.handle_end(asks[0].request, true);
        assert!(plan.cannot_finish());
    }

    #[test]
    fn a_shard_counts_once_and_only_if_asked_for() {
        let (mut plan, _, asks) = start();
        assert!(plan.handle_shard(asks[0].request, ShardIndex(0)));
        assert!(!plan.handle_shard(asks[0].request, ShardIndex(0)));
        assert!(!plan.handle_shard(asks[0].request, ShardIndex(9)));
        assert_eq!(plan.lacking, 3);
    }
}
