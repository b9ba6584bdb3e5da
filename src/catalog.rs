//! What this machine remembers of the things that it has stored: their names, dates and costs. None of it is published.
//!
//! Each wallet has a file for each network, with one line of JSON for each payment. Lines are only ever added, so commands
//! that run at the same time lose none. A line that can't be read is passed over.

use std::{
    collections::HashMap,
    fs::{DirBuilder, File},
    io::{self, BufRead as _, BufReader, Write as _},
    os::unix::fs::{DirBuilderExt as _, OpenOptionsExt as _},
    path::{Path, PathBuf},
};

use floe_light::{AnyId, Client, Outcome, U256, objects::StoredObject};
use serde::{Deserialize, Serialize};

use crate::{failure::Failure, target, terminal};

const VERSION: u32 = 1;

/// How an object was stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Origin {
    /// `file`, `packed` or `quilt`.
    pub(crate) kind: String,
    /// The absolute path that it was stored from. It is empty for standard input.
    pub(crate) path: String,
    pub(crate) size: u64,
    /// In seconds since 1970.
    pub(crate) time: u64,
    pub(crate) is_encrypted: bool,
    pub(crate) has_parent: bool,
    /// Whether it had to be uploaded, so that earlier payments were for a term that has ended.
    is_new: bool,
}

impl Origin {
    pub(crate) fn new(kind: &str, path: &Path, object: &StoredObject) -> Self {
        Self {
            kind: kind.into(),
            path: absolute(path),
            size: object.size,
            time: floe_proto::time::since_1970().as_secs(),
            is_encrypted: false,
            has_parent: false,
            is_new: object.stored.outcome == Outcome::Stored,
        }
    }
}

fn absolute(path: &Path) -> String {
    let real = (path.as_os_str() != "-")
        .then(|| path.canonicalize().or_else(|_| std::path::absolute(path)).ok());
    real.flatten().unwrap_or_default().to_string_lossy().into_owned()
}

#[derive(Serialize, Deserialize)]
struct Line {
    version: u32,
    id: String,
    /// In wei.
    cost: String,
    /// An extension has none.
    origin: Option<Origin>,
}

/// All that is known of one object.
#[derive(Debug, Clone)]
pub(crate) struct Record {
    pub(crate) origin: Origin,
    pub(crate) cost: U256,
}

pub(crate) struct Catalog(Option<PathBuf>);

impl Catalog {
    /// That of the client's wallet and network. Without a home folder it stays empty.
    pub(crate) async fn of(client: &Client) -> Result<Self, Failure> {
        let Ok(account) = client.account() else { return Ok(Self(None)) };
        let domain = account.chain().parameters().await?.domain;
        let name =
            format!("{}-{:x}-{:x}.jsonl", domain.chain_id, domain.contract, account.address());
        Ok(Self(target::home("catalog").ok().map(|folder| folder.join(name))))
    }

    /// Notes a payment. The object is stored whatever happens here, so a failure is only a warning.
    pub(crate) fn add(&self, id: &AnyId, cost: U256, origin: Option<Origin>) {
        let Some(path) = &self.0 else { return };
        let append = || -> io::Result<()> {
            let line = serde_json::to_string(&Line {
                version: VERSION,
                id: id.to_string(),
                cost: cost.to_string(),
                origin,
            })?;
            DirBuilder::new().recursive(true).mode(0o700).create(path.with_file_name(""))?;
            // The first line break ends a line that a crash has left unfinished.
            File::options()
                .create(true)
                .append(true)
                .mode(0o600)
                .open(path)?
                .write_all(format!("\n{line}\n").as_bytes())
        };
        if let Err(error) = append() {
            terminal::warn(format_args!(
                "{} can't be written ({}), so `floe list` will not show the name of {id}",
                path.display(),
                error.kind()
            ));
        }
    }

    fn lines(&self) -> impl Iterator<Item = (AnyId, U256, Option<Origin>)> + use<> {
        let file = self.0.as_ref().and_then(|path| File::open(path).ok());
        file.into_iter()
            .flat_map(|file| BufReader::new(file).split(b'\n').map_while(Result::ok))
            .filter_map(|bytes| {
                let line = serde_json::from_slice(&bytes)
                    .ok()
                    .filter(|line: &Line| line.version == VERSION)?;
                Some((line.id.parse().ok()?, line.cost.parse().ok()?, line.origin))
            })
    }

    pub(crate) fn records(&self) -> HashMap<AnyId, Record> {
        let mut records: HashMap<AnyId, Record> = HashMap::new();
        for (id, cost, origin) in self.lines() {
            match (records.get_mut(&id), origin) {
                (Some(known), origin) if origin.as_ref().is_none_or(|origin| !origin.is_new) => {
                    known.cost = known.cost.saturating_add(cost)
                }
                (_, Some(origin)) => drop(records.insert(id, Record { origin, cost })),
                (_, None) => {}
            }
        }
        records
    }

    /// What was last stored from a path as this kind.
    pub(crate) fn latest_from(&self, path: &Path, kind: &str) -> Option<(AnyId, Origin)> {
        let path = absolute(path);
        self.lines()
            .filter_map(|(id, _, origin)| {
                Some((id, origin.filter(|origin| origin.path == path && origin.kind == kind)?))
            })
            .last()
    }
}
