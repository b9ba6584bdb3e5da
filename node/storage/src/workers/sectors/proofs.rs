//! Each round's proofs of possession.

use floe_chain::{
    ChainError,
    insurance::{Replica, ReplicaId, SectorState},
};
use floe_codec::seal::Word;
use floe_p2p::compute;

use super::{Provider, capacity};
use crate::{index::OwnSectors, store::replicas::SealedName};

/// The words in one transaction, and those that each proof takes there beside its own. Pools take no
/// transaction above 128 KiB.
const MAX_WORDS: usize = 3000;
const FRAMING: usize = 3;

/// Sends those that are due and that it can make. The rest follow when the sealing workers have caught up.
pub(super) async fn send(provider: &Provider, state: &OwnSectors) -> Result<(), ChainError> {
    let is_open = |(_, start): &(Word, u64)| {
        provider.index.now() < start.saturating_add(state.policy.window.as_secs())
    };
    let Some((seed, _)) = state.status.seed.filter(is_open) else { return Ok(()) };
    let (round, mut outcome) = (state.status.round, Ok(()));
    for (sector, replicas) in &state.sectors {
        let is_due =
            |replica: &&Replica| replica.sector == Some(sector.id) && replica.proven_in < round;
        let (mut due, files) =
            (Vec::from_iter(replicas.iter().filter(is_due).cloned()), provider.files.clone());
        // If the window is too short for all, those that missed it go first next time.
        due.sort_by_key(|replica| replica.proven_in);
        let own = Some(sector.clone())
            .filter(|own| own.standing != SectorState::Sealing && own.proven_in < round);
        if due.is_empty() && own.is_none() {
            continue;
        }
        let (held, room): (Vec<(ReplicaId, Vec<Word>)>, _) = compute(move || {
            let prove = |replica: &Replica| {
                let sealed = files.open_as(SealedName::of(replica), replica.claim.root)?;
                Some((
                    replica.id,
                    replica.claim.prove_held(seed, 1, |index| sealed.opening(index))?,
                ))
            };
            let room = own.and_then(|own| {
                own.claim.prove_held(
                    seed,
                    own.owed.into(),
                    capacity::opener(&files, own.id, own.claim)?,
                )
            });
            (due.iter().filter_map(prove).collect(), room)
        })
        .await;
        if let Some(proof) = room {
            outcome = outcome.and(provider.account.prove_sector(sector.id, &proof).await);
        }
        let longest = held.iter().map(|(_, proof)| proof.len()).max().unwrap_or(1);
        for batch in held.chunks(MAX_WORDS / (longest + FRAMING)) {
            outcome = outcome.and(provider.account.prove_replicas(batch).await);
        }
    }
    outcome
}
