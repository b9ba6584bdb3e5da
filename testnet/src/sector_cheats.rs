//! Providers that cheat at insured storage. Each is a real node, with a task beside it that takes files off its disk.

use std::{collections::BTreeSet, fs, os::unix::fs::symlink, path::PathBuf, time::Duration};

use floe_chain::{
    Wallet,
    insurance::{FileState, ReplicaId},
};
use floe_light::{Client, Error};
use floe_proto::U256;
use floe_storage::{Node, NodeFolder};
use tokio::time::sleep;

use crate::{Misbehaviour, TestnetError};

const POLL: Duration = Duration::from_millis(250);
/// The size of a claimant's file, its value in least values, and its term.
const CLAIM: (usize, u64, Duration) = (32 << 10, 4, Duration::from_secs(30 * 24 * 3600));

struct Cheater {
    client: Client,
    sealed: PathBuf,
}

/// Runs `node` as a cheater of this kind.
pub(crate) async fn run(
    kind: Misbehaviour,
    node: Node,
    folder: &NodeFolder,
    stop: impl Future<Output = ()>,
) -> Result<(), TestnetError> {
    let wallet = Wallet::load(&folder.path().join("gas.key"))?;
    let client = Client::new(&folder.network()?)
        .map_err(|error| TestnetError::Usage(error.to_string()))?
        .with_wallet(wallet);
    let cheater = Cheater { client, sealed: folder.path().join("data/sealed") };
    let cheat = async {
        let mut has_demanded = false;
        loop {
            let outcome = match kind {
                Misbehaviour::Deduplicator => cheater.drop_duplicates().await,
                Misbehaviour::Inflater => {
                    cheater.drop_capacity();
                    Ok(())
                }
                _ => Box::pin(cheater.claim(&mut has_demanded)).await,
            };
            if let Err(error) = outcome {
                tracing::debug!(%error, "can't cheat yet");
            }
            sleep(POLL).await;
        }
    };
    let stop = async {
        tokio::select! {
            () = stop => {}
            () = cheat => {}
        }
    };
    Ok(node.run(Box::pin(stop)).await?)
}

impl Cheater {
    /// The files of one kind that are still there, each with the number after the kind and the rest of its name.
    fn files(&self, kind: &str) -> Vec<(u64, String, PathBuf)> {
        let entries =
            fs::read_dir(&self.sealed).into_iter().flatten().flatten().map(|entry| entry.path());
        let parse = |path: PathBuf| {
            let (number, rest) = path.file_name()?.to_str()?.strip_prefix(kind)?.split_once('-')?;
            Some((number.parse().ok()?, rest.to_owned(), path.clone()))
        };
        let mut found = Vec::from_iter(entries.filter(|path| path.is_file()).filter_map(parse));
        found.sort();
        found
    }

    /// Frees a file's room. A node would make a file anew that is missing or damaged, but it leaves one alone that it fails
    /// to read, and so a link to a folder takes the file's place.
    fn drop_file(&self, path: PathBuf) {
        let link = self.sealed.join(".link");
        let _ = symlink(".", &link);
        let _ = fs::rename(link, path);
    }

    async fn drop_duplicates(&self) -> Result<(), Error> {
        let (table, mut kept) = (self.client.chain()?.allocation_table().await?, BTreeSet::new());
        for (number, _, path) in self.files("replica-") {
            let replica = ReplicaId(number);
            // It keeps a replica until that has been placed, since it would not be paid for it otherwise.
            let file = table.file_of(replica).filter(|file| {
                file.holding(replica).is_some() && table.transfer_kind(file, replica).is_none()
            });
            if file.is_some_and(|file| !kept.insert((file.id, file.segment_of(replica)))) {
                self.drop_file(path);
            }
        }
        Ok(())
    }

    fn drop_capacity(&self) {
        // The node needs them all once, for its sector's root.
        let sectors = BTreeSet::from_iter(
            fs::read_dir(&self.sealed).into_iter().flatten().flatten().filter_map(|entry| {
                entry.file_name().to_str()?.strip_prefix("roots-")?.parse::<u64>().ok()
            }),
        );
        for (sector, unit, path) in self.files("capacity-") {
            if sectors.contains(&sector) && unit.ends_with('0') {
                self.drop_file(path);
            }
        }
    }

    async fn claim(&self, has_demanded: &mut bool) -> Result<(), Error> {
        let account = self.client.account()?;
        let chain = account.chain();
        let known = match chain.insured_files_of(account.address()).await?.first() {
            Some(id) => chain.insured_file(*id).await?,
            None => None,
        };
        let Some(file) = known.filter(|file| file.state != FileState::Pending) else {
            let (data, value) = (
                account.address().repeat(CLAIM.0 / 20),
                chain.policy().await?.min_value * U256::from(CLAIM.1),
            );
            return self.client.insure(data.into(), value, CLAIM.2).await.map(drop);
        };
        // It waits until it can no longer decline its replicas, since a file that all holders decline is not paid for.
        let table = chain.allocation_table().await?;
        let Some(first) = file.replicas(0..1).next() else { return Ok(()) };
        let holding = table.file_of(first).and_then(|file| file.holding(first));
        if holding.is_some_and(|holding| table.status.round >= holding.firm_in) {
            let own = self
                .files("replica-")
                .into_iter()
                .filter(|(number, ..)| ReplicaId(*number).file() == file.id);
            own.for_each(|(.., path)| self.drop_file(path));
            if !*has_demanded {
                *has_demanded = account.demand_proof(&file, rand::random()).await.map(|_| true)?;
            }
        }
        Ok(())
    }
}
