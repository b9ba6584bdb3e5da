//! Nodes, stake and fees.

use std::fmt;

use alloy::primitives::{B256, keccak256};
use floe_proto::{Address, Epoch, PeerKey, PublicKey, Seat, Signature, U256};

use crate::{
    Account, Chain, ChainError, EpochState,
    abi::{Pools, Staking},
};

/// The number that the contract gave to a node. The first is 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u32);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The commission that a node asks for, and its votes on price and capacity.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeTerms {
    /// The operator's part of its fees, in hundredths of a percent. It never changes.
    pub commission: u16,
    /// Its vote on the price: wei for one stored byte and one epoch.
    pub price: u128,
    /// The bytes that it has room for.
    pub capacity: u64,
}

impl Default for NodeTerms {
    /// A commission of 10%, 0.001 eth an epoch for a stored gigabyte, and room for a terabyte.
    fn default() -> Self {
        Self { commission: 1000, price: 1_000_000, capacity: 10_u64.pow(12) }
    }
}

/// A registered node, and one wallet's stake and earnings in it. Amounts are in wei.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pool {
    /// The node's number.
    pub id: NodeId,
    /// Its identity. The contract can't check this key, so two nodes may name the same one.
    pub peer: PeerKey,
    /// The wallet that operates it.
    pub operator: Address,
    /// Its commission and votes.
    pub terms: NodeTerms,
    /// Its stake for the next epoch.
    pub stake: U256,
    /// The last epoch in which it had a seat, or 0.
    pub seated_in: Epoch,
    /// Whether it has given up all future seats, or has lost them.
    pub leaving: bool,
    /// Rises by one for each challenge that the node misses, and falls by one for each that it
    /// passes.
    pub misses: u8,
    /// Fees that it holds for other stakers, and what rounding has left over.
    pub held_for_others: U256,
    /// The wallet's stake for the next epoch.
    pub staked: U256,
    /// What the wallet has unstaked, and can't withdraw until the node's duties for that stake are
    /// over.
    pub locked: U256,
    /// What the wallet can withdraw: fees, released stake and, as the operator, commission.
    pub withdrawable: U256,
    /// The wallet's fees for epochs whose challenge was void. They become withdrawable when the node next
    /// passes one.
    pub pending_fees: U256,
    /// Its vote on the write fee, in wei for one stored byte.
    pub write_fee: u128,
    /// Whether it gets no seat until it shows that it runs, since it was silent during a failed handover.
    pub is_suspended: bool,
    /// The identity that it has from the next epoch on, if that changes.
    pub next_peer: Option<PeerKey>,
    /// The wallet that may take over as its operator.
    pub next_operator: Option<Address>,
    key: [B256; 4],
}

impl Pool {
    /// Whether the node has shards, or has yet to hand them over.
    pub fn is_seated(&self, state: &EpochState) -> bool {
        self.is_seated_in(state.settled)
    }

    /// Whether the node has a seat in `epoch`, or has had one since.
    #[doc(hidden)]
    pub fn is_seated_in(&self, epoch: Epoch) -> bool {
        self.seated_in.0 > 0 && self.seated_in >= epoch
    }

    /// Whether this is its BLS key in the current epoch.
    #[doc(hidden)]
    pub fn has_key(&self, key: PublicKey) -> bool {
        self.key == key.to_evm().map(B256::from)
    }

    fn new(id: NodeId, node: Pools::Node, own: Pools::Position, wallet: Address) -> Self {
        let commission =
            if node.operator == wallet { node.commissionOwed.to() } else { U256::ZERO };
        Self {
            id,
            peer: PeerKey(node.peerKey.0),
            operator: node.operator,
            terms: NodeTerms {
                commission: node.commission,
                price: node.price,
                capacity: node.capacity,
            },
            stake: U256::from(node.nextStake),
            seated_in: Epoch(node.seatedIn),
            leaving: node.leaving,
            misses: node.misses,
            held_for_others: node.pot.to(),
            staked: U256::from(own.next),
            locked: U256::from(own.locked),
            withdrawable: U256::from(own.free) + commission,
            pending_fees: U256::ZERO,
            write_fee: 0,
            is_suspended: false,
            next_peer: None,
            next_operator: None,
            key: node.blsKey,
        }
    }

