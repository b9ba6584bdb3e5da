//! The rounds of a write, for blobs that share their transactions.

use floe_chain::{Account, ChainError, Payment, Registration, Resource};
use floe_codec::{BlobId, Encoding};
use floe_proto::{Epoch, RegistrationId, U256};

use super::{Outcome, Standing, Step, StoreOptions, Stored, means, share_out};
use crate::{Client, Error, Progress};

/// A write takes four rounds at most, and one more for each epoch change or rival that it meets.
const MAX_ROUNDS: usize = 12;
/// Each write that runs beside this one on the same wallet may take the storage that it meant to use.
const MAX_LOST_RESOURCES: usize = 100;

struct Write<'a> {
    blob: &'a Encoding,
    result: Stored,
    /// Once this write has registered the blob: the wallet's registration of it before that.
    registered_after: Option<Option<RegistrationId>>,
    /// Whether a quorum has shown that it holds the blob, by a proof or by signing for it.
    is_held: bool,
}

impl Write<'_> {
    fn order(&self) -> (BlobId, u64) {
        (self.blob.id(), self.blob.metadata().layout().blob_len())
    }
}

pub(super) struct Batch<'a> {
    client: &'a Client,
    account: &'a Account,
    writes: Vec<Write<'a>>,
    options: StoreOptions,
    /// The resources from which the last payment was planned.
    owned: Option<Vec<Resource>>,
}

impl<'a> Batch<'a> {
    pub(super) fn new(
        client: &'a Client,
        account: &'a Account,
        blobs: &[&'a Encoding],
        options: StoreOptions,
    ) -> Self {
        let write = |blob: &&'a Encoding| Write {
            blob,
            result: Stored {
                outcome: Outcome::AlreadyStored,
                end_epoch: Epoch(0),
                cost: U256::ZERO,
                stored_size: blob.metadata().layout().stored_size(),
                shards_restored: 0,
            },
            registered_after: None,
            is_held: options.is_audited,
        };
        Self { client, account, writes: blobs.iter().map(write).collect(), options, owned: None }
    }

    pub(super) async fn run(mut self) -> Result<Vec<Stored>, Error> {
        let (mut term_end, mut rounds) = (None, 0);
        let mut refused: Option<(Vec<Standing>, Error)> = None;
        for _ in 0..MAX_ROUNDS + MAX_LOST_RESOURCES {
            let ids = Vec::from_iter(self.writes.iter().map(|write| write.blob.id()));
            let standings = Standing::of_all(self.account, ids, self.options).await?;
            // A refusal is final unless the chain has moved on under the write.
            let facts = |standing: &Standing| {
                (standing.seen.registration, standing.further.clone(), standing.seen.epoch)
            };
            match refused.take() {
                Some((before, error))
                    if before.iter().map(facts).eq(standings.iter().map(facts)) =>
                {
                    if !self.has_lost_resources().await? {
                        return Err(error);
                    }
                }
                _ if rounds == MAX_ROUNDS => break,
                _ => rounds += 1,
            }
            let now = standings[0].seen.epoch;
            let end = *term_end.get_or_insert(Epoch(now.0.saturating_add(self.options.epochs)));
            match self.round(&standings, end).await {
                Ok(true) => return Ok(self.writes.iter().map(|write| write.result).collect()),
                Ok(false) => {}
                Err(
                    error @ (Error::Chain(ChainError::Reverted(_)) | Error::Unavailable { .. }),
                ) => {
                    refused = Some((standings, error));
                }
                Err(error) => return Err(error),
            }
        }
        Err(Error::Overtaken)
    }

    async fn has_lost_resources(&mut self) -> Result<bool, Error> {
        let Some(before) = self.owned.take() else { return Ok(false) };
        Ok(means(self.account).await?.1 != before)
    }

