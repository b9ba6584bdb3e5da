//! Keeping all of a wallet's blobs from expiring, without their files.

use std::collections::BTreeMap;

use floe_chain::{BlobState, Registration};
use floe_codec::BlobId;
use floe_proto::{Epoch, U256};

use crate::{Client, Error, owned::longest};

/// How often the chain is read again, after another process has extended or deleted some of the blobs.
const MAX_TRIES: usize = 4;

/// What to renew.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct RenewOptions {
    /// The term that every blob is to have left, the current epoch included.
    pub epochs: u32,
    /// Also pay for blobs that only other wallets have registered for this one. Anyone can do that, with a
    /// blob of any size.
    pub includes_gifts: bool,
    /// Only work out the result.
    pub is_dry_run: bool,
}

impl RenewOptions {
    /// Keeps the blobs that the wallet has stored for this many epochs.
    pub fn for_epochs(epochs: u32) -> Self {
        Self { epochs, includes_gifts: false, is_dry_run: false }
    }
}

/// The result of [`Client::renew`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Renewal {
    /// The number of blobs that were extended. Each part of a large file or a folder counts.
    pub extended: usize,
    /// Those are kept until this epoch begins.
    pub end_epoch: Epoch,
    /// What was paid in coins, in wei, without gas.
    pub cost: U256,
    /// The number of blobs that end sooner, and were left out because they are gifts.
    pub skipped_gifts: usize,
}

impl Client {
    /// Extends each of the wallet's certified blobs that has a shorter term left, in batches and out of the
    /// wallet's own storage first. Those that end soonest go first. A call that has failed can be repeated.
    pub async fn renew(&self, options: RenewOptions) -> Result<Renewal, Error> {
        let (writer, mut tries) = (self.writer()?, 1..MAX_TRIES);
        self.check_term(options.epochs).await?;
        let end = Epoch(self.chain()?.clock().await?.epoch.0.saturating_add(options.epochs));
        let mut renewal =
            Renewal { extended: 0, end_epoch: end, cost: U256::ZERO, skipped_gifts: 0 };
        loop {
            let due: Vec<Registration>;
            (due, renewal.skipped_gifts) = self.due_before(end, options.includes_gifts).await?;
            let cost = self.quote_extension(&due, end).await?;
            if options.is_dry_run {
                return Ok(Renewal { extended: due.len(), cost, ..renewal });
            }
            writer.account().budget().check(cost)?;
            let outcome = writer.extend(&due, end, false, |_, paid| {
                renewal.extended += 1;
                renewal.cost += paid.cost;
            });
            match outcome.await {
                Err(error) if error.is_revert() && tries.next().is_some() => {}
                outcome => return outcome.map(|()| renewal),
            }
        }
    }

    /// One registration of each blob, if that ends before `end`, in the order of their ends. Also returns how
    /// many blobs were left out as gifts.
    async fn due_before(
        &self,
        end: Epoch,
        includes_gifts: bool,
    ) -> Result<(Vec<Registration>, usize), Error> {
        let (chain, wallet) = (self.chain()?, self.account()?.address());
        let mut by_blob: BTreeMap<BlobId, Vec<Registration>> = BTreeMap::new();
        for own in self.list().await?.into_iter().filter(|own| own.state == BlobState::Certified) {
            by_blob.entry(own.blob).or_default().push(own);
        }
        by_blob.retain(|_, all| all.iter().any(|own| own.end_epoch < end));
        let (blobs, mut due, mut skipped) =
            (Vec::from_iter(by_blob.keys().copied()), Vec::new(), 0);
        for batch in blobs.chunks(chain.rules().await?.max_batch) {
            for (blob, latest) in batch.iter().zip(chain.latest_registrations(wallet, batch).await?)
            {
                // Only a registration that the wallet has made for itself can be its latest. It is extended
                // whatever others there are, so that no gift can make it lapse.
                let made = latest.registration.filter(|made| made.state == BlobState::Certified);
                match made
                    .or_else(|| longest(by_blob.remove(blob)?))
                    .filter(|own| own.end_epoch < end)
                {
                    Some(own) if made.is_some() || includes_gifts => due.push(own),
                    Some(_) => skipped += 1,
                    None => {}
                }
            }
        }
        due.sort_by_key(|own| (own.end_epoch, own.id));
        Ok((due, skipped))
    }
}
