// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title The keys and values that an owner attaches to a registration
library Attributes {
    struct Entry {
        bytes key;
        bytes value;
    }

    uint256 private constant MAX_ENTRIES = 16;
    uint256 private constant MAX_KEY = 64;
    uint256 private constant MAX_VALUE = 512;

    error AttributeOutOfBounds(uint256 maxEntries, uint256 maxKey, uint256 maxValue);

    /// @notice Sets a key. An empty value removes it.
    function set(Entry[] storage entries, Entry calldata change) internal {
        uint256 i = 0;
        while (i < entries.length && keccak256(entries[i].key) != keccak256(change.key)) ++i;
        if (change.value.length == 0) {
            if (i == entries.length) return;
            if (i != entries.length - 1) entries[i] = entries[entries.length - 1];
            entries.pop();
            return;
        }
        bool fits = change.key.length != 0 && change.key.length <= MAX_KEY && change.value.length <= MAX_VALUE;
        require(fits && i < MAX_ENTRIES, AttributeOutOfBounds(MAX_ENTRIES, MAX_KEY, MAX_VALUE));
        if (i == entries.length) entries.push().key = change.key;
        entries[i].value = change.value;
    }
}
