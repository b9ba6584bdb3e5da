//! The worker that changes over to the node's next keys once the chain uses them.

use std::{path::PathBuf, sync::Arc, time::Duration};

use floe_chain::{Account, Chain, ChainError};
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
        // The old keys come back if a reorganisation has undone the change.
        for (from, to) in [(KeySet::Next, KeySet::Old), (KeySet::Old, KeySet::Next)] {
            if self.is_in_use(from).await? {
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
        // If an earlier change was cut short, the set's identity has become the current one already.
        let identity =
            set.identity(&self.folder).or_else(|_| KeySet::Current.identity(&self.folder))?;
        Ok(peer_of(self.account.chain(), set.bls_key(&self.folder)?.public()).await?
            == Some(identity.public()))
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
        } else if peer_of(&chain.finalized(), key.public()).await? != Some(self.peer) {
            return Ok(false);
        }
        old.withdraw_credit().await?;
        old.transfer_all(self.account.address()).await.map(|_| true)
    }
}

/// The identity of the node that has or had this key.
async fn peer_of(chain: &Chain, key: PublicKey) -> Result<Option<PeerKey>, ChainError> {
    let Some(id) = chain.node_with_key(key).await? else { return Ok(None) };
    Ok(chain.pool(id, Address::ZERO).await?.map(|pool| pool.peer))
}
