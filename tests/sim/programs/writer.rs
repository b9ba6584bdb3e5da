//! A client that stores, extends, deletes and insures, and finishes after a crash what it has begun.

use std::{cell::RefCell, future::pending, rc::Rc, time::Duration};

use bytes::Bytes;
use floe_chain::{BlobStatus, insurance::FileId};
use floe_codec::{BlobId, Encoding, ShardCount};
use floe_light::{BlobState, Client, Error, StoreOptions, Stored};
use rand::seq::{IndexedRandom as _, IteratorRandom as _};
use tokio::time::{sleep, timeout};

use super::{Site, eth, founder::SIZE_LIMIT};
use crate::{
    chain, entropy,
    faults::Kind,
    model::{self, Blob, Subject},
    process, timeline,
};

/// A call that is safe to repeat, and that the writer repeats until it succeeds.
#[derive(Clone)]
pub(crate) enum Unfinished {
    Store(Vec<BlobId>, StoreOptions),
    Insure(Bytes),
}

struct Writer {
    site: Rc<Site>,
    index: usize,
    client: Client,
}

/// `unfinished` outlasts the process, as the user's files do.
pub(crate) async fn run(site: Rc<Site>, index: usize, unfinished: Rc<RefCell<Option<Unfinished>>>) {
    let network = site.network_of(site.plan.client_machine(index));
    let client = Client::new(&network).unwrap().with_wallet(site.writers[index].clone());
    let (epoch, writer) = (site.plan.epoch.as_secs_f64(), Writer { site, index, client });
    loop {
        sleep(entropy::seconds(1.0, epoch / 3.0)).await;
        if model::is_calm() {
            writer.give_up(unfinished.take()).await;
            return pending().await;
        }
        let may_cancel =
            writer.site.plan.faults.contains(&Kind::CancelledWrite) && rand::random_bool(0.3);
        let patience = if may_cancel { entropy::seconds(0.1, 20.0) } else { Duration::MAX };
        if timeout(patience, Box::pin(writer.step(&unfinished))).await.is_err() {
            timeline::note("has cancelled its call");
            timeline::count("fault CancelledWrite");
            // The call's transactions may still be under way.
            let own = Subject::Machine(writer.site.plan.client_machine(index));
            model::with(|model| model.disturb(own, Duration::ZERO));
            if rand::random_bool(0.2) {
                writer.give_up(unfinished.take()).await;
            }
        }
    }
}

impl Writer {
    async fn step(&self, unfinished: &RefCell<Option<Unfinished>>) {
        let known = model::with(|model| {
            let own = model
                .blobs
                .iter()
                .filter(|(_, blob)| blob.writer == self.index && blob.promised_end.is_some());
            own.map(|(id, _)| *id).choose(&mut rand::rng())
        });
        let is_insuring = self.site.plan.insurance.is_some() && self.index == 0;
        let begun = unfinished.borrow().clone();
        let call = match (begun, known, rand::random_range(0..10)) {
            (Some(call), ..) => call,
            (_, Some(id), 0 | 1) => return self.extend(id).await,
            (_, Some(id), 2) => return self.delete(id).await,
            (_, Some(id), 3) => self.delete_and_store_again(id).await,
            (_, _, 4..7) if is_insuring => {
                match model::with(|model| Vec::from_iter(model.insured.keys().copied()))[..] {
                    [.., newest] if rand::random_bool(0.3) => {
                        return self.demand_proof(newest).await;
                    }
                    [oldest, _, _, ..] => return self.discard(oldest).await,
                    _ => Unfinished::Insure(entropy::bytes(rand::random_range(
                        1..2 * SIZE_LIMIT as usize,
                    ))),
                }
            }
            _ => self.new_blobs(),
        };
        unfinished.replace(Some(call.clone()));
        let is_done = match &call {
            Unfinished::Store(ids, options) => self.store(ids, *options).await,
            // A file that waits for sectors would keep the writer from all else.
            Unfinished::Insure(data) => self.insure(data).await || rand::random_bool(0.3),
        };
        if is_done {
            self.give_up(unfinished.take()).await;
        }
    }

    /// Notes that the writer makes no further try.
    async fn give_up(&self, call: Option<Unfinished>) {
        if let Some(Unfinished::Store(ids, _)) = call {
            let epoch = self.site.true_chain().clock().await.unwrap().epoch;
            model::with(|model| {
                ids.iter().for_each(|id| model.blobs.get_mut(id).unwrap().last_try = Some(epoch))
            });
        }
    }

    fn new_blobs(&self) -> Unfinished {
        let mut options =
            StoreOptions::for_epochs(*[1, 1, 2, 2, 3, 30].choose(&mut rand::rng()).unwrap());
        options.permanent = rand::random_bool(0.15);
        let blob = |_| {
            // Eight random bytes keep the blobs apart. A few are large enough for bodies of several chunks.
            let data = entropy::bytes(if rand::random_ratio(1, 30) {
                150_000
            } else {
                8 << rand::random_range(0..11) | rand::random_range(0..8)
            });
            let shards = ShardCount::new(self.site.plan.shards as u64).unwrap();
            let encoding = Encoding::new(shards, &data.clone().into()).unwrap();
            let (id, writer, term) = (encoding.id(), self.index, options.epochs);
            let blob = Blob {
                data,
                encoding,
                writer,
                term,
                extensions: 0,
                last_try: None,
                promised_end: None,
                stored_again: None,
            };
            model::with(|model| model.blobs.insert(id, blob));
            id
        };
        Unfinished::Store(
            (0..*[1, 1, 1, 2, 3].choose(&mut rand::rng()).unwrap()).map(blob).collect(),
            options,
        )
    }

