//! Storing and deleting the blobs of a large file or a folder as one thing.
//!
//! The manifest goes last, so a call that fails halfway can be repeated.

use std::{collections::HashSet, mem};

use floe_chain::{BlobState, Registration};
use floe_codec::{AnyId, BlobId, Content, Encoding, Metadata};
use floe_p2p::compute;
use floe_proto::{Epoch, RegistrationId};

use crate::{
    Client, Error, Outcome, Progress, StoreOptions, Stored,
    manifests::possible_manifest,
    objects::packs::is_full_batch,
    owned::{is_deletable, longest},
};

/// The attribute that says what a manifest is. Only a registration's owner can set it.
const KIND: &str = "floe-manifest";

/// Blobs that belong together. Each is stored as it is added, so only one takes up room at a time.
///
/// [`Objects::put`](crate::Objects::put) does this for a file or a folder.
#[derive(Debug)]
pub struct BlobGroup {
    client: Client,
    options: StoreOptions,
    is_dry_run: bool,
    blobs: Vec<(BlobId, u64)>,
    results: Vec<Stored>,
    /// Packs that wait to share their transactions. They are the last of `blobs`, and have no results yet.
    waiting: Vec<Encoding>,
}

impl BlobGroup {
    /// An empty group that `client` stores.
    pub fn new(client: Client, options: StoreOptions) -> Self {
        Self {
            client,
            options: options.owned(),
            is_dry_run: false,
            blobs: Vec::new(),
            results: Vec::new(),
            waiting: Vec::new(),
        }
    }

    /// A group that only works out the IDs, and what storing would cost.
    pub fn dry_run(client: Client, options: StoreOptions) -> Self {
        Self { is_dry_run: true, ..Self::new(client, options) }
    }

    /// Adds a blob. The last is the manifest, if there is one.
    pub async fn add(&mut self, data: Content) -> Result<BlobId, Error> {
        if !self.is_dry_run {
            let blob = self.client.encode(data).await?;
            return self.add_encoded(&blob).await.map(|()| blob.id());
        }
        let (shards, len) = (self.client.chain()?.parameters().await?.shards, data.len());
        (self.client.progress)(Progress::Encoding);
        let id = compute(move || Metadata::of_content(shards, &data)).await?.id();
        self.blobs.push((id, len));
        Ok(id)
    }

    /// Adds a blob that has been encoded already.
    pub async fn add_encoded(&mut self, blob: &Encoding) -> Result<(), Error> {
        if !self.is_dry_run {
            self.store_waiting().await?;
            self.store(std::slice::from_ref(blob)).await?;
        }
        self.blobs.push((blob.id(), blob.metadata().layout().blob_len()));
        Ok(())
    }

    /// Adds a blob that may wait for others, so that slow blocks do not hold up each of them.
    pub(crate) async fn add_pack(&mut self, data: Content) -> Result<BlobId, Error> {
        if self.is_dry_run {
            return self.add(data).await;
        }
        let (shards, len) = (self.client.chain()?.parameters().await?.shards, data.len());
        (self.client.progress)(Progress::Encoding);
        let blob = compute(move || Encoding::spilled(shards, &data)).await?;
        let id = blob.id();
        self.blobs.push((id, len));
        self.waiting.push(blob);
        if is_full_batch(&self.waiting) {
            self.store_waiting().await?;
        }
        Ok(id)
    }

    /// Adds blobs that are stored already, by their IDs and lengths, and makes them last for the term.
    pub(crate) async fn keep(&mut self, blobs: Vec<(BlobId, u64)>) -> Result<(), Error> {
        if !self.is_dry_run && !blobs.is_empty() {
            self.store_waiting().await?;
            self.results.extend(self.client.keep(&blobs, self.options).await?);
        }
        self.blobs.extend(blobs);
        Ok(())
    }

    pub(crate) fn blob_ids(&self) -> impl Iterator<Item = BlobId> {
        self.blobs.iter().map(|(blob, _)| *blob)
    }

