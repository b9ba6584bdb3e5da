// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title Checking samples of a segment
/// @notice A segment is a list of 32-byte words under a SHA-256 Merkle root. A proof opens a word by giving the word
/// and then its Merkle path. How replicas are sealed is checked by the committee, and not here.
library Sealing {
    /// What a provider seals, and how.
    struct Claim {
        bytes32 key;
        /// The root of a sector's capacity replicas. It is 0 for a file's replica.
        bytes32 root;
        /// The root of the file's words, or 0 if they are all zeros.
        bytes32 dataRoot;
        /// The claim covers `units` replicas of `words` words each.
        uint64 units;
        uint64 words;
        /// The number of hashes that seal each word.
        uint16 delay;
    }

    uint256 private constant SAMPLES = 16;

    error BadOpening();

    /// @notice Reverts unless `proof` opens the words that `seed` picks.
    function checkHeld(bytes32 root, uint256 words, bytes32 seed, bytes32[] calldata proof) internal pure {
        uint256 depth = 1;
        while (1 << depth < words) ++depth;
        require(proof.length == SAMPLES * (depth + 1), BadOpening());
        for (uint256 i = 0; i < SAMPLES; ++i) {
            (uint256 index, uint256 start) = (uint256(keccak256(abi.encode(seed, i))) % words, i * (depth + 1));
            bytes32 node = proof[start];
            for (uint256 level = 0; level < depth; ++level) {
                bytes32 other = proof[start + level + 1];
                node = sha256((index >> level) & 1 == 0 ? abi.encode(node, other) : abi.encode(other, node));
            }
            require(node == root, BadOpening());
        }
    }
}