    fn with_details(self, details: Pools::NodeDetails) -> Self {
        Self {
            pending_fees: U256::from(details.heldForStaker),
            write_fee: details.writeFee,
            is_suspended: details.suspended,
            next_peer: (!details.nextPeerKey.is_zero()).then_some(PeerKey(details.nextPeerKey.0)),
            next_operator: Some(details.nextOperator).filter(|wallet| !wallet.is_zero()),
            ..self
        }
    }
}

impl Chain {
    /// The node that has, had or is about to have this key.
    #[doc(hidden)]
    pub async fn node_with_key(&self, key: PublicKey) -> Result<Option<NodeId>, ChainError> {
        let call = Staking::nodeWithKeyCall { keyHash: keccak256(key.to_evm().as_flattened()) };
        Ok(Some(NodeId(self.view_staking(call).await?)).filter(|id| id.0 != 0))
    }

    /// One node, with the stake and earnings of `wallet` in it.
    pub async fn pool(&self, id: NodeId, wallet: Address) -> Result<Option<Pool>, ChainError> {
        let Some(skip) = id.0.checked_sub(1) else { return Ok(None) };
        Ok(self.page_of_pools(skip, wallet).await?.next())
    }

    /// Every node that has ever registered, with the stake and earnings of `wallet` in it.
    pub async fn pools(&self, wallet: Address) -> Result<Vec<Pool>, ChainError> {
        let count = self.view_staking(Staking::nodeCountCall {}).await? as usize;
        let mut all: Vec<Pool> = Vec::new();
        loop {
            let before = all.len();
            all.extend(self.page_of_pools(before as u32, wallet).await?);
            if all.len() >= count || all.len() == before {
                return Ok(all);
            }
        }
    }

    async fn page_of_pools(
        &self,
        skip: u32,
        staker: Address,
    ) -> Result<impl Iterator<Item = Pool>, ChainError> {
        let (page, positions, details) = if self.rules().await?.is_upgradeable {
            let answer = self.view_staking(Staking::nodesWithDetailsCall { skip, staker }).await?;
            (answer.page, answer.positions, answer.details)
        } else {
            let answer = self.view_staking(Staking::nodesCall { skip, staker }).await?;
            (answer.page, answer.positions, Vec::new())
        };
        let mut details = details.into_iter();
        let pool = move |(before, (node, own))| {
            let pool = Pool::new(NodeId(before + 1), node, own, staker);
            details.next().into_iter().fold(pool, Pool::with_details)
        };
        Ok((skip..u32::MAX).zip(page.into_iter().zip(positions)).map(pool))
    }
}

impl Account {
    /// Registers a node. `proof` is `key`'s signature over a possession statement for this wallet.
    #[doc(hidden)]
    pub async fn register_node(
        &self,
        (peer, key, proof): (PeerKey, PublicKey, Signature),
        stake: U256,
        terms: NodeTerms,
    ) -> Result<(), ChainError> {
        let call = Staking::registerNodeCall {
            peerKey: peer.0.into(),
            blsKey: key.to_evm().map(B256::from),
            proof: proof.to_evm().map(B256::from),
            commission: terms.commission,
            priceVote: terms.price,
            capacityVote: terms.capacity,
        };
        self.call_staking(stake, call).await
    }

    /// Changes the votes of a node that this wallet operates, from the next epoch on.
    pub async fn vote(&self, node: NodeId, price: u128, capacity: u64) -> Result<(), ChainError> {
        let call = Staking::voteCall { number: node.0, priceVote: price, capacityVote: capacity };
        self.call_staking(U256::ZERO, call).await
    }

    /// Changes the vote on the write fee of a node that this wallet operates, from the next epoch on.
    pub async fn vote_write_fee(&self, node: NodeId, fee: u128) -> Result<(), ChainError> {
        self.chain().rules().await?.require("write fee")?;
        self.call_staking(U256::ZERO, Staking::voteWriteFeeCall { number: node.0, fee }).await
    }

