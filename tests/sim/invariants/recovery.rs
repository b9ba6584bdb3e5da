//! Once the faults have stopped, epochs advance, every shard becomes whole and all garbage goes.

use std::{cell::RefCell, rc::Rc, time::Duration};

use floe_chain::insurance::FileState;
use floe_light::{Check, Client};
use floe_proto::Epoch;
use tokio::{task::JoinHandle, time::sleep};

use super::{View, data::Obligations, penalties::may_lose_deposit};
use crate::{chain::servers, model, process, programs::Site, timeline, world::RECOVERY_TIME};

/// The pause after the nodes have failed to prove what they list.
const AUDIT_PAUSE: Duration = Duration::from_secs(20);

/// A demand has five rounds, and ends then even if nobody has answered. So this can't wait for [`RECOVERY_TIME`].
const ANSWER_TIME: Duration = Duration::from_secs(5 * 60);

#[derive(Default)]
pub(super) struct Recovery {
    /// The final epoch when the faults stopped.
    calm_epoch: Option<Epoch>,
    audit: Option<JoinHandle<()>>,
    /// Why the last audit has failed.
    audit_problem: Rc<RefCell<Option<String>>>,
}

impl Recovery {
    pub(super) fn check(&mut self, site: &Rc<Site>, view: &View, obligations: &Obligations) {
        let Some(since) = model::with(|model| model.calm_since) else { return };
        let calm_epoch = *self.calm_epoch.get_or_insert(view.clock.epoch);
        let problem = if view.clock.settled <= calm_epoch || view.clock.settled != view.clock.epoch
        {
            Some(format!("epoch {} has not been followed by one that is settled", calm_epoch))
        } else if model::with(|model| model.is_beyond_assumptions) {
            return model::with(|model| model.is_finished = true);
        } else {
            (0..site.nodes.len())
                .find_map(|node| compare_store(site, view, obligations, node, since).err())
        };
        if process::now() > since + RECOVERY_TIME {
            let problem = problem
                .or(self.audit_problem.take())
                .unwrap_or_else(|| "the audit does not end".into());
            timeline::fail(format_args!(
                "the network has not recovered in {RECOVERY_TIME:?}: {problem}"
            ));
        } else if problem.is_none() && self.audit.as_ref().is_none_or(JoinHandle::is_finished) {
            let (site, last_problem) = (site.clone(), self.audit_problem.clone());
            self.audit = Some(tokio::task::spawn_local(async move {
                if let Err(problem) = Box::pin(audit(&site, since)).await {
                    timeline::note(&problem);
                    last_problem.replace(Some(problem));
                    return sleep(AUDIT_PAUSE).await;
                }
                timeline::note("the network has recovered");
                timeline::add("most seconds to recover", (process::now() - since).as_secs());
                model::with(|model| model.is_finished = true);
            }));
        }
    }
}

/// A node lists its own shards of every certified blob, and nothing else but blobs that may yet be certified.
fn compare_store(
    site: &Site,
    view: &View,
    obligations: &Obligations,
    node: usize,
    since: Duration,
) -> Result<(), String> {
    let inventory = obligations.inventories.get(&node).and_then(|all| all.last());
    let inventory = inventory
        .filter(|last| last.time > since + Duration::from_secs(10))
        .ok_or(format!("node{node} does not run"))?;
    let own = site.shards_of(&view.committees.current, node);
    for id in view.blobs.keys().filter(|id| view.is_certified(**id)) {
        let found = Vec::from_iter(inventory.blobs.get(id).into_iter().flatten().copied());
        if found != own {
            return Err(format!("node{node} has the shards {found:?} of {id}, and owns {own:?}"));
        }
    }
    let garbage = inventory.blobs.keys().find(|id| !view.blobs.contains_key(id));
    garbage.map_or(Ok(()), |id| Err(format!("node{node} still has {id}, which is not live")))
}

/// Has every shard prove every certified blob, reads each, and retrieves each insured file, for which no
/// demand for proof may be left open.
async fn audit(site: &Site, calm_since: Duration) -> Result<(), String> {
    let network = site.network_on(vec![servers::perfect()]);
    let client = Client::new(&network).unwrap().with_wallet(site.founder.clone());
    let blobs =
        model::with(|model| Vec::from_iter(model.blobs.values().map(|blob| blob.encoding.clone())));
    let audits =
        client.audit(&blobs).await.map_err(|error| format!("the audit has failed: {error}"))?;
    for (id, audit) in
        blobs.iter().map(|blob| blob.id()).zip(audits).filter(|(_, audit)| !audit.nodes.is_empty())
    {
        if audit.held() < site.plan.shards {
            return Err(format!(
                "only {} shards have proven {id}: {:?}",
                audit.held(),
                audit.nodes
            ));
        }
        let bytes = client
            .read(id, Check::Strict)
            .await
            .map_err(|error| format!("{id} can't be read: {error}"))?;
        if bytes != model::with(|model| model.blobs[&id].data.clone()) {
            timeline::fail(format_args!("a read of {id} has returned other bytes"));
        }
        timeline::count("blobs that were whole in the end");
    }
    for (id, data) in model::with(|model| model.insured.clone()) {
        let file = client.chain().unwrap().insured_file(id).await.unwrap().unwrap();
        if file.state == FileState::Insured {
            let bytes = client
                .retrieve(id)
                .await
                .map_err(|error| format!("file {id} can't be retrieved: {error}"))?;
            if bytes != data {
                timeline::fail(format_args!("file {id} has come back with other bytes"));
            }
            let table = client.chain().unwrap().allocation_table().await.unwrap();
            if table.disputes.iter().any(|open| {
                open.sector.is_none()
                    && table.file_of(open.replica).is_some_and(|file| file.id == id)
            }) {
                let problem =
                    format!("file {id} is whole, and nobody answers the demand for its proof");
                if process::now() > calm_since + ANSWER_TIME {
                    timeline::fail(&problem);
                }
                return Err(problem);
            }
        }
        if file.state == FileState::Lost
            && !(0..site.nodes.len()).any(|node| may_lose_deposit(site, node))
        {
            timeline::fail(format_args!("file {id} is lost, although no sector has failed"));
        }
        timeline::count(format_args!("insured files that ended as {:?}", file.state));
    }
    Ok(())
}
