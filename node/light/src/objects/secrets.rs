//! Keeping keys out of what is stored, since blobs are public and can't be taken back.
//!
//! Data with the paying wallet's key or a node's key is refused. Data that only looks like a secret is
//! reported to the caller, who decides.

mod likely;
mod scanner;

use std::{
    collections::{BTreeSet, HashSet},
    fs, mem,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use floe_chain::{Account, Chain, Pool};
use floe_codec::Content;
use floe_p2p::compute;
use floe_proto::{Address, Committee, Identity, SecretKey, files};
use futures::{StreamExt as _, TryStreamExt as _, stream};

use self::scanner::{Candidate, NODE_KEY, Scanner, refusal};
use super::{CONCURRENT_LOOKUPS, Input, ObjectErrorKind, Objects, Source, source::SourceKind};
use crate::Error;

/// The settings and the key files in a storage node's folder. Only the first three keys are always there.
const NODE_SETTINGS: &str = "node.toml";
const NODE_KEY_FILES: [&str; 9] = [
    "identity.key",
    "bls.key",
    "gas.key",
    "identity.next.key",
    "bls.next.key",
    "gas.next.key",
    "identity.old.key",
    "bls.old.key",
    "gas.old.key",
];

/// Fails if one of these tags or attributes has the wallet's key. They are as public as files.
pub fn check_text<'a>(
    account: &Account,
    texts: impl IntoIterator<Item = &'a String>,
) -> Result<(), Error> {
    let scanner = account.key_scanner();
    match texts.into_iter().any(|text| scanner.is_in(text.as_bytes())) {
        true => Err(ObjectErrorKind::SecretKey.because(
            "a tag or an attribute has the key of the wallet that pays, and anyone could read it; leave it out",
        )),
        false => Ok(()),
    }
}

/// The keys in a folder, if it is a node's.
fn node_keys_in(folder: &Path) -> Vec<[u8; 32]> {
    let paths = NODE_KEY_FILES.map(|name| folder.join(name));
    let is_node =
        folder.join(NODE_SETTINGS).exists() || paths[..3].iter().all(|path| path.exists());
    let paths = paths.iter().filter(|path| is_node && path.is_file());
    paths.filter_map(|path| files::read_key(path).ok()).collect()
}

/// The keys of the nodes whose folder has one of the inputs, or is in or below the search path or the
/// working folder. It blocks.
fn local_node_keys(search_path: &[PathBuf], inputs: &[Input]) -> HashSet<[u8; 32]> {
    let files = inputs.iter().filter_map(|input| fs::canonicalize(input.path()?).ok());
    let mut folders = BTreeSet::from_iter(files.filter_map(|file| Some(file.parent()?.to_owned())));
    for folder in search_path.iter().cloned().chain([".".into()]) {
        let children = fs::read_dir(&folder).into_iter().flatten().flatten();
        let children = children.filter(|child| child.file_type().is_ok_and(|kind| !kind.is_file()));
        folders.extend(children.map(|child| child.path()).chain([folder]));
    }
    folders.iter().flat_map(|folder| node_keys_in(folder)).collect()
}

/// Checks data for the key of the paying wallet, and for the keys of local and of registered nodes.
pub struct KeyGuard {
    chain: Chain,
    /// The lock only lets a blocking thread borrow it. Nothing ever waits for it.
    scanner: Arc<Mutex<Scanner>>,
}

