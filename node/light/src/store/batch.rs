//! The rounds of a write. Each round reads the chain, and takes the first step that any blob lacks.

use floe_chain::{BlobState, ChainError, Observed, Registration};
use floe_codec::Encoding;
use floe_proto::{Address, Committee, Epoch, RegistrationId, U256};
use futures::future::OptionFuture;

use super::{
    ChainState, Outcome, Receipt, Step, StoreOptions, Stored,
    receipt::{has_terms, is_live_for, is_unfinished},
};
use crate::{
    Client, Error, Progress,
    writer::{Market, Order, Paid, Purchase, Writer},
};

/// A write takes four rounds at most, and one more whenever an epoch change or another writer gets in its way.
const MAX_ROUNDS: usize = 12;

struct Write<'a> {
    blob: &'a Encoding,
    result: Stored,
    /// This is set once the write has registered the blob. It holds the wallet's latest registration of the
    /// blob from before that, if there was one.
    registered_after: Option<Option<RegistrationId>>,
    /// Whether it has paid a second time, because an epoch change ended its first term during the upload.
    has_paid_again: bool,
    /// Whether a quorum has shown that it holds the blob, by a proof or by signing for it.
    is_held: bool,
}

impl Write<'_> {
    fn order(&self) -> Order {
        Order { blob: self.blob.id(), layout: self.blob.metadata().layout() }
    }
}

/// A write of one blob that relies on no registration but the one that it has paid for.
struct NewRegistration {
    owner: Address,
    receipt: Receipt,
    /// That registration, as it was last seen.
    own: Option<Registration>,
}

/// What the chain says at the start of a round.
struct Reading {
    states: Vec<ChainState>,
    /// These are read along with the states if the round is likely to need them.
    committee: Option<Committee>,
    market: Option<Market>,
}

/// How a round has ended.
enum Next {
    /// All blobs were done already.
    Finish,
    /// The next round has to read the chain.
    Read,
    /// The round has learnt what the next one needs, from a round trip that it made anyway.
    Round(Box<Reading>),
}

pub(super) struct Batch<'a> {
    client: &'a Client,
    writer: &'a Writer,
    writes: Vec<Write<'a>>,
    options: StoreOptions,
    anew: Option<NewRegistration>,
}

impl<'a> Batch<'a> {
    pub(super) fn new(
        client: &'a Client,
        blobs: &[&'a Encoding],
        options: StoreOptions,
    ) -> Result<Self, Error> {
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
            has_paid_again: false,
            is_held: options.is_audited,
        };
        let writes = blobs.iter().map(write).collect();
        Ok(Self { client, writer: client.writer()?, writes, options, anew: None })
    }

    /// Makes the batch's one blob get a new registration, whatever others there are.
    pub(super) fn anew(self, owner: Address, receipt: Receipt) -> Self {
        Self { anew: Some(NewRegistration { owner, receipt, own: None }), ..self }
    }

    pub(super) fn receipt(&self) -> Receipt {
        self.anew.as_ref().map(|anew| anew.receipt).unwrap_or_default()
    }

    pub(super) fn registration(&self) -> Option<Registration> {
        self.anew.as_ref()?.own
    }

    pub(super) async fn run(&mut self) -> Result<Vec<Stored>, Error> {
        let mut term_end: Option<Epoch> = None;
        let mut refused: Option<(Vec<ChainState>, Error)> = None;
        let mut ahead: Option<Reading> = None;
        for round in 0..MAX_ROUNDS {
            // A round that needs no new reading follows the batch's own transaction, which has its confirmations.
            let is_confirmed = ahead.is_some();
            let reading = match ahead.take() {
                Some(reading) => reading,
                None => Box::pin(self.read(round == 0)).await?,
            };
            let states = reading.states.clone();
            // A refusal is final, unless the chain's state has changed since the refused round.
            let facts = |state: &ChainState| {
                (state.seen.registration, state.others.clone(), state.seen.epoch)
            };
            if let Some((before, error)) = refused.take()
                && before.iter().map(facts).eq(states.iter().map(facts))
            {
                return Err(error);
            }
            let now = states[0].seen.epoch;
            let end = *term_end.get_or_insert(Epoch(now.0.saturating_add(self.options.epochs)));
            // Boxing keeps these large futures out of every caller's stack frame.
            match Box::pin(self.round(reading, end)).await {
                Ok(Next::Finish) if is_confirmed => return Ok(self.results()),
                Ok(Next::Finish) => {
                    // The certificate may be that of an earlier try, which did not wait for it.
                    let terms = Vec::from_iter(
                        self.writes.iter().map(|write| (write.blob.id(), write.result.end_epoch)),
                    );
                    let account = self.writer.account();
                    if Box::pin(account.chain().confirm_terms(account.address(), &terms)).await? {
                        return Ok(self.results());
                    }
                }
                Ok(Next::Read) => {}
                Ok(Next::Round(reading)) => ahead = Some(*reading),
                Err(error) if error.is_revert() || matches!(error, Error::Unavailable { .. }) => {
                    refused = Some((states, error));
                }
                Err(error) => return Err(error),
            }
        }
        Err(Error::Overtaken)
    }

