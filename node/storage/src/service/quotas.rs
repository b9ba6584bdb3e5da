//! What each asker may take of the node, so that none can crowd out another.
//!
//! Each member has a quota of its own. Everyone else shares one, by host, since new identities are free.

use std::{collections::HashMap, sync::Arc, time::Duration};

use floe_p2p::FairLimiter;
use floe_proto::PeerId;
use tokio::{
    sync::{Mutex, Semaphore},
    time::Instant,
};

/// Exchanges under way, and the sliver bytes that they may have in memory.
const MEMBER: (u32, u32) = (64, 16 << 20);
const OTHERS: (u32, u32) = (512, 256 << 20);
/// The time from one dial back to the next, for a member and for all others together.
const DIAL_PAUSE: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(1));

pub(crate) struct PeerQuota {
    pub(crate) is_member: bool,
    pub(crate) exchanges: FairLimiter,
    pub(crate) memory: FairLimiter,
    /// Held for one batch of recovery symbols, so that askers share the processor fairly.
    pub(crate) coding: Mutex<()>,
    /// Held while the asker's evidence is checked.
    pub(crate) witnessing: Mutex<()>,
    /// Held while the results of rounds that it has sent are checked.
    pub(crate) pooling: Mutex<()>,
    /// Held while the node reports to it on insured storage, or checks its proposal.
    pub(crate) deciding: Mutex<()>,
    /// The proofs of possession and of sealing that are being made for it.
    pub(crate) proofs: [Semaphore; 2],
    /// The time from which the node may dial an asker back again.
    next_dial: Mutex<Instant>,
    /// Held for one inconsistency proof. It has the time at which the next may start.
    pub(crate) next_proof: Mutex<Instant>,
}

impl PeerQuota {
    /// Takes the turn to dial an asker back, if that is due.
    pub(crate) fn may_dial(&self) -> bool {
        let (now, pause) =
            (Instant::now(), if self.is_member { DIAL_PAUSE.0 } else { DIAL_PAUSE.1 });
        let due = self.next_dial.try_lock().ok().filter(|next| **next <= now);
        due.map(|mut next| *next = now + pause).is_some()
    }
}

#[derive(Default)]
pub(crate) struct PeerQuotas(HashMap<Option<PeerId>, Arc<PeerQuota>>);

impl PeerQuotas {
    pub(crate) fn of(&mut self, member: Option<PeerId>) -> Arc<PeerQuota> {
        let (exchanges, bytes) = if member.is_some() { MEMBER } else { OTHERS };

        let new = || {
            Arc::new(PeerQuota {
                is_member: member.is_some(),
                exchanges: FairLimiter::new(exchanges),
                memory: FairLimiter::new(bytes),
                coding: Mutex::default(),
                witnessing: Mutex::default(),
                pooling: Mutex::default(),
                deciding: Mutex::default(),
                proofs: [8, 1].map(Semaphore::new),
                next_dial: Instant::now().into(),
                next_proof: Instant::now().into(),
            })
        };
        self.0.entry(member).or_insert_with(new).clone()
    }
}
