//! What the chain says of a blob and a wallet, and which step of a write follows from that.

use floe_chain::{Account, BlobState, BlobStatus, Observed, Registration};
use floe_codec::BlobId;
use floe_proto::{Epoch, RegistrationId};

use super::StoreOptions;
use crate::Error;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    Register,
    Upload(Registration),
    Extend(Registration),
    Done(Epoch),
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct ChainState {
    /// The registration that the contract has on record as the wallet's latest of the blob.
    pub(super) seen: Observed,
    /// The wallet's other certified registrations of it, if any of them may be of use.
    pub(super) others: Vec<Registration>,
    permanent_until: Epoch,
}

impl ChainState {
    pub(super) async fn of_all(
        account: &Account,
        ids: Vec<BlobId>,
        options: StoreOptions,
    ) -> Result<Vec<Self>, Error> {
        let (chain, wallet) = (account.chain(), account.address());
        let (latest, statuses) =
            tokio::try_join!(chain.latest_registrations(wallet, &ids), chain.blobs(&ids))?;
        let read = |(id, (seen, status)): (BlobId, (Observed, BlobStatus))| {
            if status.state == BlobState::Invalid {
                return Err(Error::absent(id, status));
            }
            let own = seen.registration.filter(|own| own.state.is_live());
            let another_ends_later = status.end_epoch > own.map(|own| own.end_epoch);
            let may_be_permanent = options.permanent && status.permanent_until > status.epoch;
            let has_more =
                status.state == BlobState::Certified && (another_ends_later || may_be_permanent);
            let state = Self { seen, others: Vec::new(), permanent_until: status.permanent_until };
            Ok((state, has_more.then_some(id)))
        };
        let all = ids.into_iter().zip(latest.into_iter().zip(statuses)).map(read);
        let mut all: Vec<(Self, Option<BlobId>)> = all.collect::<Result<_, _>>()?;
        // The contract lists registrations only by wallet, so this reads all that the wallet has.
        if all.iter().any(|(_, id)| id.is_some()) {
            let mut owned = chain.registrations_of(wallet).await?;
            owned.retain(|own| own.state == BlobState::Certified);
            for (state, id) in &mut all {
                state.others.extend(owned.iter().filter(|own| Some(own.blob) == *id));
            }
        }
        Ok(all.into_iter().map(|(state, _)| state).collect())
    }

    /// Reads the state for a write that relies on one registration alone. That is the one with this number,
    /// or else the wallet's latest.
    pub(super) async fn of_one(
        account: &Account,
        id: BlobId,
        number: Option<RegistrationId>,
    ) -> Result<Self, Error> {
        let seen = match number {
            Some(number) => account.chain().registration(number).await?,
            None => account.chain().latest_registration(account.address(), id).await?,
        };
        Ok(Self { seen, others: Vec::new(), permanent_until: Epoch(0) })
    }

    pub(super) fn next_step(&self, end: Epoch, options: StoreOptions) -> Step {
        let first = self.seen.registration.filter(|own| own.state.is_live());
        if let Some(pending) = first.filter(|own| own.state == BlobState::Registered) {
            return Step::Upload(pending);
        }
        let longest = |suits: &dyn Fn(&Registration) -> bool| {
            self.others.iter().chain(&first).copied().filter(suits).max_by_key(|own| own.end_epoch)
        };
        let covers =
            |own: &Registration| own.end_epoch >= end && (own.permanent || !options.permanent);
        // Anyone can give the wallet a permanent registration. A deletable write must not extend that one,
        // because the added epochs could not be deleted.
        let may_grow =
            |own: &Registration| Some(*own) == first || options.permanent || !own.permanent;
        // A permanent write prefers to extend a permanent registration. Making a deletable one permanent
        // would bind its whole term, which may be longer than the caller has asked for.
        let grows =
            longest(&|own| options.permanent && own.permanent).or_else(|| longest(&may_grow));
        match (longest(&covers), grows) {
            (Some(own), _) => Step::Done(own.end_epoch),
            _ if self.permanent_until >= end && !options.is_own => Step::Done(self.permanent_until),
            (_, Some(own)) => Step::Extend(own),
            (None, None) => Step::Register,
        }
    }
}
