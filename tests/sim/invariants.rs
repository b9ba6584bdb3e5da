//! The observer, which has no faults, follows the final blocks, and checks the invariants against the model.
//!
//! The writers and the reader check the outcomes of their own calls.

mod data;
mod money;
mod penalties;
mod recovery;

use std::{
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
    time::Duration,
};

use floe_chain::{BlobStatus, Chain, EpochState, Pool, Registration};
use floe_codec::BlobId;
use floe_proto::{Committees, RegistrationId};
use tokio::time::sleep;

use self::{data::Obligations, recovery::Recovery};
use crate::{
    chain::{self, servers},
    model, process,
    programs::Site,
    timeline,
};

/// Blocks come no faster than this, so the observer sees every final one.
const PAUSE: Duration = Duration::from_secs(1);

/// The state of the contracts in a final block.
struct View {
    height: u64,
    clock: EpochState,
    committees: Committees,
    /// Each node's registration, once it has one.
    pools: Vec<Option<Pool>>,
    registrations: Vec<Registration>,
    blobs: BTreeMap<BlobId, BlobStatus>,
    /// The registrations that were certified after their first epoch, in this view or an earlier one.
    certified_late: BTreeSet<RegistrationId>,
}

impl View {
    async fn read(site: &Site, chain: &Chain, before: Option<&Self>) -> Self {
        let (height, clock) =
            (chain::with(|chain| chain.final_height()), chain.clock().await.unwrap());
        let committees = match before
            .filter(|old| (old.clock.seating, old.clock.settled) == (clock.seating, clock.settled))
        {
            Some(old) => old.committees.clone(),
            None => chain.committees().await.unwrap(),
        };
        let pools = chain.pools(site.founder.address()).await.unwrap();
        let pools = site
            .peers
            .iter()
            .map(|own| pools.iter().find(|pool| pool.peer.peer_id() == *own).cloned())
            .collect();
        let mut registrations = Vec::new();
        for writer in &site.writers {
            registrations.extend(chain.registrations_of(writer.address()).await.unwrap());
        }
        let ids = Vec::from_iter(
            registrations.iter().filter(|own| own.state.is_live()).map(|own| own.blob),
        );
        let blobs: BTreeMap<BlobId, BlobStatus> =
            ids.iter().copied().zip(chain.blobs(&ids).await.unwrap()).collect();
        let mut certified_late = before.map(|old| old.certified_late.clone()).unwrap_or_default();
        let is_late = |own: &&Registration| {
            blobs.get(&own.blob).is_some_and(|blob| blob.certified_in > Some(own.start_epoch))
        };
        certified_late.extend(registrations.iter().filter(is_late).map(|own| own.id));
        Self { height, clock, committees, pools, registrations, blobs, certified_late }
    }

    fn is_certified(&self, id: BlobId) -> bool {
        self.blobs.get(&id).is_some_and(|status| status.certified_in.is_some())
    }
}

pub(crate) async fn observe(site: Rc<Site>) {
    // It works in the middle of ticks, since a block may come between two.
    sleep(site.plan.tick / 2).await;
    let chain = Chain::new(&site.network_on(vec![servers::finalized()])).unwrap();
    let mut view = View::read(&site, &chain, None).await;
    let (mut obligations, mut recovery, mut seen) =
        (Obligations::default(), Recovery::default(), None);
    loop {
        let change = Some(chain::with(|chain| chain.last_final_change()));
        if std::mem::replace(&mut seen, change) != change {
            let next = View::read(&site, &chain, Some(&view)).await;
            check_assumptions(&site, &view, &next);
            penalties::check_stake(&site, &view, &next);
            money::check_registrations(&site, &next);
            if next.clock.epoch != view.clock.epoch {
                timeline::note(format_args!(
                    "epoch {} is final, with shards {:?}",
                    next.clock.epoch,
                    shard_counts(&site, &next)
                ));
                count_epoch(&view);
                Box::pin(money::check_books(&site, &chain, &next)).await;
                Box::pin(penalties::check_deposits(&site, &chain)).await;
            }
            view = next;
        }
        obligations.check(&site, &view);
        recovery.check(&site, &view, &obligations);
        sleep(PAUSE).await;
    }
}

fn shard_counts(site: &Site, view: &View) -> Vec<usize> {
    Vec::from_iter(
        (0..site.nodes.len()).map(|node| site.shards_of(&view.committees.current, node).len()),
    )
}

/// Counts what an epoch has covered, by the last view of it.
fn count_epoch(last: &View) {
    timeline::count("epochs");
    if last.clock.settled != last.clock.epoch {
        timeline::count("failed handovers");
    }
    if let Some(rounds) = last.clock.rounds.filter(|rounds| rounds.schedule.timetable.window > 0) {
        timeline::count(if rounds.list.is_some() {
            "challenges that count"
        } else {
            "void challenges"
        });
    }
}

/// Notices when slashing or suspensions have taken the run beyond what Floe promises to survive.
fn check_assumptions(site: &Site, before: &View, view: &View) {
    let faulty = site.shards_where(&view.committees.current, |node| !site.is_honest(node));
    let mut is_beyond = faulty > site.plan.faulty_shards();
    for node in (0..site.nodes.len()).filter(|node| site.is_honest(*node)) {
        let is_suspended =
            |view: &View| view.pools[node].as_ref().is_some_and(|pool| pool.is_suspended);
        if is_suspended(view) && !is_suspended(before) {
            // It has been silent since the last epoch began.
            let time = process::now().saturating_sub(2 * site.plan.epoch)..process::now();
            if !model::with(|model| model.is_kept_from_chain(node, &time)) {
                timeline::fail(format_args!("node{node} had no fault, and is suspended"));
            }
            is_beyond = true;
        }
    }
    if is_beyond && !model::with(|model| std::mem::replace(&mut model.is_beyond_assumptions, true))
    {
        timeline::note(
            "the run is beyond the assumptions: more than f shards are faulty, or have been silent through a handover",
        );
        timeline::count("runs beyond the assumptions");
    }
}
