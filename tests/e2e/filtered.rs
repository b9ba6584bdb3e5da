//! Real nodes behind a filter that sees, changes or answers their requests.

use floe_p2p::Channel;
use floe_proto::wire::request;
use floe_storage::{Node, NodeFolder, Service};
use tokio::{sync::oneshot, task::JoinHandle};

use crate::harness::{Home, RUNTIME, block_on};

/// Nodes of a testnet that run in this process, behind a filter, until this is dropped.
pub(crate) struct Filtered(Vec<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Filtered {
    pub(crate) fn start<F: Future<Output = ()> + Send + 'static>(
        home: &Home,
        nodes: impl IntoIterator<Item = usize>,
        filter: impl Fn(Service, request::Kind, Channel) -> F + Clone + Send + 'static,
    ) -> Self {
        let start = |index: usize| {
            home.ok(&format!("testnet stop {index}"));
            let node = block_on(Node::open(&NodeFolder::open(&home.folder(index)).unwrap()));
            let (stop, stopped) = oneshot::channel::<()>();
            let running = node.unwrap().run_behind(filter.clone(), async { _ = stopped.await });
            (stop, RUNTIME.spawn(async { running.await.unwrap() }))
        };
        Self(nodes.into_iter().map(start).collect())
    }
}

impl Drop for Filtered {
    fn drop(&mut self) {
        for (stop, running) in self.0.drain(..) {
            drop(stop);
            let _ = block_on(running);
        }
    }
}
