// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.39;

/// @title BLS12-381 signatures on the precompiles of EIP-2537
/// @notice Keys are points of G1 and signatures points of G2, both uncompressed as the EIP has them.
library Bls {
    address private constant MODEXP = address(0x05);
    address private constant G1_ADD = address(0x0b);
    address private constant G1_MSM = address(0x0c);
    address private constant G2_ADD = address(0x0d);
    address private constant PAIRING = address(0x0f);
    address private constant MAP_TO_G2 = address(0x11);

    /// @dev A precompile burns all the gas it is given on a malformed point.
    uint256 private constant PRECOMPILE_GAS = 150_000;
    uint256 private constant GROUP_ORDER_LESS_ONE =
        0x73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000000;
    bytes private constant FIELD_MODULUS =
        hex"000000000000000000000000000000001a0111ea397fe69a4b1ba7b6434bacd7"
        hex"64774b84f38512bf6730d2a0f6b0f6241eabfffeb153ffffb9feffffffffaaab";
    bytes private constant G1_GENERATOR =
        hex"0000000000000000000000000000000017f1d3a73197d7942695638c4fa9ac0f"
        hex"c3688c4f9774b905a14e3a3f171bac586c55e83ff97a1aeffb3af00adb22c6bb"
        hex"0000000000000000000000000000000008b3f481e3aaa0f1a09e30ed741d8ae4"
        hex"fcf5e095d5d00af600db18cb2c04b3edd03cc744a2888ae40caa232946c5e7e1";
    /// @dev The ciphersuite's domain tag, followed by its length as RFC 9380 asks.
    bytes private constant DOMAIN_TAG = "BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_\x2b";

    /// @notice A key or signature is not a point of its group.
    error BadPoint();
    /// @notice The chain lacks the precompiles of EIP-2537.
    error NoBlsPrecompiles();

    /// @notice Adds a key to `sum`. It takes no new memory, since a certificate may need it a hundred times.
    function addTo(bytes32[4] memory sum, bytes32[4] memory key) internal view {
        (address precompile, bool ok) = (G1_ADD, false);
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            let input := mload(0x40)
            mcopy(input, sum, 128)
            mcopy(add(input, 128), key, 128)
            ok := staticcall(PRECOMPILE_GAS, precompile, input, 256, sum, 128)
            ok := and(ok, eq(returndatasize(), 128))
        }
        require(ok, BadPoint());
    }

    /// @notice The inverse of a key. Reverts unless the key is in G1.
    function negate(bytes32[4] memory key) internal view returns (bytes32[4] memory) {
        return abi.decode(_run(G1_MSM, abi.encode(key, GROUP_ORDER_LESS_ONE)), (bytes32[4]));
    }

    /// @notice Whether the inverse of `negatedKey` signed `message`. The zero key is always rejected, since
    /// the zero signature would be valid under it for any message.
    function verify(
        bytes32[4] memory negatedKey,
        bytes memory message,
        bytes32[8] memory signature
    ) internal view returns (bool) {
        if (negatedKey[0] | negatedKey[1] | negatedKey[2] | negatedKey[3] == 0) return false;
        bytes memory pairs = abi.encodePacked(negatedKey, _hashToG2(message), G1_GENERATOR, signature);
        return abi.decode(_run(PAIRING, pairs), (bool));
    }

    /// @dev hash_to_curve of RFC 9380, with expand_message_xmd over SHA-256.
    function _hashToG2(bytes memory message) private view returns (bytes memory) {
        bytes32 seed = sha256(abi.encodePacked(new bytes(64), message, uint16(256), uint8(0), DOMAIN_TAG));
        bytes32 last = 0;
        // The loop fills it in.
        // slither-disable-next-line uninitialized-local
        bytes[4] memory elements;
        for (uint8 i = 0; i < 4; ++i) {
            bytes32 high = sha256(abi.encodePacked(seed ^ last, 2 * i + 1, DOMAIN_TAG));
            last = sha256(abi.encodePacked(seed ^ high, 2 * i + 2, DOMAIN_TAG));
            bytes memory lengths = abi.encode(64, 1, 64);
            elements[i] = _run(MODEXP, abi.encodePacked(lengths, high, last, uint8(1), FIELD_MODULUS));
        }
        bytes memory first = _run(MAP_TO_G2, bytes.concat(elements[0], elements[1]));
        bytes memory second = _run(MAP_TO_G2, bytes.concat(elements[2], elements[3]));
        return _run(G2_ADD, bytes.concat(first, second));
    }

    function _run(address precompile, bytes memory input) private view returns (bytes memory) {
        (bool ok, bytes memory output) = precompile.staticcall{gas: PRECOMPILE_GAS}(input);
        require(ok, BadPoint());
        require(output.length != 0, NoBlsPrecompiles());
        return output;
    }
}
