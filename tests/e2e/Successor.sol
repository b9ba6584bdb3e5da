// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {Proxy} from "@openzeppelin/contracts/proxy/Proxy.sol";

/// @title An implementation to upgrade to: it has one new function, and leaves the rest to the one before
contract Successor is Proxy {
    address private immutable BEFORE;

    constructor(address before) {
        BEFORE = before;
    }

    /// @notice The function that shows that a proxy runs this code.
    function isSuccessor() external pure returns (bool) {
        return true;
    }

    function _implementation() internal view override returns (address) {
        return BEFORE;
    }
}
