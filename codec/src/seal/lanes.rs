//! Chains of SHA-256 hashes, several at a time.

use sha2::block_api::compress256;

use super::Word;

/// The state with which SHA-256 begins (FIPS 180-4, section 5.3.3).
const INITIAL_STATE: [u32; 8] = [
    0x6a09e667, 0xbb67ae85, 0x3c6ef372, 0xa54ff53a, 0x510e527f, 0x9b05688c, 0x1f83d9ab, 0x5be0cd19,
];

/// Takes the first hash of each chain, and returns hash number `len`.
///
/// Each hash of a chain waits for the one before, which leaves the processor's SHA unit idle for half of the time. Taking
/// turns among chains fills it. The library uses the SHA extensions where the processor has them.
pub(super) fn hash_chains<const N: usize>(first: [Word; N], len: u16) -> [Word; N] {
    let mut blocks = first.map(|word| {
        // A word is padded to one block with a set bit, zeros, and its length of 256 bits.
        let mut block = [0; 64];
        block[..32].copy_from_slice(&word);
        (block[32], block[62]) = (0x80, 1);
        block
    });
    for _ in 1..len {
        let mut states = [INITIAL_STATE; N];
        for (state, block) in states.iter_mut().zip(&blocks) {
            compress256(state, std::slice::from_ref(block));
        }
        for (state, block) in states.iter().zip(&mut blocks) {
            block[..32].copy_from_slice(state.map(u32::to_be_bytes).as_flattened());
        }
    }
    blocks.map(|block| block.as_chunks().0[0])
}
