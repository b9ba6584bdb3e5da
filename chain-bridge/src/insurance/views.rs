//! Reading the insurance contract.

use std::collections::BTreeSet;

use alloy::{
    primitives::{B256, keccak256},
    sol_types::SolCall,
};
use floe_codec::seal::Word;
use floe_proto::{Address, PeerId, PeerKey, U256, wire::Malformed};
use futures::{StreamExt as _, TryStreamExt as _, stream};

use super::{
    Claim, FileId, FileState, InsuranceStatus, InsuredFile, Policy, Price, Replica, ReplicaId,
    Sector, SectorId, SectorState,
};
use crate::{
    Chain, ChainError,
    abi::{
        InsuranceV1,
        insured::{Files, Insurance},
    },
};

/// The length of a full page of numbers, and the most pages that are read before a list counts as
/// malformed.
const PAGES: (usize, usize) = (4096, 1024);
/// How many calls run at once when several sectors or replicas are read.
const CONCURRENT_CALLS: usize = 16;
/// The contract's own limits.
pub(super) const MAX_SEGMENTS: u8 = 64;
pub(super) const MAX_REPLICAS: u64 = 1024;

fn commitment(ticket: u32, seed: B256) -> Option<Option<Word>> {
    (ticket != 0).then_some((!seed.is_zero()).then_some(seed.0))
}

pub(super) fn sector_state(number: u8) -> Result<SectorState, Malformed> {
    use SectorState::*;
    [Sealing, Active, Disabled, Closed, Confiscated]
        .get(usize::from(number))
        .copied()
        .ok_or(Malformed("sector"))
}

pub(super) fn file_state(number: u8) -> Result<FileState, Malformed> {
    use FileState::*;
    let states = [Pending, Pending, Insured, Lost, Discarded, NotUploaded, NoRoom, OutOfRent];
    states.get(usize::from(number)).copied().ok_or(Malformed("file"))
}

pub(super) fn reader_hash(reader: PeerId) -> B256 {
    keccak256(reader.to_bytes())
}

impl Chain {
    pub(super) async fn view_insurance<C: SolCall>(
        &self,
        call: C,
    ) -> Result<C::Return, ChainError> {
        self.call(self.parameters().await?.insurance, call).await
    }

    /// The rules of insured storage. They are read once, so see [`Self::current_policy`] for those that a
    /// vote can change.
    pub async fn policy(&self) -> Result<&Policy, ChainError> {
        self.policy.get_or_try_init(|| self.current_policy()).await
    }

    /// The rules of insured storage as they are now.
    pub async fn current_policy(&self) -> Result<Policy, ChainError> {
        Ok(Policy::from_abi(
            self.view_insurance(Insurance::policyCall {}).await?,
            self.rules().await?,
        )?)
    }

    /// The current status of insured storage.
    pub async fn cover(&self) -> Result<InsuranceStatus, ChainError> {
        let status = self.view_insurance(Insurance::statusCall {}).await?;
        let [capacity, stored] =
            [status.capacity, status.stored].map(|bytes| bytes.try_into().unwrap_or(u64::MAX));
        Ok(InsuranceStatus {
            round: status.round,
            seed: (!status.seed.is_zero()).then_some((status.seed.0, status.roundStart)),
            time: status.time,
            next_round: Some(status.nextRound).filter(|start| *start != 0),
            is_busy: status.isBusy,
            tasks: status.tasks,
            sectors: status.sectors.try_into().map_err(|_| Malformed("count"))?,
            capacity,
            stored,
            deposits: U256::from(status.deposits),
            value: U256::from(status.value),
            pool: U256::from(status.pool),
            owed: U256::from(status.owed),
            rent: U256::from(status.rent),
            gas_fund: U256::from(status.gasFund),
        })
    }

    /// What a wallet can [withdraw](crate::Account::withdraw_credit) from insured storage.
    pub async fn credit(&self, wallet: Address) -> Result<U256, ChainError> {
        self.view_insurance(Insurance::creditCall { wallet }).await
    }

