//! The worker that changes over to the node's next keys once the chain uses them.

use std::{path::PathBuf, sync::Arc, time::Duration};

use floe_chain::{Account, Chain, ChainError, Pool};
use floe_proto::{Address, PeerKey, PublicKey};
use tokio::{sync::Notify, time::sleep};

use super::keys::{self, KeySet};
use crate::{NodeError, index::Index, runtime::Metrics};

const RETRY: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct KeyChanger {
    pub(super) index: Arc<Index>,
    pub(super) folder: PathBuf,
    /// The identity that the node runs with.
    pub(super) peer: PeerKey,
    pub(super) account: Account,
    pub(super) metrics: Arc<Metrics>,
    /// It is notified when the files have changed, and the node has to be opened again.
    pub(super) changed: Arc<Notify>,
}

impl KeyChanger {
    pub(super) async fn run(self) {
        let (mut ticks, mut checked) = (self.index.clock(), None);
        while ticks.changed().await.is_ok() {
            // While new keys wait, one look in each epoch won't do, since a server may be behind.
            let is_waiting = KeySet::Next.exists(&self.folder);
            let Some(clock) =
                ticks.borrow().filter(|clock| is_waiting || Some(clock.seating) != checked)
            else {
                continue;
            };
            match self.follow_chain().await {
                Ok(true) => checked = Some(clock.seating),
                Ok(false) => {}
                Err(error) => {
                    self.metrics.note_error(format_args!("can't change its keys: {error}"));
                    sleep(RETRY).await;
                }
            }
        }
    }

    /// Returns whether nothing is left to do in this epoch.
    async fn follow_chain(&self) -> Result<bool, NodeError> {
        // The old keys come back if a reorganisation has undone the change, unless that would overwrite newer ones.
        for (from, to) in [(KeySet::Next, KeySet::Old), (KeySet::Old, KeySet::Next)] {
            if self.is_in_use(from).await? && (to == KeySet::Old || !self.has_newer_keys()?) {
                keys::replace_current(&self.folder, from, to)?;
                self.changed.notify_one();
                return Ok(false);
            }
        }
        match self.empty_old_wallet().await {
            Err(ChainError::NotFinal | ChainError::NoFinalBlock) => Ok(false),
            Err(ChainError::InsufficientFunds { .. }) => Ok(true),
            outcome => Ok(outcome?),
        }
    }

    /// Whether the chain has these keys for the node now.
    async fn is_in_use(&self, set: KeySet) -> Result<bool, NodeError> {
        if !set.exists(&self.folder) {
            return Ok(false);
        }
        let key = set.bls_key(&self.folder)?.public();
        Ok(pool_of(self.account.chain(), key).await?.is_some_and(|pool| pool.has_key(key)))
    }

    fn has_newer_keys(&self) -> Result<bool, NodeError> {
        let key = |set: KeySet| set.bls_key(&self.folder).map(|key| key.public());
        Ok(KeySet::Next.exists(&self.folder) && key(KeySet::Next)? != key(KeySet::Current)?)
    }

    /// Moves what the old gas wallet has, with its pay from insured storage, to the present one. Returns false
    /// while the change of keys is not final, and the old wallet may be needed again.
    async fn empty_old_wallet(&self) -> Result<bool, ChainError> {
        let chain = self.account.chain();
        let (Ok(wallet), Ok(key)) =
            (KeySet::Old.gas_wallet(&self.folder), KeySet::Old.bls_key(&self.folder))
        else {
            return Ok(true);
        };
        let old = Account::new(chain.clone(), wallet);
        if old.address() == self.account.address() || chain.balance(old.address()).await?.is_zero()
        {
            return Ok(true);
        } else if pool_of(&chain.finalized(), key.public())
            .await?
            .is_none_or(|pool| pool.peer != self.peer)
        {
            return Ok(false);
        }
        old.withdraw_credit().await?;
        old.transfer_all(self.account.address()).await.map(|_| true)
    }
}

/// The node that has, had or is about to have this key.
async fn pool_of(chain: &Chain, key: PublicKey) -> Result<Option<Pool>, ChainError> {
    let Some(id) = chain.node_with_key(key).await? else { return Ok(None) };
    chain.pool(id, Address::ZERO).await
}