fn lock(scanner: &Mutex<Scanner>) -> MutexGuard<'_, Scanner> {
    scanner.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Objects {
    /// A guard for these inputs that has not read any of them yet.
    #[doc(hidden)]
    pub async fn key_guard(&self, inputs: Vec<Input>) -> Result<KeyGuard, Error> {
        let (account, search_path) = (self.client.account()?, self.node_search_path.clone());
        let node_keys = compute(move || local_node_keys(&search_path, &inputs)).await;
        let scanner = Arc::new(Mutex::new(Scanner::new(account, node_keys)));
        Ok(KeyGuard { chain: account.chain().clone(), scanner })
    }

    /// Reads through all sources and their tags, and fails if they hold a key. Pipes can't be read ahead,
    /// so the caller has to pass what it reads from them to the guard that this returns.
    #[doc(hidden)]
    pub async fn check_for_keys(&self, sources: &[Source]) -> Result<KeyGuard, Error> {
        // In a tree, only a file with such a name can show that its folder is a node's.
        let is_telling = |input: &Input| {
            let name = input.path().and_then(Path::file_name).unwrap_or_default();
            name == NODE_SETTINGS || NODE_KEY_FILES.iter().any(|key| name == *key)
        };
        let is_tree = |source: &Source| matches!(source.0, SourceKind::Tree(_));
        let telling = sources.iter().flat_map(|source| {
            source.public_inputs().filter(|input| !is_tree(source) || is_telling(input))
        });
        let guard = self.key_guard(Vec::from_iter(telling)).await?;
        let (scanner, all) = (
            guard.scanner.clone(),
            Vec::from_iter(sources.iter().map(|source| (source.public_inputs(), is_tree(source)))),
        );
        let scan = move || {
            for (inputs, is_tree) in all {
                match is_tree {
                    true => lock(&scanner).scan_tree(inputs)?,
                    false => inputs
                        .filter(|input| input.known_size().is_some())
                        .try_for_each(|input| lock(&scanner).scan_input(input))?,
                }
            }
            Ok::<(), Error>(())
        };
        compute(scan).await?;
        guard.check_candidates().await?;
        for source in sources {
            if let SourceKind::Files(set) = &source.0 {
                let tags = set.files.iter().flat_map(|file| &file.tags);
                check_text(self.client.account()?, tags.flat_map(|(key, value)| [key, value]))?;
            }
        }
        Ok(guard)
    }
}

impl KeyGuard {
    /// Checks data that was read from an input. It is the input's start, or else continues the last call's data.
    pub async fn check_data(
        &mut self,
        input: &Input,
        data: &Content,
        is_start: bool,
    ) -> Result<(), Error> {
        let (scanner, input, data) = (self.scanner.clone(), input.clone(), data.clone());
        compute(move || lock(&scanner).scan_data(&input, &data, is_start)).await?;
        self.check_candidates().await
    }

    /// The names of the inputs that have looked like secrets since the last call.
    pub fn take_likely_secrets(&mut self) -> Vec<String> {
        mem::take(&mut lock(&self.scanner).likely_secrets)
    }

    /// Compares what may be keys with the chain's nodes. Only public keys and addresses are sent to it.
    async fn check_candidates(&self) -> Result<(), Error> {
        let candidates = mem::take(&mut lock(&self.scanner).candidates);
        if candidates.is_empty() {
            return Ok(());
        }
        let (pools, committee) =
            tokio::try_join!(self.chain.pools(Address::ZERO), self.chain.committee())?;
        let check = |(key, candidate)| self.check_candidate(key, candidate, &pools, &committee);
        let checks = Vec::from_iter(candidates.into_iter().map(check));
        stream::iter(checks).buffered(CONCURRENT_LOOKUPS).try_collect().await
    }

    async fn check_candidate(
        &self,
        key: [u8; 32],
        Candidate { input, wallet }: Candidate,
        pools: &[Pool],
        committee: &Committee,
    ) -> Result<(), Error> {
        let (peer, signer) =
            (Identity::from_seed(&key).public(), SecretKey::from_seed(&key).public());
        if pools.iter().any(|pool| pool.peer == peer)
            || committee.seat_of(signer).is_some()
            || (wallet.is_some() && self.chain.node_with_key(signer).await?.is_some())
        {
            return Err(refusal(input, NODE_KEY));
        }
        // The chain does not know which wallets pay for nodes' gas, only that they have coins.
        match wallet {
            Some(wallet) if !self.chain.balance(wallet).await?.is_zero() => Err(refusal(
                input,
                format_args!("the key of wallet {wallet}, which has coins and may be a node's"),
            )),
            _ => Ok(()),
        }
    }
}