    async fn store(&self, ids: &[BlobId], options: StoreOptions) -> bool {
        let blobs = model::with(|model| {
            Vec::from_iter(ids.iter().map(|id| model.blobs[id].encoding.clone()))
        });
        let (start, names) = (process::now(), Vec::from_iter(ids.iter().map(ToString::to_string)));
        timeline::note(format_args!("stores {} for {} epochs", names.join(" "), options.epochs));
        let outcome = self.client.store_all(&blobs, options).await;
        let Some(all) = self.report("store", outcome.as_ref()) else {
            let has_blocks =
                !model::with(|model| model.is_disturbed(Subject::Chain, &(start..process::now())));
            if has_blocks
                && self.site.had_to_succeed(self.site.plan.client_machine(self.index), start).await
            {
                timeline::fail(format_args!(
                    "a store has failed although a quorum had no fault: {}",
                    outcome.unwrap_err()
                ));
            }
            return false;
        };
        ids.iter().zip(all).for_each(|(id, stored)| promise(*id, stored));
        true
    }

    async fn extend(&self, id: BlobId) {
        let epochs = rand::random_range(1..=2);
        timeline::note(format_args!("extends {id} by {epochs} epochs"));
        model::with(|model| model.blobs.get_mut(&id).unwrap().extensions += epochs);
        let start = process::now();
        match self.client.extend(id, epochs).await {
            Err(Error::NotFound { state: BlobState::Expired, .. }) => forget(id),
            outcome => match self.report("extend", outcome.as_ref()) {
                Some(stored) => promise(id, stored),
                None => self.explain_failure(id, start, |_| true).await,
            },
        }
    }

    async fn delete(&self, id: BlobId) {
        timeline::note(format_args!("deletes {id}"));
        forget(id);
        let start = process::now();
        if self.report("delete", self.client.delete(id).await.as_ref()).is_none() {
            // A blob may have been permanent until the epoch that has begun since.
            self.explain_failure(id, start, |blob| blob.permanent_until < blob.epoch).await;
        }
    }

    /// A call that needs only the chain may fail for a fault, or because the blob's state does not allow it.
    async fn explain_failure(
        &self,
        id: BlobId,
        start: Duration,
        is_allowed: fn(&BlobStatus) -> bool,
    ) {
        let (machine, time) = (self.site.plan.client_machine(self.index), start..process::now());
        let blob = self.site.true_chain().blob(id).await.unwrap();
        if blob.state == BlobState::Certified
            && is_allowed(&blob)
            && !model::with(|model| model.is_kept_from_chain(machine, &time))
        {
            timeline::fail(format_args!("a call about {id} has failed with no fault"));
        }
    }

    /// The second write comes at about the time at which the nodes collect the first.
    async fn delete_and_store_again(&self, id: BlobId) -> Unfinished {
        self.delete(id).await;
        sleep(entropy::seconds(0.1, 20.0)).await;
        timeline::count("blobs that were deleted and stored again");
        model::with(|model| {
            let blob = model.blobs.get_mut(&id).unwrap();
            (blob.last_try, blob.stored_again) = (None, Some(process::now()));
            Unfinished::Store(vec![id], StoreOptions::for_epochs(blob.term))
        })
    }

    async fn insure(&self, data: &Bytes) -> bool {
        timeline::note(format_args!("insures {} bytes", data.len()));
        let outcome = self.client.insure(data.clone(), eth(1), 200 * self.site.plan.epoch).await;
        let file = self.report("insure", outcome.as_ref());
        file.inspect(|file| drop(model::with(|model| model.insured.insert(file.id, data.clone()))))
            .is_some()
    }

    async fn demand_proof(&self, id: FileId) {
        timeline::note(format_args!("demands proof of file {id}"));
        let file = self.site.true_chain().insured_file(id).await.unwrap().unwrap();
        let outcome = self.client.account().unwrap().demand_proof(&file, rand::random()).await;
        self.report("demand", outcome.map_err(Error::from).as_ref());
    }

    async fn discard(&self, id: FileId) {
        timeline::note(format_args!("discards file {id}"));
        model::with(|model| model.insured.remove(&id));
        let outcome = self.client.account().unwrap().discard_insured(id).await;
        self.report("discard", outcome.map_err(Error::from).as_ref());
    }

    /// Puts the outcome of a call into the timeline, and returns its result.
    fn report<'a, T>(&self, call: &str, outcome: Result<&'a T, &Error>) -> Option<&'a T> {
        match outcome {
            Ok(_) => timeline::note(format_args!("{call} has succeeded")),
            Err(error) => timeline::note(format_args!("{call} has failed: {error}")),
        }
        timeline::count(format_args!(
            "{call} {}",
            if outcome.is_ok() { "succeeded" } else { "failed" }
        ));
        outcome.ok().filter(|_| !process::current().is_dead())
    }
}

fn promise(id: BlobId, stored: &Stored) {
    let height = chain::with(|chain| chain.height());
    model::with(|model| {
        model.blobs.get_mut(&id).unwrap().promised_end = Some((stored.end_epoch, height))
    });
}

fn forget(id: BlobId) {
    model::with(|model| model.blobs.get_mut(&id).unwrap().promised_end = None);
}
