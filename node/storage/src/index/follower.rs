//! Bringing the tables up to date with the chain, with work in proportion to what has changed.
//!
//! A blob's status changes in two ways. The contract's journal names it when it is certified, deleted or
//! marked invalid, and its term runs out when an epoch begins. An extension is not in the journal, so the
//! follower reads a blob again when its known term ends.
//!
//! Records come from the newest block. One that depends on a block that is not final is listed as
//! unconfirmed. It is read again if that block is replaced, and once more when the block is final.

#[cfg(test)]
mod tests;

use floe_chain::ChainError;
use floe_codec::BlobId;

use super::{
    BlobRecord,
    source::{ChainSource, Progress},
    tables::{Batch, Position, RECHECK, Tables, UnconfirmedKey, Update},
};
use crate::{runtime::supervisor, store::DbError};

/// The blobs in one call. Servers limit the gas of a call.
const PAGE: usize = 256;
/// The journal entries in one commit. Each commit waits for the disk, so a long catch-up makes few.
const COMMIT_ENTRIES: usize = 16 * PAGE;

#[derive(Debug, thiserror::Error)]
pub(super) enum FollowError {
    #[error("the chain's servers are behind a block that the node has already seen")]
    Behind,
    #[error(
        "the chain has replaced final blocks, so the index is built again; check `final_depth`"
    )]
    Diverged,
    #[error(transparent)]
    Chain(#[from] ChainError),
    #[error(transparent)]
    Db(#[from] DbError),
}

/// Why a blob is read, which decides whether its record is confirmed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cause {
    /// A final journal entry names it, or its term has ended.
    Final,
    /// A journal entry that is not final names it, or a reorganisation may have changed it.
    Recent,
    /// What its record depended on has become final.
    Confirmation,
}

pub(super) struct Follower<'a, S> {
    source: &'a S,
    tables: &'a Tables,
    network: Vec<u8>,
    /// The progress of the newest final block that this run has seen.
    pub(super) finalized: Option<Progress>,
    /// Why the servers gave no final block, if they have none to give. The follower goes on without one.
    pub(super) finality_error: Option<ChainError>,
}

/// One catch-up with the chain.
struct Pass<'a, S> {
    source: &'a S,
    tables: &'a Tables,
    newest: Progress,
    /// The journal length and the epoch that are known to be final. Neither is beyond `newest`.
    finalized: (u64, u32),
    position: Position,
}

impl<'a, S: ChainSource> Follower<'a, S> {
    /// `network` tells this chain and contract from any other.
    pub(super) fn new(source: &'a S, tables: &'a Tables, network: Vec<u8>) -> Self {
        Self { source, tables, network, finalized: None, finality_error: None }
    }

    /// Reads what has changed up to `newest`. It makes no call if nothing has, and all of it is final.
    pub(super) async fn catch_up(&mut self, newest: Progress) -> Result<Position, FollowError> {
        let position = match self.tables.position().await? {
            Some(position) if position.network == self.network => position,
            _ => self.tables.reset(self.network.clone()).await?,
        };
        let outcome = self.catch_up_from(position, newest).await;
        if matches!(outcome, Err(FollowError::Diverged)) {
            self.finalized = None;
            self.tables.reset(self.network.clone()).await?;
        }
        outcome
    }

    async fn catch_up_from(
        &mut self,
        saved: Position,
        newest: Progress,
    ) -> Result<Position, FollowError> {
        if newest.journal_len < saved.final_cursor || newest.epoch.0 < saved.final_epoch {
            // Only a block that is later than the final one proves that the chain has lost that one.
            return Err(if newest.time > saved.final_time {
                FollowError::Diverged
            } else {
                FollowError::Behind
            });
        }
        let is_final = |known: Progress| Progress { time: newest.time, ..known } == newest;
        if !self.finalized.is_some_and(is_final) {
            self.read_finalized().await?;
        }
        let (known_len, known_epoch) =
            self.finalized.map_or((0, 0), |known| (known.journal_len, known.epoch.0));
        let finalized = (
            known_len.clamp(saved.final_cursor, newest.journal_len),
            known_epoch.clamp(saved.final_epoch, newest.epoch.0),
        );
        let mut pass = Pass {
            source: self.source,
            tables: self.tables,
            newest,
            finalized,
            position: saved.clone(),
        };
        if finalized != (saved.final_cursor, saved.final_epoch) {
            pass.position.final_time = self.finalized.map_or(saved.final_time, |known| known.time);
        }
        pass.handle_reorganisation().await?;
        pass.read_journal(Cause::Final).await?;
        pass.read_journal(Cause::Recent).await?;
        pass.read_ended_terms().await?;
        pass.confirm().await?;
        pass.position.is_built = true;
        (pass.position.epoch, pass.position.final_epoch) = (newest.epoch.0, finalized.1);
        if pass.position != saved {
            pass.commit(Batch::default()).await?;
        }
        Ok(pass.position)
    }

