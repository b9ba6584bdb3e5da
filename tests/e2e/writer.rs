//! A peer that speaks the protocol by hand.

use std::collections::BTreeMap;

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Metadata, PairHeader, ShardIndex, Sliver, encode};
use floe_p2p::{Inbox, Network, NodeOptions, PeerError, Shortfall, Wanted};
use floe_proto::{
    Certificate, Committee, Identity, PeerId, RegistrationId, Seat, Signature, files, wire,
};

use crate::harness::{Home, block_on};

const AXES: [Axis; 2] = [Axis::Primary, Axis::Secondary];

/// The slivers that a writer commits to, which need not be an encoding of anything.
pub(crate) struct Blob {
    pub(crate) metadata: Metadata,
    /// The primary and the secondary sliver of each pair.
    pub(crate) pairs: Vec<[Bytes; 2]>,
}

impl Blob {
    pub(crate) fn id(&self) -> BlobId {
        self.metadata.id()
    }

    /// Takes those slivers, with their hashes, from `other` for which `swap` holds.
    pub(crate) fn mixed(mut self, other: &Self, swap: fn(usize, Axis) -> bool) -> Self {
        let mut hashes = self.metadata.hashes().to_vec();
        for (at, hash) in
            hashes.chunks_mut(32).enumerate().filter(|(at, _)| swap(at / 2, AXES[at % 2]))
        {
            hash.copy_from_slice(&other.metadata.hashes()[32 * at..][..32]);
            self.pairs[at / 2][at % 2] = other.pairs[at / 2][at % 2].clone();
        }
        Self { metadata: Metadata::new(self.metadata.layout(), hashes.into()).unwrap(), ..self }
    }
}

/// A writer that takes each step only when told.
pub(crate) struct Writer<'a> {
    home: &'a Home,
    pub(crate) network: Network,
    pub(crate) committee: Committee,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(home: &'a Home) -> Self {
        block_on(async {
            let network = Network::client();
            for address in home.network().bootstrap {
                network.add_address(address).await;
            }
            Self { home, network, committee: home.account().chain().committee().await.unwrap() }
        })
    }

    pub(crate) fn peer(&self, seat: u8) -> PeerId {
        self.committee.peer_id(Seat(seat))
    }

    /// A peer with the identity of the node `member`, which takes part in gossip through one node.
    pub(crate) fn join_as(&self, member: usize, index: usize) -> (Network, Inbox) {
        let seed = &files::read_key(&self.home.folder(member).join("identity.key")).unwrap();
        let (listen, address) =
            ("/ip4/127.0.0.1/udp/0/quic-v1".parse().unwrap(), self.home.address(index));
        let options = NodeOptions::new(Identity::from_seed(seed), self.committee.domain(), listen);
        block_on(async {
            let (network, inbox, _) = Network::node(options).await.unwrap();
            network.add_address(address.clone()).await;
            network.set_members([address.peer].into()).await;
            network.connect(address.peer).await.unwrap();
            (network, inbox)
        })
    }

    pub(crate) fn encode(&self, data: Vec<u8>) -> Blob {
        let blob = encode(self.committee.shards(), data.into()).unwrap();
        let pair = |pair| AXES.map(|axis| blob.sliver(axis, pair).data().clone());
        let pairs = self.committee.shards().pairs().map(pair).collect();
        Blob { metadata: blob.metadata().clone(), pairs }
    }

    /// Pays for `blob` as if it had `length` bytes, and returns the offer that says so.
    pub(crate) fn register(&self, blob: &Blob, length: u64, epochs: u32) -> wire::Store {
        let account = self.home.account();
        block_on(async {
            let size =
                floe_codec::Layout::new(self.committee.shards(), length).unwrap().stored_size();
            let cost = account.chain().clock().await.unwrap().cost(size, epochs);
            account.register(&[(blob.id(), length)], epochs, false, cost).await.unwrap();
            let seen =
                account.chain().latest_registration(account.address(), blob.id()).await.unwrap();
            wire::Store {
                blob_id: wire::blob_id_bytes(blob.id()),
                registration: seen.registration.unwrap().id.0,
                epoch: seen.epoch.0,
                block: seen.block,
                length,
                hashes: blob.metadata.hashes().clone(),
                omits_padding: false,
            }
        })
    }

    /// Sends the slivers of `blob` that the node asks for, after `tamper` has seen them.
    pub(crate) fn send(
        &self,
        seat: u8,
        offer: &wire::Store,
        blob: &Blob,
        tamper: fn(&mut Vec<Bytes>),
    ) -> Result<Signature, PeerError> {
        let shards = self.committee.shards();
        let body = |lacking: &[ShardIndex]| {
            let pairs = lacking.iter().map(|shard| shards.pair_on(&blob.id(), *shard));
            let mut body = pairs.flat_map(|pair| blob.pairs[usize::from(pair.0)].clone()).collect();
            tamper(&mut body);
            Ok(body.into_iter().map(Into::into).collect())
        };
        block_on(self.network.store(self.peer(seat), shards, offer.clone(), body, drop))
    }

    /// Stores `blob` on these seats, and joins their signatures.
    pub(crate) fn collect(
        &self,
        seats: impl IntoIterator<Item = u8>,
        offer: &wire::Store,
        blob: &Blob,
    ) -> Certificate {
        let sign = |seat| (Seat(seat), self.send(seat, offer, blob, |_| ()).unwrap());
        let signatures: BTreeMap<Seat, Signature> = seats.into_iter().map(sign).collect();
        Certificate::aggregate(
            &self.committee,
            blob.id(),
            RegistrationId(offer.registration),
            &signatures,
        )
        .unwrap()
    }

    /// Registers `blob`, stores it on these seats alone, and certifies it without any gossip.
    pub(crate) fn certify_on(
        &self,
        seats: impl IntoIterator<Item = u8>,
        blob: &Blob,
    ) -> Certificate {
        let offer = self.register(blob, blob.metadata.layout().blob_len(), 1);
        let certificate = self.collect(seats, &offer, blob);
        block_on(self.home.account().certify(&certificate)).unwrap();
        certificate
    }

    /// What one node serves of its own shards, checked against the ID.
    pub(crate) fn fetch(
        &self,
        seat: u8,
        id: BlobId,
        axis: Axis,
    ) -> Result<(Vec<PairHeader>, Vec<Sliver>), Shortfall> {
        let own = self.committee.shards_of(Seat(seat));
        let wanted = Wanted::new(own.to_vec(), own.len());
        let (headers, slivers) =
            block_on(self.network.gather_slivers(&self.committee, id, axis, wanted, |_| ()))?;
        Ok((headers, slivers.iter().map(|sliver| sliver.load().unwrap()).collect()))
    }

    /// Checks that a node has just what the writer of `data` would have sent it.
    #[track_caller]
    pub(crate) fn assert_holds(&self, seat: u8, data: &[u8]) {
        let blob = self.encode(data.to_vec());
        for (index, axis) in AXES.into_iter().enumerate() {
            let (headers, slivers) = self.fetch(seat, blob.id(), axis).unwrap();
            assert_eq!(headers, blob.metadata.headers(headers.iter().map(PairHeader::pair)));
            assert!(
                slivers.iter().all(|s| *s.data() == blob.pairs[usize::from(s.pair().0)][index])
            );
        }
    }
}
