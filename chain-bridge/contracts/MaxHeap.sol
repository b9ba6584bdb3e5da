// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title A binary max-heap of numbers in memory
/// @notice It replaces a quadratic sort, which for 150 seats would take a quarter of a transaction's gas.
library MaxHeap {
    struct Heap {
        uint256[] values;
        uint256 count;
    }

    /// @notice An empty heap with room for `most` numbers.
    function make(uint256 most) internal pure returns (Heap memory) {
        return Heap(new uint256[](most), 0);
    }

    /// @notice Adds a number.
    function push(Heap memory heap, uint256 value) internal pure {
        (uint256[] memory values, uint256 index) = (heap.values, ++heap.count - 1);
        unchecked {
            for (; index != 0 && values[(index - 1) / 2] < value; index = (index - 1) / 2) {
                values[index] = values[(index - 1) / 2];
            }
        }
        values[index] = value;
    }

    /// @notice Takes out the largest number.
    function pop(Heap memory heap) internal pure returns (uint256 largest) {
        (uint256[] memory values, uint256 count, uint256 index) = (heap.values, --heap.count, 0);
        uint256 last = values[count];
        largest = values[0];
        unchecked {
            for (uint256 child = 1; child < count; child = 2 * index + 1) {
                if (child + 1 < count && values[child + 1] > values[child]) ++child;
                if (values[child] <= last) break;
                values[index] = values[child];
                index = child;
            }
        }
        values[index] = last;
    }
}
