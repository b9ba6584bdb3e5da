//! Getting replicas onto the disk: as they are from their holders, or sealed anew from their segment.

use std::{sync::Arc, thread};

use floe_chain::insurance::{AllocatedFile, Claim, ReplicaId};
use floe_codec::{
    Content,
    seal::{Question, Seal, Tree, Word},
};
use floe_p2p::compute;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{InsuranceDriver, View, sources::Segment};
use crate::{
    store::replicas::{ReplicaStore, SealedName},
    workers::sectors::SectorError,
};

/// The KiB that files' replicas may take in memory while they are sealed. A larger one is sealed alone.
const MEMORY_KIB: usize = 512 << 10;

/// What bounds the slow work.
pub(super) struct Limits {
    memory: Semaphore,
    cores: Semaphore,
    /// Capacity replicas take long, so they have a turn of their own that no file waits for.
    pub(super) capacity: Semaphore,
    /// Proofs of sealing.
    pub(super) proving: Semaphore,
}

impl Default for Limits {
    fn default() -> Self {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        Self {
            memory: Semaphore::new(MEMORY_KIB),
            cores: Semaphore::new(cores),
            capacity: Semaphore::new(1),
            proving: Semaphore::new(cores),
        }
    }
}

impl Limits {
    /// Waits for a core, and for room to have `len` bytes in memory.
    pub(super) async fn reserve(&self, len: usize) -> [Option<SemaphorePermit<'_>>; 2] {
        [
            self.memory.acquire_many(len.div_ceil(1024).min(MEMORY_KIB) as u32).await.ok(),
            self.cores.acquire().await.ok(),
        ]
    }
}

fn load(content: &Content) -> Result<Vec<Word>, SectorError> {
    let mut words: Vec<Word> = Vec::with_capacity(content.len() as usize / size_of::<Word>());
    for piece in content.chunks(1 << 20) {
        words.extend(piece.to_bytes()?.as_chunks().0);
    }
    Ok(words)
}

/// Seals replicas of one segment side by side, and stores them.
fn seal<const N: usize>(
    files: &ReplicaStore,
    replicas: [(ReplicaId, Claim); N],
    data: &Content,
) -> Result<(), SectorError> {
    let mut lanes = replicas.map(|(_, claim)| (claim.seal(0), Vec::new()));
    for (_, words) in &mut lanes {
        *words = load(data)?;
    }
    for ((replica, claim), words) in replicas.into_iter().zip(Seal::seal_side_by_side(lanes)) {
        files.put(SealedName::pair(replica, &claim)[0], &words)?;
    }
    Ok(())
}

impl InsuranceDriver {
    /// Sees to it that the disk has these replicas of one segment.
    pub(super) async fn obtain(
        &self,
        view: &View,
        file: &AllocatedFile,
        segment: u8,
        replicas: Vec<ReplicaId>,
    ) -> Result<(), SectorError> {
        let (id, mut intake) = ((file.id, segment), self.state.intake.subscribe());
        let delivered = async {
            intake
                .wait_for(|intake| intake.delivered.contains_key(&id))
                .await
                .ok()
                .map(|intake| intake.delivered[&id].clone())
        };
        let found: Segment = tokio::select! {
            biased;
            Some(data) = delivered => data.into(),
            found = Box::pin(self.fetch_segment(view, file, segment, replicas[0])) => found?,
        };
        let mut wanted = Vec::from_iter(
            replicas.into_iter().map(|replica| (replica, view.table.sectors.claim(file, replica))),
        );
        let (files, data, len) =
            (self.files.clone(), found.data.clone(), file.segment_size as usize);
        self.state.intake.send_if_modified(|intake| {
            let sampled = wanted.iter().filter(|(_, claim)| {
                claim.challenge(Question::Sealed, Word::default()).opens_data()
            });
            intake.unsealed.extend(sampled.map(|(replica, _)| (*replica, data.clone())));
            false
        });
        let (trees, source) = (wanted.clone(), found.source.clone());
        let room = self.state.limits.reserve(len).await;
        let is_copied = compute(move || {
            let (tree, mut is_copied) = (Tree::of_content(&data)?, false);
            for (replica, claim) in trees {
                let [name, tree_name] = SealedName::pair(replica, &claim);
                files.put(tree_name, tree.chunks())?;
                if let Some((_, sealed)) =
                    source.as_ref().filter(|(source, _)| *source == replica && !files.has(name))
                {
                    is_copied = files.put(name, &load(sealed)?).map(|_| true)?;
                }
            }
            Ok::<bool, SectorError>(is_copied)
        });
        self.metrics.replicas_copied.inc_by(is_copied.await?.into());
        drop(room);
        wanted.retain(|(replica, claim)| !self.files.has(SealedName::pair(*replica, claim)[0]));
        let lanes = if 2 * len <= MEMORY_KIB << 10 { 2 } else { 1 };
        for group in wanted.chunks(lanes) {
            let _room = self.state.limits.reserve(group.len() * len).await;
            let (files, data, group): (Arc<ReplicaStore>, _, _) =
                (self.files.clone(), found.data.clone(), group.to_vec());
            let count = group.len() as u64;
            compute(move || match group[..] {
                [first, second] => seal(&files, [first, second], &data),
                _ => seal(&files, [group[0]], &data),
            })
            .await?;
            self.metrics.replicas_sealed.inc_by(count);
        }
        Ok(())
    }
}
