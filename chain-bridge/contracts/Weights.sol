// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title Drawing one of any number of items by weight
/// @notice A Fenwick tree: a change and a draw each touch one slot for each bit of the highest number.
library Weights {
    struct Tree {
        mapping(uint256 index => uint256 sum) sums;
        uint128 total;
        /// A power of two that is at least the highest item's number, or 0 while there are no items.
        uint64 top;
    }

    /// @notice Changes the weight of an item, whose number is not 0, from `from` to `to`.
    function change(Tree storage tree, uint256 item, uint128 from, uint128 to) internal {
        if (from == to) return;
        while (tree.top < item) {
            tree.top = tree.top == 0 ? 1 : 2 * tree.top;
            tree.sums[tree.top] = tree.total;
        }
        for (uint256 i = item; i <= tree.top; i += i & (~i + 1)) tree.sums[i] = tree.sums[i] + to - from;
        tree.total = tree.total + to - from;
    }

    /// @notice The item whose range contains `point`, with all weights laid end to end in order. `point` must
    /// be below the total.
    function pick(Tree storage tree, uint256 point) internal view returns (uint32) {
        uint256 before = 0;
        for (uint256 step = tree.top / 2; step != 0; step /= 2) {
            uint256 sum = tree.sums[before + step];
            if (sum <= point) (before, point) = (before + step, point - sum);
        }
        return uint32(before + 1);
    }
}