    /// A sector that has been registered.
    pub async fn sector(&self, id: SectorId) -> Result<Sector, ChainError> {
        Ok(self.sectors(vec![id]).await?.pop().ok_or(Malformed("sector"))?)
    }

    /// A sector's state alone, which takes a single call.
    #[doc(hidden)]
    pub async fn sector_state(&self, id: SectorId) -> Result<SectorState, ChainError> {
        Ok(self.sector_at(id).await?.standing)
    }

    async fn sector_at(&self, id: SectorId) -> Result<Sector, ChainError> {
        let answer = self.view_insurance(Insurance::sectorAtCall { id: id.0 }).await?;
        let sector = answer.sector;
        Ok(Sector {
            id,
            standing: sector_state(sector.standing)?,
            operator: sector.operator,
            peer: PeerKey(sector.peerKey.0),
            deposit: U256::from(sector.deposit),
            capacity: sector.capacity,
            used: sector.used,
            owed: sector.owed,
            proven_in: sector.last.to(),
            is_drawn: sector.isDrawn,
            changes: sector.changes,
            claim: Claim::new(answer.claim, self.policy().await?)?,
            commitment: commitment(sector.ticket, answer.seed),
        })
    }

    /// Several sectors, in the order of `ids`.
    pub async fn sectors(&self, ids: Vec<SectorId>) -> Result<Vec<Sector>, ChainError> {
        let found = stream::iter(ids).map(|id| self.sector_at(id)).buffered(CONCURRENT_CALLS);
        let mut sectors: Vec<Sector> = found.try_collect().await?;
        if !sectors.is_empty() && self.rules().await?.committee_checks_insurance {
            let table = self.allocation_table().await?;
            for sector in &mut sectors {
                (sector.used, sector.owed) =
                    (table.used(sector.id), table.owed_units(sector.id) as u32);
            }
        }
        Ok(sectors)
    }

    /// Several replicas, in the order of `ids`. Those that have not been allocated are left out.
    pub async fn replicas(&self, ids: Vec<ReplicaId>) -> Result<Vec<Replica>, ChainError> {
        let found = stream::iter(ids).map(|id| self.replica(id)).buffered(CONCURRENT_CALLS);
        Ok(found.try_collect::<Vec<Option<Replica>>>().await?.into_iter().flatten().collect())
    }

    /// A replica, if it has been allocated.
    pub async fn replica(&self, id: ReplicaId) -> Result<Option<Replica>, ChainError> {
        let answer = self.view_insurance(Insurance::replicaAtCall { id: id.0 }).await?;
        let (replica, sector) = (answer.replica, |id: u32| (id != 0).then_some(SectorId(id)));
        if replica.file.is_zero() {
            return Ok(None);
        }
        Ok(Some(Replica {
            id,
            file: FileId(replica.file.to()),
            sector: sector(replica.sector),
            next: sector(replica.next),
            proven_in: replica.last,
            claim: Claim::new(answer.claim, self.policy().await?)?,
            commitment: commitment(replica.ticket, answer.seed),
        }))
    }

    /// An insured file, if there is one with this number.
    pub async fn insured_file(&self, id: FileId) -> Result<Option<InsuredFile>, ChainError> {
        match self.view_insurance(Insurance::fileAtCall { id: id.0 }).await? {
            file if file.owner.is_zero() => Ok(None),
            file => self.describe(id, file).await.map(Some),
        }
    }

    /// How a file of this size and value would be cut, and what it would cost. The result has the
    /// number 0 and no owner. It is `None` if the file is empty, too large, or would take too many
    /// replicas.
    #[doc(hidden)]
    pub async fn plan_insurance(
        &self,
        size: u64,
        value: U256,
    ) -> Result<Option<InsuredFile>, ChainError> {
        self.policy().await?;
        match self.view_insurance(Insurance::planCall { size, value: value.saturating_to() }).await
        {
            // `plan` reverts for such a file, and `call_at` reports a view that reverts as
            // `NoContract`.
            Err(ChainError::NoContract(_)) => Ok(None),
            file => {
                let mut file = self.describe(FileId(0), file?).await?;
                if self.rules().await?.committee_checks_insurance {
                    file.price = self.price_at_base_fee(&file).await?;
                }
                Ok(Some(file).filter(|file| file.value == value))
            }
        }
    }

