//! What each asker may take of the node, so that none can crowd out another.
//!
//! Each member has a lane of its own. Everyone else shares one, since new identities are free.

use std::{collections::HashMap, sync::Arc};

use floe_proto::PeerId;
use tokio::{
    sync::{Mutex, Semaphore},
    time::Instant,
};

use crate::budget::Budget;

/// Exchanges under way, and the sliver bytes that they may have in memory.
const MEMBER: (usize, u32) = (64, 16 << 20);
const OTHERS: (usize, u32) = (512, 256 << 20);

pub(crate) struct Lane {
    pub(crate) is_member: bool,
    pub(crate) exchanges: Arc<Semaphore>,
    pub(crate) budget: Budget,
    /// Held for one batch of recovery symbols, so that lanes take turns at the cores.
    pub(crate) coding: Mutex<()>,
    /// Held for one inconsistency proof. It has the time at which the next may start.
    pub(crate) next_proof: Mutex<Instant>,
}

#[derive(Default)]
pub(crate) struct Lanes(HashMap<Option<PeerId>, Arc<Lane>>);

impl Lanes {
    pub(crate) fn of(&mut self, member: Option<PeerId>) -> Arc<Lane> {
        let (exchanges, bytes) = if member.is_some() { MEMBER } else { OTHERS };
        let new = || {
            Arc::new(Lane {
                is_member: member.is_some(),
                exchanges: Arc::new(Semaphore::new(exchanges)),
                budget: Budget::new(bytes),
                coding: Mutex::default(),
                next_proof: Instant::now().into(),
            })
        };
        self.0.entry(member).or_insert_with(new).clone()
    }
}
