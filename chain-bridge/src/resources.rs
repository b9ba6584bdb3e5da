//! Storage that wallets own, and paying with it.

use std::{cmp::Reverse, fmt, ops::Range};

use floe_proto::{Address, Epoch, U256};

use crate::{
    Account, Chain, ChainError,
    abi::{Floe, FloeState},
};

/// The most parts of resources in one payment, which bounds its gas.
const MAX_PARTS: usize = 24;
/// A part is used only if it covers at least 1/this of the bytes times epochs that are needed.
/// Otherwise anyone could fill a wallet's payments by sending it tiny resources.
const MIN_PART_DIVISOR: u128 = 1000;

/// The number that the contract gave to a resource. The first is 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ResourceId(pub u64);

impl fmt::Display for ResourceId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Storage that is paid for and not in use, or a part of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Resource {
    /// Its number.
    pub id: ResourceId,
    /// Stored bytes, over all shards.
    pub size: u64,
    /// The first epoch of it that is not past.
    pub start: Epoch,
    /// It ends when this epoch begins.
    pub end: Epoch,
}

impl Resource {
    fn area(self) -> u128 {
        u128::from(self.size) * u128::from(self.end.0.saturating_sub(self.start.0))
    }

    pub(crate) fn to_abi(self) -> FloeState::Resource {
        let Self { id, size, start, end } = self;
        FloeState::Resource { number: id.0, size, startEpoch: start.0, endEpoch: end.0 }
    }

    /// The largest part of this resource that a payment can use. `lacking` lists runs of epochs,
    /// each with the bytes that it still needs.
    fn best_part(self, lacking: &[(Range<u32>, u64)]) -> Option<Self> {
        let from = |first: usize| {
            let start = Epoch(self.start.0.max(lacking[first].0.start));
            lacking[first..].iter().scan(self.size, move |size, (epochs, lack)| {
                *size = (*size).min(*lack);
                Some(Self { size: *size, start, end: self.end.min(Epoch(epochs.end)), ..self })
            })
        };
        (0..lacking.len()).flat_map(from).max_by_key(|part| part.area())
    }
}

/// How storage is paid for: with parts of the wallet's resources, and coins for the rest.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Payment {
    coins: U256,
    parts: Vec<Resource>,
}

/// A payment in coins alone. They must be the exact cost.
impl From<U256> for Payment {
    fn from(coins: U256) -> Self {
        Self { coins, parts: Vec::new() }
    }
}

impl Payment {
    /// Pays for `size` bytes during `term` out of `owned` as far as that goes, and buys the rest at
    /// `price`. It updates `owned` to what would be left, so that further payments can be planned.
    pub fn plan(owned: &mut Vec<Resource>, price: U256, size: u64, term: Range<Epoch>) -> Self {
        let first = term.start.0;
        let mut lacking: Vec<u64> = (first..term.end.0).map(|_| size).collect();
        let least = (u128::from(size) * lacking.len() as u128).div_ceil(MIN_PART_DIVISOR).max(1);
        let (mut parts, mut remainders): (Vec<Resource>, Vec<Resource>) = Default::default();
        while parts.len() < MAX_PARTS {
            let runs = runs(first, &lacking);
            let candidates =
                owned.iter_mut().filter_map(|whole| Some((whole.best_part(&runs)?, whole)));
            // If two parts cover as much, use the resource that ends sooner or is smaller, since
            // that one is more likely to go to waste.
            let best = candidates
                .max_by_key(|(part, whole)| (part.area(), Reverse((whole.end, whole.size))));
            let Some((part, whole)) = best.filter(|(part, _)| part.area() >= least) else { break };
            let epochs = (part.start.0 - first) as usize..(part.end.0 - first) as usize;
            lacking[epochs].iter_mut().for_each(|lack| *lack -= part.size);
            remainders.push(Resource { start: whole.start, end: part.start, ..part });
            remainders.push(Resource { start: part.end, end: whole.end, ..part });
            whole.size -= part.size;
            parts.push(part);
        }
        owned.extend(remainders);
        owned.retain(|resource| resource.area() > 0);
        let bought: u128 = lacking.into_iter().map(u128::from).sum();
        Self { coins: price.saturating_mul(U256::from(bought)), parts }
    }

    /// The same payment, with a fee that only coins can pay.
    #[must_use]
    pub fn with_fee(self, fee: U256) -> Self {
        Self { coins: self.coins.saturating_add(fee), ..self }
    }

