//! Why a contract has refused a call, as a value that a caller can match on.
//!
//! [`ChainError::Reverted`] was released with a `String` and nothing else in it, and programs match on
//! it and build it. So the error's name in the contract travels at the end of that text. This module
//! alone writes and reads it there, and everyone else uses [`ChainError::revert`].

mod messages;

use alloy::sol_types::{SolInterface, decode_revert_reason};
use floe_proto::wire::printable;

use crate::ChainError;

macro_rules! reverts {
    ($($name:ident),* $(,)?) => {
        /// Why a contract has refused a call. The variants are named after the contracts' errors.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Revert {
            $(
                #[doc = concat!("The contract's error `", stringify!($name), "`.")]
                $name,
            )*
            /// The transaction failed in its block, although the same call succeeds now.
            FailedInBlock,
            /// The contract gave no reason, or one that this release does not know.
            Other,
        }

        impl Revert {
            fn named(name: &str) -> Self {
                match name {
                    $(stringify!($name) => Self::$name,)*
                    "FailedInBlock" => Self::FailedInBlock,
                    _ => Self::Other,
                }
            }
        }
    };
}

reverts! {
    AlreadyAdded, AlreadyCertified, AlreadyExtended, AlreadyRegistered, AlreadyStarted,
    AttributeOutOfBounds, BadCapacity, BadCommission, BadFile, BadNotice, BadOpening,
    BadParameters, BadPoint, BadPolicy, BadProofOfPossession, BadRound, BadSignature,
    BadSignerBitmap, BadTerm, BlobTooLarge, CannotMerge, EpochNotDue, FileHasEnded,
    HandoverUnderWay, Invalid, KeyTaken, MoreThanNeeded, NoBlsPrecompiles, NoNodes,
    NoSuchResource, NodeIsLeaving, NotCertified, NotDue, NotFloe, NotFounder, NotInResource,
    NotLive, NotOperator, NotOwner, NotPaid, NotStarted, NotThatMuchStaked, NotYours,
    NothingDue, NothingGiven, NothingToWithdraw, OutOfTurn, OverHalfFull, OverInsured,
    Permanent, ReceiverRefused, RightlySealed, SignalNotDue, SoldOut, StakeTooLow,
    TooFewSectors, TooFewShards, UnknownNode, WrongAmount, WrongEpoch, WrongPayment,
    WronglySealed,
    AlreadyStaker, BadName, BadPassList, BatchTooLarge, EmptyProposal, InvalidInitialization, KeysNotStored,
    NoExtension, NoSuchName, NoSuchProposal, NotApproved, NotInitializing, NotMember, NotReady,
    NotSuspended, NotTimelock, NothingToForfeit, ProposalClosed, SafeCastOverflowedIntDowncast, WrongVersion,
    SafeCastOverflowedUintDowncast,
}

impl Revert {
    /// Whether the call was early or late, for instance because somebody else has just made it. For
    /// a call that anyone may make, that is expected and not a failure.
    pub fn is_out_of_turn(self) -> bool {
        use Revert::*;
        matches!(
            self,
            EpochNotDue
                | HandoverUnderWay
                | SignalNotDue
                | NotDue
                | OutOfTurn
                | NothingDue
                | FileHasEnded
                | NotSuspended
                | FailedInBlock
        )
    }
}

/// If the revert data is one of the errors `E`, returns its explanation followed by its name.
fn describe<E: SolInterface + std::fmt::Debug>(
    data: &[u8],
    explain: fn(E) -> String,
) -> Option<String> {
    let error = E::abi_decode(data).ok()?;
    // Each variant is named after its error, and `Debug` begins with that name.
    let debug = format!("{error:?}");
    Some(format!("{} ({})", explain(error), debug.split('(').next()?))
}

impl ChainError {
    /// Why the contract has refused the call, if that is what happened.
    pub fn revert(&self) -> Option<Revert> {
        let Self::Reverted(text) = self else { return None };
        let name = text.strip_suffix(')').and_then(|text| text.rsplit_once('('));
        Some(name.map_or(Revert::Other, |(_, name)| Revert::named(name)))
    }

    /// Whether the contract has refused the call for being [out of turn](Revert::is_out_of_turn).
    #[doc(hidden)]
    pub fn is_out_of_turn(&self) -> bool {
        self.revert().is_some_and(Revert::is_out_of_turn)
    }

    /// The error for the data that a call has reverted with.
    pub(crate) fn reverted_with(data: &[u8]) -> Self {
        let known = describe(data, messages::explain_floe)
            .or_else(|| describe(data, messages::explain_staking))
            .or_else(|| describe(data, messages::explain_challenges))
            .or_else(|| describe(data, messages::explain_insurance))
            .or_else(|| describe(data, messages::explain_sealing))
            .or_else(|| describe(data, messages::explain_names))
            .or_else(|| describe(data, messages::explain_governance))
            .or_else(|| describe(data, messages::explain_version_1));
        Self::Reverted(known.unwrap_or_else(|| match decode_revert_reason(data) {
            // The quotes keep a foreign contract's text from ending like one of the names.
            Some(reason) if !reason.is_empty() => format!("\"{}\"", printable(&reason)),
            _ => "it gave no reason".to_owned(),
        }))
    }

    pub(crate) fn failed_in_block() -> Self {
        Self::Reverted("the transaction failed in its block (FailedInBlock)".into())
    }
}

#[cfg(test)]
mod tests {
    use alloy::sol_types::SolError as _;

    use super::*;
    use crate::abi::{
        Floe, Staking, Version1, governing::Governance, insured::Insurance, naming::Names,
        rounds::Challenges, sealing::Sealing,
    };

    #[test]
    fn every_error_of_the_contracts_keeps_its_name_and_no_other_text_gets_one() {
        macro_rules! check {
            ($($errors:ty),*) => {$(
                for selector in <$errors>::selectors() {
                    let error = ChainError::reverted_with(&[&selector[..], &[0; 96]].concat());
                    let name = format!("{:?}", error.revert().unwrap());
                    assert_eq!(Some(&*name), <$errors>::name_by_selector(selector), "{error}");
                }
            )*};
        }
        check!(
            Floe::FloeErrors,
            Staking::StakingErrors,
            Challenges::ChallengesErrors,
            Insurance::InsuranceErrors,
            Sealing::SealingErrors,
            Names::NamesErrors,
            Governance::GovernanceErrors,
            Version1::Version1Errors
        );
        assert_eq!(ChainError::failed_in_block().revert(), Some(Revert::FailedInBlock));
        let foreign = alloy::sol_types::Revert::from("no (NotDue)").abi_encode();
        for data in [&foreign[..], b"", b"no (NotDue)"] {
            assert_eq!(ChainError::reverted_with(data).revert(), Some(Revert::Other));
        }
        assert_eq!(ChainError::NotStarted.revert(), None);
    }
}
