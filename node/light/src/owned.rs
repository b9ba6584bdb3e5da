//! Looking after the blobs that the wallet has paid for.

use std::collections::BTreeMap;

use floe_chain::{BlobState, Registration};
use floe_codec::BlobId;
use floe_proto::{Address, RegistrationId};

use crate::{Client, Error};

pub(crate) fn is_deletable(own: &Registration) -> bool {
    !own.permanent || own.state != BlobState::Certified
}

pub(crate) fn longest(all: Vec<Registration>) -> Option<Registration> {
    // Of two that end together, the older one is the more likely to have the attributes.
    all.into_iter().rev().max_by_key(|own| (own.state == BlobState::Certified, own.end_epoch))
}

impl Client {
    /// A live registration of any wallet, by its number.
    pub async fn registration(&self, id: RegistrationId) -> Result<Registration, Error> {
        let found = self.chain()?.registration(id).await?.registration;
        found.filter(|found| found.state.is_live()).ok_or(Error::NoRegistration(id))
    }

    /// Every registration of the wallet, oldest first, ended ones too.
    pub async fn list(&self) -> Result<Vec<Registration>, Error> {
        let account = self.account()?;
        Ok(account.chain().registrations_of(account.address()).await?)
    }

    /// Ends the wallet's terms for a blob, and returns where the blob then stands: a permanent
    /// registration or another wallet may keep it alive. The rest of the term is the wallet's to use again.
    pub async fn delete(&self, id: BlobId) -> Result<BlobState, Error> {
        let account = self.account()?;
        let own = self.live_registration(account.address(), id).await?;
        if is_deletable(&own) {
            account.delete(own.id).await?;
        }
        if account.chain().blob(id).await?.state.is_live() {
            let mut further = self.live_registrations(account.address(), id).await?;
            further.retain(is_deletable);
            if further.is_empty() && !is_deletable(&own) {
                return Err(Error::Permanent { id, end: own.end_epoch });
            }
            self.writer()?.delete(further).await?;
        }
        Ok(account.chain().blob(id).await?.state)
    }

    /// Ends live registrations of the wallet, in as few transactions as the chain allows.
    #[doc(hidden)]
    pub async fn delete_registrations(&self, all: Vec<Registration>) -> Result<(), Error> {
        self.writer()?.delete(all).await
    }

    /// The attributes that `owner` has given to a blob. Escape them before showing them.
    pub async fn attributes(
        &self,
        owner: Address,
        id: BlobId,
    ) -> Result<BTreeMap<String, String>, Error> {
        let registration = self.live_registration(owner, id).await?;
        Ok(self.chain()?.attributes(registration.id).await?)
    }

    /// Sets attributes of the wallet's blob, and returns them all. An empty value removes its key.
    pub async fn set_attributes(
        &self,
        id: BlobId,
        changes: &[(String, String)],
    ) -> Result<BTreeMap<String, String>, Error> {
        let account = self.account()?;
        let own = self.live_registration(account.address(), id).await?;
        account.set_attributes(own.id, changes).await?;
        Ok(account.chain().attributes(own.id).await?)
    }

    /// The registration that holds an owner's attributes of a blob. That is the owner's latest one if it is
    /// live, or else the one that lasts longest.
    pub(crate) async fn live_registration(
        &self,
        owner: Address,
        id: BlobId,
    ) -> Result<Registration, Error> {
        let seen = self.chain()?.latest_registration(owner, id).await?;
        if let Some(own) = seen.registration.filter(|own| own.state.is_live()) {
            return Ok(own);
        }
        let status = self.chain()?.blob(id).await?;
        if !status.state.is_live() {
            return Err(Error::absent(id, status));
        }
        longest(self.live_registrations(owner, id).await?).ok_or(Error::NotOwner(id))
    }

    /// The wallet's live registration of a blob that lasts longest.
    #[doc(hidden)]
    pub async fn longest_registration(&self, id: BlobId) -> Result<Registration, Error> {
        let wallet = self.account()?.address();
        let status = async { Ok(self.chain()?.blob(id).await?) };
        let (own, status) = tokio::try_join!(self.live_registration(wallet, id), status)?;
        if own.state == status.state && status.end_epoch <= Some(own.end_epoch) {
            return Ok(own);
        }
        Ok(longest(self.live_registrations(wallet, id).await?).unwrap_or(own))
    }

    /// All of an owner's live registrations of a blob, including those that were made anew or given to it.
    /// This reads all registrations of the owner.
    #[doc(hidden)]
    pub async fn live_registrations(
        &self,
        owner: Address,
        id: BlobId,
    ) -> Result<Vec<Registration>, Error> {
        let mut all = self.chain()?.registrations_of(owner).await?;
        all.retain(|own| own.blob == id && own.state.is_live());
        Ok(all)
    }
}
