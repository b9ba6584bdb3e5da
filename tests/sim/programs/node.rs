//! A storage node, with a task beside it that lists what it stores.

use std::{future::pending, rc::Rc, time::Duration};

use floe_storage::{Node, NodeError, StoreControls};
use tokio::time::sleep;

use super::Site;
use crate::{
    disk::DiskFault,
    model::{self, Inventory, Subject},
    plan::Role,
    process::{self, lock},
    timeline,
};

/// The time between two inventories.
const INVENTORY_PAUSE: Duration = Duration::from_secs(4);

pub(crate) async fn run(site: Rc<Site>, index: usize) {
    let (folder, start) = (&site.nodes[index], process::now());
    let node = match Box::pin(Node::open_without_http(folder)).await {
        Ok(node) => node,
        Err(error) => return report_exit(&site, index, start, &error),
    };
    if site.plan.nodes[index].role == Role::Garbler {
        timeline::count("byzantine garbler");
        lock(&process::current().machine.conditions).garbles = !model::is_calm();
    }
    let store = node.store_controls();
    // The first inventory shows what a crash has left, before healing makes up for any loss.
    take_inventory(index, &store).await;
    match site.plan.nodes[index].role {
        Role::Byzantine(kind) if !model::is_calm() => {
            timeline::count(format_args!("byzantine {kind}"));
            drop(Box::pin(kind.run(node, folder, pending())).await);
        }
        _ => {
            let inventories = async {
                loop {
                    sleep(INVENTORY_PAUSE).await;
                    take_inventory(index, &store).await;
                }
            };
            if let Err(error) = Box::pin(node.run(inventories)).await {
                timeline::fail(format_args!("node{index} has stopped: {error}"));
            }
        }
    }
}

/// A node may fail to start only for a fault that is still there.
fn report_exit(site: &Site, index: usize, start: Duration, error: &NodeError) {
    let process = process::current();
    let has_disk_fault = *lock(&process.machine.drive.fault) != DiskFault::None;
    let is_disturbed =
        model::with(|model| model.is_disturbed(Subject::Machine(index), &(start..process::now())));
    let problem = format!(
        "node{index} can't start: {}",
        error.to_string().replace(&*site.nodes[index].path().to_string_lossy(), "")
    );
    if process.is_dead() || has_disk_fault || (is_disturbed && matches!(error, NodeError::Chain(_)))
    {
        timeline::note(problem);
    } else {
        timeline::fail(problem);
    }
}

async fn take_inventory(index: usize, store: &StoreControls) {
    let (time, epoch) = (process::now(), store.epoch());
    if let Ok(stored) = store.stored_shards().await
        && !process::current().is_dead()
    {
        let blobs =
            stored.into_iter().map(|(id, shards)| (id, shards.into_iter().collect())).collect();
        model::with(|model| model.inventories.push((index, Inventory { time, epoch, blobs })));
    }
}
