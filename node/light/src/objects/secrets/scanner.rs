//! Searching data for the keys that this machine knows, and collecting what may be other keys. It blocks.

use std::{
    collections::{BTreeMap, HashSet},
    fmt::Display,
    io::Read as _,
    panic,
    path::Path,
    sync::{Mutex, PoisonError},
    thread,
};

use floe_chain::{Account, KeyScanner, Wallet, hex_keys};
use floe_codec::Content;
use floe_proto::{Address, files};

use super::likely;
use crate::{
    Error,
    objects::{Input, ObjectErrorKind},
};

/// The bytes that are scanned at a time.
const PIECE: u64 = 1 << 20;
const TREE_THREADS: usize = 4;
/// A larger file is no key file, though it may have a key in it.
const MAX_KEY_FILE: usize = 4096;
/// The most lines of one input that are taken for keys, and compared with the registered nodes.
const MAX_CANDIDATES: usize = 256;

const WALLET_KEY: &str = "the key of the wallet that pays";
pub(super) const NODE_KEY: &str = "a node's secret key";

pub(super) fn refusal(input: impl Display, key: impl Display) -> Error {
    ObjectErrorKind::SecretKey.because(format_args!(
        "{input} holds {key}, and anyone can read what is stored; move it away, or leave it out of a folder with --exclude"
    ))
}

/// Where 32 bytes were found that may be the key of a node on another machine.
pub(super) struct Candidate {
    pub(super) input: String,
    /// The wallet that they would be the key of, if the input holds nothing else.
    pub(super) wallet: Option<Address>,
}

pub(super) struct Scanner {
    wallet: Address,
    wallet_key: KeyScanner,
    node_keys: HashSet<[u8; 32]>,
    /// The end of the last piece followed by the current one, so that a key across two pieces is found.
    window: Vec<u8>,
    candidates_in_input: usize,
    pub(super) candidates: BTreeMap<[u8; 32], Candidate>,
    pub(super) likely_secrets: Vec<String>,
}

impl Scanner {
    pub(super) fn new(account: &Account, node_keys: HashSet<[u8; 32]>) -> Self {
        Self::with_keys(account.address(), account.key_scanner(), node_keys)
    }

    fn with_keys(wallet: Address, wallet_key: KeyScanner, node_keys: HashSet<[u8; 32]>) -> Self {
        Self {
            wallet,
            wallet_key,
            node_keys,
            window: Vec::new(),
            candidates_in_input: 0,
            candidates: BTreeMap::new(),
            likely_secrets: Vec::new(),
        }
    }

    /// Reads through the files of a tree on several threads, since many small ones take long to open. It passes over
    /// those that can't be read, as the tree is stored without them.
    pub(super) fn scan_tree(
        &mut self,
        files: impl Iterator<Item = Input> + Send,
    ) -> Result<(), Error> {
        let files = Mutex::new(files);
        let next = || files.lock().unwrap_or_else(PoisonError::into_inner).next();
        let scan = || {
            let mut own =
                Self::with_keys(self.wallet, self.wallet_key.clone(), self.node_keys.clone());
            while let Some(file) = next() {
                match own.scan_input(file) {
                    Err(Error::Object(error)) if error.kind() == ObjectErrorKind::Unreadable => {}
                    // A refusal takes the remaining files away from the other threads.
                    scanned => scanned.inspect_err(|_| while next().is_some() {})?,
                }
            }
            Ok(own)
        };
        let found: Vec<Result<Self, Error>> = thread::scope(|scope| {
            // If the system refuses a thread, the others do its share.
            let others = Vec::from_iter(
                (1..TREE_THREADS)
                    .filter_map(|_| thread::Builder::new().spawn_scoped(scope, scan).ok()),
            );
            let joined = others
                .into_iter()
                .map(|other| other.join().unwrap_or_else(|cause| panic::resume_unwind(cause)));
            std::iter::once(scan()).chain(joined).collect()
        });
        let mut likely_secrets: Vec<String> = Vec::new();
        for other in found {
            let mut other = other?;
            self.candidates.append(&mut other.candidates);
            likely_secrets.append(&mut other.likely_secrets);
        }
        likely_secrets.sort();
        self.likely_secrets.append(&mut likely_secrets);
        Ok(())
    }

    /// Reads through all of an input.
    pub(super) fn scan_input(&mut self, mut input: Input) -> Result<(), Error> {
        let ((mut reader, size), mut is_start) = (input.open()?, true);
        let mut piece: Vec<u8> = Vec::with_capacity(size.min(PIECE) as usize + 1);
        while is_start || piece.len() == PIECE as usize {
            piece.clear();
            let read = reader.by_ref().take(PIECE).read_to_end(&mut piece);
            read.map_err(|error| input.unreadable(&error))?;
            self.scan_piece(&input, &piece, is_start)?;
            is_start = false;
        }
        Ok(())
    }

    pub(super) fn scan_data(
        &mut self,
        input: &Input,
        data: &Content,
        is_start: bool,
    ) -> Result<(), Error> {
        for (index, piece) in data.chunks(PIECE).enumerate() {
            self.scan_piece(input, &piece.to_bytes()?, is_start && index == 0)?;
        }
        Ok(())
    }

    fn scan_piece(&mut self, input: &Input, piece: &[u8], is_start: bool) -> Result<(), Error> {
        if is_start {
            self.window.clear();
            self.candidates_in_input = 0;
            self.examine_start(input, piece)?;
        }
        self.window.drain(..self.window.len().saturating_sub(KeyScanner::OVERLAP));
        self.window.extend_from_slice(piece);
        if self.wallet_key.is_in(&self.window) {
            return Err(refusal(input, WALLET_KEY));
        }
        for (key, is_like_key_file) in hex_keys(&self.window) {
            if self.node_keys.contains(&key) {
                return Err(refusal(input, NODE_KEY));
            } else if is_like_key_file && self.candidates_in_input < MAX_CANDIDATES {
                self.candidates_in_input += 1;
                let candidate = Candidate { input: input.to_string(), wallet: None };
                self.candidates.entry(key).or_insert(candidate);
            }
        }
        Ok(())
    }

    /// Looks at an input's name and at its first piece, which is all of a key file.
    fn examine_start(&mut self, input: &Input, piece: &[u8]) -> Result<(), Error> {
        let text =
            Some(piece).filter(|piece| piece.len() <= MAX_KEY_FILE).and_then(files::decode_text);
        let wallet = text.as_deref().and_then(Wallet::address_in);
        if wallet == Some(self.wallet) {
            return Err(refusal(input, WALLET_KEY));
        } else if let Some(key) = text.as_deref().and_then(files::parse_key) {
            if self.node_keys.contains(&key) {
                return Err(refusal(input, NODE_KEY));
            }
            self.candidates.insert(key, Candidate { input: input.to_string(), wallet });
        }
        if wallet.is_some() || likely::is_secret(input.path().unwrap_or(Path::new("")), piece) {
            self.likely_secrets.push(input.to_string());
        }
        Ok(())
    }
}
