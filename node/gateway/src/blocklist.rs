//! The blobs that the gateway neither serves nor stores, from a file that may change while it runs.
//!
//! The ID of a folder or a large file blocks every blob that its manifest lists. That takes reading the
//! manifest, and until that has been tried with success, nobody knows what may be served.

use std::{
    collections::{HashMap, HashSet},
    convert::Infallible,
    path::{Path, PathBuf},
    time::Duration,
};

use floe_codec::{AnyId, BlobId};
use floe_light::{Client, Error};
use floe_p2p::compute;
use floe_proto::files::{self, FileError};
use futures::{StreamExt as _, stream};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

/// How often the file is read. A change counts once it has been read twice, so that a file that is
/// half written unblocks nothing.
const POLL: Duration = Duration::from_millis(250);
/// How long a request waits for the listed manifests to be read.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// How long one try at a manifest may take.
const MANIFEST_TIMEOUT: Duration = Duration::from_secs(20);
/// The pause before another try at a manifest that could not be read.
const RETRY_UNREADABLE: Duration = Duration::from_secs(2);
/// The pause before another look for a manifest that is not stored.
const RETRY_ABSENT: Duration = Duration::from_secs(60);
const CONCURRENT_READS: usize = 8;
/// The most IDs that are read before the list is looked at again. A newly listed folder waits for no more.
const PER_ROUND: usize = 64;

/// What is known of a listed manifest.
enum Parts {
    Unknown,
    /// It is listed by a blob's ID, and is probably no manifest. Requests don't wait for it.
    Unlikely,
    /// It was not stored when it was last looked for, and may be later.
    Absent(Instant),
    Known(Vec<BlobId>),
}

#[derive(Default)]
struct State {
    listed: HashSet<AnyId>,
    manifests: HashMap<AnyId, Parts>,
    blocked: HashSet<BlobId>,
    is_complete: bool,
}

impl State {
    fn set_listed(&mut self, listed: HashSet<AnyId>) {
        self.manifests.retain(|id, _| listed.contains(id));
        for id in listed.iter().filter(|id| !matches!(id, AnyId::Patch(..))) {
            let parts = if matches!(id, AnyId::Blob(_)) { Parts::Unlikely } else { Parts::Unknown };
            self.manifests.entry(id.clone()).or_insert(parts);
        }
        self.listed = listed;
        self.update();
    }

    fn update(&mut self) {
        self.blocked = self.listed.iter().map(AnyId::blob).collect();
        for parts in self.manifests.values() {
            if let Parts::Known(parts) = parts {
                self.blocked.extend(parts);
            }
        }
        self.is_complete = !self.manifests.values().any(|parts| matches!(parts, Parts::Unknown));
    }
}

/// Reads the file of IDs. It may be a YAML list, as for Walrus, and have comments.
fn read(path: &Path) -> Result<HashSet<AnyId>, FileError> {
    parse(&files::read_text(path)?).map_err(|problem| FileError::new(path, problem))
}

pub(crate) fn parse(text: &str) -> Result<HashSet<AnyId>, String> {
    let mut listed: HashSet<AnyId> = HashSet::new();
    for (number, line) in (1..).zip(text.lines()) {
        let line = line.split('#').next().unwrap_or_default().trim();
        let is_item = |rest: &&str| rest.starts_with(char::is_whitespace);
        let id = line.strip_prefix('-').filter(is_item).unwrap_or(line);
        let id = id.trim().trim_matches(['"', '\'']);
        if !matches!(id, "" | "---") {
            listed
                .insert(id.parse().map_err(|error| {
                    format!("line {number}: {error}; give one ID on each line")
                })?);
        }
    }
    Ok(listed)
}

/// The blobs that an ID names. Events and explorers show a manifest by its blob's ID alone, so such
/// a blob counts as a manifest if it reads as one.
async fn parts_of(client: &Client, id: &AnyId) -> Result<Vec<BlobId>, Error> {
    let AnyId::Blob(blob) = *id else { return client.parts_of(id).await };
    match floe_light::possible_manifest(blob, client.size(blob).await?) {
        Some(manifest) => client.parts_of(&manifest).await,
        None => Ok(Vec::new()),
    }
}

pub(crate) struct Blocklist {
    fixed: HashSet<BlobId>,
    file: Option<PathBuf>,
    state: watch::Sender<State>,
}

