//! The contract's rule for choosing a sector, for simulating it.

/// The capacities of the sectors that are drawn from, in the order of their numbers.
#[derive(Debug, Clone)]
#[doc(hidden)]
pub struct Capacities {
    /// The running totals of the capacities.
    ends: Vec<u64>,
}

impl Capacities {
    /// A sector that can't be drawn must be given with the capacity 0.
    pub fn new(capacities: impl IntoIterator<Item = u64>) -> Self {
        let end = |sum: &mut u64, capacity: u64| {
            *sum = sum.saturating_add(capacity);
            Some(*sum)
        };
        Self { ends: capacities.into_iter().scan(0, end).collect() }
    }

    /// The sum of the capacities.
    pub fn total(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// The index of the sector that a random point below the total picks.
    pub fn pick(&self, point: u64) -> usize {
        self.ends.partition_point(|end| *end <= point)
    }
}
