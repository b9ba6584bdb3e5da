//! The compiled contracts.

#![allow(unreachable_pub, clippy::too_many_arguments, reason = "generated code")]

use alloy::{
    sol,
    sol_types::{SolInterface as _, decode_revert_reason},
};
use floe_proto::wire::printable;

sol!(
    #[derive(Debug)]
    Floe,
    "artifacts/Floe.abi.json"
);
sol!(
    #[derive(Debug)]
    Staking,
    "artifacts/Staking.abi.json"
);

/// Apart, since `Floe`'s interface brings a `Challenges` of its own, with just the round in it.
pub(crate) mod rounds {
    alloy::sol!(
        #[derive(Debug)]
        Challenges,
        "artifacts/Challenges.abi.json"
    );
}

/// The code that deploys the contracts, as hex digits. `Floe` needs the other's address.
pub(crate) const FLOE_CODE: &str = include_str!("../artifacts/Floe.hex");
pub(crate) const BLUEPRINT_CODE: &str = include_str!("../artifacts/Blueprint.hex");

/// Puts the data of a revert into words.
pub(crate) fn explain_revert(data: &[u8]) -> String {
    let known = (Floe::FloeErrors::abi_decode(data).map(explain_floe))
        .or_else(|_| Staking::StakingErrors::abi_decode(data).map(explain_staking))
        .or_else(|_| {
            rounds::Challenges::ChallengesErrors::abi_decode(data).map(explain_challenges)
        });
    known.unwrap_or_else(|_| match decode_revert_reason(data) {
        Some(reason) if !reason.is_empty() => printable(&reason),
        _ => "it gave no reason".to_owned(),
    })
}

fn explain_floe(error: Floe::FloeErrors) -> String {
    use Floe::FloeErrors::*;
    match error {
        NotStarted(_) => "the network has no committee yet".into(),
        WrongPayment(error) => format!("the payment must be exactly {} wei", error.due),
        BadTerm(error) => format!("a term lasts 1 to {} epochs", error.maxEpochs),
        SoldOut(_) => "the nodes have no room for it; try again when terms have ended".into(),
        BlobTooLarge(_) => "the blob is too large".into(),
        NoSuchResource(error) => format!("the wallet has no live resource {}", error.number),
        NotInResource(error) => format!("resource {} has no such part", error.number),
        MoreThanNeeded(_) => "the resources offered are more than is needed".into(),
        CannotMerge(_) => "the resources differ in both size and period".into(),
        NothingGiven(_) => "a size or an address is zero".into(),
        AttributeOutOfBounds(error) => format!(
            "a blob has up to {} attributes, with keys of 1 to {} bytes and values of up to {}; shorten or remove some",
            error.maxEntries, error.maxKey, error.maxValue
        ),
        NotOwner(_) => "it belongs to another wallet".into(),
        AlreadyRegistered(_) => "this wallet has registered the blob already".into(),
        NotLive(_) => "the registration has ended, or never existed".into(),
        AlreadyCertified(_) => "the registration is certified already".into(),
        NotCertified(_) => "the registration is not certified".into(),
        WrongEpoch(error) => format!("the signatures are not from epoch {}", error.current),
        AlreadyExtended(_) => "the term is that long already".into(),
        Permanent(_) => "the blob is permanent".into(),
        Invalid(_) => "the blob has been proven invalid".into(),
    }
}

fn explain_staking(error: Staking::StakingErrors) -> String {
    use Staking::StakingErrors::*;
    match error {
        BadParameters(_) => "the network's parameters are out of range".into(),
        StakeTooLow(error) => format!("a node stakes at least {} wei", error.minimum),
        KeyTaken(error) => format!("node {} has this key already", error.node),
        BadProofOfPossession(_) => "the proof of possession is wrong".into(),
        UnknownNode(_) => "there is no such node".into(),
        NotFounder(_) => "only the wallet that deployed the network may start it".into(),
        AlreadyStarted(_) => "the network has started already".into(),
        NoNodes(_) => "no node has registered".into(),
        EpochNotDue(_) => "the epoch is not due to end".into(),
        HandoverUnderWay(_) => "the committee has not taken over its shards yet".into(),
        SignalNotDue(_) => "no handover waits for this signal".into(),
        NotFloe(_) => "only the Floe contract ends an epoch".into(),
        BadCommission(_) => "a commission is at most 100%".into(),
        NotOperator(_) => "the node has another operator".into(),
        NodeIsLeaving(_) => "the node is leaving".into(),
        NotThatMuchStaked(error) => format!("the wallet has only {} wei staked", error.staked),
        NothingToWithdraw(_) => "there is nothing to withdraw".into(),
        ReceiverRefused(_) => "the receiver refuses the payment".into(),
        BadSignerBitmap(_) => "the signers are not of this committee".into(),
        TooFewShards(error) => {
            format!("{} shards signed, of {} needed", error.signed, error.needed)
        }
        BadSignature(_) => "the signature is wrong".into(),
        BadPoint(_) => "a key or signature is no point of the curve".into(),
        NoBlsPrecompiles(_) => "the chain lacks the BLS12-381 precompiles".into(),
    }
}

fn explain_challenges(error: rounds::Challenges::ChallengesErrors) -> String {
    use rounds::Challenges::ChallengesErrors::*;
    match error {
        BadRound(_) => "the challenge's parameters are out of range".into(),
        NotDue(_) => "the round does not wait for this".into(),
        BadNotice(_) => "the notice has the wrong form".into(),
    }
}
