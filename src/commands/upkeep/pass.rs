//! One pass over all files: audit and repair, and then pay for the terms that are running out.

use std::slice;

use floe_chain::BlobState;
use floe_codec::{Encoding, ShardCount};
use floe_light::{
    Audit, BlobGroup, Client, StoreOptions,
    objects::{BlobBatch, Splitter},
};

use super::{
    findings::Findings,
    subject::{Form, Subject},
};
use crate::{
    args::{Global, UpkeepArgs},
    bars::Bar,
    catalog::Catalog,
    failure::Failure,
};

pub(super) struct Pass<'a> {
    client: Client,
    shards: ShardCount,
    global: &'a Global,
    args: &'a UpkeepArgs,
    found: Vec<Findings>,
    catalog: Catalog,
    /// The blobs that wait to share an audit, each with the position of its file in `found`.
    waiting: BlobBatch<(usize, Encoding)>,
    /// The bytes sent and received that have been attributed to files.
    counted: [u64; 2],
    _bar: Bar,
}

impl<'a> Pass<'a> {
    pub(super) async fn new(
        client: Client,
        global: &'a Global,
        args: &'a UpkeepArgs,
    ) -> Result<Self, Failure> {
        let (shards, bar) = (client.chain()?.parameters().await?.shards, Bar::new("Encoding"));
        if let Some(epochs) = args.epochs {
            client.check_term(epochs).await?;
        }
        // Only the catalog needs a wallet here, which is no reason to ask for a password.
        let owner = if client.account().is_ok() {
            client.clone()
        } else {
            global.writer_if_unlocked().unwrap_or_else(|| client.clone())
        };
        let (client, catalog) = (bar.follow(&client), Catalog::of(&owner).await?);
        Ok(Self {
            client,
            shards,
            global,
            args,
            found: Vec::new(),
            catalog,

            waiting: BlobBatch::for_auditing(),
            counted: [0; 2],
            _bar: bar,
        })
    }

