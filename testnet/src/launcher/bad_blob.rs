//! A writer who commits to slivers that are no encoding of any blob.

use std::collections::BTreeMap;

use bytes::Bytes;
use floe_codec::{Axis, BlobId, EncodedBlob, Layout, Metadata, ShardCount, ShardIndex, encode};
use floe_p2p::{Network, compute};
use floe_proto::{Certificate, Committee, RegistrationId, Seat, Signature, Statement, wire};
use futures::future::join_all;

use super::Testnet;
use crate::TestnetError;

const EPOCHS: u32 = 5;

/// The primary slivers of one blob with the secondary slivers of another. Each sliver matches its
/// hash, so nodes sign for it, but none can be recovered from the rest.
struct Forgery {
    metadata: Metadata,
    halves: [(Axis, EncodedBlob); 2],
}

impl Forgery {
    fn new(shards: ShardCount) -> Self {
        const FITS: &str = "the smallest symbols fit any network";
        let len = 2 * shards.threshold(Axis::Primary) * shards.threshold(Axis::Secondary);
        let half = |axis: Axis| {
            let data: Bytes = (0..len).map(|_| rand::random_range(1..=u8::MAX)).collect();
            (axis, encode(shards, data).expect(FITS))
        };
        let halves = [Axis::Primary, Axis::Secondary].map(half);
        let [rows, columns] =
            halves.each_ref().map(|(_, blob)| blob.metadata().hashes().chunks(64));
        let hashes =
            rows.zip(columns).flat_map(|(row, column)| [&row[..32], &column[32..]].concat());
        // Its last byte then counts as padding, which fails even readers of the source rows.
        let layout = Layout::new(shards, len as u64 - 1).expect(FITS);
        Self { metadata: Metadata::new(layout, hashes.collect()).expect(FITS), halves }
    }

    fn slivers(&self, shards: &[ShardIndex]) -> Vec<Bytes> {
        let pair = |shard: &ShardIndex| {
            let pair = self.metadata.layout().shards().pair_on(&self.metadata.id(), *shard);
            self.halves.each_ref().map(|(axis, blob)| blob.sliver(*axis, pair).data().clone())
        };
        shards.iter().flat_map(pair).collect()
    }

    async fn send(
        &self,
        network: &Network,
        committee: &Committee,
        (registration, block): (RegistrationId, u64),
        seat: Seat,
    ) -> Option<(Seat, Signature)> {
        let (blob, epoch) = (self.metadata.id(), committee.epoch());
        let offer = wire::Store {
            blob_id: wire::blob_id_bytes(blob),
            registration: registration.0,
            epoch: epoch.0,
            block,
            length: self.metadata.layout().blob_len(),
            hashes: self.metadata.hashes().clone(),
            omits_padding: false,
        };
        let (peer, body) = (committee.peer_id(seat), |lacking: &[ShardIndex]| {
            Ok(self.slivers(lacking).into_iter().map(Into::into).collect())
        });
        let signature = network.store(peer, committee.shards(), offer, body, drop).await.ok()?;
        let statement = Statement::Stored { epoch, registration, blob };
        let is_true =
            signature.verify(committee.domain(), &statement, &[committee.member(seat).key]);
        is_true.then_some((seat, signature))
    }
}

impl Testnet {
    /// Certifies an inconsistent blob, which no reader's check passes. One node is left out if the
    /// quorum can spare it; healing makes it find the proof.
    pub async fn bad_blob(&self) -> Result<BlobId, TestnetError> {
        self.plan()?;
        let account = self.founder()?;
        let (chain, network) = (account.chain(), Network::client());
        let shards = chain.parameters().await?.shards;
        let forgery = compute(move || Forgery::new(shards)).await;
        let (id, layout) = (forgery.metadata.id(), forgery.metadata.layout());
        let cost = chain.clock().await?.cost(layout.stored_size(), EPOCHS);
        account.register(&[(id, layout.blob_len())], EPOCHS, false, cost).await?;
        let seen = chain.latest_registration(account.address(), id).await?;
        let registration = seen.registration.map_or(RegistrationId(0), |paid| paid.id);

        let committee = chain.committee().await?;
        let mut seats: Vec<Seat> = Vec::new();
        for node in self.status().await?.nodes.into_iter().filter(|node| node.pid.is_some()) {
            let all = committee.seats();
            seats.extend(all.filter(|seat| committee.peer_id(*seat) == node.address.peer));
            network.add_address(node.address).await;
        }
        let mut signatures: BTreeMap<Seat, Signature> = BTreeMap::new();
        let weight = |signed: &BTreeMap<Seat, Signature>| committee.weight(signed.keys().copied());
        let (others, spared) = seats.split_at(seats.len().saturating_sub(1));
        for group in [others, spared] {
            if weight(&signatures) < shards.quorum() {
                let send = |seat: &Seat| {
                    forgery.send(&network, &committee, (registration, seen.block), *seat)
                };
                signatures.extend(join_all(group.iter().map(send)).await.into_iter().flatten());
            }
        }
        network.close().await;
        let (signed, needed) = (weight(&signatures), shards.quorum());
        let certificate = Certificate::aggregate(&committee, id, registration, &signatures);
        let certificate = certificate.filter(|_| signed >= needed);
        account
            .certify(&certificate.ok_or(TestnetError::NoQuorum { available: signed, needed })?)
            .await?;
        Ok(id)
    }
}
