//! Node identities, and the signed records that say where nodes listen.

use std::{fmt, str::FromStr};

use ed25519_dalek::{Signer as _, SigningKey, VerifyingKey};
use libp2p_identity::Keypair;
use multiaddr::Protocol;

use crate::{
    Domain, Multiaddr, PeerId, Statement,
    wire::{self, Malformed},
};

/// How libp2p makes a peer ID of an ed25519 key: an identity multihash of its protobuf form.
const PEER_ID_PREFIX: [u8; 6] = [0x00, 0x24, 0x08, 0x01, 0x12, 0x20];

/// The secret ed25519 key behind a peer ID.
#[derive(Debug, Clone)]
pub struct Identity(SigningKey);

impl Identity {
    /// The identity whose secret is these 32 random bytes.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    /// The public half.
    pub fn public(&self) -> PeerKey {
        PeerKey(self.0.verifying_key().to_bytes())
    }

    pub(crate) fn sign(
        &self,
        domain: Domain,
        statement: &Statement<'_>,
    ) -> ed25519_dalek::Signature {
        self.0.sign(&statement.to_bytes(domain))
    }

    /// The same key for libp2p's handshakes.
    pub fn keypair(&self) -> Keypair {
        Keypair::ed25519_from_bytes(self.0.to_bytes()).expect("any 32 bytes are an ed25519 secret")
    }
}

/// The public key of an [`Identity`], as the chain has it. It may not be a valid point.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct PeerKey(pub [u8; 32]);

impl PeerKey {
    pub(crate) fn verify(
        self,
        domain: Domain,
        statement: &Statement<'_>,
        signature: &[u8],
    ) -> Result<ed25519_dalek::Signature, Malformed> {
        let signature = ed25519_dalek::Signature::from_bytes(&wire::array(signature, "signature")?);
        let key = VerifyingKey::from_bytes(&self.0);
        let verdict =
            key.and_then(|key| key.verify_strict(&statement.to_bytes(domain), &signature));
        verdict.map(|()| signature).map_err(|_| Malformed("signature"))
    }

    /// Its libp2p peer ID.
    pub fn peer_id(self) -> PeerId {
        PeerId::from_bytes(&[&PEER_ID_PREFIX[..], &self.0].concat())
            .expect("a short identity multihash")
    }
}

/// Whether `address` is an IP address and a QUIC port, and nothing more.
pub fn is_quic(address: &Multiaddr) -> bool {
    matches!(
        address.iter().take(4).collect::<Vec<Protocol<'_>>>()[..],
        [Protocol::Ip4(_) | Protocol::Ip6(_), Protocol::Udp(_), Protocol::QuicV1]
    )
}

/// Whether `address` is a host's name and a QUIC port, and nothing more.
pub fn is_named_quic(address: &Multiaddr) -> bool {
    matches!(
        address.iter().take(4).collect::<Vec<Protocol<'_>>>()[..],
        [Protocol::Dns(ref name) | Protocol::Dns4(ref name) | Protocol::Dns6(ref name), Protocol::Udp(_), Protocol::QuicV1]
            if !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
    )
}

/// A node's address with its peer ID: `/ip4/HOST/udp/PORT/quic-v1/p2p/PEER`. It may start with `/ip6`
/// instead, or with `/dns`, `/dns4` or `/dns6` and a name, which is looked up for each connection.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PeerAddress {
    /// Who listens there.
    pub peer: PeerId,
    /// The address without the peer ID.
    pub address: Multiaddr,
}

/// Text that is not a [`PeerAddress`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "a node's address has the form /ip4/HOST/udp/PORT/quic-v1/p2p/PEER_ID, or starts with /ip6, /dns, /dns4 or /dns6"
)]
#[non_exhaustive]
pub struct ParseAddressError;

impl FromStr for PeerAddress {
    type Err = ParseAddressError;

    fn from_str(text: &str) -> Result<Self, ParseAddressError> {
        let mut address: Multiaddr = text.trim().parse().map_err(|_| ParseAddressError)?;
        match address.pop() {
            Some(Protocol::P2p(peer)) if is_quic(&address) || is_named_quic(&address) => {
                Ok(Self { peer, address })
            }
            _ => Err(ParseAddressError),
        }
    }
}

