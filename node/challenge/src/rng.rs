//! Random numbers that are derived from the coin. Every node and every release must derive the same
//! ones.

use sha2::{Digest as _, Sha256};

use crate::Coin;

pub(crate) struct SeededRng {
    seed: Sha256,
    count: u64,
}

impl SeededRng {
    /// `purpose` separates this sequence of numbers from others of the same coin.
    pub(crate) fn new(coin: Coin, purpose: &[u8]) -> Self {
        Self { seed: Sha256::new().chain_update(coin.0).chain_update(purpose), count: 0 }
    }

    /// A number below `bound`, which is not 0 and far below 2^128.
    pub(crate) fn below(&mut self, bound: u128) -> u128 {
        self.count += 1;
        let hash = self.seed.clone().chain_update(self.count.to_be_bytes()).finalize();
        u128::from_be_bytes(hash.as_chunks().0[0]) % bound
    }

    /// Picks `count` of `items`, or all if there are fewer, in a random order.
    pub(crate) fn choose<T>(&mut self, mut items: Vec<T>, count: usize) -> Vec<T> {
        for next in 0..count.min(items.len()) {
            let chosen = next + self.below((items.len() - next) as u128) as usize;
            items.swap(next, chosen);
        }
        items.truncate(count);
        items
    }
}
