// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title A list of registration numbers that only grows, kept as runs of consecutive numbers
/// @notice A batch takes one run however many blobs it has, and three runs share a storage slot.
library Ranges {
    struct List {
        /// Each run has its first number in its high 40 bits, and in its low 40 the length of the list up to
        /// its end. Place 0 has the number of runs instead, so that a short list takes one slot.
        uint80[2 ** 48] runs;
    }

    /// @notice Appends `count` consecutive numbers.
    function append(List storage list, uint256 first, uint256 count) internal {
        if (count == 0) return;
        uint80 run = uint80((first << 40) | (length(list) + count));
        list.runs[++list.runs[0]] = run;
    }

    /// @notice Appends the first `count` of `numbers`.
    function appendAll(List storage list, uint64[] memory numbers, uint256 count) internal {
        uint256 start = 0;
        for (uint256 end = 1; end <= count; ++end) {
            if (end < count && numbers[end] == numbers[end - 1] + 1) continue;
            append(list, numbers[start], end - start);
            start = end;
        }
    }

    /// @notice How many numbers the list has.
    function length(List storage list) internal view returns (uint256) {
        return _start(list, list.runs[0] + 1);
    }

    /// @notice Up to `most` numbers after the first `skip`.
    function page(List storage list, uint256 skip, uint256 most) internal view returns (uint64[] memory numbers) {
        uint256 rest = length(list) > skip ? length(list) - skip : 0;
        numbers = new uint64[](rest < most ? rest : most);
        (uint256 run, uint256 high) = (1, list.runs[0] + 1);
        while (run < high) {
            uint256 middle = (run + high) / 2;
            if (uint40(list.runs[middle]) <= skip) run = middle + 1;
            else high = middle;
        }
        for (uint256 i = 0; i < numbers.length; ++i) {
            if (uint40(list.runs[run]) == skip + i) ++run;
            numbers[i] = uint64((list.runs[run] >> 40) + skip + i - _start(list, run));
        }
    }

    /// @dev The position in the list at which a run begins.
    function _start(List storage list, uint256 run) private view returns (uint256) {
        return run == 1 ? 0 : uint40(list.runs[run - 1]);
    }
}
