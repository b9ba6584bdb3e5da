//! Stores a file, then reads it back as a stranger would, from one node's address alone.
//!
//! ```sh
//! floe testnet up --detach
//! cargo run --release -p floe-light --example round_trip -- ~/.floe/testnet/network.toml FILE
//! ```

use std::{env, error::Error, fs, path::PathBuf};

use bytes::Bytes;
use floe_light::{Check, Client, NetworkFile, StoreOptions, Wallet};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    let [network, file] = &arguments[..] else {
        return Err("usage: round_trip NETWORK_FILE FILE".into());
    };
    let network = NetworkFile::load(network)?;
    let wallet = Wallet::load(network.wallet.as_ref().ok_or("the network file names no wallet")?)?;
    let data: Bytes = fs::read(file)?.into();

    let writer = Client::new(&network)?.with_wallet(wallet);
    let blob = writer.encode(data.clone().into()).await?;
    let stored = writer.store(&blob, StoreOptions::for_epochs(1)).await?;
    println!("{} is kept until epoch {}, for {} wei", blob.id(), stored.end_epoch, stored.cost);

    let reader = Client::from_peers(network.bootstrap.into_iter().take(1).collect());
    assert_eq!(reader.read(blob.id(), Check::Default).await?, data);
    println!("read {} bytes back, downloading {}", data.len(), reader.traffic().received());
    Ok(())
}
