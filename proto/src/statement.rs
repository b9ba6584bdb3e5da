//! The bytes that get signed.

use std::fmt;

use floe_codec::BlobId;

use crate::{
    Address, BatchEntry, Epoch, Multiaddr, PassList, PeerKey, PublicKey, Seat, Seats, Topic,
};

/// One network: a contract on a chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Domain {
    /// The chain's EIP-155 number.
    pub chain_id: u64,
    /// The address of the `Floe` contract.
    pub contract: Address,
}

/// The number that the contract gave to one payment for one blob.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RegistrationId(pub u64);

impl RegistrationId {
    /// Its object ID, as Walrus's HTTP API calls it: `0x` and the number in 64 hex digits.
    pub fn object_id(self) -> String {
        format!("0x{:064x}", self.0)
    }

    /// Reads an object ID, whose leading zeros may be left out.
    pub fn from_object_id(text: &str) -> Option<Self> {
        let digits = text.trim().strip_prefix("0x").filter(|digits| digits.len() <= 64)?;
        let is_hex = digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        u64::from_str_radix(digits, 16).ok().filter(|_| is_hex).map(Self)
    }
}

impl fmt::Display for RegistrationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Something that gets signed.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Statement<'a> {
    /// "The slivers of this blob for all my shards are on my disk." It counts for one
    /// registration, in one epoch.
    Stored {
        /// The epoch it counts in.
        epoch: Epoch,
        /// The registration it counts for.
        registration: RegistrationId,
        /// The blob.
        blob: BlobId,
    },
    /// "The slivers of all these blobs for all my shards are on my disk." It counts like [`Self::Stored`]
    /// for each of them.
    StoredBatch {
        /// The epoch it counts in.
        epoch: Epoch,
        /// The registrations it counts for, in the order in which the contract is given them.
        entries: &'a [BatchEntry],
    },
    /// "I am running."
    Present {
        /// The epoch it counts in.
        epoch: Epoch,
    },
    /// "I have checked a proof that this blob is encoded inconsistently."
    Invalid {
        /// The epoch it counts in.
        epoch: Epoch,
        /// The blob.
        blob: BlobId,
    },
    /// "I have every blob that was certified before this epoch, for all my shards."
    Ready {
        /// The epoch whose handover it counts for.
        epoch: Epoch,
    },
    /// "I post the bytes with this hash."
    Notice {
        /// The epoch whose round it is for.
        epoch: Epoch,
        /// For an acknowledgement, the round's ID. Otherwise the epoch's seating, which is the hash
        /// by which the chain identifies the epoch's start.
        basis: [u8; 32],
        /// The kind of notice.
        topic: Topic,
        /// The hash of its payload.
        hash: [u8; 32],
    },
    /// A member's signature over this unseals its shares from one dealer. The member keeps that
    /// signature secret, unless it complains about the dealer.
    Unseal {
        /// The epoch whose coin is dealt.
        epoch: Epoch,
        /// That epoch's seating.
        seating: [u8; 32],
        /// The dealer.
        dealer: Seat,
    },
    /// The committee's threshold signature over this is a round's coin.
    Coin {
        /// The round's epoch.
        epoch: Epoch,
        /// Its ID.
        round: [u8; 32],
    },
    /// "This member has shown me all that this round asks of it."
    Kept {
        /// The round's epoch.
        epoch: Epoch,
        /// Its ID.
        round: [u8; 32],
        /// The member.
        seat: Seat,
    },
    /// "These members have failed most of the reads that I tried in this epoch."
    Withholding {
        /// The epoch.
        epoch: Epoch,
        /// The members.
        seats: Seats,
    },
    /// "This list follows from all that I know of this epoch's rounds."
    Passed {
        /// The epoch.
        epoch: Epoch,
        /// The list.
        list: PassList,
    },
    /// "This is what I have found of insured storage."
    Findings {
        /// The epoch.
        epoch: Epoch,
        /// The hash of the agenda and the findings.
        hash: [u8; 32],
    },
    /// "This decision on insured storage follows from the reports of a quorum."
    Decision {
        /// The epoch.
        epoch: Epoch,
        /// The hash of the decision, as the contract encodes it.
        hash: [u8; 32],
    },
    /// "I hold this BLS key, and this wallet may register it."
    Possession {
        /// The wallet that registers the node.
        operator: Address,
        /// The node's identity.
        peer: PeerKey,
        /// The key that signs this.
        key: PublicKey,
    },
    /// "Prove that you hold these records." The node's salt ties it to one exchange.
    Audit {
        /// The node that is asked.
        node: PeerKey,
        /// Its salt.
        salt: [u8; 32],
        /// The hash of the challenge.
        challenge: [u8; 32],
    },
    /// "This is my answer to that challenge."
    Audited {
        /// The hash of the challenge.
        challenge: [u8; 32],
        /// The hash of the answer.
        answer: [u8; 32],
    },
    /// "I listen at these addresses."
    Addresses {
        /// A higher number replaces a lower one.
        sequence: u64,
        /// The addresses.
        addresses: &'a [Multiaddr],
    },
}

