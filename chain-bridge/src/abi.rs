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

/// Apart for the same reason.
pub(crate) mod insured {
    alloy::sol!(
        #[derive(Debug)]
        Insurance,
        "artifacts/Insurance.abi.json"
    );
}

mod sealing {
    alloy::sol!(
        #[derive(Debug)]
        Sealing,
        "artifacts/Sealing.abi.json"
    );
}

/// The code that deploys the contracts, as hex digits. `Floe` needs the others' addresses.
pub(crate) const FLOE_CODE: &str = include_str!("../artifacts/Floe.hex");
pub(crate) const INSURANCE_CODE: &str = include_str!("../artifacts/Insurance.hex");
pub(crate) const BLUEPRINT_CODE: &str = include_str!("../artifacts/Blueprint.hex");

/// Puts the data of a revert into words.
pub(crate) fn explain_revert(data: &[u8]) -> String {
    let known = (Floe::FloeErrors::abi_decode(data).map(explain_floe))
        .or_else(|_| Staking::StakingErrors::abi_decode(data).map(explain_staking))
        .or_else(|_| rounds::Challenges::ChallengesErrors::abi_decode(data).map(explain_challenges))
        .or_else(|_| insured::Insurance::InsuranceErrors::abi_decode(data).map(explain_insurance))
        .or_else(|_| sealing::Sealing::SealingErrors::abi_decode(data).map(explain_sealing));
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

fn explain_insurance(error: insured::Insurance::InsuranceErrors) -> String {
    use insured::Insurance::InsuranceErrors::*;
    match error {
        BadPolicy(_) => "the parameters of insurance are out of range".into(),
        BadCapacity(error) => format!("a sector is 1 to 65,536 times {} bytes; choose such a size", error.multipleOf),
        WrongAmount(error) => format!("the payment must be {} wei", error.due),
        NotYours(_) => "it belongs to another wallet; give that one".into(),
        OutOfTurn(_) => "that is not due, or has been done; look at its state".into(),
        NotPaid(_) => "the receiver refuses the payment".into(),
        BadFile(_) => "the file is empty, too large or worth too much; split it".into(),
        AlreadyAdded(error) => format!("the wallet has added it already, as file {}", error.file),
        TooFewSectors(_) => "the network has too few sectors to insure anything; wait for more".into(),
        OverHalfFull(_) => "its replicas would fill more than half of all sectors; wait for more, or lower its value".into(),
        OverInsured(_) => "the deposits don't cover that much more value; wait for more sectors, or lower its value".into(),
        FileHasEnded(_) => "the file's cover has ended; add it again".into(),
        RightlySealed(_) => "that word is sealed rightly".into(),
        NothingDue(_) => "no task is due".into(),
    }
}

fn explain_sealing(error: sealing::Sealing::SealingErrors) -> String {
    use sealing::Sealing::SealingErrors::*;
    match error {
        BadOpening(_) => "a sample does not match the root".into(),
        WronglySealed(_) => "a sample is sealed wrongly".into(),
    }
}
