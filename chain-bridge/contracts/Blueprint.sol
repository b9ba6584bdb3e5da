// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Challenges} from "./Challenges.sol";
import {Staking} from "./Staking.sol";

/// @title A factory for the contract that does not fit in the init code of `Floe`
/// @notice One transaction carries at most 49,152 bytes of init code. This contract has no state, and no
/// control over what it deploys.
contract Blueprint {
    /// @notice Deploys the storage challenges of a network.
    function challenges(Staking staking, uint64 window, uint32 sample) external returns (Challenges) {
        return new Challenges(staking, window, sample);
    }
}