impl Blocklist {
    pub(crate) fn new(fixed: HashSet<BlobId>, file: Option<PathBuf>) -> Result<Self, FileError> {
        let mut state = State::default();
        state.set_listed(file.as_deref().map(read).transpose()?.unwrap_or_default());
        Ok(Self { fixed, file, state: watch::Sender::new(state) })
    }

    /// The number of blocked blobs, and whether those are all.
    pub(crate) fn size(&self) -> (usize, bool) {
        let state = self.state.borrow();
        (state.blocked.union(&self.fixed).count(), state.is_complete)
    }

    pub(crate) async fn check(&self, id: BlobId) -> Result<(), Error> {
        let is_blocked = |state: &State| self.fixed.contains(&id) || state.blocked.contains(&id);
        let mut state = self.state.subscribe();
        let decided = state.wait_for(|state| state.is_complete || is_blocked(state));
        match timeout(REQUEST_TIMEOUT, decided).await {
            Ok(Ok(state)) if !is_blocked(&state) => Ok(()),
            Ok(Ok(_)) => Err(Error::Blocked(id)),
            _ => Err(Error::BlocklistIncomplete),
        }
    }

    pub(crate) async fn keep_current(&self, client: &Client) -> Infallible {
        match &self.file {
            Some(path) => tokio::join!(self.follow(path), self.read_manifests(client)).0,
            None => std::future::pending().await,
        }
    }

    async fn follow(&self, path: &Path) -> Infallible {
        let mut last = Ok(self.state.borrow().listed.clone());
        let mut is_applied = true;
        loop {
            sleep(POLL).await;
            let path = path.to_owned();
            let now = compute(move || read(&path).map_err(|error| error.to_string())).await;
            if now != last {
                (last, is_applied) = (now, false);
            } else if !std::mem::replace(&mut is_applied, true) {
                match now {
                    Ok(listed) => {
                        tracing::info!(ids = listed.len(), "reloaded the blocklist");
                        self.state.send_modify(|state| state.set_listed(listed));
                    }
                    Err(error) => tracing::warn!("the last good blocklist stays in force: {error}"),
                }
            }
        }
    }

    async fn read_manifests(&self, client: &Client) -> Infallible {
        let urgency = |parts: &Parts| match parts {
            Parts::Unknown => Some(0),
            Parts::Absent(since) if since.elapsed() > RETRY_ABSENT => Some(1),
            Parts::Unlikely => Some(2),
            Parts::Absent(_) | Parts::Known(_) => None,
        };
        let mut changes = self.state.subscribe();
        loop {
            let mut due: Vec<((u8, u32), AnyId)> = (changes.borrow_and_update().manifests.iter())
                .filter_map(|(id, parts)| Some(((urgency(parts)?, rand::random()), id.clone())))
                .collect();
            due.sort_by_key(|(order, _)| *order);
            due.truncate(PER_ROUND);
            stream::iter(due)
                .for_each_concurrent(CONCURRENT_READS, |(_, id)| self.read_manifest(client, id))
                .await;
            let _ = timeout(RETRY_UNREADABLE, changes.changed()).await;
        }
    }

    async fn read_manifest(&self, client: &Client, id: AnyId) {
        let found = match timeout(MANIFEST_TIMEOUT, parts_of(client, &id)).await {
            Ok(Ok(parts)) => Parts::Known(parts),
            Ok(Err(
                Error::NotFound { .. }
                | Error::NoFolder(_)
                | Error::NoFile(_)
                | Error::Invalid { .. }
                | Error::Inconsistent(_),
            )) => match id {
                AnyId::Blob(_) => Parts::Known(Vec::new()),
                _ => Parts::Absent(Instant::now()),
            },
            _ if matches!(id, AnyId::Blob(_)) => return,
            failure => {
                let cause = failure.ok().and_then(Result::err);
                let cause = cause.map_or("it takes too long".into(), |error| error.to_string());
                return tracing::warn!("can't read {id}, which is on the blocklist: {cause}");
            }
        };
        self.state.send_modify(|state| {
            if let Some(parts) = state.manifests.get_mut(&id) {
                if matches!((&*parts, &found), (Parts::Unknown, Parts::Absent(_))) {
                    tracing::warn!(
                        "{id} is on the blocklist and is not stored, so its parts are unknown"
                    );
                }
                let changes_nothing = matches!((&*parts, &found), (Parts::Unlikely, Parts::Known(none)) if none.is_empty());
                *parts = found;
                if !changes_nothing {
                    state.update();
                }
            }
        });
    }
}
