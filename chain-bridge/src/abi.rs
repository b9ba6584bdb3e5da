//! The compiled contracts.
//!
//! The bindings are those of version 2, which has all of version 1 but what `Version1` and `InsuranceV1` declare.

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
/// its structs.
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
        "artifacts/v1/Sealing.abi.json"
    );
}

pub(crate) mod naming {
    alloy::sol!(
        #[derive(Debug)]
        Names,
        "artifacts/Names.abi.json"
    );
}

pub(crate) mod governing {
    alloy::sol!(
        #[derive(Debug)]
        Governance,
        "artifacts/Governance.abi.json"
    );
}

sol! {
    /// The function of OpenZeppelin's `ProxyAdmin` that gives a proxy another implementation.
    function upgradeAndCall(address proxy, address implementation, bytes data);

    /// The errors and the functions that only version 1 has.
    #[derive(Debug)]
    interface Version1 {
        error AlreadyCertified();
        error RightlySealed();
        function open(uint32 current);
        function pass(uint8 seat, bytes signers, bytes32[8] signature);
    }

    /// The same for insured storage, whose proofs only version 1 checks on the chain.
    #[derive(Debug)]
    interface InsuranceV1 {
        function confirm(uint64 id, bytes32 root);
        function open(uint64 id, bytes32[] proof);
        function prove(uint64[] ids, bytes32[][] proofs);
        function refute(uint64 id, uint64 index, bytes32[] proof);
        function openSector(uint32 id, bytes32[] proof);
        function proveSector(uint32 id, bytes32[] proof);
        function replicasOf(uint32 sector, uint256 skip) returns (uint64[] page);
    }
}

/// The code that deploys each contract, as hex digits.
pub(crate) mod code {
    macro_rules! artifacts {
        ($($name:ident = $file:literal),* $(,)?) => {$(
            pub(crate) const $name: &str = include_str!(concat!("../artifacts/", $file, ".hex"));
        )*};
    }

    artifacts! {
        FLOE = "Floe",
        FLOE_VIEWS = "FloeViews",
        STAKING = "Staking",
        POOLS = "Pools",
        CHALLENGES = "Challenges",
        INSURANCE = "Insurance",
        INSURANCE_VIEWS = "InsuranceViews",
        NAMES = "Names",
        GOVERNANCE = "Governance",
        PROXY = "Proxy",
        V1_FLOE = "v1/Floe",
        V1_INSURANCE = "v1/Insurance",
        V1_BLUEPRINT = "v1/Blueprint",
    }

    /// An artifact's code, followed by the encoded arguments of its constructor.
    pub(crate) fn with_arguments(code: &str, arguments: &[u8]) -> Vec<u8> {
        [&hex::decode(code.trim()).expect("the artifact is hex digits"), arguments].concat()
    }
}
