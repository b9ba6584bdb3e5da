//! The rules of insured storage, and the bound that its deposits follow from.

use std::time::Duration;

use floe_proto::{U256, wire::Malformed};

use crate::{Rules, abi::insured::InsuranceState};

/// The fraction of all capacity that may fail at once.
const LAMBDA: f64 = 0.5;
/// The accepted probability that the deposits then fall short.
const RISK: f64 = 1e-18;
const BILLION: f64 = 1e9;

/// The deposits that each unit of insured value needs by Theorem 4 of FileInsurer, for half the capacity
/// failing at once.
///
/// `copies` is the number of replicas for each `min_value`, `sectors` is the total capacity counted
/// in smallest sectors, and `load` is the insured value for each of those, counted in `min_value`.
/// For one sector or none the result is infinite.
#[doc(hidden)]
pub fn deposit_ratio(copies: u16, sectors: f64, load: f64) -> f64 {
    let (k, log_sectors) = (f64::from(copies), sectors.max(1.0).ln());
    let spread = 4.0 / (k * load) * (log_sectors / -LAMBDA.ln() - RISK.ln() / log_sectors);
    spread.max(5.0 * LAMBDA.powf(k - 1.0)).max(LAMBDA.powf(k / 2.0 - 1.0))
}

/// The rules of insured storage. A vote of the stake can change the least value and the deposits.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Policy {
    /// A file gets `copies` replicas for each `min_value` of its value, or part of that.
    pub min_value: U256,
    /// See `min_value`.
    pub copies: u16,
    /// The deposit for a sector of the smallest size.
    pub deposit: U256,
    /// The deposits divided by the most value that may be insured.
    pub ratio: f64,
    /// The size of a capacity replica, a power of two.
    pub unit: u32,
    /// The size above which a file is cut into segments, at most four units.
    pub size_limit: u32,
    /// The number of hashes that seal each word, at most 1,024.
    pub delay: u16,
    /// The time from one proof round to the next.
    pub period: Duration,
    /// The time that a provider has for a proof.
    pub window: Duration,
    /// The mean number of rounds after which a replica moves.
    pub refresh: u32,
    /// The most replicas in one sector.
    pub crowd: u32,
    /// No file is accepted while the total capacity is below this.
    pub min_capacity: u64,
    /// The rent for one byte of a replica and one round.
    pub byte_rent: u64,
    /// The price at which gas was last prepaid.
    pub gas_price: u64,
    /// The size of the largest file, counted in `size_limit`.
    max_size_in_limits: u64,
}

impl Policy {
    /// The rounds in a row without a proof that cost a sector its deposit.
    pub const PROOF_DEADLINE: u32 = 4;

    /// The policy for a real network that expects the capacity of this many smallest sectors.
    /// Sealing a replica of `size_limit` bytes takes several times the window for its proof, so it can't be done on
    /// demand.
    #[doc(hidden)]
    pub fn new(min_value: U256, sectors: u64) -> Self {
        let policy = Self {
            min_value,
            copies: 20,
            deposit: U256::ZERO,
            ratio: 0.0,
            unit: 1 << 30,
            size_limit: 64 << 20,
            delay: 512,
            period: Duration::from_secs(6 * 3600),
            window: Duration::from_secs(6),
            refresh: 120,
            crowd: 0,
            min_capacity: 0,
            byte_rent: 250_000,
            gas_price: 1_000_000_000,
            max_size_in_limits: 1024,
        };
        policy.covering(sectors, 1000)
    }

    /// The policy for a testnet on one machine. Replicas are few and small, and are sealed so
    /// quickly that the proofs show little.
    #[doc(hidden)]
    pub fn for_testing(min_value: U256, sectors: u64) -> Self {
        let (unit, size_limit, window) = (1 << 20, 2 << 20, Duration::from_secs(20));
        let policy =
            Self { copies: 4, unit, size_limit, delay: 8, window, ..Self::new(min_value, sectors) };
        Self { crowd: 4096, min_capacity: 0, ..policy.covering(sectors, 32) }
    }

    /// The same within the limits of version 1, whose proofs have to get into blocks within the window.
    pub(crate) fn for_version_1(self) -> Self {
        let window = self.window.max(Duration::from_secs(3600)).min(self.period / 2);
        Self { delay: self.delay.min(256), window, ..self }
    }

    /// How long a provider may take to fetch and to seal a replica of `len` bytes, before the next draw is asked. It allows
    /// for a slow link, a processor without SHA extensions, and a queue of other replicas.
    #[doc(hidden)]
    pub fn sealing_time(&self, len: u64) -> Duration {
        const BYTES_PER_SECOND: u64 = 64 << 10;
        const HASHES_PER_SECOND: u64 = 1_000_000;
        let seconds = len / BYTES_PER_SECOND + len / 32 * u64::from(self.delay) / HASHES_PER_SECOND;
        (5 * self.window + Duration::from_secs(seconds)).min((self.period / 4).max(self.window))
    }