    async fn store_waiting(&mut self) -> Result<(), Error> {
        let waiting = mem::take(&mut self.waiting);
        if waiting.is_empty() { Ok(()) } else { self.store(&waiting).await }
    }

    async fn store(&mut self, blobs: &[Encoding]) -> Result<(), Error> {
        let now = self.client.chain()?.clock().await?.epoch;
        if self.results.iter().any(|earlier| earlier.end_epoch <= now) {
            return Err(Error::Outlasted);
        }
        self.results.extend(self.client.store_all(blobs, self.options).await?);
        Ok(())
    }

    /// Completes the object that `id` names, and returns what was done for all of its blobs together. Blobs
    /// that were stored before an epoch change are extended to the end that the last one got.
    pub async fn finish(mut self, id: &AnyId) -> Result<Stored, Error> {
        if self.is_dry_run {
            self.results = self.client.quote(&self.blobs, self.options).await?;
        } else {
            self.mark_manifest(id).await?;
            self.align_terms().await?;
        }
        Ok(self.total(matches!(id, AnyId::Packed(_))))
    }

    /// Marks the wallet's latest and its longest registration of a manifest, which are usually the same.
    async fn mark_manifest(&self, id: &AnyId) -> Result<(), Error> {
        if kind_of(id).is_none() {
            return Ok(());
        }
        let client = &self.client;
        let latest = client.live_registration(client.account()?.address(), id.blob()).await?;
        let longest = client.longest_registration(id.blob()).await?;
        client.mark(latest, id).await?;
        if longest.id != latest.id {
            client.mark(longest, id).await?;
        }
        Ok(())
    }

    /// Extends the blobs that end before the last one, and fails if one has ended already.
    async fn align_terms(&mut self) -> Result<(), Error> {
        let now = self.client.chain()?.clock().await?.epoch;
        let last = self.results.last().map_or(now, |last| last.end_epoch);
        let end = last.min(Epoch(now.0.saturating_add(self.options.epochs)));
        let blobs = self.blob_ids().collect();
        let short = match self.client.ending_before(blobs, end).await {
            Err(Error::NotFound { .. } | Error::NotOwner(_)) => Err(Error::Outlasted),
            short => short,
        }?;
        let mut cost = self.client.extend_to(&short, end).await?;
        for result in &mut self.results {
            result.cost += mem::take(&mut cost);
            result.end_epoch = result.end_epoch.max(end);
        }
        Ok(())
    }

    /// Adds up the results. A blob that comes several times counts once for the stored size.
    fn total(&self, counts_only_new: bool) -> Stored {
        let (all, mut seen) = (&self.results, HashSet::<BlobId>::new());
        let has = |outcome: &Outcome| all.iter().any(|blob| blob.outcome == *outcome);
        let distinct = all.iter().zip(&self.blobs).filter(|(blob, (id, _))| {
            seen.insert(*id) && (!counts_only_new || blob.outcome == Outcome::Stored)
        });
        Stored {
            outcome: [Outcome::Stored, Outcome::Extended, Outcome::Repaired]
                .into_iter()
                .find(has)
                .unwrap_or(Outcome::AlreadyStored),
            end_epoch: all.iter().map(|blob| blob.end_epoch).min().unwrap_or(Epoch(0)),
            cost: all.iter().map(|blob| blob.cost).sum(),
            stored_size: distinct.map(|(blob, _)| blob.stored_size).sum(),
            shards_restored: all.iter().map(|blob| blob.shards_restored).sum(),
        }
    }
}

fn kind_of(id: &AnyId) -> Option<&'static str> {
    match id {
        AnyId::File(_) => Some("file"),
        AnyId::Folder(_) => Some("folder"),
        AnyId::Packed(_) => Some("packed"),
        _ => None,
    }
}

