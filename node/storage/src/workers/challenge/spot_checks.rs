//! Reading from every other member once between two rounds, as a client would.
//!
//! A round shows that a member stores its slivers, and not that it serves them. These reads come at a random time and
//! under a fresh identity, so that a member can't tell them from a client's by anything but their address.

use std::time::Duration;

use floe_challenge::{Probe, Standing};
use floe_codec::{Axis, BlobId, Layout};
use floe_p2p::{Network, compute};
use floe_proto::Seat;
use futures::{StreamExt as _, stream};
use rand::seq::IndexedRandom as _;
use tokio::time::{sleep, timeout};

use super::epoch::EpochContext;

const AT_ONCE: usize = 8;
/// How long one try may take, how often a read is tried, and the pause between its tries.
const TIMEOUT: Duration = Duration::from_secs(60);
const TRIES: usize = 2;
const PAUSE: Duration = Duration::from_millis(300);
/// A blob with a larger sliver is read only if this many draws give no smaller one.
const LARGE_SLIVER: (usize, usize) = (4 << 20, 8);

pub(super) async fn run(epoch: &EpochContext<'_>) {
    let (driver, schedule) = (epoch.driver, epoch.schedule);
    for start in schedule.starts() {
        let latest = start.saturating_sub(schedule.lead());
        let earliest =
            schedule.gate(start.saturating_sub(schedule.spacing())).end + schedule.skew();
        driver.index.until(rand::random_range(earliest.min(latest)..=latest)).await;
        let is_held = epoch
            .rounds()
            .is_some_and(|rounds| rounds.may_be_held(start) && rounds.held_from.is_some());
        if is_held && driver.index.now() < schedule.gate(start).start {
            // A read that fails from here on may have met a member whose gate has closed.
            tokio::select! {
                () = check_all(epoch, start) => {}
                () = driver.index.until(schedule.gate(start).start.saturating_sub(schedule.skew())) => {}
            }
        }
        driver
            .state
            .progress
            .send_modify(|progress| (progress.checks_for, progress.checks_left) = (start, 0));
    }
    let reads = epoch.reads.borrow().clone();
    epoch.publish(epoch.tally().await.of_report(epoch.seat, &driver.key, &reads)).await;
}

/// Draws a read for each of the other members, if any blob is due.
async fn draw(epoch: &EpochContext<'_>) -> Vec<(Seat, Probe)> {
    let (index, committee) = (&epoch.driver.index, &epoch.committee);
    let (cutoff, mut blobs) = (index.now().saturating_sub(epoch.schedule.notice()), Vec::new());
    let _ = index.live_blobs(committee, cutoff, &mut blobs).await;
    blobs.retain(|(.., standing)| *standing == Standing::Due);
    let mut rng = rand::rng();
    let probe = |seat: Seat| {
        let with_layout = |(id, len, _): &(BlobId, u64, Standing)| {
            Some((*id, Layout::new(committee.shards(), *len).ok()?))
        };
        let drawn = Vec::from_iter(
            (0..LARGE_SLIVER.1).filter_map(|_| with_layout(blobs.choose(&mut rng)?)),
        );
        let (id, layout) = drawn
            .into_iter()
            .min_by_key(|(_, layout)| layout.sliver_len(Axis::Primary).max(LARGE_SLIVER.0))?;
        Some((seat, Probe::whole(id, layout, *committee.shards_of(seat).choose(&mut rng)?)))
    };
    committee.seats().filter(|seat| *seat != epoch.seat).filter_map(probe).collect()
}

async fn check_all(epoch: &EpochContext<'_>, start: u64) {
    let (driver, committee, reads) = (epoch.driver, &epoch.committee, draw(epoch).await);
    let client = Network::client();
    for record in driver.network.records(committee.peer_ids().collect()).await {
        client.add_record(record).await;
    }
    let is_connected = |seat: Seat| driver.network.is_connected(committee.peer_id(seat));
    let mut reads =
        Vec::from_iter(reads.into_iter().map(|(seat, probe)| (seat, probe, is_connected(seat))));
    reads.sort_by_key(|(.., is_connected)| !is_connected);
    let left = reads.iter().filter(|(.., is_connected)| *is_connected).count() as u32;
    driver
        .state
        .progress
        .send_modify(|progress| (progress.checks_for, progress.checks_left) = (start, left));
    let check = async |(seat, probe, is_connected): (Seat, Probe, bool)| {
        let has_served = serves(&client, committee.peer_id(seat), &probe).await;
        epoch.reads.send_modify(|reads| {
            let (tried, failed) = &mut reads[usize::from(seat.0)];
            (*tried, *failed) =
                (tried.saturating_add(1), failed.saturating_add((!has_served).into()));
        });
        driver
            .state
            .progress
            .send_modify(|progress| progress.checks_left -= u32::from(is_connected));
    };
    stream::iter(reads).for_each_concurrent(AT_ONCE, check).await;
    client.close().await;
}

async fn serves(client: &Network, peer: floe_proto::PeerId, probe: &Probe) -> bool {
    for pause in std::iter::once(Duration::ZERO).chain([PAUSE; TRIES - 1]) {
        sleep(pause).await;
        let read = client.fetch_unchecked(peer, probe.id(), probe.layout(), probe.shards());
        if let Ok(Ok(body)) = timeout(TIMEOUT, read).await {
            let probe = probe.clone();
            return compute(move || probe.check(&body)).await;
        }
    }
    false
}
