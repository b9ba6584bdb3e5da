//! Storing blobs, until the chain says that they are certified for the whole term.
//!
//! Each round reads the chain and takes the one step that is missing. That is also how a write
//! resumes after a crash or a reorganisation, so there is no other path for it.

mod batch;
mod chain_state;
mod keep;
mod quote;
mod receipt;

pub use self::receipt::Receipt;

use std::{collections::HashMap, slice, time::Duration};

use floe_chain::Registration;
use floe_codec::{BlobId, Content, Encoding};
use floe_p2p::compute;
use floe_proto::{Address, Epoch, U256};
use tokio::time::sleep;

use self::{
    batch::Batch,
    chain_state::{ChainState, Step},
};
use crate::{Client, Error, Progress};

/// The seconds before each further try to certify a registration that was made anew. Another call would
/// pay again, so the write does not give up at once.
const RETRY_PAUSES: [u64; 5] = [0, 1, 2, 4, 8];

/// How to store a blob.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreOptions {
    /// The term, the current epoch included.
    pub epochs: u32,
    /// Give up the right to delete it, so that others can rely on it.
    pub permanent: bool,
    /// Rely on no other wallet, so that this one can extend the blob later.
    pub(crate) is_own: bool,
    /// The caller has just audited the blob, so the write need not.
    is_audited: bool,
}

impl StoreOptions {
    /// A deletable blob for this many epochs.
    pub fn for_epochs(epochs: u32) -> Self {
        Self { epochs, permanent: false, is_own: false, is_audited: false }
    }

    /// The same, but the wallet gets a registration even if another has made the blob permanent. Only
    /// its own can be given attributes.
    #[doc(hidden)]
    pub fn owned(self) -> Self {
        Self { is_own: true, ..self }
    }

    /// The same, for a blob that [`Client::upkeep`] has just audited.
    #[doc(hidden)]
    pub fn audited(self) -> Self {
        Self { is_audited: true, ..self }
    }
}

/// What a write did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// It uploaded and certified the blob.
    Stored,
    /// It paid nothing: this wallet's registration or a permanent one covers the term, and a quorum
    /// of shards has proven that it holds the blob.
    AlreadyStored,
    /// It only made this wallet's registration longer or permanent.
    Extended,
    /// The term was covered, but too few shards held the blob, so it sent them what they had lost.
    Repaired,
}

/// The result of a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stored {
    /// What it did.
    pub outcome: Outcome,
    /// The blob is kept until this epoch begins.
    pub end_epoch: Epoch,
    /// What this call paid in coins, in wei, without gas. Storage that the wallet owned is not in it.
    pub cost: U256,
    /// The bytes billed, over all shards.
    pub stored_size: u64,
    /// The shards that had lost the blob, and were sent it again.
    pub shards_restored: usize,
}

/// Removes repeated blobs. Also returns, for each item of `all`, its position among the distinct ones and
/// whether it repeats an earlier item.
pub(crate) fn distinct<T>(all: &[T], id: impl Fn(&T) -> BlobId) -> (Vec<&T>, Vec<(usize, bool)>) {
    let (mut found, mut places): (Vec<&T>, HashMap<BlobId, usize>) = Default::default();
    let place = |item| {
        let place = *places.entry(id(item)).or_insert(found.len());
        let is_repeat = place < found.len();
        found.extend((!is_repeat).then_some(item));
        (place, is_repeat)
    };
    let places = all.iter().map(place).collect();
    (found, places)
}

/// The results for all items, from those for the [`distinct`] ones.
fn with_repeats(results: &[Stored], places: Vec<(usize, bool)>) -> Vec<Stored> {
    let result = |(place, is_repeat): (usize, bool)| match is_repeat {
        true => Stored {
            outcome: Outcome::AlreadyStored,
            cost: U256::ZERO,
            shards_restored: 0,
            ..results[place]
        },
        false => results[place],
    };
    places.into_iter().map(result).collect()
}

impl Client {
    /// Encodes data for this network, which gives its ID. [`Encoding`] says how much room that takes.
    pub async fn encode(&self, data: Content) -> Result<Encoding, Error> {
        let shards = self.chain()?.parameters().await?.shards;
        (self.progress)(Progress::Encoding);
        Ok(compute(move || Encoding::new(shards, &data)).await?)
    }

