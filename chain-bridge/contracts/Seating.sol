// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {MaxHeap} from "./MaxHeap.sol";

/// @title Dividing the shards among a new committee, and counting its votes
library Seating {
    using MaxHeap for MaxHeap.Heap;

    /// @notice Divides the shards in proportion to `stakes`, which descend, by the largest remainder method.
    /// No node gets more than `f` shards, unless there are too few nodes for that.
    /// @return counts The shards of each node. They descend too, so those that are 0 come last.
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
        for (uint256 shard = 0; shard < owners.length; ++shard) {
            uint256 next = successors[uint8(owners[shard])];
            bool stays = next != 0 && room[next - 1] != 0;
            if (stays) --room[next - 1];
            else moved = true;
            owners[shard] = stays ? bytes1(uint8(next - 1)) : bytes1(0xff);
        }
        uint256 seat = 0;
        for (uint256 shard = 0; moved && shard < owners.length; ++shard) {
            if (owners[shard] != 0xff) continue;
            while (room[seat] == 0) ++seat;
            --room[seat];
            owners[shard] = bytes1(uint8(seat));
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
