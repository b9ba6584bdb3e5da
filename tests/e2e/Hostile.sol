// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/* solhint-disable avoid-low-level-calls, no-complex-fallback */

/// @title A wallet that refuses payments, or answers each by repeating its last call
contract Hostile {
    bool private _refuses;
    bytes private _last;

    error Refused();

    receive() external payable {
        require(!_refuses, Refused());
        // Whether that fails or not, the payment is taken.
        (bool repeated, ) = msg.sender.call(_last);
        _refuses = repeated;
    }

    /// @notice Makes a call, with the value sent.
    function relay(address to, bytes calldata data, bool refuses) external payable {
        (_last, _refuses) = (data, refuses);
        (bool done, ) = to.call{value: msg.value}(data);
        require(done, Refused());
    }
}