    /// The part that is paid in coins, in wei.
    pub fn coins(&self) -> U256 {
        self.coins
    }

    pub(crate) fn parts(&self) -> Vec<FloeState::Resource> {
        self.parts.iter().map(|part| part.to_abi()).collect()
    }
}

fn runs(first: u32, lacking: &[u64]) -> Vec<(Range<u32>, u64)> {
    let run = |start: &mut u32, run: &[u64]| {
        let epochs = *start..*start + run.len() as u32;
        *start = epochs.end;
        Some((epochs, run[0]))
    };
    lacking.chunk_by(PartialEq::eq).scan(first, run).collect()
}

impl Chain {
    /// A wallet's live resources, oldest first. It stops after the page that reaches `most`
    /// entries.
    pub async fn resources_of(
        &self,
        owner: Address,
        most: usize,
    ) -> Result<Vec<Resource>, ChainError> {
        let (mut all, mut skip): (Vec<Resource>, usize) = (Vec::new(), 0);
        loop {
            let answer = self.view(Floe::resourcesOfCall { owner, skip: U256::from(skip) }).await?;
            skip += answer.page.len();
            all.extend(answer.page.iter().map(|found| Resource {
                id: ResourceId(found.number),
                size: found.size,
                start: Epoch(found.startEpoch.max(answer.epoch)),
                end: Epoch(found.endEpoch),
            }));
            if answer.page.is_empty() || skip >= most.min(answer.total.saturating_to()) {
                all.retain(|resource| resource.area() > 0);
                all.sort_by_key(|resource| resource.id);
                all.dedup_by_key(|resource| resource.id);
                return Ok(all);
            }
        }
    }
}

impl Account {
    /// Buys `size` stored bytes for `epochs` epochs, the current one included, at the exact `cost`.
    pub async fn buy_storage(&self, size: u64, epochs: u32, cost: U256) -> Result<(), ChainError> {
        self.call(cost, Floe::buyStorageCall { size, epochs }).await
    }

    /// Splits a part off a resource, as a new resource.
    pub async fn split_storage(&self, part: Resource) -> Result<(), ChainError> {
        self.call(U256::ZERO, Floe::splitStorageCall { part: part.to_abi() }).await
    }

    /// Merges `other` into `id`. They must have the same period, or the same size and adjacent
    /// periods.
    pub async fn merge_storage(&self, id: ResourceId, other: ResourceId) -> Result<(), ChainError> {
        self.call(U256::ZERO, Floe::mergeStorageCall { number: id.0, other: other.0 }).await
    }

    /// Gives a resource to another wallet.
    pub async fn transfer_storage(&self, id: ResourceId, to: Address) -> Result<(), ChainError> {
        self.call(U256::ZERO, Floe::transferStorageCall { number: id.0, to }).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The coins for 100,000 bytes from epoch 2 to 6 at a price of 1, and the resources used.
    fn plan(owned: &[(u64, u32, u32)]) -> (u64, Vec<u64>) {
        let resource = |(id, &(size, start, end))| Resource {
            id: ResourceId(id),
            size,
            start: Epoch(start),
            end: Epoch(end),
        };
        let mut owned: Vec<Resource> = (1..).zip(owned).map(resource).collect();
        let area = |all: &[Resource]| all.iter().map(|resource| resource.area()).sum::<u128>();
        let before = area(&owned);
        let payment = Payment::plan(&mut owned, U256::from(1), 100_000, Epoch(2)..Epoch(6));
        assert_eq!(before, area(&owned) + area(&payment.parts));
        assert_eq!(payment.coins.to::<u128>() + area(&payment.parts), 400_000);
        (payment.coins.to(), payment.parts.iter().map(|part| part.id.0).collect())
    }

    #[test]
    fn owned_storage_goes_first_and_what_would_be_lost_before_the_rest() {
        assert_eq!(plan(&[]), (400_000, vec![]));
        assert_eq!(plan(&[(900_000, 2, 9), (100_000, 2, 6)]), (0, vec![2]));
        assert_eq!(plan(&[(30_000, 2, 9), (200_000, 4, 9)]), (140_000, vec![2, 1]));
        assert_eq!(plan(&[(70_000, 3, 5), (60_000, 2, 3), (100_000, 6, 9)]), (200_000, vec![1, 2]));
        assert_eq!(plan(&[(99, 2, 6)]), (400_000, vec![]));
        assert_eq!(plan(&[(1_000, 2, 6); 30]).0, 400_000 - 4_000 * MAX_PARTS as u64);
    }
}
