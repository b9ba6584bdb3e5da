//! Storing a blob: from wherever the chain says it stands, to certified for long enough.
//!
//! Each round reads the chain and takes the one step that is missing. That is also how a write
//! resumes after a crash, so there is no other path for it.

use bytes::Bytes;
use floe_chain::{BlobState, ChainError, Observed, Registration};
use floe_codec::EncodedBlob;
use floe_p2p::compute;
use floe_proto::{Epoch, U256};

use crate::{Client, Error, Progress};

/// A write takes four rounds at most, and one more for each epoch change or rival that it meets.
const MAX_ROUNDS: usize = 12;

/// How to store a blob.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreOptions {
    /// The term, the current epoch included.
    pub epochs: u32,
    /// Give up the right to delete it, so that others can rely on it.
    pub permanent: bool,
    /// Only work out the cost.
    pub dry_run: bool,
}

impl StoreOptions {
    /// A deletable blob for this many epochs.
    pub fn for_epochs(epochs: u32) -> Self {
        Self { epochs, permanent: false, dry_run: false }
    }
}

/// What a write did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It uploaded and certified the blob.
    Stored,
    /// Nothing: this wallet's registration or a permanent one covers the term.
    AlreadyStored,
    /// It only made this wallet's registration longer or permanent.
    Extended,
    /// Nothing, as asked.
    DryRun,
}

/// The result of a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// What it did.
    pub outcome: Outcome,
    /// The blob is kept until this epoch begins.
    pub end_epoch: Epoch,
    /// What this call paid or would pay, in wei, without gas.
    pub cost: U256,
    /// The bytes billed, over all shards.
    pub stored_size: u64,
}

enum Step {
    Register,
    Upload(Registration),
    Extend(Registration),
    Done(Epoch),
}

fn next_step(
    own: Option<Registration>,
    permanent_until: Epoch,
    end: Epoch,
    permanent: bool,
) -> Step {
    match own {
        Some(own) if own.state == BlobState::Registered => Step::Upload(own),
        Some(own) if own.end_epoch >= end && (own.permanent || !permanent) => {
            Step::Done(own.end_epoch)
        }
        _ if permanent_until >= end => Step::Done(permanent_until),
        Some(own) => Step::Extend(own),
        None => Step::Register,
    }
}

impl Client {
    /// Encodes data for this network, which gives its ID. It takes 4.5 times the data's size.
    pub async fn encode(&self, data: Bytes) -> Result<EncodedBlob, Error> {
        let shards = self.chain()?.parameters().await?.shards;
        (self.progress)(Progress::Encoding);
        Ok(compute(move || floe_codec::encode(shards, data)).await?)
    }

    /// Makes sure that the network keeps a blob for the term, and pays only for what is missing.
    pub async fn store(&self, blob: &EncodedBlob, options: StoreOptions) -> Result<Stored, Error> {
        let account = self.account()?;
        let (chain, id, layout) = (account.chain(), blob.id(), blob.metadata().layout());
        let parameters = chain.parameters().await?;
        if layout.shards() != parameters.shards {
            return Err(Error::OtherNetwork);
        }
        if !(1..=parameters.max_epochs).contains(&options.epochs) {
            return Err(Error::BadTerm { max: parameters.max_epochs });
        }
        let result = |outcome, end_epoch, cost| Stored {
            outcome,
            end_epoch,
            cost,
            stored_size: layout.stored_size(),
        };
        let (mut outcome, mut paid) = (Outcome::AlreadyStored, U256::ZERO);
        let mut term_end: Option<Epoch> = None;
        let mut refused: Option<(Observed, ChainError)> = None;
        for _ in 0..MAX_ROUNDS {
            let (seen, status) =
                tokio::try_join!(chain.latest_registration(account.address(), id), chain.blob(id))?;
            // A refusal is final unless the chain has moved on under the write.
            if let Some((before, error)) = refused.take()
                && (before.registration, before.epoch) == (seen.registration, seen.epoch)
            {
                return Err(error.into());
            }
            let end = *term_end.get_or_insert(Epoch(seen.epoch.0.saturating_add(options.epochs)));
            let own = seen.registration.filter(|own| own.state.is_live());
            let step = next_step(own, status.permanent_until, end, options.permanent);
            // Read after the rest, so that a price that is out of date comes with an epoch that is.
            let cost_from = async |start: Epoch| {
                let epochs = end.0.saturating_sub(start.0);
                Ok::<U256, Error>(chain.clock().await?.cost(layout.stored_size(), epochs))
            };
            let attempt = match step {
                Step::Done(end) if options.dry_run => {
                    return Ok(result(Outcome::DryRun, end, paid));
                }
                Step::Done(end) => return Ok(result(outcome, end, paid)),
                _ if options.dry_run => {
                    let paid_until = own.map_or(seen.epoch, |own| own.end_epoch);
                    let cost = cost_from(paid_until).await?;
                    return Ok(result(Outcome::DryRun, end.max(paid_until), cost));
                }
                // The term ran out while it was being paid for; paying again is the caller's choice.
                Step::Register if outcome == Outcome::Stored || !paid.is_zero() => break,
                Step::Register => {
                    self.reach_quorum(&chain.committee().await?).await?;
                    (self.progress)(Progress::Paying);
                    let cost = chain.clock().await?.cost(layout.stored_size(), options.epochs);
                    let sent = account.register(
                        id,
                        layout.blob_len(),
                        options.epochs,
                        options.permanent,
                        cost,
                    );
                    sent.await.map(|()| paid += cost)
                }
                Step::Upload(own) => match self.upload(blob, own.id, seen.block).await {
                    Err(Error::Chain(error)) => Err(error),
                    Err(Error::Overtaken) => continue,
                    Err(error) => return Err(error),
                    Ok(()) => {
                        outcome = Outcome::Stored;
                        Ok(())
                    }
                },
                Step::Extend(own) => {
                    (self.progress)(Progress::Paying);
                    let cost = cost_from(own.end_epoch).await?;
                    account
                        .extend(own.id, end.max(own.end_epoch), options.permanent, cost)
                        .await
                        .map(|()| {
                            paid += cost;
                            if outcome == Outcome::AlreadyStored {
                                outcome = Outcome::Extended;
                            }
                        })
                }
            };
            match attempt {
                Err(error @ ChainError::Reverted(_)) => refused = Some((seen, error)),
                other => other?,
            }
        }
        Err(Error::Overtaken)
    }
}
