// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title Checking samples of sealed replicas
/// @notice A replica is a list of 32-byte words under a SHA-256 Merkle root. Each sealed word is a word of
/// the file XOR a slow hash of four earlier sealed words, its parents. A proof opens a word by giving the
/// word and then its Merkle path.
contract Sealing {
    struct Claim {
        bytes32 key;
        bytes32 root;
        /// The root of the file's words, or 0 if they are all zeros.
        bytes32 dataRoot;
        /// `root` covers `units` replicas of `words` words each. Each replica is sealed with a key of its
        /// own.
        uint64 units;
        uint64 words;
        /// The number of hashes that seal each word.
        uint16 delay;
    }

    uint256 private constant SEALING_SAMPLES = 16;
    uint256 private constant PARENTS = 4;

    error BadOpening();
    error WronglySealed();

    /// @notice Reverts unless `proof` opens the words that `seed` picks among the first `range`.
    function checkHeld(Claim calldata claim, uint256 range, bytes32 seed, uint256 samples, bytes32[] calldata proof) external pure {
        uint256 depth = _depth(claim);
        require(proof.length == samples * (depth + 1), BadOpening());
        for (uint256 i = 0; i < samples; ++i) _open(claim.root, depth, _sample(seed, i, range), proof[i * (depth + 1):]);
    }

    /// @notice Reverts unless `proof` shows that the words that `seed` picks are sealed correctly.
    function checkSealed(Claim calldata claim, bytes32 seed, bytes32[] calldata proof) external pure {
        uint256 used = 0;
        for (uint256 i = 0; i < SEALING_SAMPLES; ++i) {
            (bool isRight, uint256 length) = _check(claim, _sample(seed, i, claim.units * claim.words), proof[used:]);
            require(isRight, WronglySealed());
            used += length;
        }
    }

    /// @notice Whether `proof` shows that one word is sealed wrongly.
    function isWrong(Claim calldata claim, uint64 index, bytes32[] calldata proof) external pure returns (bool) {
        require(index < claim.units * claim.words, BadOpening());
        (bool isRight, ) = _check(claim, index, proof);
        return !isRight;
    }

    /// @dev Whether a word is sealed correctly, and how much of `proof` that took. The proof opens the word,
    /// then its parents unless it is the first word, then the file's word unless the file is all zeros.
    function _check(Claim calldata claim, uint256 index, bytes32[] calldata proof) private pure returns (bool, uint256 used) {
        (uint256 depth, uint64 place) = (_depth(claim), uint64(index % claim.words));
        bytes32 word = _open(claim.root, depth, index, proof);
        used = depth + 1;
        // The first word has no parents, and zeros stand in for them.
        // slither-disable-next-line uninitialized-local
        bytes32[PARENTS] memory parents;
        for (uint256 i = 0; place != 0 && i < PARENTS; ++i) {
            parents[i] = _open(claim.root, depth, index - _distance(place, i), proof[used:]);
            used += depth + 1;
        }
        if (claim.dataRoot != 0) {
            word ^= _open(claim.dataRoot, depth, index, proof[used:]);
            used += depth + 1;
        }
        bytes32 label = sha256(abi.encodePacked(sha256(abi.encodePacked(claim.key, uint64(index / claim.words))), place, parents));
        for (uint256 i = 1; i < claim.delay; ++i) label = sha256(abi.encode(label));
        return (label == word, used);
    }

    /// @dev How far before a word its parent lies. Parent 0 is the previous word, parent 1 is any earlier
    /// word, and parents 2 and 3 are within `place` divided by a pseudorandom power of two.
    function _distance(uint64 place, uint256 parent) private pure returns (uint64) {
        if (parent == 0) return 1;
        uint64 mixed;
        unchecked {
            mixed = (4 * place + uint64(parent)) * 0x9e3779b97f4a7c15;
            mixed = (mixed ^ (mixed >> 30)) * 0xbf58476d1ce4e5b9;
            mixed = (mixed ^ (mixed >> 27)) * 0x94d049bb133111eb;
            mixed ^= mixed >> 31;
        }
        uint64 bits = 0;
        while (place >> bits != 0) ++bits;
        return 1 + ((mixed >> 16) % (parent == 1 ? place : place >> ((mixed & 0xffff) % bits)));
    }

    function _open(bytes32 root, uint256 depth, uint256 index, bytes32[] calldata proof) private pure returns (bytes32) {
        require(proof.length > depth, BadOpening());
        bytes32 node = proof[0];
        for (uint256 level = 0; level < depth; ++level) {
            bytes32 other = proof[level + 1];
            node = sha256((index >> level) & 1 == 0 ? abi.encode(node, other) : abi.encode(other, node));
        }
        require(node == root, BadOpening());
        return proof[0];
    }

    function _depth(Claim calldata claim) private pure returns (uint256 depth) {
        depth = 1;
        while (1 << depth < claim.units * claim.words) ++depth;
    }

    function _sample(bytes32 seed, uint256 number, uint256 range) private pure returns (uint256) {
        return uint256(keccak256(abi.encode(seed, number))) % range;
    }
}
