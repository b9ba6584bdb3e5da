//! Reading the allocation table from the chain, and keeping a copy of it up to date.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use floe_proto::{U256, wire::Malformed};

use super::{
    AllocatedFile, AllocationTable, Counters, Dispute, FileId, InsuranceStatus, ReplicaId,
    SectorId, SectorRecord, SectorTable,
};
use crate::{
    Chain, ChainError,
    abi::insured::{Insurance, InsuranceViews},
    chain::ReadAt,
};

/// The length of a full page of sectors, of disputes and of files.
const PAGE: usize = 256;
/// The most sectors or open disputes, and the most files, that are read before the answers count as malformed.
const MAX_SECTORS: usize = 1 << 22;
const MAX_FILES: u64 = 1 << 26;
/// With more new files than this since the last reading, the whole table is read anew.
const MAX_NEW_FILES: u64 = 1 << 16;

type Entry = (FileId, InsuranceViews::FileEntry);

impl Chain {
    async fn counters(&self) -> Result<Counters, ChainError> {
        let found = self.view_insurance(Insurance::countersCall {}).await?;
        let InsuranceViews::Counters {
            decisions,
            files,
            seeded,
            journal,
            decided,
            judged,
            refusals,
            ..
        } = found;
        (files <= MAX_FILES).then_some(()).ok_or(Malformed("count"))?;
        Ok(Counters {
            decisions,
            sector_changes: found.sectorChanges,
            files,
            seeded,
            journal,
            decided,
            judged,
            refusals,
            suspects_from: found.suspectsFrom,
        })
    }

    /// The insured value for each smallest sector that deposits are worked out for, in least values.
    #[doc(hidden)]
    pub async fn sector_load(&self) -> Result<u32, ChainError> {
        Ok(self.view_insurance(Insurance::countersCall {}).await?.load)
    }

    /// All sectors, on a network whose committee checks insured storage.
    #[doc(hidden)]
    pub async fn sector_table(&self) -> Result<SectorTable, ChainError> {
        self.read_sectors(self.counters().await?).await
    }

    async fn read_sectors(&self, counters: Counters) -> Result<SectorTable, ChainError> {
        let (parameters, policy, mut records) =
            (self.parameters().await?, self.current_policy().await?, Vec::new());
        while records.len() < MAX_SECTORS {
            let page = self
                .view_insurance(Insurance::sectorRecordsCall { skip: U256::from(records.len()) })
                .await?;
            for record in &page {
                records.push(SectorRecord::new(record, &policy)?);
            }
            if page.len() < PAGE {
                let origin = (parameters.domain.chain_id, parameters.insurance);
                let mut table = SectorTable::new(policy, origin, records, counters.judged);
                if counters.refusals > 0 {
                    let refusal = |key: u64| (SectorId((key >> 32) as u32), key as u32);
                    table.refusals.extend(
                        self.pages(|skip| Insurance::refusalsCall { skip }, refusal).await?,
                    );
                }
                return Ok(table);
            }
        }
        Err(Malformed("list of sectors").into())
    }

    async fn read_disputes(&self, decided: u64) -> Result<Arc<[Dispute]>, ChainError> {
        let mut open: Vec<Dispute> = Vec::new();
        for skip in (decided..decided.saturating_add(MAX_SECTORS as u64)).step_by(PAGE) {
            let page =
                self.view_insurance(Insurance::disputesCall { skip: U256::from(skip) }).await?;
            open.extend(page.iter().zip(1..).filter(|(found, _)| found.needed != 0).map(
                |(found, at)| Dispute {
                    id: skip.saturating_add(at),
                    replica: ReplicaId(found.replica),
                    sector: (found.sector != 0).then_some(SectorId(found.sector)),
                    shown: found.shown,
                    needed: found.needed,
                    seed: found.seed.0,
                },
            ));
            if page.len() < PAGE {
                return Ok(open.into());
            }
        }
        Err(Malformed("list of disputes").into())
    }

    /// Takes the IDs a page at a time, so that a false number of files allocates nothing.
    async fn read_entries(
        &self,
        mut ids: impl Iterator<Item = u64>,
    ) -> Result<Vec<Entry>, ChainError> {
        let (mut entries, mut asked): (Vec<Entry>, Vec<u64>) = Default::default();
        loop {
            asked.extend(ids.by_ref().take(PAGE - asked.len()));
            if asked.is_empty() {
                return Ok(entries);
            }
            let answer =
                self.view_insurance(Insurance::fileEntriesCall { ids: asked.clone() }).await?;
            let count: usize = answer.count.saturating_to();
            (1..=asked.len().min(answer.page.len()))
                .contains(&count)
                .then_some(())
                .ok_or(Malformed("list of files"))?;
            entries.extend(
                asked
                    .drain(..count)
                    .map(FileId)
                    .zip(answer.page)
                    .filter(|(_, entry)| !entry.record.owner.is_zero()),
            );
        }
    }

