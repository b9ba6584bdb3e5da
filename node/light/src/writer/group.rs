//! The calls that writes make, and which of them can share a transaction.

use floe_chain::{Account, Registration};
use floe_codec::{BlobId, Layout};
use floe_proto::{Address, Certificate, Epoch};

/// A blob to register.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Order {
    pub(crate) blob: BlobId,
    pub(crate) layout: Layout,
}

/// How blobs are registered. All blobs of one transaction have this in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Purchase {
    pub(crate) epochs: u32,
    pub(crate) permanent: bool,
    /// Whether the wallet's storage pays before its coins do.
    pub(crate) uses_storage: bool,
    /// The owner, if one blob gets a registration beside any that it has. The contract takes only
    /// one such blob in a transaction.
    pub(crate) anew_for: Option<Address>,
}

#[derive(Debug, Clone)]
pub(super) enum Call {
    Register(Vec<Order>, Purchase),
    Certify(Vec<Certificate>),
    Extend { own: Registration, end: Epoch, permanent: bool },
}

impl Call {
    /// The number of blobs that it is about.
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Register(orders, _) => orders.len(),
            Self::Certify(certificates) => certificates.len(),
            Self::Extend { .. } => 1,
        }
    }

    pub(super) fn can_join<'a>(&self, mut group: impl Iterator<Item = &'a Self> + Clone) -> bool {
        let fits = self.len() + group.clone().map(Self::len).sum::<usize>() <= Account::MAX_BATCH;
        fits && group.all(|member| self.goes_with(member))
    }

    fn goes_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Register(orders, purchase), Self::Register(others, same)) => {
                let is_new = |order: &Order| others.iter().all(|other| other.blob != order.blob);
                purchase == same && purchase.anew_for.is_none() && orders.iter().all(is_new)
            }
            (Self::Certify(certificates), Self::Certify(others)) => {
                certificates.iter().all(|new| {
                    others.iter().all(|other| {
                        other.epoch == new.epoch && other.registration != new.registration
                    })
                })
            }
            _ => false,
        }
    }

    /// One call that does all of a group, which must not be empty.
    pub(super) fn merged<'a>(mut group: impl Iterator<Item = &'a Self>) -> Self {
        let mut merged = group.next().expect("a group has a first call").clone();
        for call in group {
            match (&mut merged, call) {
                (Self::Register(orders, _), Self::Register(more, _)) => orders.extend(more),
                (Self::Certify(certificates), Self::Certify(more)) => {
                    certificates.extend_from_slice(more)
                }
                _ => unreachable!("only calls of one kind join a group"),
            }
        }
        merged
    }
}

#[cfg(test)]
mod tests {
    use floe_codec::ShardCount;

    use super::*;

    const PLAIN: Purchase =
        Purchase { epochs: 1, permanent: false, uses_storage: true, anew_for: None };

    fn register(blobs: impl IntoIterator<Item = u8>, purchase: Purchase) -> Call {
        let layout = Layout::new(ShardCount::new(4).unwrap(), 1).unwrap();
        Call::Register(
            blobs.into_iter().map(|byte| Order { blob: BlobId([byte; 32]), layout }).collect(),
            purchase,
        )
    }

    #[test]
    fn registrations_share_a_transaction_only_where_the_contract_takes_them_together() {
        let group = [register(0..20, PLAIN), register([20], PLAIN)];
        assert!(register(21..24, PLAIN).can_join(group.iter()));
        assert_eq!(Call::merged(group.iter()).len(), 21);
        let anew = Purchase { anew_for: Some(Address::ZERO), ..PLAIN };
        for apart in [
            register(21..25, PLAIN),
            register([20], PLAIN),
            register([21], Purchase { epochs: 2, ..PLAIN }),
            register([21], Purchase { permanent: true, ..PLAIN }),
            register([21], Purchase { uses_storage: false, ..PLAIN }),
            register([21], anew),
            Call::Certify(Vec::new()),
        ] {
            assert!(!apart.can_join(group.iter()), "{apart:?}");
        }
        assert!(!register([1], anew).can_join([register([2], anew)].iter()));
    }
}