    /// Gives a node that this wallet operates other keys from the next epoch on. `proof` is as for
    /// [`Self::register_node`].
    #[doc(hidden)]
    pub async fn rotate_keys(
        &self,
        node: NodeId,
        (peer, key, proof): (PeerKey, PublicKey, Signature),
    ) -> Result<(), ChainError> {
        let call = Staking::rotateKeysCall {
            number: node.0,
            peerKey: peer.0.into(),
            blsKey: key.to_evm().map(B256::from),
            proof: proof.to_evm().map(B256::from),
        };
        self.call_staking(U256::ZERO, call).await
    }

    /// Names the wallet that may take over a node that this wallet operates.
    #[doc(hidden)]
    pub async fn offer_operator(&self, node: NodeId, successor: Address) -> Result<(), ChainError> {
        self.call_staking(U256::ZERO, Staking::offerOperatorCall { number: node.0, successor })
            .await
    }

    /// Takes over a node that was offered to this wallet, with the old operator's stake and earnings on it.
    #[doc(hidden)]
    pub async fn accept_operator(&self, node: NodeId) -> Result<(), ChainError> {
        self.call_staking(U256::ZERO, Staking::acceptOperatorCall { number: node.0 }).await
    }

    /// Gives the held fees of a node that will pass no more challenges to the next epoch's committee.
    #[doc(hidden)]
    pub async fn forfeit(&self, node: NodeId) -> Result<(), ChainError> {
        self.call_staking(U256::ZERO, Staking::forfeitCall { number: node.0 }).await
    }

    /// Gives up all future seats of a node that this wallet operates, and unstakes from it.
    pub async fn leave(&self, node: NodeId) -> Result<(), ChainError> {
        self.call_staking(U256::ZERO, Staking::retireCall { number: node.0 }).await
    }

    /// Stakes with a node. It counts and earns from the next epoch on.
    pub async fn stake(&self, node: NodeId, amount: U256) -> Result<(), ChainError> {
        self.call_staking(amount, Staking::stakeCall { number: node.0 }).await
    }

    /// Takes stake off a node. It can be withdrawn once the next epoch's handover is over.
    pub async fn unstake(&self, node: NodeId, amount: U256) -> Result<(), ChainError> {
        let call = Staking::unstakeCall { number: node.0, amount: amount.saturating_to() };
        self.call_staking(U256::ZERO, call).await
    }

    /// Pays `to` all that is [withdrawable](Pool::withdrawable) from a node.
    pub async fn withdraw(&self, node: NodeId, to: Address) -> Result<(), ChainError> {
        self.call_staking(U256::ZERO, Staking::withdrawCall { number: node.0, to }).await
    }

    /// Seats the first committee from the nodes registered so far, and begins epoch 1.
    #[doc(hidden)]
    pub async fn start(&self) -> Result<(), ChainError> {
        self.call_staking(U256::ZERO, Staking::startCall {}).await
    }

    /// Relays a member's signature over the statement that it is ready in `epoch`.
    #[doc(hidden)]
    pub async fn signal_ready(
        &self,
        epoch: Epoch,
        seat: Seat,
        signature: Signature,
    ) -> Result<(), ChainError> {
        let signature = signature.to_evm().map(B256::from);
        let call = Staking::signalReadyCall { current: epoch.0, seat: seat.0, signature };
        self.call_staking(U256::ZERO, call).await
    }

    /// Relays a member's signature over the statement that it runs in `epoch`.
    #[doc(hidden)]
    pub async fn signal_present(
        &self,
        epoch: Epoch,
        seat: Seat,
        signature: Signature,
    ) -> Result<(), ChainError> {
        let signature = signature.to_evm().map(B256::from);
        let call = Staking::signalPresentCall { current: epoch.0, seat: seat.0, signature };
        self.call_staking(U256::ZERO, call).await
    }

    /// Ends a node's suspension with its signature over the statement that it runs in the current epoch.
    #[doc(hidden)]
    pub async fn resume(&self, node: NodeId, signature: Signature) -> Result<(), ChainError> {
        let signature = signature.to_evm().map(B256::from);
        self.call_staking(U256::ZERO, Staking::resumeCall { number: node.0, signature }).await
    }
}
