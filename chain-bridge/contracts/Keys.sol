// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title Keys that are kept as the code of a contract
/// @notice Reading a BLS key from storage takes four slots. The keys of a whole committee can be read from
/// code for less than one of them costs. The code begins with STOP, so calling it does nothing.
library Keys {
    /// @dev An entry of a table has a number of shards in 2 bytes, and a point as two numbers of 48 bytes.
    uint256 private constant ENTRY = 98;

    error KeysNotStored();

    /// @notice Stores a node's two keys.
    function storePair(bytes32 peerKey, bytes32[4] memory blsKey) internal returns (address) {
        return store(abi.encode(peerKey, blsKey));
    }

    /// @notice Stores bytes, and returns the contract that has them.
    function store(bytes memory data) internal returns (address holder) {
        // This init code returns all that follows its ten bytes.
        bytes memory init = abi.encodePacked(hex"61", uint16(data.length + 1), hex"80600a5f395ff300", data);
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            holder := create(0, add(init, 32), mload(init))
        }
        require(holder != address(0), KeysNotStored());
    }

    /// @notice The keys that `storePair` has stored.
    function loadPair(address holder) internal view returns (bytes32 peerKey, bytes32[4] memory blsKey) {
        bytes memory data = new bytes(160);
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            extcodecopy(holder, add(data, 32), 1, 160)
        }
        return abi.decode(data, (bytes32, bytes32[4]));
    }

    /// @notice An empty table with this many entries.
    function newTable(uint256 entries) internal pure returns (bytes memory) {
        return new bytes(ENTRY * entries);
    }

    /// @notice Fills in an entry of a table that has not been stored yet.
    function setEntry(bytes memory table, uint256 index, uint16 shards, bytes32[4] memory key) internal pure {
        bytes memory entry = abi.encodePacked(shards, uint128(uint256(key[0])), key[1], uint128(uint256(key[2])), key[3]);
        assert(ENTRY * (index + 1) <= table.length);
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            mcopy(add(add(table, 32), mul(ENTRY, index)), add(entry, 32), ENTRY)
        }
    }

    /// @notice Copies the key of a stored table's entry into `key`, and returns the entry's shards. `key` must
    /// be zeros or another key, since the padding of its numbers is left as it is.
    function loadEntry(address holder, uint256 index, bytes32[4] memory key) internal view returns (uint16 shards) {
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            let start := add(1, mul(ENTRY, index))
            extcodecopy(holder, 0, start, 2)
            shards := shr(240, mload(0))
            extcodecopy(holder, add(key, 16), add(start, 2), 48)
            extcodecopy(holder, add(key, 80), add(start, 50), 48)
        }
    }
}