    /// Reads the states, and along with them what the next step probably needs.
    async fn read(&self, is_first: bool) -> Result<Reading, Error> {
        let needs_nodes = self.writes.iter().any(|write| !write.is_held);
        let chain = self.writer.account().chain();
        // A step that does need one of these reads it again, and so reports its failure.
        let extras = async {
            Ok(tokio::join!(
                OptionFuture::from(needs_nodes.then(|| chain.committee())),
                OptionFuture::from((needs_nodes && is_first).then(|| self.prepare_payment())),
            ))
        };
        let (states, (committee, market)) = tokio::try_join!(self.states(), extras)?;
        Ok(Reading { states, committee: committee.and_then(Result::ok), market: market.flatten() })
    }

    async fn prepare_payment(&self) -> Option<Market> {
        let StoreOptions { epochs, permanent, .. } = self.options;
        let orders = Vec::from_iter(self.writes.iter().map(Write::order));
        Box::pin(self.writer.prepare_payment(&orders, epochs, permanent)).await
    }

    /// The committee that was read along with the states, unless an epoch began between those reads.
    async fn committee(
        &self,
        known: Option<Committee>,
        states: &[ChainState],
    ) -> Result<Committee, Error> {
        let is_current =
            |known: &Committee| states.iter().all(|state| state.seen.epoch == known.epoch());
        match known.filter(is_current) {
            Some(committee) => Ok(committee),
            None => Ok(self.writer.account().chain().committee().await?),
        }
    }

    async fn states(&self) -> Result<Vec<ChainState>, Error> {
        let (account, ids) = (
            self.writer.account(),
            Vec::from_iter(self.writes.iter().map(|write| write.blob.id())),
        );
        match &self.anew {
            None => ChainState::of_all(account, ids, self.options).await,
            Some(NewRegistration { receipt, .. }) => {
                let number = receipt.paid.and_then(|paid| paid.registration);
                Ok(vec![ChainState::of_one(account, ids[0], number).await?])
            }
        }
    }

    fn results(&self) -> Vec<Stored> {
        self.writes.iter().map(|write| write.result).collect()
    }

    fn next_step(&mut self, index: usize, state: &ChainState, end: Epoch) -> Step {
        let (write, options) = (&mut self.writes[index], self.options);
        let Some(anew) = &mut self.anew else { return state.next_step(end, options) };
        let receipt = anew.receipt;
        let is_own = |found: &Registration| match receipt.paid {
            Some(Paid { registration: Some(_), .. }) => true,
            Some(Paid { registration: None, .. }) => has_terms(found, write.blob, options),
            None => {
                receipt.adopts_up_to.is_some_and(|last| found.id <= last)
                    && is_unfinished(found, write.blob, options, state.seen.epoch)
            }
        };
        anew.own = (state.seen.registration)
            .filter(|found| is_live_for(found, write.blob, anew.owner))
            .filter(is_own);
        let Some(own) = anew.own else {
            if write.registered_after.is_none() && receipt.is_paid() {
                // An earlier try has paid for one that has ended.
                anew.receipt.paid = None;
            }
            return Step::Register;
        };
        write.result.cost = anew.receipt.paid.map_or(U256::ZERO, |paid| paid.cost);
        anew.receipt.paid = Some(Paid { cost: write.result.cost, registration: Some(own.id) });
        if own.state == BlobState::Certified {
            Step::Done(own.end_epoch)
        } else {
            Step::Upload(own)
        }
    }

    /// Takes the first step that any blob lacks, for all that lack it.
    async fn round(&mut self, reading: Reading, end: Epoch) -> Result<Next, Error> {
        let Reading { mut states, mut committee, market } = reading;
        let (mut new, mut uploads, mut extensions) = (Vec::new(), Vec::new(), Vec::new());
        let mut unchecked: Vec<usize> = Vec::new();
        for (index, state) in states.iter().enumerate() {
            let step = self.next_step(index, state, end);
            if matches!(step, Step::Extend(_) | Step::Done(_)) && !self.writes[index].is_held {
                unchecked.push(index);
            }
            match step {
                Step::Register => new.push((index, state.seen.registration)),
                Step::Upload(own) => uploads.push((index, own.id, state.seen.block)),
                Step::Extend(own) => extensions.push((index, own)),
                Step::Done(end) => self.writes[index].result.end_epoch = end,
            }
        }
        if !unchecked.is_empty() {
            self.repair(unchecked).await?;
            // A repair can take long.
            committee = None;
        }
        if !new.is_empty() {
            let committee = self.committee(committee, &states).await?;
            let seen = self.register(&new, &committee, market).await?;
            if seen.len() < new.len() {
                return Ok(Next::Read);
            }
            seen.into_iter().for_each(|(index, seen)| states[index].seen = seen);
            Ok(Next::Round(Box::new(Reading { states, committee: Some(committee), market: None })))
        } else if !uploads.is_empty() {
            let committee = self.committee(committee, &states).await?;
            for (index, ..) in &uploads {
                let write = &mut self.writes[*index];
                (write.result.outcome, write.is_held) = (Outcome::Stored, true);
            }
            let blobs = uploads
                .iter()
                .map(|&(index, id, block)| (self.writes[index].blob.clone(), id, block));
            let epoch = committee.epoch();
            let certified = self.client.upload(committee, blobs.collect()).await?;
            // The receipts show what has been certified. Only in a later epoch can that also move a term. Any
            // other blob of the batch may have ended during the upload, so its state has to be read again.
            let is_known =
                |own: &Registration| certified.contains(&own.id) && own.start_epoch == epoch;
            for state in &mut states {
                match state.seen.registration.as_mut().filter(|own| is_known(own)) {
                    Some(own) => own.state = BlobState::Certified,
                    None => return Ok(Next::Read),
                }
            }
            Ok(Next::Round(Box::new(Reading { states, committee: None, market: None })))
        } else if !extensions.is_empty() {
            self.extend(extensions, end).await.map(|()| Next::Read)
        } else {
            Ok(Next::Finish)
        }
    }