impl TryFrom<String> for PeerAddress {
    type Error = ParseAddressError;

    fn try_from(text: String) -> Result<Self, ParseAddressError> {
        text.parse()
    }
}

impl From<PeerAddress> for String {
    fn from(address: PeerAddress) -> Self {
        address.to_string()
    }
}

impl fmt::Display for PeerAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/p2p/{}", self.address, self.peer)
    }
}

/// A node's signed list of the addresses at which it listens. The signature has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AddressRecord {
    peer: PeerKey,
    sequence: u64,
    addresses: Vec<Multiaddr>,
    signature: ed25519_dalek::Signature,
}

impl AddressRecord {
    /// The most addresses in a record.
    pub(crate) const MAX_ADDRESSES: usize = 8;

    /// Signs the first [`Self::MAX_ADDRESSES`] of `addresses`.
    pub fn sign(
        identity: &Identity,
        domain: Domain,
        sequence: u64,
        mut addresses: Vec<Multiaddr>,
    ) -> Self {
        addresses.truncate(Self::MAX_ADDRESSES);
        let statement = Statement::Addresses { sequence, addresses: &addresses };
        let signature = identity.sign(domain, &statement);
        Self { peer: identity.public(), sequence, addresses, signature }
    }

    /// Checks a record's form and its signature.
    pub fn verify(domain: Domain, message: &wire::AddressRecord) -> Result<Self, Malformed> {
        if message.addresses.len() > Self::MAX_ADDRESSES {
            return Err(Malformed("list of addresses"));
        }
        let addresses: Vec<Multiaddr> = (message.addresses.iter())
            .map(|bytes| Multiaddr::try_from(bytes.to_vec()).ok().filter(is_quic))
            .collect::<Option<_>>()
            .ok_or(Malformed("address"))?;
        let peer = PeerKey(wire::array(&message.peer_key, "peer key")?);
        let statement = Statement::Addresses { sequence: message.sequence, addresses: &addresses };
        let signature = peer.verify(domain, &statement, &message.signature)?;
        Ok(Self { peer, sequence: message.sequence, addresses, signature })
    }

    /// The node it is about.
    pub fn peer_id(&self) -> PeerId {
        self.peer.peer_id()
    }

    /// Its sequence number. A record with a higher one replaces it.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// Where the node listens.
    pub fn addresses(&self) -> &[Multiaddr] {
        &self.addresses
    }
}

impl From<&AddressRecord> for wire::AddressRecord {
    fn from(record: &AddressRecord) -> Self {
        Self {
            peer_key: record.peer.0.to_vec().into(),
            sequence: record.sequence,
            addresses: record.addresses.iter().map(|address| address.to_vec().into()).collect(),
            signature: record.signature.to_bytes().to_vec().into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Address;

    const DOMAIN: Domain = Domain { chain_id: 1, contract: Address::ZERO };

    #[test]
    fn peer_ids_are_those_of_libp2p() {
        let identity = Identity::from_seed(&[1; 32]);
        assert_eq!(identity.public().peer_id(), identity.keypair().public().to_peer_id());
    }

    #[test]
    fn a_record_holds_only_as_it_was_signed() {
        let address =
            |port: u16| format!("/ip4/127.0.0.1/udp/{port}/quic-v1").parse::<Multiaddr>().unwrap();
        let record =
            AddressRecord::sign(&Identity::from_seed(&[1; 32]), DOMAIN, 7, vec![address(1)]);
        let message = wire::AddressRecord::from(&record);
        assert_eq!(AddressRecord::verify(DOMAIN, &message), Ok(record));

        let other_key = Identity::from_seed(&[2; 32]).public().0.to_vec().into();
        for forged in [
            wire::AddressRecord { sequence: 8, ..message.clone() },
            wire::AddressRecord { addresses: vec![address(2).to_vec().into()], ..message.clone() },
            wire::AddressRecord { peer_key: other_key, ..message.clone() },
        ] {
            assert_eq!(AddressRecord::verify(DOMAIN, &forged), Err(Malformed("signature")));
        }
        assert!(AddressRecord::verify(Domain { chain_id: 2, ..DOMAIN }, &message).is_err());
    }
}
