//! Reading an insured file in memory, from any one replica of each segment that it takes.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use floe_chain::insurance::{FileId, InsuredFile, Unsealer};
use floe_codec::seal::{self, Word};
use floe_p2p::{PeerError, compute};
use floe_proto::wire::{self, Malformed};
use rand::seq::SliceRandom as _;

use crate::{Client, Error, NodeFailure, Progress, retry::retry};

impl Client {
    /// Reads an insured file, checked against the roots on the chain. The wallet pays a traffic fee for each
    /// replica that it asks for.
    pub async fn retrieve(&self, id: FileId) -> Result<Bytes, Error> {
        Ok(floe_p2p::load(Box::pin(self.retrieve_content(id, None)).await?).await?)
    }

    /// On a network whose chain checks every proof, a replica that turns out to be sealed wrongly is reported.
    pub(super) async fn retrieve_on_chain(&self, file: InsuredFile) -> Result<Bytes, Error> {
        let mut failures: Vec<NodeFailure> = Vec::new();
        let (needed, mut found): (usize, BTreeMap<usize, Vec<Word>>) =
            (file.segments.div_ceil(2).into(), BTreeMap::new());
        for segment in 0..file.segments {
            let [done, total] =
                [found.len(), needed].map(|count| count as u64 * u64::from(file.segment_size));
            (self.progress)(Progress::Receiving { done, total });
            if let Some(words) = self.segment(&file, segment, &mut failures).await? {
                found.insert(segment.into(), words);
            }
            if found.len() == needed {
                let data =
                    compute(move || seal::join(file.size as usize, file.segments.into(), &found))
                        .await;
                return Ok(data.ok_or(Error::Chain(Malformed("file").into()))?.into());
            }
        }
        Err(Error::NoProviders(failures))
    }

    async fn segment(
        &self,
        file: &InsuredFile,
        segment: u8,
        failures: &mut Vec<NodeFailure>,
    ) -> Result<Option<Vec<Word>>, Error> {
        let (account, chain) = (self.account()?, self.chain()?);
        let mut replicas = chain.replicas(file.replicas(segment..segment + 1).collect()).await?;
        replicas.shuffle(&mut rand::rng());
        let mut unsealer = Unsealer::default();
        for replica in replicas {
            let Some(sector) = replica.sector else { continue };
            let key = chain.sector(sector).await?.peer;
            let (peer, claim) = (key.peer_id(), replica.claim);
            let is_down = |known: &NodeFailure| {
                known.peer == peer
                    && matches!(
                        known.error,
                        PeerError::Unreachable | PeerError::Silent | PeerError::NoAddress
                    )
            };
            if failures.iter().any(is_down) {
                continue;
            } else if let Err(failure) = self.reach(key).await {
                failures.push(failure);
                continue;
            }
            account.request_replica(replica.id, self.network.peer_id(), file.price.traffic).await?;
            let wanted = wire::ReplicaRequest { replica: replica.id.0, ..Default::default() };
            let sealed =
                match retry(|| self.network.fetch_replica(peer, wanted, claim.size())).await {
                    Ok(sealed) => sealed,
                    Err(error) => {
                        failures.push(NodeFailure { peer, error });
                        continue;
                    }
                };
            if let Some((data, _)) = unsealer.unseal(&replica, sealed).await {
                unsealer.refute(account, &data).await;
                return Ok(Some(Arc::unwrap_or_clone(data)));
            }
            failures.push(NodeFailure { peer, error: Malformed("replica").into() });
        }
        Ok(None)
    }
}
