//! Certifying many blobs with one signature, which the contract checks for the gas of one.

use std::time::Duration;

use floe_chain::ChainError;
use floe_proto::{
    BatchCertificate, BatchEntry, Certificate, Committee, Quorum, RegistrationId, Seat, Statement,
};
use futures::{StreamExt as _, stream::FuturesUnordered};
use tokio::time::timeout;

use super::Writer;
use crate::retry::retry;

/// How long the nodes get to sign for the batch. Those that a blob's quorum did not need may still be
/// receiving it.
const SIGNING_TIME: Duration = Duration::from_secs(3);

impl Writer {
    /// Certifies blobs in one transaction. If no quorum has all of them, that carries each blob's own certificate.
    /// Returns the registrations that the transaction has certified.
    pub(super) async fn certify_together(
        &self,
        blobs: &[(Certificate, u64)],
        committee: &Committee,
    ) -> Result<Vec<RegistrationId>, ChainError> {
        if blobs.len() > 1
            && self.account.chain().rules().await?.has_batch_calls
            && let Ok(Some(joint)) =
                timeout(SIGNING_TIME, self.collect_signatures(blobs, committee)).await
        {
            return self.account.certify_batch(&joint).await;
        }
        let certificates = Vec::from_iter(blobs.iter().map(|(certificate, _)| certificate.clone()));
        self.account.certify_each(&certificates).await
    }

    async fn collect_signatures(
        &self,
        blobs: &[(Certificate, u64)],
        committee: &Committee,
    ) -> Option<BatchCertificate> {
        let entry = |(signed, length): &(Certificate, u64)| BatchEntry {
            registration: signed.registration,
            blob: signed.blob,
            length: *length,
        };
        let (mut entries, epoch) = (Vec::from_iter(blobs.iter().map(entry)), committee.epoch());
        // The contract's journal takes one entry for each run of consecutive numbers.
        entries.sort_by_key(|entry| entry.registration);
        let entries = &entries[..];
        let ask = |seat: Seat| async move {
            (seat, retry(|| self.network.confirm(committee.peer_id(seat), epoch, entries)).await)
        };
        let mut answers: FuturesUnordered<_> = committee.seats().map(ask).collect();
        let (mut quorum, statement) =
            (Quorum::new(committee), Statement::StoredBatch { epoch, entries });
        let mut possible = committee.shards().get();
        while !quorum.is_reached() && possible >= quorum.needed() {
            let (seat, answer) = answers.next().await?;
            if !answer.is_ok_and(|signature| quorum.add_if_valid(seat, &statement, signature)) {
                possible -= committee.weight([seat]);
            }
        }
        BatchCertificate::aggregate(committee, entries, quorum.answers())
            .filter(|_| quorum.is_reached())
    }
}
