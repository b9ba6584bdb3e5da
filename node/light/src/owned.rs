//! Looking after the blobs that the wallet has paid for.

use std::collections::BTreeMap;

use floe_chain::{BlobState, Payment, Registration};
use floe_codec::{BlobId, Layout};
use floe_proto::{Address, Epoch};

use crate::{Client, Error, Outcome, Stored, store::means};

impl Client {
    /// Every registration of the wallet, oldest first, ended ones too.
    pub async fn list(&self) -> Result<Vec<Registration>, Error> {
        let account = self.account()?;
        Ok(account.chain().registrations_of(account.address()).await?)
    }

    /// Adds `epochs` to the wallet's term for a blob, out of its own storage first.
    pub async fn extend(&self, id: BlobId, epochs: u32) -> Result<Stored, Error> {
        let account = self.account()?;
        let parameters = account.chain().parameters().await?;
        let (own, epoch) = self.live_registration(account.address(), id).await?;
        if own.state != BlobState::Certified {
            return Err(Error::NotFound { id, state: own.state });
        }
        let end_epoch = Epoch(own.end_epoch.0.saturating_add(epochs));
        if epochs == 0 || end_epoch.0 - epoch.0 > parameters.max_epochs {
            return Err(Error::BadTerm { max: parameters.max_epochs });
        }
        let layout = Layout::new(parameters.shards, own.length)?;
        let (clock, mut owned) = means(account).await?;
        let term = own.end_epoch..end_epoch;
        let payment = Payment::plan(&mut owned, clock.price, layout.stored_size(), term);
        let cost = payment.coins();
        account.extend(own.id, end_epoch, false, payment).await?;
        Ok(Stored {
            outcome: Outcome::Extended,
            end_epoch,
            cost,
            stored_size: layout.stored_size(),
        })
    }

    /// Ends the wallet's terms for a blob, and returns where the blob then stands: other wallets
    /// may keep it alive. The rest of the term is the wallet's to use again.
    pub async fn delete(&self, id: BlobId) -> Result<BlobState, Error> {
        let account = self.account()?;
        let (own, _) = self.live_registration(account.address(), id).await?;
        let is_deletable = |own: &Registration| !own.permanent || own.state != BlobState::Certified;
        if is_deletable(&own) {
            account.delete(own.id).await?;
        }
        if account.chain().blob(id).await?.state.is_live() {
            let mut further = self.live_registrations(account.address(), id).await?;
            further.retain(is_deletable);
            if further.is_empty() && !is_deletable(&own) {
                return Err(Error::Permanent { id, end: own.end_epoch });
            }
            for other in further {
                account.delete(other.id).await?;
            }
        }
        Ok(account.chain().blob(id).await?.state)
    }

    /// The attributes that `owner` has given to a blob. Escape them before showing them.
    pub async fn attributes(
        &self,
        owner: Address,
        id: BlobId,
    ) -> Result<BTreeMap<String, String>, Error> {
        let (registration, _) = self.live_registration(owner, id).await?;
        Ok(self.chain()?.attributes(registration.id).await?)
    }

    /// Sets attributes of the wallet's blob, and returns them all. An empty value removes its key.
    pub async fn set_attributes(
        &self,
        id: BlobId,
        changes: &[(String, String)],
    ) -> Result<BTreeMap<String, String>, Error> {
        let account = self.account()?;
        let (own, _) = self.live_registration(account.address(), id).await?;
        account.set_attributes(own.id, changes).await?;
        Ok(account.chain().attributes(own.id).await?)
    }

    pub(crate) async fn live_registration(
        &self,
        owner: Address,
        id: BlobId,
    ) -> Result<(Registration, Epoch), Error> {
        let seen = self.chain()?.latest_registration(owner, id).await?;
        if let Some(own) = seen.registration.filter(|own| own.state.is_live()) {
            return Ok((own, seen.epoch));
        }
        let status = self.chain()?.blob(id).await?;
        if !status.state.is_live() {
            return Err(Error::absent(id, status));
        }
        let all = self.live_registrations(owner, id).await?.into_iter();
        let best = all.max_by_key(|own| (own.state == BlobState::Certified, own.end_epoch));
        Ok((best.ok_or(Error::NotOwner(id))?, status.epoch))
    }

    /// With those that were made anew or given to `owner`, which takes reading all that it has.
    async fn live_registrations(
        &self,
        owner: Address,
        id: BlobId,
    ) -> Result<Vec<Registration>, Error> {
        let mut all = self.chain()?.registrations_of(owner).await?;
        all.retain(|own| own.blob == id && own.state.is_live());
        Ok(all)
    }
}