    /// A file that fails keeps no other from being looked after.
    pub(super) async fn run(mut self, subjects: &[Subject<'_>]) -> Result<Vec<Findings>, Failure> {
        // What could be opened, each with its position in `found`.
        let mut audited: Vec<(usize, &Subject<'_>, Form)> = Vec::new();
        for subject in subjects {
            let forms = subject.forms(&self.client, self.shards, &self.catalog).await;
            for form in forms.map_or_else(
                |failure| vec![Err(failure)],
                |forms| forms.into_iter().map(Ok).collect(),
            ) {
                let file = self.found.len();
                self.found.push(Findings::new(subject.to_string()));
                self.found[file].failure = match &form {
                    Ok(form) => self.audit(file, subject, form).await?.err(),
                    Err(failure) => Some(failure.clone()),
                };
                audited.extend(form.ok().map(|form| (file, subject, form)));
            }
        }
        self.flush().await?;
        for (file, subject, form) in audited.into_iter().filter(|_| self.args.epochs.is_some()) {
            if let Err(failure) = self.renew(file, subject, &form).await {
                self.found[file].failure = Some(failure.about(subject));
            }
            self.count_traffic(&[(file, 1)]);
        }
        Ok(self.found)
    }

    /// Reads a file, and adds its blobs to the batch. The inner error is the file's own, and the outer one is
    /// a failed audit, which ends the pass.
    async fn audit(
        &mut self,
        file: usize,
        subject: &Subject<'_>,
        form: &Form,
    ) -> Result<Result<(), Failure>, Failure> {
        let mut splitter = match self.open(subject, form).await {
            Ok(splitter) => splitter,
            Err(failure) => return Ok(Err(failure)),
        };
        while let Some(blob) = splitter.next_encoded(&self.client).await.transpose() {
            let blob = match blob {
                Ok(blob) => blob,
                Err(error) => return Ok(Err(error.into())),
            };
            self.found[file].blobs.push(blob.id());
            let layout = blob.metadata().layout();
            self.waiting.push((file, blob), layout);
            if self.waiting.is_full() {
                self.flush().await?;
            }
        }
        self.found[file].id = Some(splitter.id());
        Ok(Ok(()))
    }

    async fn open(&self, subject: &Subject<'_>, form: &Form) -> Result<Splitter, Failure> {
        Ok(match form {
            Form::Stored(id) => Splitter::of_stored(&self.client, id, self.shards).await?,
            form => Splitter::open(subject.source(form, &self.client, true)?, self.shards).await?,
        })
    }

    async fn flush(&mut self) -> Result<(), Failure> {
        let (files, blobs): (Vec<usize>, Vec<Encoding>) = self.waiting.take().into_iter().unzip();
        let audits = if self.args.dry_run {
            self.client.audit(&blobs).await?
        } else {
            self.client.upkeep(&blobs).await?
        };
        let mut weights: Vec<(usize, u64)> = Vec::new();
        for ((file, blob), audit) in files.into_iter().zip(blobs).zip(audits) {
            let missing: usize =
                audit.nodes.iter().map(|node| node.missing).filter(|_| !self.args.dry_run).sum();
            weights.push((file, 1 + (missing * blob.metadata().layout().pair_len()) as u64));
            self.found[file].audits.entry(blob.id()).or_insert(audit);
        }
        self.count_traffic(&weights);
        Ok(())
    }

    /// Divides the traffic since the last call among files by these weights.
    fn count_traffic(&mut self, weights: &[(usize, u64)]) {
        let now = [self.client.traffic().sent(), self.client.traffic().received()];
        let mut left: u128 = weights.iter().map(|(_, weight)| u128::from(*weight)).sum();
        for &(file, weight) in weights {
            for (way, counted) in self.counted.iter_mut().enumerate() {
                let share = (u128::from(now[way] - *counted) * u128::from(weight) / left) as u64;
                self.found[file].traffic[way] += share;
                *counted += share;
            }
            left -= u128::from(weight);
        }
    }

    /// Whether the file is or was stored, and a blob of it ends before the term does.
    async fn is_due(&self, found: &Findings, epochs: u32) -> Result<bool, Failure> {
        let (Some(id), None) = (&found.id, &found.failure) else { return Ok(false) };
        let (account, root) = (self.client.account()?, &found.audits[&id.blob()].chain);
        let own =
            account.chain().latest_registration(account.address(), id.blob()).await?.registration;
        let was_stored = own
            .map_or(root.was_certified && root.state != BlobState::Deleted, |own| {
                own.state.is_live() || own.state == BlobState::Expired
            });
        let (own, end) =
            (own.filter(|own| own.state.is_live()), root.epoch.0.saturating_add(epochs));
        let is_short = |audit: &Audit| {
            audit.chain.state != BlobState::Certified
                || audit.chain.end_epoch.is_none_or(|until| until.0 < end)
        };
        Ok(was_stored
            && (found.audits.values().any(is_short)
                || own.is_some_and(|own| own.end_epoch.0 < end)))
    }

    /// Pays for a file whose term is too short. It reads the file again, since its slivers were dropped.
    async fn renew(
        &mut self,
        file: usize,
        subject: &Subject<'_>,
        form: &Form,
    ) -> Result<(), Failure> {
        let epochs = self.args.epochs.unwrap_or_default();
        if !self.is_due(&self.found[file], epochs).await? {
            return Ok(());
        }
        let mut splitter = match form {
            Form::Stored(id) => Splitter::of_stored(&self.client, id, self.shards).await?,
            form => {
                let source = subject.source(form, &self.client, false)?;
                self.global
                    .objects(self.client.clone())
                    .check_for_keys(slice::from_ref(&source))
                    .await?;
                Splitter::open(source, self.shards).await?
            }
        };
        let (client, found) = (&self.client, &mut self.found[file]);
        let mut group = BlobGroup::new(client.clone(), StoreOptions::for_epochs(epochs).audited());
        let mut expected = found.blobs.iter();
        while let Some(blob) = splitter.next_encoded(client).await? {
            if expected.next() != Some(&blob.id()) {
                return Err(Failure::failed(
                    "it has changed since it was audited; try again when nothing is writing to it",
                ));
            }
            group.add_encoded(&blob).await?;
            if found.audits[&blob.id()].chain.state != BlobState::Certified {
                let mut audit = client.upkeep(slice::from_ref(&blob)).await?.remove(0);
                // All that the nodes have of it now was missing before.
                for node in &mut audit.nodes {
                    (node.missing, node.restored, node.proven) =
                        (node.missing + node.proven, node.restored + node.proven, 0);
                }
                found.audits.insert(blob.id(), audit);
            }
        }
        found.renewed = Some(group.finish(&splitter.id()).await?);
        Ok(())
    }
}
