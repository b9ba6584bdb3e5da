//! A node that signs for slivers, keeps none, and tries to fetch them when it is challenged.

use std::{fs, pin::pin, time::Duration};

use floe_p2p::{Channel, PeerError};
use floe_proto::{
    Domain, Epoch, RegistrationId, SecretKey, Statement,
    wire::{self, request, response},
};
use floe_storage::{Healer, Node, NodeFolder, NodeStatus, Service};
use tokio::time::sleep;

use crate::{TestnetError, misbehaviour::committee};

const POLL: Duration = Duration::from_millis(100);

async fn sign_blindly(
    key: &SecretKey,
    domain: Domain,
    offer: wire::Store,
    mut channel: Channel,
) -> Result<(), PeerError> {
    let (epoch, registration) = (Epoch(offer.epoch), RegistrationId(offer.registration));
    let statement = Statement::Stored { epoch, registration, blob: wire::blob_id(&offer.blob_id)? };
    channel.send_response(crate::misbehaviour::no_shards(&offer.hashes)).await?;
    channel
        .send_response(response::Kind::Acknowledgement(
            key.sign(domain, &statement).to_bytes().to_vec().into(),
        ))
        .await
}

/// Returns the node's status once `condition` holds for it.
async fn status_when(folder: &NodeFolder, condition: impl Fn(&NodeStatus) -> bool) -> NodeStatus {
    loop {
        match folder.status().await {
            Ok(status) if condition(&status) => return status,
            _ => sleep(POLL).await,
        }
    }
}

/// Lets the node heal while it knows its sample. It ends once the node has kept something past a round.
async fn fetch_when_challenged(folder: &NodeFolder, healer: Healer) {
    let knows_sample = |status: &NodeStatus| matches!(&*status.challenge, "lacking" | "proving");
    let has_kept = |status: &NodeStatus| status.challenge == "none" && status.blobs > 0;
    while !has_kept(&status_when(folder, |status| knows_sample(status) || has_kept(status)).await) {
        tokio::select! {
            () = healer.clone().run() => {}
            _ = status_when(folder, |status| !knows_sample(status)) => {}
        }
    }
}

pub(crate) async fn run(
    mut node: Node,
    folder: &NodeFolder,
    stop: impl Future<Output = ()>,
) -> Result<(), TestnetError> {
    let key = folder.key().clone();
    let front = move |service: Service, request: request::Kind, mut channel: Channel| {
        let key = key.clone();
        async move {
            match request {
                request::Kind::Store(offer) => {
                    if let Ok(committee) = committee(&service).await {
                        let _ = sign_blindly(&key, committee.domain(), offer, channel).await;
                    }
                }
                request::Kind::Repair(offer) => {
                    let _ =
                        channel.send_response(crate::misbehaviour::no_shards(&offer.hashes)).await;
                    let _ = channel.send_response(response::Kind::Done(wire::Empty {})).await;
                }
                request => service.serve(request, channel).await,
            }
        }
    };
    let (mut stop, mut is_stopped) = (pin!(stop), false);
    loop {
        let healer = node.take_healer();
        let until = async {
            tokio::select! {
                () = &mut stop => is_stopped = true,
                () = fetch_when_challenged(folder, healer) => {}
            }
        };
        node.run_behind(front.clone(), until).await?;
        if is_stopped {
            return Ok(());
        }
        fs::remove_dir_all(folder.data_path())
            .map_err(|error| TestnetError::Io(folder.data_path(), error))?;
        // Its old sockets take a moment to close.
        let mut pauses = std::iter::repeat_n(POLL, 100);
        node = loop {
            match (Node::open(folder).await, pauses.next()) {
                (Err(_), Some(pause)) => sleep(pause).await,
                (opened, _) => break opened?,
            }
        };
    }
}
