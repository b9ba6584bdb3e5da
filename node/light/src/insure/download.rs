//! Reading an insured file in bounded memory, on a network whose committee checks insured storage.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Write as _},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use floe_chain::insurance::{
    AllocatedFile, Claim, FileId, InsuredFile, ReplicaId, SectorId, SectorTable,
};
use floe_codec::{
    Content, Spool,
    seal::{self, Tree, Word},
};
use floe_p2p::{PeerError, compute};
use floe_proto::{
    PeerId,
    wire::{self, Malformed},
};
use futures::{StreamExt as _, TryStreamExt as _, stream};
use rand::seq::SliceRandom as _;
use tokio::sync::Mutex;

use crate::{Client, Error, NodeFailure, Progress, objects::ObjectErrorKind, retry::retry};

const CONCURRENT_SEGMENTS: usize = 3;
/// The bytes that are received at a time, and that each segment may keep in memory.
const PIECE: u64 = 1 << 20;

struct Download<'a> {
    client: &'a Client,
    record: InsuredFile,
    file: AllocatedFile,
    sectors: Arc<SectorTable>,
    round: u32,
    folder: Option<&'a Path>,
    failures: Mutex<Vec<NodeFailure>>,
    /// Unsealing takes all cores and most of the memory, so one segment has its turn at a time.
    unsealing: Mutex<()>,
    received: AtomicU64,
}

fn has_root(data: &Content, claim: &Claim) -> bool {
    data.len() == claim.size() as u64
        && Tree::of_content(data).is_ok_and(|tree| Some(tree.root()) == claim.data_root)
}

fn unwritable(path: &Path, error: impl std::fmt::Display) -> Error {
    ObjectErrorKind::Unwritable.because(format_args!(
        "{} can't be written ({error}); make room there, or choose another path",
        path.display()
    ))
}

impl Client {
    /// Like [`Self::retrieve`], in bounded memory.
    ///
    /// What has arrived is kept in `folder`, which must exist, so that a later call with the same folder goes on from there.
    /// The caller deletes it when it no longer needs the result. Without one, and on version 1 of the contracts, a call that
    /// is cut short keeps nothing.
    pub async fn retrieve_content(
        &self,
        id: FileId,
        folder: Option<&Path>,
    ) -> Result<Content, Error> {
        let (chain, record) = (self.account()?.chain(), self.kept(id).await?);
        if !chain.rules().await?.committee_checks_insurance {
            return Ok(self.retrieve_on_chain(record).await?.into());
        }
        let mut sectors = Arc::new(chain.sector_table().await?);
        let file = chain.allocated_file(id, &mut sectors).await?.ok_or(Error::NotInsured(id))?;
        let (round, (failures, unsealing, received)) = (record.checked_in, Default::default());
        Box::pin(
            Download {
                client: self,
                record,
                file,
                sectors,
                round,
                folder,
                failures,
                unsealing,
                received,
            }
            .run(),
        )
        .await
    }
}

