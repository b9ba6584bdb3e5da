//! Keeping secrets out of what is stored, since blobs are public and can't be taken back.
//!
//! A file with the paying wallet's key or a node's key is refused. One that only looks like a secret
//! gets a warning, and a question if there is a terminal.

mod likely;

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    fmt::Display,
    fs::{self, File},
    io::Read as _,
    mem,
    path::{Path, PathBuf},
};

use floe_chain::{Account, KeyScanner, Wallet, hex_keys};
use floe_codec::Content;
use floe_proto::{Address, Identity, SecretKey, files};
use floe_storage::NodeFolder;
use futures::{StreamExt as _, TryStreamExt as _, stream};

use crate::{args::Global, failure::Failure, input::Input, target, terminal};

/// The bytes that are scanned at a time.
const PIECE: u64 = 1 << 20;
/// A larger file is no key file, though it may have a key in it.
const MAX_KEY_FILE: usize = 4096;
/// The most lines of one file that are taken for keys, and compared with the registered nodes.
const MAX_CANDIDATES: usize = 256;
/// The key files that the chain is asked about at a time.
const AT_ONCE: usize = 8;

/// Some 32 bytes that may be the key of a node on another machine.
struct Candidate {
    file: String,
    /// If the file holds nothing else: the wallet that they would be the key of.
    wallet: Option<Address>,
}

/// How far the scan of one file has come.
#[derive(Default)]
struct Scan {
    file: String,
    /// The end of the last piece, and then the next piece.
    window: Vec<u8>,
    candidates: usize,
}

pub(crate) struct Guard<'a> {
    account: &'a Account,
    scanner: KeyScanner,
    /// The keys of the nodes whose folders could be found on this machine.
    node_keys: HashSet<[u8; 32]>,
    candidates: BTreeMap<[u8; 32], Candidate>,
    scan: Scan,
    /// The likely secrets that the user has not been told of yet.
    suspects: Vec<String>,
}

fn refusal(file: impl Display, what: impl Display) -> Failure {
    Failure::usage(format_args!(
        "{file} holds {what}, and anyone can read what is stored; move it away, or leave it out of a folder with --exclude"
    ))
}

/// Tags and attributes are as public as files.
pub(crate) fn check_text<'a>(
    account: &Account,
    texts: impl IntoIterator<Item = &'a String>,
) -> Result<(), Failure> {
    let scanner = account.key_scanner();
    match texts.into_iter().any(|text| scanner.is_in(text.as_bytes())) {
        true => Err(Failure::usage(
            "a tag or an attribute has the key of the wallet that pays, and anyone could read it; leave it out",
        )),
        false => Ok(()),
    }
}

/// Where nodes may be: around the files, and beside the network file, the testnet and the user.
fn node_folders<'a>(global: &Global, inputs: impl Iterator<Item = &'a Input>) -> BTreeSet<PathBuf> {
    let real = inputs.filter_map(|input| fs::canonicalize(input.path()).ok());
    let networks =
        [global.network_path(), target::testnet(None).map(|testnet| testnet.network_file())];
    let around =
        networks.into_iter().flatten().map(|file| file.with_file_name(".")).chain([".".into()]);
    let beside = around.flat_map(|folder| {
        let children = fs::read_dir(&folder).into_iter().flatten().flatten();
        let folders = children.filter(|child| child.file_type().is_ok_and(|kind| !kind.is_file()));
        folders.map(|child| child.path()).chain([folder])
    });
    real.filter_map(|file| file.parent().map(Path::to_owned)).chain(beside).collect()
}

