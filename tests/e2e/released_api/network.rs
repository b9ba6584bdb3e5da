//! The types of `floe-proto` and `floe-p2p` that the other crates pass on.

use floe_codec::{SpillError, VerifyError};
use floe_p2p::{PeerError, Traffic};
use floe_proto::{
    Epoch, FileError, Multiaddr, ParseAddressError, PeerAddress, PeerId, PeerKey, RegistrationId,
};

use super::*;

functions! {
    PeerKey([u8; 32]) -> PeerKey;
    PeerKey::peer_id(PeerKey) -> PeerId;
    Epoch(u32) -> Epoch;
    RegistrationId(u64) -> RegistrationId;
    Traffic::sent(&Traffic) -> u64;
    Traffic::received(&Traffic) -> u64;
}

structs! {
    PeerAddress { peer: PeerId, address: Multiaddr }
    FileError { path: PathBuf, problem: String; .. }
}

enums! {
    PeerError {
        NoAddress, Unreachable, Silent, Closed, TooLarge, Wrong(VerifyError), Spill(SpillError); _
    }
}

traits! {
    PeerKey: Debug, Copy, Eq, Hash;
    PeerAddress: Debug, Clone, Eq, Serialize, DeserializeOwned, FromStr, TryFrom<String>,
        Display;
    ParseAddressError: Clone, Eq, StdError;
    Epoch: Debug, Copy, Ord, Hash, Display;
    FileError: StdError;
    RegistrationId: Debug, Copy, Ord, Hash, Display;
    Traffic: Debug, Default;
    PeerError: Clone, Eq, StdError;
}

const _: fn(PeerError) -> bool =
    |error| matches!(error, PeerError::Malformed(_) | PeerError::Refused(_));
const _: fn(floe_proto::Address) -> alloy::primitives::Address = |address| address;
const _: fn(floe_proto::U256) -> alloy::primitives::U256 = |number| number;