    /// Takes the first step that any blob lacks, for all that lack it. Says whether there was none.
    async fn round(&mut self, standings: &[Standing], end: Epoch) -> Result<bool, Error> {
        let (mut new, mut uploads, mut extensions) = (Vec::new(), Vec::new(), Vec::new());
        let mut unchecked: Vec<usize> = Vec::new();
        self.owned = None;
        for (index, standing) in standings.iter().enumerate() {
            let step = standing.next_step(end, self.options);
            if matches!(step, Step::Extend(_) | Step::Done(_)) && !self.writes[index].is_held {
                unchecked.push(index);
            }
            match step {
                Step::Register => new.push((index, standing.seen.registration.map(|own| own.id))),
                Step::Upload(own) => uploads.push((index, own.id, standing.seen.block)),
                Step::Extend(own) => extensions.push((index, own)),
                Step::Done(end) => self.writes[index].result.end_epoch = end,
            }
        }
        if !unchecked.is_empty() {
            self.repair(unchecked).await?;
        }
        if !new.is_empty() {
            self.register(new).await?;
        } else if !uploads.is_empty() {
            for (index, ..) in &uploads {
                let write = &mut self.writes[*index];
                (write.result.outcome, write.is_held) = (Outcome::Stored, true);
            }
            let blobs =
                uploads.iter().map(|&(index, id, block)| (self.writes[index].blob, id, block));
            self.client.upload(blobs.collect()).await?;
        } else if !extensions.is_empty() {
            for (index, own) in extensions {
                self.extend(index, own, end.max(own.end_epoch)).await?;
            }
        } else {
            return Ok(true);
        }
        Ok(false)
    }

    /// The chain says that these blobs are certified, but the nodes may have lost them since.
    async fn repair(&mut self, writes: Vec<usize>) -> Result<(), Error> {
        let blobs = Vec::from_iter(writes.iter().map(|index| self.writes[*index].blob.clone()));
        for (index, audit) in writes.into_iter().zip(self.client.ensure_held(&blobs).await?) {
            let write = &mut self.writes[index];
            (write.result.shards_restored, write.is_held) = (audit.restored(), true);
            if audit.restored() > 0 && audit.held() - audit.restored() < audit.shards.quorum() {
                write.result.outcome = Outcome::Repaired;
            }
        }
        Ok(())
    }

    /// `new` has the writes, each with the wallet's latest registration of its blob, which has ended.
    async fn register(&mut self, new: Vec<(usize, Option<RegistrationId>)>) -> Result<(), Error> {
        // If this write's own registration is there and has ended, paying again is the caller's
        // choice. If it is gone, a reorganisation has undone it, and its payment too.
        let has_run_out = |&(index, latest): &(usize, Option<RegistrationId>)| {
            self.writes[index].registered_after.is_some_and(|before| before != latest)
        };
        if new.iter().any(has_run_out) {
            return Err(Error::Overtaken);
        }
        self.client.reach_quorum(&self.account.chain().committee().await?).await?;
        (self.client.progress)(Progress::Paying);
        let StoreOptions { epochs, permanent, .. } = self.options;
        let (clock, mut owned) = means(self.account).await?;
        self.owned = Some(owned.clone());
        let writes = || new.iter().map(|(index, _)| &self.writes[*index]);
        let size: u64 = writes().map(|write| write.result.stored_size).sum();
        let term = clock.epoch..Epoch(clock.epoch.0.saturating_add(epochs));
        let payment = Payment::plan(&mut owned, clock.price, size, term);
        let full = writes().map(|write| clock.cost(write.result.stored_size, epochs));
        let costs = share_out(payment.coins(), full.collect());
        let orders: Vec<(BlobId, u64)> = writes().map(Write::order).collect();
        self.account.register(&orders, epochs, permanent, payment).await?;
        for ((index, latest), cost) in new.into_iter().zip(costs) {
            let write = &mut self.writes[index];
            (write.result.cost, write.registered_after) = (cost, Some(latest));
        }
        Ok(())
    }

    async fn extend(&mut self, index: usize, own: Registration, end: Epoch) -> Result<(), Error> {
        (self.client.progress)(Progress::Paying);
        let (clock, mut owned) = means(self.account).await?;
        self.owned = Some(owned.clone());
        let result = &mut self.writes[index].result;
        let payment =
            Payment::plan(&mut owned, clock.price, result.stored_size, own.end_epoch..end);
        let cost = payment.coins();
        self.account.extend(own.id, end, self.options.permanent, payment).await?;
        result.cost += cost;
        if result.outcome != Outcome::Stored {
            result.outcome = Outcome::Extended;
        }
        Ok(())
    }
}