    async fn read_finalized(&mut self) -> Result<(), ChainError> {
        self.finality_error = None;
        match self.source.final_progress().await {
            Ok(progress) => self.finalized = Some(progress),
            // A pruned server has an answer only after the node has waited for one block to become final.
            Err(ChainError::NotFinal) => {}
            Err(error @ ChainError::NoFinalBlock) => self.finality_error = Some(error),
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

impl<S: ChainSource> Pass<'_, S> {
    async fn commit(&mut self, batch: Batch) -> Result<(), DbError> {
        self.position = self.tables.commit(batch, self.position.clone()).await?;
        Ok(())
    }

    /// Reads the unconfirmed records again if the block that they depend on is gone, and notes the block
    /// on which this pass's records will depend.
    async fn handle_reorganisation(&mut self) -> Result<(), FollowError> {
        let (old, newest) = (self.position.clone(), (self.newest.journal_len, self.newest.epoch.0));
        // The new block is read first. If the old one is still there afterwards, both are on one chain.
        let has_moved = newest != (old.cursor, old.epoch);
        let mut block = match newest != self.finalized && has_moved {
            true => Some(self.source.newest_block().await?),
            false => None,
        };
        let is_intact = match old.block_hash[..].try_into() {
            Ok(hash) => self.source.has_block((old.block_number, hash)).await?,
            Err(_) => true,
        };
        if !is_intact || newest.0 < old.cursor || newest.1 < old.epoch {
            tracing::info!("the chain was reorganised; reading what was not final again");
            block = Some(self.source.newest_block().await?);
            let (mut last, mut done) = (None, Vec::new());
            // All keys are listed first, because each record that is read gets a new one.
            loop {
                let page = self.tables.unconfirmed_after(last, PAGE).await?;
                let Some(end) = page.last() else { break };
                last = Some(*end);
                done.push(page);
            }
            for keys in done {
                self.read_unconfirmed(keys, Cause::Recent).await?;
            }
            self.position.cursor = self.position.final_cursor;
        }
        if let Some((number, hash)) = block {
            (self.position.block_number, self.position.block_hash) = (number, hash.into());
        }
        Ok(())
    }

    /// Reads the journal's final entries, or the others. An entry that was read before it was final is
    /// read again, so that even a reorganisation that went unnoticed hides no entry for good.
    async fn read_journal(&mut self, cause: Cause) -> Result<(), FollowError> {
        let (mut cursor, end) = match cause {
            Cause::Final => (self.position.final_cursor, self.finalized.0),
            _ => (self.position.cursor, self.newest.journal_len),
        };
        let mut entries: Vec<(BlobId, BlobRecord)> = Vec::new();
        // The last final entry is read once more, to check that this is still the same chain.
        let mut is_checked = cause != Cause::Final || cursor == 0;
        while cursor < end {
            supervisor::set_backlog(self.newest.journal_len - cursor);
            let mut page = self.source.entries(cursor - u64::from(!is_checked)).await?.into_iter();
            if !std::mem::replace(&mut is_checked, true)
                && page.next().ok_or(FollowError::Behind)?.0.0[..] != self.position.final_entry
            {
                return Err(FollowError::Diverged);
            }
            let before = entries.len();
            entries.extend(page.take(usize::try_from(end - cursor).unwrap_or(usize::MAX)));
            let Some((last, _)) = entries[before..].last().copied() else {
                return Err(FollowError::Behind);
            };
            cursor += (entries.len() - before) as u64;
            if cursor == end || entries.len() >= COMMIT_ENTRIES {
                entries.iter_mut().for_each(|(_, record)| record.named_at = self.newest.time);
                let updates = self.updates(std::mem::take(&mut entries), cause).await?;
                self.position.cursor = self.position.cursor.max(cursor);
                if cause == Cause::Final {
                    (self.position.final_cursor, self.position.final_entry) =
                        (cursor, last.0.into());
                }
                self.commit(Batch { updates, ..Batch::default() }).await?;
            }
        }
        Ok(())
    }

    /// Reads the blobs whose known term has ended. Some will have been extended.
    async fn read_ended_terms(&mut self) -> Result<(), FollowError> {
        loop {
            let mut live = self.tables.live_after(None, PAGE).await?;
            live.retain(|(end, _)| *end <= self.newest.epoch.0);
            if live.is_empty() {
                return Ok(());
            }
            let records =
                self.source.records(&Vec::from_iter(live.iter().map(|key| BlobId(key.1)))).await?;
            let updates = self.updates(records, Cause::Final).await?;
            self.commit(Batch { live, updates, ..Batch::default() }).await?;
        }
    }

    /// Reads the unconfirmed records again whose blocks have become final.
    async fn confirm(&mut self) -> Result<(), FollowError> {
        let mut last: Option<UnconfirmedKey> = None;
        loop {
            let mut keys = self.tables.unconfirmed_after(last, PAGE).await?;
            if keys.is_empty() && last.is_none() {
                (self.position.block_number, self.position.block_hash) = Default::default();
            }
            keys.retain(|(len, epoch, _)| *len <= self.finalized.0 && *epoch <= self.finalized.1);
            let Some(end) = keys.last() else { return Ok(()) };
            last = Some(*end);
            self.read_unconfirmed(keys, Cause::Confirmation).await?;
        }
    }

    async fn read_unconfirmed(
        &mut self,
        unconfirmed: Vec<UnconfirmedKey>,
        cause: Cause,
    ) -> Result<(), FollowError> {
        let ids = Vec::from_iter(unconfirmed.iter().map(|key| BlobId(key.2)));
        // Nothing reads these blobs after this, so an old answer from a server that lags would stay for good.
        let (records, journal_len) = self.source.dated_records(&ids).await?;
        if journal_len < self.newest.journal_len {
            return Err(FollowError::Behind);
        }
        let mut updates = self.updates(records, cause).await?;
        for (update, key) in updates.iter_mut().zip(&unconfirmed) {
            // A recheck that finds nothing new is no change, or whoever asked for it would ask again.
            update.is_change &= (key.0, key.1) != RECHECK || update.unconfirmed_until.is_some();
        }
        Ok(self.commit(Batch { unconfirmed, updates, ..Batch::default() }).await?)
    }

    /// Decides for each new record whether it is confirmed, and whether the store has to hear of it.
    async fn updates(
        &self,
        records: Vec<(BlobId, BlobRecord)>,
        cause: Cause,
    ) -> Result<Vec<Update>, FollowError> {
        let is_behind = |record: &BlobRecord| {
            record.read_in < self.newest.epoch
                || record.live.is_some_and(|live| live.end <= self.newest.epoch)
        };
        if records.iter().any(|(_, record)| is_behind(record)) {
            return Err(FollowError::Behind);
        }
        let old = self.tables.records(records.iter().map(|(id, _)| *id).collect()).await?;
        let update = |((id, mut record), old): ((BlobId, BlobRecord), Option<BlobRecord>)| {
            record.named_at = record.named_at.max(old.map_or(0, |old| old.named_at));
            let is_same = old.is_some_and(|old| old.agrees_with(&record));
            let (len, epoch) = (self.newest.journal_len, record.read_in.0);
            let unconfirmed_until = match cause {
                // Its deletion is in an entry after the final ones, which `newest` may not have yet.
                _ if record.awaits_finality() => Some((len.max(self.finalized.0 + 1), epoch)),
                Cause::Final if record.live.is_some() || epoch <= self.finalized.1 => None,
                Cause::Confirmation if is_same => None,
                _ => Some((len, epoch)),
            };
            let is_change = match record.live {
                Some(_) => !is_same,
                None => unconfirmed_until.is_none(),
            };
            Update { id, record, unconfirmed_until, is_change }
        };
        Ok(records.into_iter().zip(old).map(update).collect())
    }
}
