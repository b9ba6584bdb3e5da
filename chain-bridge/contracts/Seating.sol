// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {MaxHeap} from "./MaxHeap.sol";

/// @title Dividing the shards among a new committee, and counting its votes
library Seating {
    using MaxHeap for MaxHeap.Heap;

    /// @notice Divides the shards in proportion to `stakes`, which descend, by the largest remainder method.
    /// No node gets more than `f` shards, unless there are too few nodes for that.
    /// @return counts The shards of each node. They descend too, so those that are 0 come last.
    // The cap is a whole number of shards.
    // slither-disable-next-line divide-before-multiply
    function apportion(uint256[] memory stakes, uint256 shards) internal pure returns (uint16[] memory counts) {
        counts = new uint16[](stakes.length);
        uint256 cap = (shards + stakes.length - 1) / stakes.length;
        if (cap < (shards - 1) / 3) cap = (shards - 1) / 3;
        uint256 total = 0;
        for (uint256 i = 0; i < stakes.length; ++i) total += stakes[i];

        uint256 first = 0;
        for (; first < stakes.length && stakes[first] * shards >= cap * total; ++first) {
            counts[first] = uint16(cap);
            shards -= cap;
            total -= stakes[first];
        }
        // Each entry has a remainder in its high bits and the bitwise inverse of its index in its low byte,
        // so that the larger stake wins a tie.
        MaxHeap.Heap memory rests = MaxHeap.make(stakes.length);
        uint256 left = shards;
        for (uint256 i = first; i < stakes.length; ++i) {
            counts[i] = uint16((stakes[i] * shards) / total);
            left -= counts[i];
            rests.push((((stakes[i] * shards) % total) << 8) | ~uint8(i));
        }
        for (; left != 0; --left) ++counts[~uint8(rests.pop())];
    }

    /// @notice Gives each seat its count of shards, and leaves every shard where it is if it can.
    /// @param owners The old seat of each shard. It is changed to the new one.
    /// @param successors For each old seat, one more than the new seat of its node, or 0.
    /// @return moved Whether any shard has gone to another node.
    function assign(
        bytes memory owners,
        uint256[] memory successors,
        uint16[] memory counts
    ) internal pure returns (bool moved) {
        uint256[] memory room = new uint256[](counts.length);
        for (uint256 i = 0; i < counts.length; ++i) room[i] = counts[i];
        // With a bounds check on each access, 4,096 shards would take a third of a transaction's gas. Every
        // owner is a place in `successors`, and the counts add up to the number of shards.
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            let end := add(add(owners, 32), mload(owners))
            // Each shard stays with its node if that has room, and is marked with 0xff otherwise.
            for { let shard := add(owners, 32) } lt(shard, end) { shard := add(shard, 1) } {
                let next := mload(add(add(successors, 32), shl(5, byte(0, mload(shard)))))
                let left := add(room, shl(5, next))
                if and(gt(next, 0), gt(mload(left), 0)) {
                    mstore(left, sub(mload(left), 1))
                    mstore8(shard, sub(next, 1))
                    continue
                }
                mstore8(shard, 0xff)
                moved := 1
            }
            // The marked shards fill the seats in order.
            let seat := 0
            for { let shard := add(owners, 32) } and(moved, lt(shard, end)) { shard := add(shard, 1) } {
                if lt(byte(0, mload(shard)), 0xff) { continue }
                let left := add(add(room, 32), shl(5, seat))
                for {} iszero(mload(left)) { left := add(left, 32) } { seat := add(seat, 1) }
                mstore(left, sub(mload(left), 1))
                mstore8(shard, seat)
            }
        }
    }

    /// @notice The highest value such that at least `thirds` thirds of the `total` stake voted for it or
    /// more.
    /// @param ballots Each has the vote in its upper half and the stake in its lower.
    function quantile(MaxHeap.Heap memory ballots, uint256 total, uint256 thirds) internal pure returns (uint128) {
        uint256 ballot = ballots.pop();
        for (uint256 counted = uint128(ballot); 3 * counted < thirds * total; counted += uint128(ballot)) {
            ballot = ballots.pop();
        }
        return uint128(ballot >> 128);
    }
}