    async fn describe(&self, id: FileId, file: Files::File) -> Result<InsuredFile, ChainError> {
        let price = self.view_insurance(Insurance::priceCall { file: file.clone() }).await?;
        let file = InsuredFile {
            id,
            state: file_state(file.state)?,
            owner: file.owner,
            value: U256::from(file.value),
            paid_out: U256::from(file.paidOut),
            balance: U256::from(file.balance),
            price: Price { upfront: price.upfront, rent: price.rent, traffic: price.traffic },
            size: file.size,
            segments: file.segments,
            segment_size: file.segmentSize,
            copies: file.copies,
            confirmed: file.confirmed,
            checked_in: file.checked,
            first: file.first,
        };
        let has_segments = file.segments == 1
            || (file.segments <= MAX_SEGMENTS && file.segments.is_multiple_of(2));
        let is_valid = has_segments
            && (1..=MAX_REPLICAS).contains(&file.count())
            && file.size <= self.policy().await?.max_size();
        Ok(is_valid.then_some(file).ok_or(Malformed("file"))?)
    }

    /// A wallet's latest file with these segments, size and value.
    #[doc(hidden)]
    pub async fn latest_insured(
        &self,
        owner: Address,
        roots: &[Word],
        size: u64,
        value: U256,
    ) -> Result<Option<InsuredFile>, ChainError> {
        let content = keccak256(
            [roots.as_flattened(), &size.to_be_bytes(), &value.to_be_bytes::<32>()[20..]].concat(),
        );
        self.insured_file(FileId(
            self.view_insurance(Insurance::latestOfCall { owner, content }).await?,
        ))
        .await
    }

    /// When a reader last paid for a replica, or 0.
    #[doc(hidden)]
    pub async fn paid_at(&self, replica: ReplicaId, reader: PeerId) -> Result<u64, ChainError> {
        let call = Insurance::paidAtCall { replica: replica.0, reader: reader_hash(reader) };
        Ok(self.view_insurance(call).await?.saturating_to())
    }

    /// The sectors that an operator has registered for the node with this gas wallet.
    pub async fn sectors_of(
        &self,
        operator: Address,
        prover: Address,
    ) -> Result<Vec<SectorId>, ChainError> {
        let call = |skip| Insurance::sectorsOfCall { operator, prover, skip };
        // A sector is listed again each time that it is offered to the same wallets.
        let listed = self.pages(call, |id| SectorId(id as u32)).await?;
        Ok(BTreeSet::from_iter(listed).into_iter().collect())
    }

    /// The replicas that a sector has or is getting.
    pub async fn replicas_of(&self, sector: SectorId) -> Result<Vec<ReplicaId>, ChainError> {
        match self.rules().await?.committee_checks_insurance {
            true => Ok(self.allocation_table().await?.replicas_of(sector).to_vec()),
            false => {
                self.pages(|skip| InsuranceV1::replicasOfCall { sector: sector.0, skip }, ReplicaId)
                    .await
            }
        }
    }

    /// Every file that a wallet has added, oldest first.
    pub async fn insured_files_of(&self, owner: Address) -> Result<Vec<FileId>, ChainError> {
        self.pages(|skip| Insurance::filesOfCall { owner, skip }, FileId).await
    }

    pub(super) async fn pages<C: SolCall<Return = Vec<u64>>, T>(
        &self,
        call: impl Fn(U256) -> C,
        wrap: fn(u64) -> T,
    ) -> Result<Vec<T>, ChainError> {
        let mut all: Vec<T> = Vec::new();
        for _ in 0..PAGES.1 {
            let page = self.view_insurance(call(U256::from(all.len()))).await?;
            all.extend(page.iter().copied().take(PAGES.0).map(wrap));
            if page.len() < PAGES.0 {
                return Ok(all);
            }
        }
        Err(Malformed("list").into())
    }
}
