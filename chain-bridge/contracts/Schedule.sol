// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

/// @title What has been sold for each epoch, kept as differences so that nothing needs a loop
library Schedule {
    struct Totals {
        int128 fees;
        /// Stored bytes, over all shards.
        int128 size;
    }

    struct Sum {
        /// The totals over the terms that include the current epoch.
        Totals current;
        mapping(uint32 epoch => Totals change) changeAt;
    }

    /// @notice Changes the totals from epoch `from` on, by `size` bytes at `price`. `from` must not be before
    /// the current `epoch`.
    function shift(Sum storage sum, int256 size, uint128 price, uint32 from, uint32 epoch) internal {
        Totals storage totals = from == epoch ? sum.current : sum.changeAt[from];
        (int256 fees, int256 bytesSold) = (totals.fees + size * int256(uint256(price)), totals.size + size);
        (totals.fees, totals.size) = (SafeCast.toInt128(fees), SafeCast.toInt128(bytesSold));
    }

    /// @notice Moves on to `epoch`.
    function enter(Sum storage sum, uint32 epoch) internal {
        Totals memory change = sum.changeAt[epoch];
        sum.current = Totals(sum.current.fees + change.fees, sum.current.size + change.size);
        delete sum.changeAt[epoch];
    }
}
