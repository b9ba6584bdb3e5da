// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title A multiset of the terms' end epochs, which tracks the latest
/// @notice Anyone may add registrations to a blob, so nothing here loops over them. The one loop is over
/// epochs, and the longest term bounds it.
library Terms {
    struct Set {
        /// The latest end epoch. Once it has passed, it may be any past epoch.
        uint32 last;
        uint64 count;
        mapping(uint32 endEpoch => uint256 terms) endingAt;
    }

    /// @notice Adds a term.
    function add(Set storage set, uint32 endEpoch) internal {
        ++set.count;
        ++set.endingAt[endEpoch];
        if (endEpoch > set.last) set.last = endEpoch;
    }

    /// @notice Takes out a term that was added.
    function remove(Set storage set, uint32 endEpoch, uint32 epoch) internal {
        --set.endingAt[endEpoch];
        uint32 last = --set.count == 0 && set.last > epoch ? epoch : set.last;
        while (last > epoch && set.endingAt[last] == 0) --last;
        set.last = last;
    }
}
