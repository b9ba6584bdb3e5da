// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

import {MaxHeap} from "./MaxHeap.sol";

/// @title Every node by its stake for the next epoch
/// @notice A binary heap, so that the largest stakes are exact however many nodes register, and
/// no call costs more than the logarithm of their number.
library Ranking {
    using MaxHeap for MaxHeap.Heap;

    struct Heap {
        /// Each key has a stake in its high bits and the bitwise inverse of the node's number in its low 32,
        /// so that the older node wins a tie.
        uint256[] keys;
        /// One more than the index of each node's key, or 0.
        mapping(uint32 node => uint256 place) places;
    }

    /// @notice Adds a node, or changes its stake.
    function set(Heap storage heap, uint32 node, uint128 stake) internal {
        uint256 key = (uint256(stake) << 32) | ~node;
        if (heap.places[node] == 0) {
            heap.keys.push(key);
            heap.places[node] = heap.keys.length;
        }
        uint256 index = heap.places[node] - 1;
        while (index != 0 && heap.keys[(index - 1) / 2] < key) {
            _place(heap, index, heap.keys[(index - 1) / 2]);
            index = (index - 1) / 2;
        }
        uint256 count = heap.keys.length;
        for (uint256 child = 2 * index + 1; child < count; child = 2 * index + 1) {
            if (child + 1 < count && heap.keys[child + 1] > heap.keys[child]) ++child;
            if (heap.keys[child] < key) break;
            _place(heap, index, heap.keys[child]);
            index = child;
        }
        _place(heap, index, key);
    }

    /// @notice Up to `most` nodes that have at least `least` stake, the largest first.
    function top(
        Heap storage heap,
        uint256 most,
        uint256 least
    ) internal view returns (uint32[] memory nodes, uint256[] memory stakes) {
        // The candidates are the keys whose parent has been taken. Each has its index in its low 32 bits.
        MaxHeap.Heap memory open = MaxHeap.make(most + 2);
        (uint256[] memory taken, uint256 count) = (new uint256[](most), 0);
        _open(heap, open, 0);
        while (count < most && open.count != 0 && open.values[0] >> 64 >= least) {
            uint256 best = open.pop();
            taken[count] = best;
            ++count;
            _open(heap, open, 2 * uint256(uint32(best)) + 1);
            _open(heap, open, 2 * uint256(uint32(best)) + 2);
        }
        (nodes, stakes) = (new uint32[](count), new uint256[](count));
        for (uint256 i = 0; i < count; ++i) (nodes[i], stakes[i]) = (~uint32(taken[i] >> 32), taken[i] >> 64);
    }

    function _place(Heap storage heap, uint256 index, uint256 key) private {
        heap.keys[index] = key;
        heap.places[~uint32(key)] = index + 1;
    }

    function _open(Heap storage heap, MaxHeap.Heap memory open, uint256 index) private view {
        if (index < heap.keys.length) open.push((heap.keys[index] << 32) | index);
    }
}