    /// Starts the handshakes with the first nodes, so that they overlap whatever comes before a write.
    #[doc(hidden)]
    pub async fn prepare_to_write(&self) {
        self.dial_bootstrap().await;
    }

    /// Reads the price and the wallet's storage for a write that is about to begin. Together with a process's
    /// first reads of the chain, this saves the write a round trip.
    #[doc(hidden)]
    pub async fn read_price_ahead(&self) {
        if let Ok(writer) = self.writer() {
            writer.read_market_early().await;
        }
    }

    /// Makes sure that the network keeps a blob for the term, and pays only for what is missing:
    /// with storage that the wallet owns, and then with coins. A blob that is certified already is
    /// audited and repaired first.
    pub async fn store(&self, blob: &Encoding, options: StoreOptions) -> Result<Stored, Error> {
        Ok(self.store_all(slice::from_ref(blob), options).await?[0])
    }

    /// Stores many blobs, and registers and certifies up to 256 in one transaction.
    /// After a failure some may be stored; repeat the call, which pays for nothing twice.
    pub async fn store_all(
        &self,
        blobs: &[Encoding],
        options: StoreOptions,
    ) -> Result<Vec<Stored>, Error> {
        self.check_write(blobs, options).await?;
        self.check_cost(blobs, options).await?;
        self.dial_bootstrap().await;
        let (blobs, places) = distinct(blobs, Encoding::id);
        let mut results: Vec<Stored> = Vec::new();
        for group in blobs.chunks(self.chain()?.rules().await?.max_batch) {
            results.extend(Batch::new(self, group, options)?.run().await?);
        }
        Ok(with_repeats(&results, places))
    }

    /// Stores a blob under a new registration that belongs to `owner`, whatever others there are.
    /// Returns that and its cost in wei. Every call pays in coins, also one that repeats a failure.
    pub async fn store_anew(
        &self,
        blob: &Encoding,
        options: StoreOptions,
        owner: Address,
    ) -> Result<(Registration, U256), Error> {
        self.store_with_receipt(blob, options, owner, &mut Receipt::default()).await
    }

    /// The same, but it pays only if `receipt` has no live registration, and notes the payment there.
    #[doc(hidden)]
    pub async fn store_with_receipt(
        &self,
        blob: &Encoding,
        options: StoreOptions,
        owner: Address,
        receipt: &mut Receipt,
    ) -> Result<(Registration, U256), Error> {
        self.check_write(slice::from_ref(blob), options).await?;
        self.dial_bootstrap().await;
        let mut batch = Batch::new(self, &[blob], options)?.anew(owner, *receipt);
        let mut pauses = RETRY_PAUSES.into_iter();
        // This is no backon loop, since every try borrows the batch and has to update the caller's receipt.
        loop {
            let outcome = batch.run().await;
            *receipt = batch.receipt();
            match (outcome, pauses.next()) {
                (Ok(stored), _) => {
                    return Ok((batch.registration().ok_or(Error::Overtaken)?, stored[0].cost));
                }
                (Err(error), _) if !receipt.is_paid() => return Err(error),
                (Err(_), Some(pause)) => sleep(Duration::from_secs(pause)).await,
                (Err(error), None) => {
                    let cause = (!matches!(error, Error::Overtaken)).then(|| Box::new(error));
                    return Err(Error::Unfinished { id: blob.id(), cause });
                }
            }
        }
    }

    async fn check_write(&self, blobs: &[Encoding], options: StoreOptions) -> Result<(), Error> {
        let account = self.account()?;
        self.check_term(options.epochs).await?;
        let shards = account.chain().parameters().await?.shards;
        let fit = blobs.iter().all(|blob| blob.metadata().layout().shards() == shards);
        fit.then_some(()).ok_or(Error::OtherNetwork)
    }

    /// Fails unless the network allows a term of this many epochs from now.
    #[doc(hidden)]
    pub async fn check_term(&self, epochs: u32) -> Result<(), Error> {
        match self.chain()?.parameters().await?.max_epochs {
            max if (1..=max).contains(&epochs) => Ok(()),
            max => Err(Error::BadTerm { max }),
        }
    }
}
