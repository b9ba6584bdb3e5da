//! What each error of the contracts means, in words for a user.

use crate::abi::{Floe, Staking, Version1, governing, insured, naming, rounds, sealing};

const BAD_SETUP: &str = "the contract is set up already, or in the wrong way";
const ONLY_BY_VOTE: &str = "only a vote of the stake can change that";

pub(super) fn explain_floe(error: Floe::FloeErrors) -> String {
    use Floe::FloeErrors::*;
    match error {
        NotStarted(_) => "the network has no committee yet".into(),
        EpochNotDue(_) => "the epoch is not due to end".into(),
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
        BatchTooLarge(error) => format!("a batch has at most {} blobs", error.most),
        SafeCastOverflowedIntDowncast(_) => "the amount is more than any chain has".into(),
        InvalidInitialization(_) | NotInitializing(_) | NoExtension(_) => BAD_SETUP.into(),
        NotCertified(_) => "the registration is not certified".into(),
        WrongEpoch(error) => format!("the signatures are not from epoch {}", error.current),
        AlreadyExtended(_) => "the term is that long already".into(),
        Permanent(_) => "the blob is permanent".into(),
        Invalid(_) => "the blob has been proven invalid".into(),
    }
}

pub(super) fn explain_staking(error: Staking::StakingErrors) -> String {
    use Staking::StakingErrors::*;
    match error {
        BadParameters(_) => "the network's parameters are out of range".into(),
        BadRound(_) => "the challenge's parameters are out of range".into(),
        InvalidInitialization(_) | NotInitializing(_) | NoExtension(_) => BAD_SETUP.into(),
        NotTimelock(_) => ONLY_BY_VOTE.into(),
        KeysNotStored(_) => "the keys could not be stored".into(),
        NotSuspended(_) => "the node is not suspended".into(),
        NothingToForfeit(_) => "the node has no held fees, or may still earn them".into(),
        AlreadyStaker(_) => "the new operator has stake or earnings on the node; withdraw them first, or use another wallet".into(),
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

pub(super) fn explain_challenges(error: rounds::Challenges::ChallengesErrors) -> String {
    use rounds::Challenges::ChallengesErrors::*;
    match error {
        InvalidInitialization(_) | NotInitializing(_) => BAD_SETUP.into(),
        NotDue(_) => "the round does not wait for this".into(),
        BadNotice(_) => "the notice has the wrong form".into(),
        BadPassList(_) => "those are not the seats or the rounds that it takes".into(),
    }
}

pub(super) fn explain_insurance(error: insured::Insurance::InsuranceErrors) -> String {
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
        BadOpening(_) => "a sample does not match the root".into(),
        KeysNotStored(_) => "the file's record could not be stored".into(),
        SafeCastOverflowedUintDowncast(_) => "the amount is more than any chain has".into(),
        NothingDue(_) => "no task is due".into(),
        InvalidInitialization(_) | NotInitializing(_) | NoExtension(_) => BAD_SETUP.into(),
        NotTimelock(_) => ONLY_BY_VOTE.into(),
    }
}

pub(super) fn explain_sealing(error: sealing::Sealing::SealingErrors) -> String {
    use sealing::Sealing::SealingErrors::*;
    match error {
        BadOpening(_) => "a sample does not match the root".into(),
        WronglySealed(_) => "a sample is sealed wrongly".into(),
    }
}

pub(super) fn explain_names(error: naming::Names::NamesErrors) -> String {
    use naming::Names::NamesErrors::*;
    match error {
        BadName(error) => {
            format!("a name has 1 to {} bytes, and an ID 1 to {}", error.maxName, error.maxId)
        }
        WrongVersion(error) => {
            format!("the name has version {} now; look at it, and try again", error.current)
        }
        NoSuchName(_) => "the wallet has no such name".into(),
        InvalidInitialization(_) | NotInitializing(_) => BAD_SETUP.into(),
    }
}

pub(super) fn explain_governance(error: governing::Governance::GovernanceErrors) -> String {
    use governing::Governance::GovernanceErrors::*;
    match error {
        NotFounder(_) => BAD_SETUP.into(),
        NotMember(_) => "the wallet operates no member of the committee; use one that does".into(),
        NoSuchProposal(_) => "there is no such proposal".into(),
        EmptyProposal(_) => "the proposal changes nothing".into(),
        NotApproved(_) => "the proposal lacks the approval of more than two thirds of the stake; wait for more votes".into(),
        NotReady(_) => "the proposal's delay is not over; try again when it is".into(),
        ProposalClosed(_) => "the proposal has been applied, or has expired; make a new one".into(),
    }
}

pub(super) fn explain_version_1(error: Version1::Version1Errors) -> String {
    match error {
        Version1::Version1Errors::RightlySealed(_) => "that word is sealed rightly".into(),
        Version1::Version1Errors::AlreadyCertified(_) => {
            "the registration is certified already".into()
        }
    }
}
