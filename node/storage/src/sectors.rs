//! The node as a provider of insured storage.
//!
//! It reads what the contract wants of its sectors, and works toward that: proofs at once, and beside
//! them the slow work of fetching and sealing. A wiped node therefore needs nothing else to catch up.

mod book;
mod capacity;
#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;
pub(crate) mod keeper;
mod obtain;
mod proofs;
mod shelf;
mod stock;

use std::{
    collections::HashMap,
    path::Path,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use floe_chain::{ChainError, insurance::InsuranceStatus};
use floe_codec::seal::Word;
use tokio::{
    sync::{self, Notify, OwnedSemaphorePermit, Semaphore, watch},
    task::JoinSet,
};

pub(crate) use self::shelf::Name;
use self::{
    book::{Book, Reader},
    shelf::Shelf,
    stock::{Lane, Stock},
};
use crate::{context::Context, workers};

/// The segments that wait in memory to be sealed.
const INBOX_BYTES: usize = 256 << 20;

/// By their roots.
type Inbox = HashMap<Word, (Arc<Vec<Word>>, OwnedSemaphorePermit)>;

pub(crate) struct Sectors {
    pub(crate) shelf: Arc<Shelf>,
    reader: sync::Mutex<Reader>,
    inbox: Mutex<Inbox>,
    room: Arc<Semaphore>,
    /// Rung when the contract is worth a look at once.
    news: Notify,
    cover: watch::Sender<Option<InsuranceStatus>>,
}

impl Sectors {
    pub(crate) fn new(data: &Path) -> Self {
        Self {
            shelf: Shelf::new(data.join("sealed")).into(),
            reader: Default::default(),
            inbox: Mutex::default(),
            room: Semaphore::new(INBOX_BYTES).into(),
            news: Notify::new(),
            cover: watch::Sender::default(),
        }
    }

    /// What the contract wants now.
    pub(crate) async fn book(&self, context: &Context) -> Result<Book, ChainError> {
        let book = self.reader.lock().await.read(context).await?;
        self.cover.send_replace(Some(book.cover));
        Ok(book)
    }

    pub(crate) fn replicas(&self) -> u64 {
        self.shelf.names().iter().filter(|name| matches!(name, Name::Replica(..))).count() as u64
    }

    /// Whether a segment of `len` bytes could be delivered now.
    pub(crate) fn has_room(&self, len: usize) -> bool {
        self.room.available_permits() >= len.min(INBOX_BYTES)
    }

    /// Takes a segment that has been checked against its root, unless there is no room.
    pub(crate) fn deliver(&self, root: Word, words: Vec<Word>) -> Option<()> {
        let len = words.as_flattened().len().min(INBOX_BYTES);
        let room = self.room.clone().try_acquire_many_owned(len as u32).ok()?;
        self.inbox().insert(root, (words.into(), room));
        self.news.notify_one();
        Some(())
    }

    fn inbox(&self) -> MutexGuard<'_, Inbox> {
        self.inbox.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) async fn run(context: Arc<Context>) {
    let (mut clock, sectors) = (context.view.clock(), &context.sectors);
    // Each lane's stock is either here or at work.
    let (mut idle, mut working): (Vec<Stock>, JoinSet<Stock>) =
        (vec![Stock::new(Lane::Files), Stock::new(Lane::Capacity)], JoinSet::new());
    loop {
        tokio::select! {
            _ = clock.changed() => {}
            () = sectors.news.notified() => {}
            Some(stock) = working.join_next() => idle.extend(workers::output(stock)),
        }
        let Ok(book) = sectors.book(&context).await else { continue };
        let is_proven = match proofs::send(&context, &book).await {
            // What it was for has changed meanwhile.
            Err(ChainError::Reverted(_)) => false,
            outcome => outcome
                .inspect_err(|error| {
                    context.tally.note_error(format_args!("can't send proofs: {error}"))
                })
                .is_ok(),
        };
        for stock in idle.extract_if(.., |stock| stock.has_work(sectors, &book)) {
            workers::spawn_in(&mut working, stock.work(context.clone()));
        }
        if working.is_empty() && is_proven && !book.cover.is_busy && !book.awaits_seed() {
            context.tally.proof_round.set(book.cover.round.into());
        }
    }
}
