//! The programs that the machines run, and the files that they start from.

pub(crate) mod founder;
pub(crate) mod node;
pub(crate) mod operator;
pub(crate) mod reader;
pub(crate) mod writer;

use std::{
    cell::OnceCell,
    num::NonZeroU32,
    path::{Path, PathBuf},
    rc::Rc,
    time::Duration,
};

use floe_chain::{Account, Chain, Endpoint, NetworkFile, Wallet};
use floe_codec::ShardIndex;
use floe_proto::{Address, Committee, PeerAddress, PeerId, PublicKey, U256};
use floe_storage::{NodeFolder, Settings};

use crate::{
    chain::{self, servers},
    model::{self, Subject},
    plan::{Plan, Role, WRITERS},
    process,
};

pub(crate) fn eth(amount: usize) -> U256 {
    U256::from(amount) * U256::from(10_u64.pow(18))
}

/// The folders and the keys of a run.
pub(crate) struct Site {
    pub(crate) plan: Rc<Plan>,
    pub(crate) nodes: Vec<NodeFolder>,
    pub(crate) peers: Vec<PeerId>,
    /// Each node's BLS key, which takes long to work out from its folder.
    keys: Vec<PublicKey>,
    /// It also operates every node.
    pub(crate) founder: Wallet,
    pub(crate) writers: [Wallet; WRITERS],
    /// The founder sets it.
    contract: OnceCell<Address>,
}

fn network_path(node_folder: &Path) -> PathBuf {
    node_folder.join("network.toml")
}

impl Site {
    /// Makes the keys, and a chain on which the founder has all coins.
    pub(crate) fn create(plan: Rc<Plan>, folder: &Path) -> Self {
        let wallet = |name: String| Wallet::create(&folder.join(name)).unwrap();
        let node = |index: usize| {
            let path = folder.join(format!("node{index}"));
            let listen = format!("/ip4/10.0.0.{index}/udp/1/quic-v1").parse().unwrap();
            NodeFolder::init(
                &path,
                &Settings::new(network_path(&path), listen, ([127, 0, 0, 1], 1).into()),
            )
            .unwrap()
        };
        let nodes = Vec::from_iter((0..plan.nodes.len()).map(node));
        let site = Self {
            peers: nodes.iter().map(NodeFolder::peer_id).collect(),
            keys: nodes.iter().map(|node| node.key().public()).collect(),
            nodes,
            founder: wallet("founder.key".into()),
            writers: std::array::from_fn(|index| wallet(format!("writer{index}.key"))),
            contract: OnceCell::new(),
            plan,
        };
        chain::with(|chain| {
            chain.create(site.founder.address());
            chain.final_depth = site.plan.final_depth;
        });
        site
    }

    pub(crate) fn contract(&self) -> Address {
        *self.contract.get().expect("the network has been founded")
    }

    /// A network file with these servers.
    pub(crate) fn network_on(&self, chain_rpc: Vec<Endpoint>) -> NetworkFile {
        let mut file = NetworkFile::new(chain_rpc, self.contract());
        let first = self.nodes.iter().zip(&self.plan.nodes).filter(|(_, plan)| !plan.joins_later);
        let address = |node: &NodeFolder| PeerAddress {
            peer: node.peer_id(),
            address: node.settings().listen.clone(),
        };
        file.bootstrap = first.map(|(node, _)| address(node)).collect();
        file.confirmations = NonZeroU32::new(self.plan.reorganisation_depth as u32 + 1);
        file
    }

    /// The network file of a node or a client.
    pub(crate) fn network_of(&self, machine: usize) -> NetworkFile {
        self.network_on(self.plan.servers[machine].iter().copied().map(servers::endpoint).collect())
    }

    /// The chain as it really is, through a server with no faults.
    pub(crate) fn true_chain(&self) -> Chain {
        Chain::new(&self.network_on(vec![servers::perfect()])).unwrap()
    }

    pub(crate) fn operator(&self) -> Account {
        Account::new(self.true_chain(), self.founder.clone())
    }

    /// The shards that a committee gives to the nodes for which `is_chosen` holds.
    pub(crate) fn shards_where(
        &self,
        committee: &Committee,
        is_chosen: impl Fn(usize) -> bool,
    ) -> usize {
        (0..self.nodes.len())
            .filter(|node| is_chosen(*node))
            .map(|node| self.shards_of(committee, node).len())
            .sum()
    }

    pub(crate) fn shards_of<'a>(&self, committee: &'a Committee, node: usize) -> &'a [ShardIndex] {
        committee.seat_of(self.keys[node]).map_or(&[], |seat| committee.shards_of(seat))
    }

    pub(crate) fn is_honest(&self, node: usize) -> bool {
        self.plan.nodes[node].role == Role::Honest
    }

    /// Whether a client's call that began at `start` and has just ended had to succeed. That is so if the client had no
    /// fault, and no more than `f` shards of any committee had one or may lie.
    pub(crate) async fn had_to_succeed(&self, machine: usize, start: Duration) -> bool {
        let (time, committees) =
            (start..process::now(), self.true_chain().committees().await.unwrap());
        let is_disturbed = |machine: usize| {
            model::with(|model| model.is_disturbed(Subject::Machine(machine), &time))
        };
        let is_unreliable = |node: usize| !self.is_honest(node) || is_disturbed(node);
        !is_disturbed(machine)
            && !model::with(|model| model.is_beyond_assumptions)
            && committees.holding(None).all(|committee| {
                self.shards_where(committee, is_unreliable) <= self.plan.faulty_shards()
            })
    }
}