impl Statement<'_> {
    /// The purpose padded with zeros to 32 bytes, the chain, the contract, the epoch and the
    /// body. Numbers are big-endian. Statements that hold in every epoch name epoch 0.
    pub fn to_bytes(&self, domain: Domain) -> Vec<u8> {
        let (purpose, epoch, body): (&str, Epoch, Vec<u8>) = match *self {
            Self::Stored { epoch, registration, blob } => {
                ("floe/stored/1", epoch, [&registration.0.to_be_bytes()[..], &blob.0].concat())
            }
            Self::StoredBatch { epoch, entries } => {
                ("floe/batch/1", epoch, BatchEntry::digest(entries).into())
            }
            Self::Present { epoch } => ("floe/present/1", epoch, Vec::new()),
            Self::Invalid { epoch, blob } => ("floe/invalid/1", epoch, blob.0.to_vec()),
            Self::Ready { epoch } => ("floe/ready/1", epoch, Vec::new()),
            Self::Notice { epoch, basis, topic, hash } => {
                ("floe/notice/1", epoch, [&basis[..], &topic.to_parts(), &hash].concat())
            }
            Self::Unseal { epoch, seating, dealer } => {
                ("floe/unseal/1", epoch, [&seating[..], &[dealer.0]].concat())
            }
            Self::Coin { epoch, round } => ("floe/coin/1", epoch, round.to_vec()),
            Self::Kept { epoch, round, seat } => {
                ("floe/kept/1", epoch, [&round[..], &[seat.0]].concat())
            }
            Self::Withholding { epoch, seats } => {
                ("floe/withholding/1", epoch, seats.0.to_be_bytes_vec())
            }
            Self::Passed { epoch, list } => {
                let sets = [list.passed, list.withholding].map(|seats| seats.0.to_be_bytes::<32>());
                ("floe/passed/1", epoch, [&[list.counted], sets.as_flattened()].concat())
            }
            Self::Findings { epoch, hash } => ("floe/findings/1", epoch, hash.to_vec()),
            Self::Decision { epoch, hash } => ("floe/decision/1", epoch, hash.to_vec()),
            Self::Possession { operator, peer, key } => (
                "floe/possession/1",
                Epoch(0),
                [&operator[..], &peer.0, key.to_evm().as_flattened()].concat(),
            ),
            Self::Audit { node, salt, challenge } => {
                ("floe/audit/1", Epoch(0), [node.0, salt, challenge].concat())
            }
            Self::Audited { challenge, answer } => {
                ("floe/audited/1", Epoch(0), [challenge, answer].concat())
            }
            Self::Addresses { sequence, addresses } => {
                let mut body = sequence.to_be_bytes().to_vec();
                for address in addresses {
                    body.extend((address.len() as u32).to_be_bytes());
                    body.extend(address.as_ref());
                }
                ("floe/address/1", Epoch(0), body)
            }
        };
        let mut bytes = purpose.as_bytes().to_vec();
        bytes.resize(32, 0);
        bytes.extend(domain.chain_id.to_be_bytes());
        bytes.extend(domain.contract);
        bytes.extend(epoch.0.to_be_bytes());
        bytes.extend(body);
        bytes
    }
}
