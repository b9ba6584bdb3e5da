//! Looking after the blobs that the wallet has paid for.

use floe_chain::{BlobState, Registration};
use floe_codec::{BlobId, Layout};
use floe_proto::Epoch;

use crate::{Client, Error, Outcome, Stored};

impl Client {
    /// Every registration of the wallet, oldest first, ended ones too.
    pub async fn list(&self) -> Result<Vec<Registration>, Error> {
        let account = self.account()?;
        Ok(account.chain().registrations_of(account.address()).await?)
    }

    /// Adds `epochs` to the wallet's term for a blob.
    pub async fn extend(&self, id: BlobId, epochs: u32) -> Result<Stored, Error> {
        let account = self.account()?;
        let parameters = account.chain().parameters().await?;
        let (own, epoch) = self.own_registration(id).await?;
        if own.state != BlobState::Certified {
            return Err(Error::NotFound { id, state: own.state });
        }
        let end_epoch = Epoch(own.end_epoch.0.saturating_add(epochs));
        if epochs == 0 || end_epoch.0 - epoch.0 > parameters.max_epochs {
            return Err(Error::BadTerm { max: parameters.max_epochs });
        }
        let layout = Layout::new(parameters.shards, own.length)?;
        let cost = account.chain().clock().await?.cost(layout.stored_size(), epochs);
        account.extend(own.id, end_epoch, false, cost).await?;
        Ok(Stored {
            outcome: Outcome::Extended,
            end_epoch,
            cost,
            stored_size: layout.stored_size(),
        })
    }

    /// Ends the wallet's term for a blob, and returns where the blob then stands: other wallets
    /// may keep it alive.
    pub async fn delete(&self, id: BlobId) -> Result<BlobState, Error> {
        let account = self.account()?;
        let (own, _) = self.own_registration(id).await?;
        if own.permanent && own.state == BlobState::Certified {
            return Err(Error::Permanent { id, end: own.end_epoch });
        }
        account.delete(own.id).await?;
        Ok(account.chain().blob(id).await?.state)
    }

    async fn own_registration(&self, id: BlobId) -> Result<(Registration, Epoch), Error> {
        let account = self.account()?;
        let seen = account.chain().latest_registration(account.address(), id).await?;
        match seen.registration.filter(|own| own.state.is_live()) {
            Some(own) => Ok((own, seen.epoch)),
            None => Err(match account.chain().blob(id).await? {
                status if status.state.is_live() => Error::NotOwner(id),
                status => Error::absent(id, status),
            }),
        }
    }
}