    /// One file, unless it does not exist or has long ended. `sectors` is read again if it is older than the file.
    #[doc(hidden)]
    pub async fn allocated_file(
        &self,
        id: FileId,
        sectors: &mut Arc<SectorTable>,
    ) -> Result<Option<AllocatedFile>, ChainError> {
        let Some((_, entry)) = self.read_entries([id.0].into_iter()).await?.pop() else {
            return Ok(None);
        };
        if entry.record.ranges as usize > sectors.range_count() {
            *sectors = self.sector_table().await?.into();
        }
        Ok(AllocatedFile::new(id, &entry, sectors)?)
    }

    /// The files that have changed between two readings of the counters.
    async fn changed_files(&self, old: Counters, new: Counters) -> Result<Vec<u64>, ChainError> {
        let mut ids: BTreeSet<u64> = (old.files..new.files)
            .chain(old.seeded..new.seeded.min(new.files))
            .map(|before| before + 1)
            .collect();
        let mut skip = old.journal;
        while skip < new.journal.min(old.journal.saturating_add(MAX_FILES)) {
            let page =
                self.view_insurance(Insurance::journalCall { skip: U256::from(skip) }).await?;
            (!page.is_empty()).then_some(()).ok_or(Malformed("journal"))?;
            skip = skip.saturating_add(page.len() as u64);
            ids.extend(page);
        }
        Ok(ids.into_iter().collect())
    }

    /// The allocation table of a network whose committee checks insured storage. Only what has changed since the last call
    /// is read. A part of it may be newer than its counters, and is then read again by the next call.
    #[doc(hidden)]
    pub async fn allocation_table(&self) -> Result<Arc<AllocationTable>, ChainError> {
        let mut cache = self.allocation.lock().await;
        let known = cache.clone().filter(|_| self.read_at == ReadAt::Latest);
        // The status comes second, since a decision must not show in the counters before its seed does.
        let (counters, status) = (self.counters().await?, self.cover().await?);
        // All is read anew in each round, which mends what a reorganisation or a server that lags has left wrong.
        // A refusal does not say which files it changes, and so has the same effect.
        let is_behind = |old: &Counters| {
            old.decisions <= counters.decisions
                && old.files <= counters.files
                && old.journal <= counters.journal
                && counters.files - old.files <= MAX_NEW_FILES
                && counters.seeded.saturating_sub(old.seeded) <= MAX_NEW_FILES
        };
        let table = match known.filter(|known| {
            (known.status.round, known.counters.refusals) == (status.round, counters.refusals)
                && is_behind(&known.counters)
        }) {
            Some(known) if (known.counters, known.status.seed) == (counters, status.seed) => {
                let mut table = Arc::unwrap_or_clone(known);
                table.status = status;
                table
            }
            known => Box::pin(self.read_table(known.as_deref(), counters, status)).await?,
        };
        let table = Arc::new(table);
        if self.read_at == ReadAt::Latest {
            *cache = Some(table.clone());
        }
        Ok(table)
    }

    async fn read_table(
        &self,
        known: Option<&AllocationTable>,
        counters: Counters,
        status: InsuranceStatus,
    ) -> Result<AllocationTable, ChainError> {
        let entries = match known {
            Some(known) => {
                self.read_entries(self.changed_files(known.counters, counters).await?.into_iter())
                    .await?
            }
            None => self.read_entries(1..=counters.files).await?,
        };
        let has_same_sectors = |known: &&AllocationTable| {
            (known.counters.sector_changes, known.counters.judged)
                == (counters.sector_changes, counters.judged)
                && entries
                    .iter()
                    .all(|(_, entry)| entry.record.ranges as usize <= known.sectors.range_count())
        };
        let (sectors, disputes) = match known.filter(has_same_sectors) {
            Some(known) => (known.sectors.clone(), known.disputes.clone()),
            None => (
                self.read_sectors(counters).await?.into(),
                self.read_disputes(counters.decided).await?,
            ),
        };
        let mut files = known.map_or_else(BTreeMap::new, |known| (*known.files).clone());
        for (id, entry) in entries {
            files
                .extend(AllocatedFile::new(id, &entry, &sectors)?.map(|file| (id, Arc::new(file))));
        }
        Ok(AllocationTable::new(status, counters, sectors, disputes, files))
    }
}
