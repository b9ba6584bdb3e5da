//! Saying when a term ends. An epoch's number alone hides that the current one may be nearly over.

use std::time::Duration;

use floe_chain::{Chain, EpochState, format_amount};
use floe_light::{Outcome, Stored};
use floe_proto::{Epoch, U256};
use serde_json::Value;

use crate::{
    args::Term,
    failure::Failure,
    report::{count, date},
    terminal,
};

/// A term that ends within this many seconds, or within a tenth of an epoch, gets a warning.
const SOON: u64 = 3600;

pub(super) struct Expiry {
    clock: EpochState,
    epoch_length: Duration,
    /// The first end of the terms that have been described.
    earliest: Option<Epoch>,
}

impl Expiry {
    pub(super) async fn read(chain: &Chain) -> Result<Self, Failure> {
        let (parameters, clock) = tokio::try_join!(chain.parameters(), chain.clock())?;
        Ok(Self { clock, epoch_length: parameters.epoch_length, earliest: None })
    }

    /// When a term ends if no epoch is late, in seconds since 1970.
    pub(super) fn time_of(&self, end: Epoch) -> u64 {
        self.clock.start_of(end, self.epoch_length)
    }

    /// When this or an earlier epoch began if none since was late, in seconds since 1970.
    pub(super) fn past_time_of(&self, epoch: Epoch) -> u64 {
        let epochs = u64::from(self.clock.epoch.0.saturating_sub(epoch.0)) + 1;
        self.clock.epoch_end.saturating_sub(self.epoch_length.as_secs().saturating_mul(epochs))
    }

    /// What writing and keeping this many billed bytes costs now.
    pub(super) fn cost(&self, stored_size: u64, epochs: u32) -> U256 {
        self.clock.cost(stored_size, epochs).saturating_add(self.clock.write_cost(stored_size))
    }

    pub(super) fn date_of(&self, end: Epoch) -> String {
        date(self.time_of(end))
    }

    fn seconds_until(&self, end: Epoch) -> u64 {
        self.time_of(end).saturating_sub(self.clock.now())
    }

    fn time_until(&self, end: Epoch) -> String {
        match self.seconds_until(end) {
            seconds @ ..120 => count(seconds, "second"),
            seconds @ ..7200 => count(seconds / 60, "minute"),
            seconds @ ..172_800 => count(seconds / 3600, "hour"),
            seconds => count(seconds / 86_400, "day"),
        }
    }

    /// Describes the end of a term, as in `until epoch 3 (in 47 hours)`.
    pub(super) fn until(&self, end: Epoch) -> String {
        format!("until epoch {end} (in {})", self.time_until(end))
    }

    /// Adds the result of a write to a JSON object, and gives it as the end of a sentence too.
    pub(super) fn describe(
        &mut self,
        mut json: Value,
        stored: &Stored,
        term: &Term,
    ) -> (Value, String) {
        let (outcome, verb) = match stored.outcome {
            Outcome::AlreadyStored if term.dry_run => {
                ("dry_run", "is paid for already, and would be audited and kept")
            }
            _ if term.dry_run => ("dry_run", "would be stored"),
            Outcome::AlreadyStored => ("already_stored", "already stored"),
            Outcome::Extended if term.options().permanent => ("extended", "kept permanently"),
            Outcome::Extended => ("extended", "extended"),
            Outcome::Repaired => ("repaired", "repaired, and stored"),
            _ => ("stored", "stored"),
        };
        let end = stored.end_epoch;
        self.note(end);
        json["outcome"] = outcome.into();
        json["end_epoch"] = end.0.into();
        json["end_time"] = self.time_of(end).into();
        json["cost"] = stored.cost.to_string().into();
        json["stored_size"] = stored.stored_size.into();
        json["shards_restored"] = stored.shards_restored.into();
        let restored = match stored.shards_restored {
            0 => String::new(),
            shards => format!("; restored {}", count(shards, "lost shard")),
        };
        let (until, cost, date) = (self.until(end), format_amount(stored.cost), self.date_of(end));
        (json, format!("{verb} {until} for {cost}{restored}; expires {date}"))
    }

    /// Counts a term for [`Self::warn_if_soon`].
    pub(super) fn note(&mut self, end: Epoch) {
        self.earliest = Some(self.earliest.map_or(end, |earliest| earliest.min(end)));
    }

    pub(super) fn warn_if_soon(&self) {
        let soon = SOON.max(self.epoch_length.as_secs() / 10);
        if let Some(end) = self.earliest.filter(|end| self.seconds_until(*end) < soon) {
            terminal::warn(format_args!(
                "the term ends in {}, when epoch {end} begins, and the nodes then drop the data; run it again with more --epochs",
                self.time_until(end)
            ));
        }
    }
}
