//! The client and what it is made from.

use std::{fmt, sync::Arc, time::Duration};

use floe_chain::{Account, Budget, Chain, NetworkFile, QualifiedName, Wallet};
use floe_codec::{AnyId, OutputFile};
use floe_p2p::{Network, Traffic};
use floe_proto::{Identity, PeerAddress, U256};

use crate::{Error, read::LastCommittees, writer::Writer};

/// How far a call has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Progress {
    /// The blob is being encoded.
    Encoding,
    /// A payment is on its way to the chain.
    Paying,
    /// Slivers are being sent. The total grows as nodes say what they lack.
    Sending {
        /// Bytes sent.
        done: u64,
        /// Bytes that nodes have asked for.
        total: u64,
    },
    /// The nodes have yet to see the payment, since their view of the chain is behind the client's.
    NodesBehind,
    /// The certificate is on its way to the chain.
    Certifying,
    /// A storage challenge has paused the blob.
    Waiting,
    /// Slivers are arriving.
    Receiving {
        /// Bytes that have passed their check.
        done: u64,
        /// Bytes needed.
        total: u64,
    },
    /// The blob is being decoded and checked.
    Decoding,
    /// Nodes are proving what they hold.
    Auditing,
    /// Providers are sealing the replicas of an insured file.
    Sealing,
    /// The same, where the providers say how far they are.
    Sealed {
        /// Bytes of replicas that are sealed.
        done: u64,
        /// Bytes of all replicas.
        total: u64,
    },
}

/// A light client. Clones share their connections, and calls may run at the same time.
#[derive(Clone)]
pub struct Client {
    pub(crate) network: Network,
    pub(crate) bootstrap: Arc<[PeerAddress]>,
    /// It signs audits, and is as short-lived as the client.
    pub(crate) identity: Arc<Identity>,
    chain: Option<Chain>,
    writer: Option<Writer>,
    budget: Budget,
    pub(crate) progress: Arc<dyn Fn(Progress) + Send + Sync>,
    pub(crate) last_committees: LastCommittees,
    pub(crate) read_timeout: Option<Duration>,
    pub(crate) output: Option<OutputFile>,
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("bootstrap", &self.bootstrap).finish_non_exhaustive()
    }
}

impl Client {
    /// A client of the network in a network file, without a wallet. It connects on first use.
    pub fn new(network: &NetworkFile) -> Result<Self, Error> {
        let chain = Some(Chain::new(network)?);
        Ok(Self { chain, ..Self::from_peers(network.bootstrap.clone()) })
    }

    /// A client that can only read, and learns of the network from these nodes.
    pub fn from_peers(peers: Vec<PeerAddress>) -> Self {
        Self {
            network: Network::client(),
            bootstrap: peers.into(),
            identity: Identity::from_seed(&rand::random()).into(),
            chain: None,
            writer: None,
            budget: Budget::default(),
            progress: Arc::new(drop),
            last_committees: LastCommittees::default(),
            read_timeout: None,
            output: None,
        }
    }

    /// Pays with `wallet`. Writes of this client and its clones share transactions when they overlap.
    pub fn with_wallet(self, wallet: Wallet) -> Self {
        let writer = |chain: Chain| {
            Writer::new(
                Account::new(chain, wallet).with_budget(self.budget.clone()),
                self.network.clone(),
            )
        };
        Self { writer: self.chain.clone().map(writer), ..self }
    }

    /// Limits what the result and its clones pay together to `limit` wei, gas aside. A call that would go over
    /// it fails with [`ChainError::OverBudget`](crate::ChainError::OverBudget), and no transaction pays more,
    /// whatever the price has become by the time of its block.
    #[must_use]
    pub fn with_max_cost(self, limit: U256) -> Self {
        let budget = Budget::new(limit);
        Self {
            writer: self.writer.map(|writer| writer.with_budget(budget.clone())),
            budget,
            ..self
        }
    }

    /// Ends each read of a blob, or of a part of one, with [`Error::TimedOut`] after `timeout`, even during
    /// a storage challenge.
    ///
    /// Without it a committee gets one minute, and one more for each MiB that it has sent. The wait for a
    /// storage challenge does not count towards that.
    #[must_use]
    pub fn with_read_timeout(self, timeout: Duration) -> Self {
        Self { read_timeout: Some(timeout), ..self }
    }

    /// Has a read of the whole blob of `output` put its rows there as they arrive.
    #[doc(hidden)]
    #[must_use]
    pub fn with_output(self, output: OutputFile) -> Self {
        Self { output: Some(output), ..self }
    }

    /// The ID that a name stands for now.
    pub async fn resolve(&self, name: &QualifiedName) -> Result<AnyId, Error> {
        self.chain()?.name(name).await?.id.ok_or_else(|| Error::NoName(name.clone()))
    }

    /// Reports the progress of this clone's calls. `report` should return quickly.
    pub fn with_progress(self, report: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { progress: Arc::new(report), ..self }
    }

    /// All that the client and its clones have exchanged with nodes.
    pub fn traffic(&self) -> &Traffic {
        self.network.traffic()
    }

    /// The chain, for what needs no nodes.
    pub fn chain(&self) -> Result<&Chain, Error> {
        self.chain.as_ref().ok_or(Error::NoChain)
    }

    /// The wallet on that chain.
    pub fn account(&self) -> Result<&Account, Error> {
        Ok(self.writer()?.account())
    }

    pub(crate) fn writer(&self) -> Result<&Writer, Error> {
        self.chain()?;
        self.writer.as_ref().ok_or(Error::NoWallet)
    }
}
