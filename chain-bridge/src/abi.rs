//! The compiled contracts.

#![allow(unreachable_pub, clippy::too_many_arguments, reason = "generated code")]

use alloy::sol;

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

/// In a module of its own, since the bindings of `Floe` also define a `Challenges`, which has only
/// the `Round` struct.
pub(crate) mod rounds {
    alloy::sol!(
        #[derive(Debug)]
        Challenges,
        "artifacts/Challenges.abi.json"
    );
}

/// In a module of its own, since the bindings of `Insurance` also define a `Sealing`.
pub(crate) mod insured {
    alloy::sol!(
        #[derive(Debug)]
        Insurance,
        "artifacts/Insurance.abi.json"
    );
}

pub(crate) mod sealing {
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
