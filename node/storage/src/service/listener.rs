//! Accepting exchanges, each within its asker's quota.

use std::sync::Arc;

use floe_p2p::Channel;
use floe_proto::{
    PeerId,
    wire::{Reason, Refusal, request, response},
};
use tokio::{
    sync::{Mutex, Semaphore, mpsc},
    task::JoinSet,
};

use super::{Backend, Service, quotas::PeerQuotas};
use crate::runtime::{Counted, supervisor};

/// The askers that are being told that the node is busy. Any more get no answer.
const MAX_REFUSALS: usize = 512;

/// Gives each exchange to `front`. The receiver can't be made anew, so it outlives a panic behind a lock.
pub(crate) async fn accept<F: Future<Output = ()> + Send + 'static>(
    backend: Arc<Backend>,
    channels: Arc<Mutex<mpsc::Receiver<(PeerId, Channel)>>>,
    front: impl Fn(Service, request::Kind, Channel) -> F + Clone + Send + 'static,
) {
    let (mut quotas, refusals) = (PeerQuotas::default(), Arc::new(Semaphore::new(MAX_REFUSALS)));
    let mut exchanges: JoinSet<()> = JoinSet::new();
    let mut channels = channels.lock().await;
    loop {
        supervisor::set_backlog((exchanges.len() + channels.len()) as u64);
        let (peer, mut channel) = tokio::select! {
            Some(_) = exchanges.join_next() => continue,
            opened = channels.recv() => match opened {
                Some(opened) => opened,
                None => return,
            },
        };
        let is_member = backend.index.committees().peer_ids().any(|member| member == peer);
        let quota = quotas.of(is_member.then_some(peer));
        let requester = channel.requester(peer);
        if let Some(slot) = quota.exchanges.admit(&requester) {
            let service = Service {
                backend: backend.clone(),
                quota,
                asker: peer,
                requester: requester.clone(),
            };
            let client = (!is_member).then(|| Counted::new(&backend.metrics.clients));
            let (front, backend) = (front.clone(), backend.clone());
            supervisor::spawn_in(&mut exchanges, async move {
                let _held = (slot, client);
                let exchange = async move {
                    if let Some(request) = service.read_request(&mut channel).await {
                        front(service, request, channel).await;
                    }
                };
                // One request's panic must not end the others.
                if let Err(panic) =
                    supervisor::catch_panic(requester.run_until_evicted(exchange)).await
                {
                    backend.metrics.note_error(format_args!(
                        "a request has panicked, which is a bug: {panic}"
                    ));
                }
            });
        } else if let Ok(slot) = refusals.clone().try_acquire_owned() {
            exchanges.spawn(async move {
                let _slot = slot;
                let busy = Refusal::new(Reason::TryAgain, "it is busy");
                let _ = channel.send_response(response::Kind::Refusal(busy)).await;
            });
        }
    }
}