impl<'a> Guard<'a> {
    /// A guard for a command that pays with `account` to store `inputs`.
    pub(crate) fn new<'b>(
        global: &Global,
        account: &'a Account,
        inputs: impl IntoIterator<Item = &'b Input>,
    ) -> Self {
        let folders = node_folders(global, inputs.into_iter());
        Self {
            account,
            scanner: account.key_scanner(),
            node_keys: folders.iter().flat_map(|folder| NodeFolder::secret_keys(folder)).collect(),
            candidates: BTreeMap::new(),
            scan: Scan::default(),
            suspects: Vec::new(),
        }
    }

    /// A guard that has read through those of `inputs` that are regular files.
    pub(crate) async fn after_checking(
        global: &Global,
        account: &'a Account,
        inputs: &[&Input],
    ) -> Result<Self, Failure> {
        let (mut guard, mut piece) =
            (Self::new(global, account, inputs.iter().copied()), Vec::new());
        for input in inputs.iter().filter(|input| input.file_size().is_some()) {
            let file = File::open(input.path()).map_err(|error| input.unreadable(&error))?;
            loop {
                piece.clear();
                (&file)
                    .take(PIECE)
                    .read_to_end(&mut piece)
                    .map_err(|error| input.unreadable(&error))?;
                guard.scan(input, &piece)?;
                if piece.len() < PIECE as usize {
                    break;
                }
            }
        }
        guard.check_candidates().await.map(|()| guard)
    }

    /// Checks what has been read from an input, or its next part. This is for pipes, which can't be
    /// read ahead.
    pub(crate) async fn check_data(
        &mut self,
        input: &Input,
        data: &Content,
    ) -> Result<(), Failure> {
        for piece in data.chunks(PIECE) {
            self.scan(input, &piece.to_bytes()?)?;
        }
        self.check_candidates().await
    }

    fn scan(&mut self, input: &Input, piece: &[u8]) -> Result<(), Failure> {
        let file = input.to_string();
        if self.scan.file != file {
            self.scan = Scan { file, ..Scan::default() };
            self.examine_start(input, piece)?;
        }
        let Scan { file, window, candidates } = &mut self.scan;
        window.drain(..window.len().saturating_sub(KeyScanner::OVERLAP));
        window.extend_from_slice(piece);
        if self.scanner.is_in(window) {
            return Err(refusal(file, "the key of the wallet that pays"));
        }
        for (key, is_like_key_file) in hex_keys(window) {
            if self.node_keys.contains(&key) {
                return Err(refusal(file, "a node's secret key"));
            } else if is_like_key_file && *candidates < MAX_CANDIDATES {
                *candidates += 1;
                self.candidates
                    .entry(key)
                    .or_insert(Candidate { file: file.clone(), wallet: None });
            }
        }
        Ok(())
    }

    /// Looks at a file's name and its first piece, which is all of a key file.
    fn examine_start(&mut self, input: &Input, piece: &[u8]) -> Result<(), Failure> {
        let text =
            Some(piece).filter(|piece| piece.len() <= MAX_KEY_FILE).and_then(files::decode_text);
        let wallet = text.as_deref().and_then(Wallet::address_in);
        if wallet == Some(self.account.address()) {
            return Err(refusal(input, "the key of the wallet that pays"));
        } else if let Some(key) = text.as_deref().and_then(files::parse_key) {
            self.candidates.insert(key, Candidate { file: input.to_string(), wallet });
        }
        if wallet.is_some() || likely::is_secret(input.path(), piece) {
            self.suspects.push(input.to_string());
        }
        Ok(())
    }

    /// Compares what may be keys with the chain's nodes. Only public keys and addresses are sent to it.
    async fn check_candidates(&mut self) -> Result<(), Failure> {
        let (candidates, chain) = (mem::take(&mut self.candidates), self.account.chain());
        if candidates.is_empty() {
            return Ok(());
        }
        let (pools, committee) = tokio::try_join!(chain.pools(Address::ZERO), chain.committee())?;
        let check = async |(key, Candidate { file, wallet }): ([u8; 32], Candidate)| {
            let (peer, signer) =
                (Identity::from_seed(&key).public(), SecretKey::from_seed(&key).public());
            if self.node_keys.contains(&key)
                || pools.iter().any(|pool| pool.peer == peer)
                || committee.seat_of(signer).is_some()
                || (wallet.is_some() && chain.node_with_key(signer).await?.is_some())
            {
                return Err(refusal(file, "a node's secret key"));
            }
            // The chain does not know which wallets pay for nodes' gas, only that they have coins.
            match wallet {
                Some(wallet) if !chain.balance(wallet).await?.is_zero() => Err(refusal(
                    file,
                    format_args!("the key of wallet {wallet}, which has coins and may be a node's"),
                )),
                _ => Ok(()),
            }
        };
        stream::iter(candidates).map(check).buffered(AT_ONCE).try_collect().await
    }

    /// Warns of these hidden entries, and of the likely secrets that were found since the last call.
    /// On a terminal it then asks whether to go on, if it `may_ask`.
    pub(crate) fn confirm(&mut self, hidden: &[String], may_ask: bool) -> Result<(), Failure> {
        let suspects = mem::take(&mut self.suspects);
        if !hidden.is_empty() {
            let names = terminal::some_of(hidden.iter());
            terminal::warn(format_args!(
                "anyone will be able to read these hidden entries: {names}; --no-hidden, --gitignore and --exclude leave them out"
            ));
        }
        if !suspects.is_empty() {
            let names = terminal::some_of(suspects.iter());
            terminal::warn(format_args!(
                "anyone will be able to read these likely secrets: {names}"
            ));
        }
        let has_warned = !hidden.is_empty() || !suspects.is_empty();
        if has_warned
            && may_ask
            && terminal::is_interactive()
            && !terminal::confirm("Publish them for good?")
        {
            return Err(Failure::failed("they were not stored; leave them out, or give --yes"));
        }
        Ok(())
    }
}