impl Client {
    /// The ID that a registration was stored under: that of a large file or a folder if it is the
    /// manifest of a [`BlobGroup`], or else that of its blob.
    pub async fn full_id(&self, own: &Registration) -> Result<AnyId, Error> {
        let Some(guess) = possible_manifest(own.blob, own.length) else {
            return Ok(AnyId::Blob(own.blob));
        };
        let attributes = self.chain()?.attributes(own.id).await?;
        Ok(if attributes.get(KIND).map(String::as_str) == kind_of(&guess) {
            guess
        } else {
            AnyId::Blob(own.blob)
        })
    }

    /// Notes on one of the wallet's registrations what kind of manifest its blob is, if it is one. Every
    /// registration that may outlive the others needs this, or a deletion would take its parts for unused.
    pub(crate) async fn mark(&self, own: Registration, id: &AnyId) -> Result<(), Error> {
        if let Some(kind) = kind_of(id)
            && self.full_id(&own).await? != *id
        {
            self.account()?.set_attributes(own.id, &[(KIND.into(), kind.into())]).await?;
        }
        Ok(())
    }

    /// The wallet's registration for an ID, and the ID that it was stored under.
    pub(crate) async fn resolve_own(&self, id: &AnyId) -> Result<(Registration, AnyId), Error> {
        let own = self.live_registration(self.account()?.address(), id.blob()).await?;
        Ok((own, if kind_of(id).is_some() { id.clone() } else { self.full_id(&own).await? }))
    }

    /// Ends one of the wallet's registrations, and returns where its blob then stands. If the wallet
    /// has no other of that blob, this is the same as [`delete_all`](Self::delete_all).
    #[doc(hidden)]
    pub async fn delete_registration(
        &self,
        id: RegistrationId,
        is_forced: bool,
    ) -> Result<BlobState, Error> {
        let (account, own) = (self.account()?, self.registration(id).await?);
        if own.owner != account.address() {
            return Err(Error::NotOwner(own.blob));
        } else if !is_deletable(&own) {
            return Err(Error::Permanent { id: own.blob, end: own.end_epoch });
        }
        let (mut others, whole) =
            (self.live_registrations(own.owner, own.blob).await?, self.full_id(&own).await?);
        others.retain(|other| other.id != id);
        let Some(last) = longest(others) else {
            return self.delete_with_parts(&whole, is_forced).await;
        };
        self.mark(last, &whole).await?;
        account.delete(id).await?;
        Ok(account.chain().blob(own.blob).await?.state)
    }

    /// Ends the wallet's term for all blobs of an ID, and returns where its own blob then stands. A
    /// blob that is permanent, or that another of the wallet's manifests lists, stays.
    pub async fn delete_all(&self, id: &AnyId) -> Result<BlobState, Error> {
        self.delete_with_parts(id, false).await
    }

    /// The same. If it `is_forced`, a manifest that can't be read is taken to list nothing.
    #[doc(hidden)]
    pub async fn delete_with_parts(&self, id: &AnyId, is_forced: bool) -> Result<BlobState, Error> {
        let parts_of = async |whole: &AnyId| match self.parts_of(whole).await {
            Err(Error::Unavailable { .. } | Error::TimedOut { .. }) if is_forced => Ok(Vec::new()),
            Err(Error::Unavailable { .. } | Error::TimedOut { .. }) => {
                Err(Error::UnreadableManifest(whole.clone()))
            }
            parts => parts,
        };
        let (own, id) = self.resolve_own(id).await?;
        let mut parts: HashSet<BlobId> = HashSet::new();
        if own.state == BlobState::Certified && !own.permanent {
            parts.extend(parts_of(&id).await?);
        }
        let mut live: Vec<Registration> = self.list().await?;
        live.retain(|other| other.state == BlobState::Certified && other.blob != own.blob);
        for other in &live {
            let whole = self.full_id(other).await?;
            for shared in parts_of(&whole).await? {
                if shared == own.blob {
                    return Err(Error::InUse { id: shared, whole });
                }
                parts.remove(&shared);
            }
        }
        live.retain(|part| !part.permanent && parts.contains(&part.blob));
        self.writer()?.delete(live).await?;
        self.delete(id.blob()).await
    }
}
