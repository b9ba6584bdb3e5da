//! A limit on the coins that some transactions send together.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use floe_proto::U256;

use crate::ChainError;

/// The most that may be paid, gas aside. Clones share what has been spent. The default has no limit.
///
/// The contracts take only exact payments, so a transaction that was within the limit when it was signed
/// can't pay more, whatever the price has become by the time of its block.
#[derive(Debug, Clone, Default)]
pub struct Budget {
    limit: Option<U256>,
    spent: Arc<Mutex<U256>>,
}

/// A payment that is under way. Dropping it gives the amount back to its budget.
#[derive(Debug)]
pub struct Reservation {
    budget: Budget,
    amount: U256,
}

impl Budget {
    /// A budget of `limit` wei, of which nothing has been spent.
    pub fn new(limit: U256) -> Self {
        Self { limit: Some(limit), spent: Arc::default() }
    }

    /// Whether it has a limit.
    pub fn is_limited(&self) -> bool {
        self.limit.is_some()
    }

    /// Fails unless `amount` could be paid now.
    pub fn check(&self, amount: U256) -> Result<(), ChainError> {
        self.reserve(amount).map(drop)
    }

    /// Sets `amount` aside for a payment, unless that would go over the limit.
    pub fn reserve(&self, amount: U256) -> Result<Reservation, ChainError> {
        let mut spent = self.spent();
        let cost = spent.saturating_add(amount);
        if let Some(limit) = self.limit.filter(|limit| cost > *limit) {
            return Err(ChainError::OverBudget { cost, limit, paid: *spent });
        }
        *spent = cost;
        Ok(Reservation { budget: self.clone(), amount })
    }

    fn spent(&self) -> MutexGuard<'_, U256> {
        self.spent.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Reservation {
    /// Counts the amount as spent if its transaction has run, or still may.
    pub fn settle<T>(mut self, outcome: &Result<T, ChainError>) {
        if matches!(outcome, Ok(_) | Err(ChainError::Unsettled { .. })) {
            self.amount = U256::ZERO;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let mut spent = self.budget.spent();
        *spent = spent.saturating_sub(self.amount);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_payments_that_may_have_run_use_up_a_budget() {
        let (budget, wei) = (Budget::new(U256::from(10)), U256::from::<u64>);
        let unsettled = ChainError::Unsettled { transaction: String::new(), cause: String::new() };
        for outcome in [Ok(()), Err(ChainError::NotStarted), Err(unsettled)] {
            budget.reserve(wei(3)).unwrap().settle(&outcome);
        }
        let under_way = budget.clone().reserve(wei(4)).unwrap();
        assert!(budget.check(wei(1)).is_err());
        drop(under_way);
        budget.check(wei(4)).unwrap();
        assert!(matches!(
            budget.check(wei(5)),
            Err(ChainError::OverBudget { cost, paid, .. }) if (cost, paid) == (wei(11), wei(6))
        ));
        Budget::default().check(U256::MAX).unwrap();
    }
}