    /// Sets the ratio and the deposit to what [the bound](deposit_ratio) gives for this many
    /// smallest sectors (two at least), each of which insures `load` times `min_value`.
    ///
    /// Files are accepted once half of those sectors exist. A sector may hold twice the replicas
    /// that this load comes to.
    #[doc(hidden)]
    pub fn covering(self, sectors: u64, load: u32) -> Self {
        let billionths =
            (BILLION * deposit_ratio(self.copies, sectors.max(2) as f64, load.into())).ceil();
        let deposit =
            self.min_value.saturating_mul(U256::from(billionths as u128 * u128::from(load)));
        Self {
            ratio: billionths / BILLION,
            crowd: load.saturating_mul(2 * u32::from(self.copies)),
            min_capacity: (sectors / 2).saturating_mul(self.smallest_sector()),
            deposit: deposit.div_ceil(U256::from(BILLION as u64)),
            ..self
        }
    }

    /// The size of the smallest sector. Every sector's size is a multiple of it.
    pub fn smallest_sector(&self) -> u64 {
        16 * u64::from(self.unit)
    }

    /// The deposit for a sector of this capacity.
    pub fn deposit_for(&self, capacity: u64) -> U256 {
        self.deposit.saturating_mul(U256::from(capacity / self.smallest_sector()))
    }

    /// The size of the largest file.
    pub fn max_size(&self) -> u64 {
        self.max_size_in_limits * u64::from(self.size_limit)
    }

    /// The deposits that the bound asks for, for this capacity and insured value.
    pub fn deposits_needed(&self, capacity: u64, value: U256) -> U256 {
        let (sectors, value) = ((capacity / self.smallest_sector()) as f64, f64::from(value));
        let load = value / f64::from(self.min_value) / sectors;
        U256::from((value * deposit_ratio(self.copies, sectors, load)) as u128)
    }

    pub(crate) fn to_abi(self) -> InsuranceState::Policy {
        let seconds = |time: Duration| time.as_secs().try_into().unwrap_or(u32::MAX);
        InsuranceState::Policy {
            minValue: self.min_value.saturating_to(),
            deposit: self.deposit.saturating_to(),
            ratio: (self.ratio * BILLION).round() as u64,
            byteRent: self.byte_rent,
            gasPrice: self.gas_price,
            unit: self.unit,
            sizeLimit: self.size_limit,
            period: seconds(self.period),
            window: seconds(self.window),
            refresh: self.refresh,
            crowd: self.crowd,
            minCapacity: self.min_capacity,
            copies: self.copies,
            delay: self.delay,
        }
    }

    pub(super) fn from_abi(
        rules: InsuranceState::Policy,
        version: Rules,
    ) -> Result<Self, Malformed> {
        let is_valid = rules.unit.is_power_of_two()
            && rules.unit >= 64
            && rules.sizeLimit / 4 <= rules.unit
            && rules.period > 0
            && rules.refresh > 0;
        is_valid.then_some(()).ok_or(Malformed("policy"))?;
        Ok(Self {
            min_value: U256::from(rules.minValue),
            copies: rules.copies,
            deposit: U256::from(rules.deposit),
            ratio: rules.ratio as f64 / BILLION,
            unit: rules.unit,
            size_limit: rules.sizeLimit,
            delay: rules.delay,
            period: Duration::from_secs(rules.period.into()),
            window: Duration::from_secs(rules.window.into()),
            refresh: rules.refresh,
            crowd: rules.crowd,
            min_capacity: rules.minCapacity,
            byte_rent: rules.byteRent,
            gas_price: rules.gasPrice,
            max_size_in_limits: if version.committee_checks_insurance { 1024 } else { 16 },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bound_is_the_papers_and_a_policy_meets_it_until_sectors_are_lost() {
        assert_eq!((deposit_ratio(20, 1e6, 1e3) * 1e4).round(), 46.0);
        let eth = U256::from(10_u64.pow(18));
        let policy = Policy::for_testing(eth, 7);
        let is_covered = |sectors: u64, value: u64| {
            let capacity = sectors * policy.smallest_sector();
            policy.deposit_for(capacity)
                >= policy.deposits_needed(capacity, eth * U256::from(value))
        };
        let cases = [(7, 1), (7, 224), (50, 1), (7, 300), (5, 1), (1, 1)];
        assert_eq!(
            cases.map(|(sectors, value)| is_covered(sectors, value)),
            [true, true, true, false, false, false]
        );
    }
}
