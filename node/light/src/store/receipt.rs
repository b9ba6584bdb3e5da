//! What an earlier try at a write has paid for, and whether the next one may go on with it.

use floe_chain::{BlobState, Registration};
use floe_codec::Encoding;
use floe_proto::{Address, Epoch, RegistrationId, U256};

use super::{ChainState, StoreOptions};
use crate::{Client, Error, writer::Paid};

/// What a write under a registration of its own has paid. Another call that is given this goes on
/// with that registration, for as long as it is live.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Receipt {
    pub(super) paid: Option<Paid>,
    /// Whether a payment was sent whose outcome is unknown.
    pub(super) is_unsettled: bool,
    pub(super) adopts_up_to: Option<RegistrationId>,
    /// The newest registration on the chain before the payment was sent, if that is known.
    newest_before: Option<RegistrationId>,
}

impl Receipt {
    /// Lets the write take over the wallet's uncertified registration of the blob, if that has the same
    /// term and at most this number. It is for one whose receipt was lost when its program stopped.
    pub fn adopt_up_to(&mut self, last: RegistrationId) {
        self.adopts_up_to = Some(last);
    }

    /// Notes the newest registration on the chain before the write pays. If the payment's outcome is lost,
    /// that tells its registration from older ones, however long ago it was made.
    #[doc(hidden)]
    pub fn note_newest(&mut self, newest: RegistrationId) {
        self.newest_before = Some(newest);
    }

    /// Whether a registration has been paid for.
    pub fn is_paid(&self) -> bool {
        self.paid.is_some()
    }

    /// Whether a registration has been paid for, or a payment was sent whose outcome is unknown.
    pub fn may_be_paid(&self) -> bool {
        self.is_paid() || self.is_unsettled
    }
}

/// Whether a registration was made in this epoch or the last. An older one has too little of its term left.
fn is_recent(found: &Registration, now: Epoch) -> bool {
    found.start_epoch.0.saturating_add(1) >= now.0
}

/// Whether it is a live registration of this blob and owner. After a reorganisation, a number that a
/// write has paid for may be another's.
pub(super) fn is_live_for(found: &Registration, blob: &Encoding, owner: Address) -> bool {
    (found.blob, found.owner) == (blob.id(), owner) && found.state.is_live()
}

/// Whether a registration has what a write with these options would have paid for.
pub(super) fn has_terms(found: &Registration, blob: &Encoding, options: StoreOptions) -> bool {
    (found.blob, found.length) == (blob.id(), blob.metadata().layout().blob_len())
        && found.permanent == options.permanent
        && found.end_epoch.0.saturating_sub(found.start_epoch.0) >= options.epochs
}

/// Whether it looks like one that such a write has just paid for and not finished.
pub(super) fn is_unfinished(
    found: &Registration,
    blob: &Encoding,
    options: StoreOptions,
    now: Epoch,
) -> bool {
    found.state == BlobState::Registered
        && has_terms(found, blob, options)
        && found.end_epoch.0.saturating_sub(found.start_epoch.0) == options.epochs
        && is_recent(found, now)
}

impl Client {
    /// Finds out whether a payment with an unknown outcome was made, and forgets one whose registration has ended.
    /// Unless `may_be_old`, it also forgets one from before the last epoch.
    #[doc(hidden)]
    pub async fn refresh_receipt(
        &self,
        blob: &Encoding,
        options: StoreOptions,
        owner: Address,
        receipt: &mut Receipt,
        may_be_old: bool,
    ) -> Result<(), Error> {
        let account = self.account()?;
        if receipt.is_unsettled {
            // Once a later transaction of the wallet is in a block, the payment has run or never will.
            account.transfer(account.address(), U256::ZERO).await?;
            let chain = account.chain();
            let (clock, owned) = tokio::try_join!(chain.clock(), chain.registrations_of(owner))?;
            // Another write of the same blob may have certified the registration meanwhile.
            let is_from_payment = |own: &Registration| {
                receipt.newest_before.is_some_and(|newest| own.id > newest)
                    && own.state.is_live()
                    && has_terms(own, blob, options)
                    && (may_be_old || is_recent(own, clock.epoch))
            };
            let found = (owned.iter().find(|own| is_from_payment(own))).or_else(|| {
                owned.iter().rfind(|own| is_unfinished(own, blob, options, clock.epoch))
            });
            receipt.paid = found.map(|own| Paid { cost: U256::ZERO, registration: Some(own.id) });
            receipt.is_unsettled = false;
        } else if let Some(paid) = receipt.paid {
            let seen = ChainState::of_one(account, blob.id(), paid.registration).await?.seen;
            let is_of_use = seen.registration.is_some_and(|own| {
                is_live_for(&own, blob, owner) && (may_be_old || is_recent(&own, seen.epoch))
            });
            receipt.paid.take_if(|_| !is_of_use);
        }
        Ok(())
    }
}
