//! Who holds which shards.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use floe_codec::{ShardCount, ShardIndex};

use crate::{
    Domain, PeerId, PeerKey, PublicKey, U256,
    wire::{self, Malformed},
};

/// The unit of time for which storage is sold and a committee serves. The first is 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u32);

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A member's index in [`Committee::members`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Seat(pub u8);

/// A node in a committee.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Member {
    /// Its identity. The contract can't check this key, so two members may name the same one.
    pub peer: PeerKey,
    /// The key that signs its acknowledgements.
    pub key: PublicKey,
    /// Its stake in wei.
    pub stake: U256,
}

/// The nodes that serve one epoch of one network, and their shards.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Committee {
    domain: Domain,
    epoch: Epoch,
    shards: ShardCount,
    members: Vec<Member>,
    /// For each shard, its owner's seat.
    owners: Bytes,
    /// For each seat, its shards in ascending order.
    holdings: Vec<Vec<ShardIndex>>,
}

impl Committee {
    /// The most members, since a seat is one byte.
    pub const MAX_MEMBERS: usize = 256;

    /// `owners` gives each shard's owner as an index into `members`.
    pub fn new(
        domain: Domain,
        epoch: Epoch,
        members: Vec<Member>,
        owners: Bytes,
    ) -> Result<Self, Malformed> {
        let shards = ShardCount::new(owners.len() as u64).map_err(|_| Malformed("shard count"))?;
        if members.len() > Self::MAX_MEMBERS {
            return Err(Malformed("list of members"));
        }
        let mut holdings = vec![Vec::new(); members.len()];
        for (shard, &owner) in shards.shards().zip(&owners) {
            holdings.get_mut(usize::from(owner)).ok_or(Malformed("shard owner"))?.push(shard);
        }
        Ok(Self { domain, epoch, shards, members, owners, holdings })
    }

    /// The network it serves.
    pub fn domain(&self) -> Domain {
        self.domain
    }

    /// The epoch it serves.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// The number of shards.
    pub fn shards(&self) -> ShardCount {
        self.shards
    }

    /// Every seat, in order.
    pub fn seats(&self) -> impl ExactSizeIterator<Item = Seat> + use<> {
        (0..self.members.len()).map(|index| Seat(index as u8))
    }

    /// Every member with its seat.
    pub fn members(&self) -> impl ExactSizeIterator<Item = (Seat, &Member)> {
        self.seats().zip(&self.members)
    }

    /// The member in a seat.
    ///
    /// # Panics
    ///
    /// If the committee has no such seat.
    pub fn member(&self, seat: Seat) -> &Member {
        &self.members[usize::from(seat.0)]
    }

    /// The peer ID of the member in a seat. Panics like [`Self::member`].
    pub fn peer_id(&self, seat: Seat) -> PeerId {
        self.member(seat).peer.peer_id()
    }

    /// Every member's peer ID, in the order of seats.
    pub fn peer_ids(&self) -> impl Iterator<Item = PeerId> {
        self.members.iter().map(|member| member.peer.peer_id())
    }

    /// The seat of the member with this key.
    pub fn seat_of(&self, key: PublicKey) -> Option<Seat> {
        self.members().find(|(_, member)| member.key == key).map(|(seat, _)| seat)
    }

    /// Who owns a shard.
    ///
    /// # Panics
    ///
    /// If the network has no such shard.
    pub fn owner(&self, shard: ShardIndex) -> Seat {
        Seat(self.owners[usize::from(shard.0)])
    }

    /// A seat's shards in ascending order; none if there is no such seat.
    pub fn shards_of(&self, seat: Seat) -> &[ShardIndex] {
        self.holdings.get(usize::from(seat.0)).map_or(&[], Vec::as_slice)
    }

    /// The number of shards that these distinct seats own.
    pub fn weight(&self, seats: impl IntoIterator<Item = Seat>) -> usize {
        seats.into_iter().map(|seat| self.shards_of(seat).len()).sum()
    }
}

/// The committees that have duties at one time.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Committees {
    /// The committee of the current epoch, which takes the writes.
    pub current: Arc<Committee>,
    /// The previous committee, until it has handed its shards over.
    pub previous: Option<Arc<Committee>>,
}

impl Committees {
    /// The committees that may hold a blob, the most likely first. `certified_in` is the epoch of
    /// the blob's latest certification, if that is known.
    pub fn holding(&self, certified_in: Option<Epoch>) -> impl Iterator<Item = &Arc<Committee>> {
        let is_older = certified_in.is_none_or(|epoch| epoch < self.current.epoch());
        self.previous.iter().filter(move |_| is_older).chain([&self.current])
    }

    /// The peer IDs of the members of both committees. Some may come twice.
    pub fn peer_ids(&self) -> impl Iterator<Item = PeerId> {
        self.holding(None).flat_map(|committee| committee.peer_ids())
    }
}

impl TryFrom<&wire::Directory> for Committees {
    type Error = Malformed;

    fn try_from(directory: &wire::Directory) -> Result<Self, Malformed> {
        let read = |message: &Option<wire::Committee>| {
            message.clone().map(|message| Committee::try_from(message).map(Arc::new)).transpose()
        };
        let current = read(&directory.committee)?.ok_or(Malformed("directory"))?;
        Ok(Self { current, previous: read(&directory.previous)? })
    }
}

impl From<&Committee> for wire::Committee {
    fn from(committee: &Committee) -> Self {
        let member = |member: &Member| wire::Member {
            peer_key: member.peer.0.to_vec().into(),
            bls_key: member.key.to_bytes().to_vec().into(),
            stake: member.stake.to_be_bytes_vec().into(),
        };
        Self {
            chain_id: committee.domain.chain_id,
            contract: committee.domain.contract.to_vec().into(),
            epoch: committee.epoch.0,
            members: committee.members.iter().map(member).collect(),
            owners: committee.owners.clone(),
        }
    }
}

impl TryFrom<wire::Committee> for Committee {
    type Error = Malformed;

    fn try_from(message: wire::Committee) -> Result<Self, Malformed> {
        // Checking a key is costly, so count them first.
        if message.members.len() > Self::MAX_MEMBERS {
            return Err(Malformed("list of members"));
        }
        let member = |member: &wire::Member| {
            Ok(Member {
                peer: PeerKey(wire::array(&member.peer_key, "peer key")?),
                key: PublicKey::from_bytes(&member.bls_key).ok_or(Malformed("BLS key"))?,
                stake: U256::from_be_bytes(wire::array::<32>(&member.stake, "stake")?),
            })
        };
        let members = message.members.iter().map(member).collect::<Result<_, Malformed>>()?;
        let contract = wire::array::<20>(&message.contract, "contract address")?.into();
        Self::new(
            Domain { chain_id: message.chain_id, contract },
            Epoch(message.epoch),
            members,
            message.owners,
        )
    }
}
