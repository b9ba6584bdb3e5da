// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title A total over all terms for each epoch, kept as differences so that nothing needs a loop
library Schedule {
    struct Sum {
        /// The total over the terms that include the current epoch.
        uint256 current;
        mapping(uint32 epoch => int256 change) changeAt;
    }

    /// @notice Changes the sum by `step` from epoch `from` on. `from` must not be before the current `epoch`.
    function shift(Sum storage sum, int256 step, uint32 from, uint32 epoch) internal {
        if (from == epoch) sum.current = uint256(int256(sum.current) + step);
        else sum.changeAt[from] += step;
    }

    /// @notice Moves on to `epoch`, and returns the sum of the one before.
    function enter(Sum storage sum, uint32 epoch) internal returns (uint256 before) {
        before = sum.current;
        sum.current = uint256(int256(before) + sum.changeAt[epoch]);
        delete sum.changeAt[epoch];
    }
}
