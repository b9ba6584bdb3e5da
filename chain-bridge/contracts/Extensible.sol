// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Proxy} from "@openzeppelin/contracts/proxy/Proxy.sol";

/// @title An implementation whose functions do not fit in the code of one contract
/// @notice A call that it has no function for goes to its extension, which runs on the same storage. Both
/// inherit all of their state variables from one base contract, so that they agree on the layout.
abstract contract Extensible is Proxy {
    /// @notice The contract with the other functions.
    address public immutable EXTENSION;

    error NoExtension();

    constructor(address extension) {
        require(extension.code.length != 0, NoExtension());
        EXTENSION = extension;
    }

    function _implementation() internal view override returns (address) {
        return EXTENSION;
    }
}
