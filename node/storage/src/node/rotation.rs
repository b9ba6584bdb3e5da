//! What an operator's wallet does to give a node new keys, or a new operator.

use floe_chain::{
    Account, Pool,
    insurance::{Sector, SectorId},
};
use floe_proto::{Address, PeerId, U256};

use super::{
    NodeFolder,
    keys::{self, KeySet},
};
use crate::NodeError;

/// The keys that a node has from the next epoch on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NextKeys {
    /// Its identity.
    pub peer_id: PeerId,
    /// Its gas wallet.
    pub gas_address: Address,
}

impl NodeFolder {
    /// Makes new keys, has the chain use them from the next epoch on, and fills the new gas wallet up to `gas`.
    /// The running node then changes over by itself. Steps that are done already are left out.
    pub async fn rotate_keys(
        &self,
        operator: &Account,
        pool: &Pool,
        gas: U256,
    ) -> Result<NextKeys, NodeError> {
        let (chain, path) = (operator.chain(), self.path());
        let parameters = chain.parameters().await?;
        parameters.rules.require("key rotation")?;
        let is_own = |peer| KeySet::Next.identity(path).is_ok_and(|next| next.public() == peer);
        if pool.peer != self.identity.public()
            || (KeySet::Next.exists(path) && KeySet::Next.identity(path).is_err())
        {
            return Err(NodeError::StaleKeys(path.to_owned()));
        }
        // Keys that the chain has had, and no longer waits for, can't be used again.
        if KeySet::Next.exists(path)
            && !pool.next_peer.is_some_and(is_own)
            && chain.node_with_key(KeySet::Next.bls_key(path)?.public()).await?.is_some()
        {
            return Err(NodeError::StaleKeys(path.to_owned()));
        }
        KeySet::Next.create(path)?;
        let (identity, wallet) = (KeySet::Next.identity(path)?, KeySet::Next.gas_wallet(path)?);

        // The rotation comes last, so that the node has all that it needs whenever the epoch ends.
        for sector in self.open_sectors(operator).await? {
            self.offer_to_next_keys(operator, sector.id).await?;
        }
        fill_up(operator, wallet.address(), gas).await?;
        if pool.next_peer != Some(identity.public()) {
            let claim = keys::claim(
                &identity,
                &KeySet::Next.bls_key(path)?,
                parameters.domain,
                operator.address(),
            );
            operator.rotate_keys(pool.id, claim).await?;
        }
        Ok(NextKeys { peer_id: identity.public().peer_id(), gas_address: wallet.address() })
    }

    /// Lets `successor` take over the node and its open sectors. Nothing changes until it does.
    pub async fn offer_operator(
        &self,
        operator: &Account,
        pool: &Pool,
        successor: Address,
    ) -> Result<(), NodeError> {
        self.check_operator_can_change(operator, pool).await?;
        for sector in self.open_sectors(operator).await? {
            operator
                .offer_sector(sector.id, successor, self.gas_address(), self.identity.public())
                .await?;
        }
        Ok(operator.offer_operator(pool.id, successor).await?)
    }

    /// Takes over a node that was offered to `successor`. The sectors go first, because the node looks for
    /// them under its operator.
    pub async fn accept_operator(&self, successor: &Account, pool: &Pool) -> Result<(), NodeError> {
        self.check_operator_can_change(successor, pool).await?;
        if [pool.staked, pool.locked, pool.withdrawable, pool.pending_fees] != [U256::ZERO; 4] {
            // The contract refuses this, and must get to say so before any sector has moved.
            return Ok(successor.accept_operator(pool.id).await?);
        }
        let chain = successor.chain();
        for sector in
            chain.sectors(chain.sectors_of(pool.operator, self.gas_address()).await?).await?
        {
            if sector.standing.is_open() && sector.operator == pool.operator {
                successor.accept_sector(sector.id).await?;
            }
        }
        Ok(successor.accept_operator(pool.id).await?)
    }

    /// A sector has one offer at a time, so the keys and the operator can't change together.
    async fn check_operator_can_change(
        &self,
        wallet: &Account,
        pool: &Pool,
    ) -> Result<(), NodeError> {
        wallet.chain().rules().await?.require("change of operator")?;
        match pool.next_peer.is_some() || pool.peer != self.identity.public() {
            true => Err(NodeError::RotationUnderWay),
            false => Ok(()),
        }
    }

    /// The open sectors that `operator` has for the node.
    pub async fn open_sectors(&self, operator: &Account) -> Result<Vec<Sector>, NodeError> {
        let mut all = operator.chain().sectors(self.sectors(operator).await?).await?;
        all.retain(|sector| sector.standing.is_open() && sector.operator == operator.address());
        Ok(all)
    }

    /// Lets the node's next keys take a sector over, if there are any.
    pub(super) async fn offer_to_next_keys(
        &self,
        operator: &Account,
        sector: SectorId,
    ) -> Result<(), NodeError> {
        if KeySet::Next.exists(self.path()) {
            let (identity, wallet) =
                (KeySet::Next.identity(self.path())?, KeySet::Next.gas_wallet(self.path())?);
            operator
                .offer_sector(sector, operator.address(), wallet.address(), identity.public())
                .await?;
        }
        Ok(())
    }
}

/// Sends a wallet what it lacks of `amount`.
pub(super) async fn fill_up(
    payer: &Account,
    wallet: Address,
    amount: U256,
) -> Result<(), NodeError> {
    let lacking = amount.saturating_sub(payer.chain().balance(wallet).await?);
    if !lacking.is_zero() {
        payer.transfer(wallet, lacking).await?;
    }
    Ok(())
}