    /// Audits and repairs blobs that the chain says are certified, since the nodes may have lost them.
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

    /// Registers the writes at these positions. Each comes with the wallet's latest registration of its blob,
    /// which it can't use. Returns those of the new registrations that were seen on the chain meanwhile.
    async fn register(
        &mut self,
        new: &[(usize, Option<Registration>)],
        committee: &Committee,
        market: Option<Market>,
    ) -> Result<Vec<(usize, Observed)>, Error> {
        // If this write has paid before and that registration has ended, the caller has to decide whether
        // to pay again, unless it never had the chance to be certified. If the registration is gone, a
        // reorganisation has undone the payment too.
        let has_run_out = |&(index, seen): &(usize, Option<Registration>)| {
            let write = &self.writes[index];
            let has_ended = |before| self.anew.is_some() || before != seen.map(|seen| seen.id);
            write.registered_after.is_some_and(has_ended)
                && (write.has_paid_again || !seen.is_some_and(has_lapsed))
        };
        if new.iter().any(has_run_out) {
            return Err(Error::Overtaken);
        }
        let (account, StoreOptions { epochs, permanent, .. }) =
            (self.writer.account(), self.options);
        self.client.reach_quorum(committee).await?;
        (self.client.progress)(Progress::Paying);
        // A wallet's first live registration of a blob is a new one too, and can share its transaction.
        let anew_for = self.anew.as_ref().filter(|anew| {
            let is_taken =
                new[0].1.is_some_and(|latest| latest.state.is_live() || has_lapsed(latest));
            anew.owner != account.address() || is_taken
        });
        let anew_for = anew_for.map(|anew| anew.owner);
        let purchase = Purchase { epochs, permanent, uses_storage: self.anew.is_none(), anew_for };

        let orders = new.iter().map(|(index, _)| self.writes[*index].order()).collect();
        let mut observed: Vec<(usize, Observed)> = Vec::new();
        let on_paid = |position: usize, paid: Paid, after: Option<Observed>| {
            let (index, seen) = new[position];
            // A read that the server ran before the transaction shows no new registration.
            let is_new = |own: Registration| {
                own.state == BlobState::Registered && Some(own.id) > seen.map(|seen| seen.id)
            };
            let after = after.filter(|after| after.registration.is_some_and(is_new));
            observed.extend(after.map(|after| (index, after)));
            let write = &mut self.writes[index];
            write.has_paid_again = write.registered_after.is_some() && seen.is_some_and(has_lapsed);
            let earlier = if write.has_paid_again { write.result.cost } else { U256::ZERO };
            let paid = Paid { cost: earlier.saturating_add(paid.cost), ..paid };
            (write.result.cost, write.registered_after) =
                (paid.cost, Some(seen.map(|seen| seen.id)));
            self.anew.iter_mut().for_each(|anew| anew.receipt.paid = Some(paid));
        };
        let outcome = self.writer.register(orders, purchase, market, on_paid).await;
        if let (Err(Error::Chain(ChainError::Unsettled { .. })), Some(anew)) =
            (&outcome, &mut self.anew)
        {
            anew.receipt.is_unsettled = true;
        }
        outcome.map(|()| observed)
    }

    /// Extends the registrations of the writes at these positions.
    async fn extend(
        &mut self,
        mut extensions: Vec<(usize, Registration)>,
        end: Epoch,
    ) -> Result<(), Error> {
        (self.client.progress)(Progress::Paying);
        extensions.sort_by_key(|(_, own)| own.end_epoch);
        let (positions, all): (Vec<usize>, Vec<Registration>) = extensions.into_iter().unzip();
        let on_paid = |index: usize, paid: Paid| {
            let result = &mut self.writes[positions[index]].result;
            result.cost += paid.cost;
            if result.outcome != Outcome::Stored {
                result.outcome = Outcome::Extended;
            }
        };
        self.writer.extend(&all, end, self.options.permanent, on_paid).await
    }
}

/// Whether a term of one epoch has just ended before it was certified. The chain then reports it as empty.
fn has_lapsed(own: Registration) -> bool {
    own.state == BlobState::Expired && own.end_epoch <= own.start_epoch
}
