//! Which network and which wallet a command means.

use std::{
    env,
    path::{Path, PathBuf},
};

use floe_chain::{Account, Chain, NetworkFile, Wallet};
use floe_light::{Client, Objects};
use floe_proto::{PeerAddress, files};
use floe_testnet::Testnet;

use crate::{
    args::Global,
    failure::{Failure, Kind},
    terminal,
};

pub(crate) fn home(name: &str) -> Result<PathBuf, Failure> {
    let home =
        env::home_dir().ok_or_else(|| Failure::usage("there is no home folder; set HOME"))?;
    Ok(home.join(".floe").join(name))
}

pub(crate) fn default_wallet() -> Result<PathBuf, Failure> {
    home("wallet.key")
}

/// The testnet in `folder`, or in the default one.
pub(crate) fn testnet(folder: Option<&Path>) -> Result<Testnet, Failure> {
    let folder = folder.map_or_else(|| home("testnet"), |folder| Ok(folder.to_owned()))?;
    Ok(Testnet::new(&folder, &env::current_exe().map_err(Failure::failed)?)?)
}

impl Global {
    pub(crate) fn network_path(&self) -> Result<PathBuf, Failure> {
        if let Some(path) = &self.network {
            return Ok(path.clone());
        }
        let advice = match testnet(None) {
            Ok(testnet) if testnet.is_running() => return Ok(testnet.network_file()),
            Ok(testnet) if testnet.network_file().exists() => "resume the stopped testnet",
            _ => "start one",
        };
        Err(Failure::new(
            Kind::Unavailable,
            format_args!(
                "no network is running; {advice} with `floe testnet up --detach`, or join one with --network FILE"
            ),
        ))
    }

    pub(crate) fn network(&self) -> Result<NetworkFile, Failure> {
        Ok(NetworkFile::load(&self.network_path()?)?)
    }

    pub(crate) fn wallet(&self, network: Option<&NetworkFile>) -> Result<Wallet, Failure> {
        if let Some(wallet) = self.loaded.get() {
            return Ok(wallet.clone());
        }
        let path = self.key_file(network)?;
        let wallet = Wallet::load_with_password(&path, || self.password(&path))?;
        Ok(self.loaded.get_or_init(|| wallet).clone())
    }

    fn password(&self, keystore: &Path) -> Result<String, Failure> {
        match &self.password_file {
            // The password itself may have been given in place of its file's name.
            Some(file) if !file.exists() => {
                Err(Failure::usage("the file of --password-file does not exist; check the path"))
            }
            Some(file) => Ok(files::read_text(file)?.lines().next().unwrap_or_default().to_owned()),
            None => terminal::ask_password(keystore.display()),
        }
    }

    /// The wallet's key file: the one that `--key` names, or else the network file's, or else the default one.
    pub(crate) fn key_file(&self, network: Option<&NetworkFile>) -> Result<PathBuf, Failure> {
        let named = self.key.clone().or_else(|| network?.wallet.clone());
        let path = named.or_else(|| default_wallet().ok().filter(|path| path.exists()));
        let path = path.ok_or_else(|| {
            Failure::usage(
                "there is no wallet; make one with `floe wallet new`, or give --key FILE",
            )
        })?;
        // A key given in place of its file's name must not reach a log.
        let text = path.file_name().unwrap_or_default().to_string_lossy();
        let is_mnemonic = text.split_whitespace().count() >= 11;
        if path.as_os_str().is_empty() {
            return Err(Failure::usage(
                "`wallet` in the network file is empty; name a key file there, remove the line, or give --key FILE",
            ));
        } else if (files::parse_key(&text).is_some() || is_mnemonic) && !path.exists() {
            return Err(Failure::usage(
                "that looks like a key; put it in a file, and give the file's name",
            ));
        } else if self.key.is_none() && !path.exists() {
            let advice = files::lookalike_in(&path.to_string_lossy()).map_or(
                "; correct or remove its `wallet` line, or give --key FILE".into(),
                |odd| format!(" and has {odd}"),
            );
            return Err(Failure::usage(format_args!(
                "the network file names the wallet {}, which does not exist{advice}",
                path.display()
            )));
        }
        Ok(path)
    }

    /// Loads the wallet if there is one, for a command that can do without it.
    pub(crate) fn wallet_if_any(&self, network: &NetworkFile) -> Result<Option<Wallet>, Failure> {
        let is_named = self.key.is_some() || network.wallet.is_some();
        let exists = is_named || default_wallet().is_ok_and(|path| path.exists());
        exists.then(|| self.wallet(Some(network))).transpose()
    }

    pub(crate) fn account(&self) -> Result<Account, Failure> {
        self.account_on(&self.network()?)
    }

    /// The wallet on a network, held to `--max-cost`.
    pub(crate) fn account_on(&self, network: &NetworkFile) -> Result<Account, Failure> {
        let account = Account::new(Chain::new(network)?, self.wallet(Some(network))?);
        Ok(self.max_cost.into_iter().fold(account, Account::with_max_cost))
    }

    pub(crate) fn reader(&self) -> Result<Client, Failure> {
        Ok(Client::new(&self.network()?)?)
    }

    /// A reader that needs nothing but these peers, if there are any.
    pub(crate) fn reader_through(&self, peers: &[PeerAddress]) -> Result<Client, Failure> {
        if peers.is_empty() { self.reader() } else { Ok(Client::from_peers(peers.to_vec())) }
    }

    /// The object layer for a write. It also knows the keys of nodes beside the network file and in the testnet.
    pub(crate) fn objects(&self, client: Client) -> Objects {
        let networks = [self.network_path(), testnet(None).map(|testnet| testnet.network_file())];
        let folders = networks.into_iter().flatten().map(|file| file.with_file_name("."));
        Objects::new(client).with_node_search_path(folders.collect())
    }

    /// The same as [`Self::writer`], if there is a wallet and that takes no password.
    pub(crate) fn writer_if_unlocked(&self) -> Option<Client> {
        let network = self.network().ok()?;
        Some(
            Client::new(&network)
                .ok()?
                .with_wallet(Wallet::load(&self.key_file(Some(&network)).ok()?).ok()?),
        )
    }

    pub(crate) fn writer(&self) -> Result<Client, Failure> {
        let network = self.network()?;
        let client = Client::new(&network)?.with_wallet(self.wallet(Some(&network))?);
        Ok(self.max_cost.into_iter().fold(client, Client::with_max_cost))
    }
}
