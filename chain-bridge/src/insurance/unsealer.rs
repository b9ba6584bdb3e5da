//! Getting a segment's data out of replicas that may be false, and reporting those that are.

use std::sync::Arc;

use floe_codec::seal::Word;

use super::{Replica, Unsealed};
use crate::Account;

/// Unseals replicas of one segment, and remembers those that their providers have sealed wrongly.
/// Proving that to the contract needs the true data, so it has to wait for a correct replica.
#[derive(Debug, Default)]
pub struct Unsealer {
    wrongly_sealed: Vec<(Replica, Vec<Word>)>,
}

/// Runs slow work, such as unsealing, off the async threads.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    tokio::task::spawn_blocking(work).await.ok()
}

impl Unsealer {
    /// Returns the segment's data and the sealed words, if `sealed` is a correct sealing of
    /// `replica`.
    pub async fn unseal(
        &mut self,
        replica: &Replica,
        sealed: Vec<Word>,
    ) -> Option<(Arc<Vec<Word>>, Vec<Word>)> {
        let claim = replica.claim;
        match blocking(move || claim.unseal(sealed)).await? {
            Unsealed::True { data, sealed } => return Some((data.into(), sealed)),
            Unsealed::WronglySealed(sealed) => self.wrongly_sealed.push((replica.clone(), sealed)),
            Unsealed::Other => {}
        }
        None
    }

    /// Reports each wrongly sealed replica to the contract, which confiscates its sector's deposit.
    /// A failure is only logged, since the caller has its data and somebody else may have been
    /// first.
    pub async fn refute(self, account: &Account, data: &Arc<Vec<Word>>) {
        for (Replica { id, claim, .. }, sealed) in self.wrongly_sealed {
            let data = data.clone();
            if let Some(Some(proof)) = blocking(move || claim.refute(&sealed, &data)).await
                && let Err(error) = account.refute_replica(id, proof).await
            {
                tracing::warn!(replica = %id, %error, "can't report a replica that is sealed wrongly");
            }
        }
    }
}
