//! The calls that writes make, and which of them can share a transaction.

use std::{ops::Range, sync::Arc};

use floe_chain::{Registration, Rules};
use floe_codec::{BlobId, Layout};
use floe_proto::{Address, Certificate, Committee, Epoch, RegistrationId};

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

/// What happens to the terms of registrations. All registrations of one transaction have this in common.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Extension {
    pub(super) from: Epoch,
    pub(super) to: Epoch,
    pub(super) permanent: bool,
}

#[derive(Debug, Clone)]
pub(super) enum Call {
    Register(Vec<Order>, Purchase),
    /// Each certificate comes with the length of its blob. The committee is the one that has signed them all.
    Certify(Vec<(Certificate, u64)>, Arc<Committee>),
    Extend(Vec<Registration>, Extension),
    Delete(Vec<RegistrationId>),
}

/// Whether no item of one list has the same key as an item of the other.
fn are_disjoint<T, K: PartialEq>(some: &[T], others: &[T], key: impl Fn(&T) -> K) -> bool {
    some.iter().all(|item| others.iter().all(|other| key(item) != key(other)))
}

impl Call {
    /// The number of blobs that it is about.
    pub(super) fn len(&self) -> usize {
        match self {
            Self::Register(orders, _) => orders.len(),
            Self::Certify(certificates, _) => certificates.len(),
            Self::Extend(registrations, _) => registrations.len(),
            Self::Delete(registrations) => registrations.len(),
        }
    }

    /// The most blobs that the contract takes in a call of this kind.
    pub(super) fn max_len(&self, rules: Rules) -> usize {
        match self {
            Self::Register(..) | Self::Certify(..) => rules.max_batch,
            Self::Extend(..) | Self::Delete(_) => rules.max_changes(),
        }
    }

    /// The same call for some of its blobs.
    pub(super) fn slice(&self, range: Range<usize>) -> Self {
        match self {
            Self::Register(all, purchase) => Self::Register(all[range].to_vec(), *purchase),
            Self::Certify(all, committee) => Self::Certify(all[range].to_vec(), committee.clone()),
            Self::Extend(all, extension) => Self::Extend(all[range].to_vec(), *extension),
            Self::Delete(all) => Self::Delete(all[range].to_vec()),
        }
    }

    pub(super) fn can_join<'a>(
        &self,
        mut group: impl Iterator<Item = &'a Self> + Clone,
        rules: Rules,
    ) -> bool {
        let fits = self.len() + group.clone().map(Self::len).sum::<usize>() <= self.max_len(rules);
        fits && group.all(|member| self.goes_with(member))
    }

    fn goes_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Register(some, purchase), Self::Register(others, same)) => {
                purchase == same
                    && purchase.anew_for.is_none()
                    && are_disjoint(some, others, |order| order.blob)
            }
            (Self::Certify(some, committee), Self::Certify(others, same)) => {
                committee.epoch() == same.epoch()
                    && are_disjoint(some, others, |(signed, _)| signed.registration)
            }
            (Self::Extend(some, extension), Self::Extend(others, same)) => {
                extension == same && are_disjoint(some, others, |own| own.id)
            }
            (Self::Delete(some), Self::Delete(others)) => are_disjoint(some, others, |id| *id),
            _ => false,
        }
    }

    /// One call that does all of a group, which must not be empty.
    pub(super) fn merged<'a>(mut group: impl Iterator<Item = &'a Self>) -> Self {
        let mut merged = group.next().expect("a group has a first call").clone();
        for call in group {
            match (&mut merged, call) {
                (Self::Register(all, _), Self::Register(more, _)) => all.extend(more),
                (Self::Certify(all, _), Self::Certify(more, _)) => all.extend_from_slice(more),
                (Self::Extend(all, _), Self::Extend(more, _)) => all.extend(more),
                (Self::Delete(all), Self::Delete(more)) => all.extend(more),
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
        let (old, new) = (Rules::of(1), Rules::of(2));
        assert!(register(21..24, PLAIN).can_join(group.iter(), old));
        assert!(register(21..=255, PLAIN).can_join(group.iter(), new));
        assert_eq!(Call::merged(group.iter()).len(), 21);
        let anew = Purchase { anew_for: Some(Address::ZERO), ..PLAIN };
        for apart in [
            register(21..25, PLAIN),
            register([20], PLAIN),
            register([21], Purchase { epochs: 2, ..PLAIN }),
            register([21], Purchase { permanent: true, ..PLAIN }),
            register([21], Purchase { uses_storage: false, ..PLAIN }),
            register([21], anew),
            Call::Delete(Vec::new()),
        ] {
            assert!(!apart.can_join(group.iter(), old), "{apart:?}");
        }
        assert!(!register([1], anew).can_join([register([2], anew)].iter(), new));
        let delete = |number| Call::Delete(vec![RegistrationId(number)]);
        let joins = |number, rules| delete(number).can_join([delete(1)].iter(), rules);
        assert_eq!([joins(2, new), joins(1, new), joins(2, old)], [true, false, false]);
    }
}
