//! Stores a folder, and prints one file of it.
//!
//! `cargo run -p floe-light --example folder -- ~/.floe/testnet/network.toml FOLDER NAME`

use std::{env, error::Error, io::Write as _};

use floe_light::{Client, NetworkFile, Objects, Source, StoreOptions, Wallet};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [network, folder, name] = &Vec::from_iter(env::args().skip(1))[..] else {
        return Err("usage: folder NETWORK_FILE FOLDER NAME".into());
    };
    let network = NetworkFile::load(network.as_ref())?;
    let wallet = Wallet::load(network.wallet.as_ref().ok_or("the network file names no wallet")?)?;
    let objects = Objects::new(Client::new(&network)?.with_wallet(wallet));

    let stored = objects.put(Source::tree(folder)?, StoreOptions::for_epochs(1)).await?;
    eprintln!("stored {} files as {}", stored.file_count, stored.id);

    let mut download = objects.open_folder(&stored.id).await?.get(name, ..).await?;
    while let Some(chunk) = download.chunk().await? {
        std::io::stdout().write_all(&chunk)?;
    }
    Ok(())
}