impl Download<'_> {
    async fn run(self) -> Result<Content, Error> {
        let (count, size) = (self.file.roots.len(), self.file.size);
        let (mut untried, mut found) = (self.file.segments(), BTreeMap::<usize, Content>::new());
        while found.len() < count.div_ceil(2) {
            let next = Vec::from_iter(
                untried
                    .by_ref()
                    .take(count.div_ceil(2) - found.len())
                    .map(|number| self.segment(number)),
            );
            if next.is_empty() {
                return Err(Error::NoProviders(self.failures.lock().await.clone()));
            }
            let segments: Vec<Option<(usize, Content)>> =
                stream::iter(next).buffer_unordered(CONCURRENT_SEGMENTS).try_collect().await?;
            found.extend(segments.into_iter().flatten());
        }
        (self.client.progress)(Progress::Decoding);
        let data =
            compute(move || seal::join_content(size, count, &found, &Spool::default())).await?;
        data.ok_or(Error::Chain(Malformed("file").into()))
    }

    /// Where the words with this root or key are kept. They have no other format, and are checked when they are read.
    fn path(&self, kind: &str, name: Word) -> Option<PathBuf> {
        Some(
            self.folder?
                .join(format!("{kind}-{:032x}", u128::from_be_bytes(name.as_chunks().0[0]))),
        )
    }

    fn count(&self, len: u64) {
        let total = self.file.roots.len().div_ceil(2) as u64 * self.file.segment_size;
        (self.client.progress)(Progress::Receiving {
            done: total.min(self.received.fetch_add(len, Relaxed) + len),
            total,
        });
    }

    async fn segment(&self, number: u8) -> Result<Option<(usize, Content)>, Error> {
        let Some(first) = self.file.replicas(number..number + 1).next() else { return Ok(None) };
        let (claim, path) = (
            self.sectors.claim(&self.file, first),
            self.path("segment", self.file.roots[usize::from(number)]),
        );
        let kept = path.clone().and_then(|path| Content::of_file(File::open(path).ok()?).ok());
        if let Some(data) = compute(move || kept.filter(|data| has_root(data, &claim))).await {
            self.count(data.len());
            return Ok(Some((number.into(), data)));
        }
        let mut holders = self.file.holders(number, self.round, &self.sectors);
        // The contract takes a fee only for a replica whose present sector serves.
        let is_serving =
            |sector: SectorId| self.sectors.get(sector).is_some_and(|record| record.is_serving());
        holders.retain(|(replica, _)| {
            self.file.holding(*replica).and_then(|holding| holding.sector).is_some_and(is_serving)
        });
        holders.shuffle(&mut rand::rng());
        let is_begun = |replica: ReplicaId| {
            self.path("replica", self.sectors.claim(&self.file, replica).key)
                .is_some_and(|path| path.exists())
        };
        let was_listed = |sector: SectorId| {
            self.sectors
                .get(sector)
                .is_some_and(|record| record.listed_in != 0 && record.listed_in + 1 >= self.round)
        };
        holders.sort_by_cached_key(|(replica, sector)| (!is_begun(*replica), was_listed(*sector)));
        for (replica, sector) in holders {
            let Some(data) = self.replica(replica, sector).await? else { continue };
            let Some(path) = path else { return Ok(Some((number.into(), data))) };
            let save = move || {
                let file = File::create(&path).map_err(|error| unwritable(&path, error))?;
                data.write_to(file).map_err(|error| unwritable(&path, error))?;
                File::open(&path)
                    .and_then(Content::of_file)
                    .map_err(|error| unwritable(&path, error))
            };
            return Ok(Some((number.into(), compute(save).await?)));
        }
        Ok(None)
    }

    /// Pays for a replica and returns its data, unless its provider fails.
    async fn replica(
        &self,
        replica: ReplicaId,
        sector: SectorId,
    ) -> Result<Option<Content>, Error> {
        let Some(key) = self.sectors.get(sector).map(|record| record.peer) else { return Ok(None) };
        let (peer, claim) = (key.peer_id(), self.sectors.claim(&self.file, replica));
        let is_down = |known: &NodeFailure| {
            known.peer == peer
                && matches!(
                    known.error,
                    PeerError::Unreachable | PeerError::Silent | PeerError::NoAddress
                )
        };
        if self.failures.lock().await.iter().any(is_down) {
            return Ok(None);
        } else if let Err(failure) = self.client.reach(key).await {
            self.failures.lock().await.push(failure);
            return Ok(None);
        }
        self.client
            .account()?
            .request_replica(replica, self.client.network.peer_id(), self.record.price.traffic)
            .await?;
        let path = self.path("replica", claim.key);
        // What an earlier call has left may be damaged, which is no fault of the provider.
        for is_last in [!path.as_ref().is_some_and(|path| path.exists()), true] {
            let error = match self.fetch(peer, replica, path.as_deref()).await? {
                Err(error) => error,
                Ok(sealed) => {
                    let _turn = self.unsealing.lock().await;
                    let unseal = move || {
                        claim
                            .seal(0)
                            .unseal_content(&sealed, &Spool::with_memory(PIECE))
                            .map(|data| Some(data).filter(|data| has_root(data, &claim)))
                    };
                    let data = compute(unseal).await?;
                    path.iter().for_each(|path| drop(fs::remove_file(path)));
                    match data {
                        Some(data) => return Ok(Some(data)),
                        None if !is_last => continue,
                        None => Malformed("replica").into(),
                    }
                }
            };
            self.failures.lock().await.push(NodeFailure { peer, error });
            break;
        }
        Ok(None)
    }

    /// The sealed words, unchecked. The outer error is this machine's, and the inner one the provider's.
    async fn fetch(
        &self,
        peer: PeerId,
        replica: ReplicaId,
        path: Option<&Path>,
    ) -> Result<Result<Content, PeerError>, Error> {
        let (len, spool, mut pieces) =
            (self.file.segment_size, Spool::with_memory(PIECE), Vec::<Content>::new());
        let open = |path: &Path| {
            let file = File::options().create(true).append(true).open(path)?;
            let kept = file.metadata()?.len().min(len) / 32 * 32;
            file.set_len(kept).map(|()| (Arc::new(file), kept))
        };
        let failed = |error: io::Error| unwritable(path.unwrap_or(Path::new("")), error);
        let (file, start) = path.map(open).transpose().map_err(failed)?.unzip();
        let start = start.unwrap_or(0);
        self.count(start);
        if start < len {
            let wanted = wire::ReplicaRequest {
                replica: replica.0,
                start: start / 32,
                ..Default::default()
            };
            let mut channel = match retry(|| self.client.network.open_replica(peer, wanted)).await {
                Ok(channel) => channel,
                Err(error) => return Ok(Err(error)),
            };
            for at in (start..len).step_by(PIECE as usize) {
                let piece = match channel
                    .receive_segment(PIECE.min(len - at) as usize, &Spool::default())
                    .await
                {
                    Ok(piece) => piece.to_bytes()?,
                    Err(error) => return Ok(Err(error)),
                };
                self.count(piece.len() as u64);
                match file.clone() {
                    Some(file) => {
                        compute(move || (&*file).write_all(&piece)).await.map_err(failed)?
                    }
                    None => pieces.push(floe_p2p::keep(&spool, piece).await?),
                }
            }
        }
        Ok(Ok(match path {
            Some(path) => File::open(path).and_then(Content::of_file).map_err(failed)?,
            None => pieces.into_iter().collect(),
        }))
    }
}
