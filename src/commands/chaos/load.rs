//! The writers and the reader of a campaign. Each goes on until something is wrong.

use std::time::Duration;

use floe_light::{Check, Client, Error, StoreOptions};
use floe_testnet::Testnet;
use rand::{Rng as _, RngExt as _, SeedableRng as _, rngs::StdRng, seq::IndexedRandom as _};
use tokio::time::{sleep, timeout};

use super::{
    PATIENCE,
    ledger::{Entry, Ledger, lost},
    persist,
};
use crate::failure::Failure;

fn dice(seed: u64, role: usize) -> StdRng {
    let mut bytes = [role as u8; 32];
    bytes[..8].copy_from_slice(&seed.to_be_bytes());
    StdRng::from_seed(bytes)
}

fn millis(dice: &mut StdRng, most: u64) -> Duration {
    Duration::from_millis(dice.random_range(0..most))
}

async fn forever(mut work: impl AsyncFnMut() -> Result<(), Failure>) -> Failure {
    loop {
        if let Err(failure) = work().await {
            return failure;
        }
    }
}

pub(super) async fn write(ledger: &Ledger, number: usize, seed: u64) -> Failure {
    let (client, mut dice) = (&ledger.writers[number], dice(seed, number + 1));
    forever(async || {
        sleep(millis(&mut dice, 1500)).await;
        let mut data: Vec<u8> =
            vec![0; 16 + dice.random_range(0..1 << 21) / dice.random_range(1..200)];
        dice.fill_bytes(&mut data);
        let (data, options) =
            (bytes::Bytes::from(data), StoreOptions::for_epochs(dice.random_range(3..9)));
        let encode = async || {
            Ok(client.encode(data.clone().into()).await.map_err(|error| error.to_string()))
        };
        let blob = persist(encode).await?;
        ledger.note_write(Entry { data: data.clone(), blob: blob.clone(), end: None });
        // As if the writer were killed somewhere on the way.
        while dice.random_ratio(1, 3) {
            let _ = timeout(millis(&mut dice, 400), client.store(&blob, options)).await;
        }
        let store = async || {
            let cause = match timeout(PATIENCE, client.store(&blob, options)).await {
                Ok(Ok(stored)) => return Ok(Ok(stored)),
                Ok(Err(error)) => error.to_string(),
                Err(elapsed) => elapsed.to_string(),
            };
            Ok(Err(format!("blob {} can't be stored: {cause}", blob.id())))
        };
        let end = Some(persist(store).await?.end_epoch);
        ledger.note_write(Entry { data, blob, end });
        Ok(())
    })
    .await
}

/// A client that starts from nothing, as the `floe` command does.
pub(super) fn newcomer(testnet: &Testnet) -> Result<Client, Failure> {
    Ok(Client::new(&testnet.network()?)?)
}

pub(super) async fn read(ledger: &Ledger, testnet: &Testnet, seed: u64) -> Failure {
    let (mut dice, mut regular): (StdRng, Option<Client>) = (dice(seed, 0), None);
    forever(async || {
        sleep(millis(&mut dice, 300)).await;
        let client = match regular.take().filter(|_| dice.random_ratio(9, 10)) {
            Some(client) => regular.insert(client),
            None => regular.insert(newcomer(testnet)?),
        };
        match ledger.promised().choose(&mut dice) {
            Some(entry) => read_back(ledger, client, entry).await,
            None => Ok(()),
        }
    })
    .await
}

/// Reads every live blob, and returns their number.
pub(super) async fn read_all(ledger: &Ledger, testnet: &Testnet) -> Result<usize, Failure> {
    let (client, entries) = (newcomer(testnet)?, ledger.promised());
    for entry in &entries {
        read_back(ledger, &client, entry).await?;
    }
    Ok(entries.len())
}

async fn read_back(ledger: &Ledger, client: &Client, entry: &Entry) -> Result<(), Failure> {
    let id = entry.blob.id();
    persist(async || {
        let error = match timeout(PATIENCE, client.read(id, Check::Default)).await {
            Ok(Ok(data)) if data == entry.data => {
                ledger.note_read();
                return Ok(Ok(()));
            }
            Ok(Ok(_)) => {
                return Err(Failure::failed(format_args!("blob {id} read back as other bytes")));
            }
            Ok(Err(error)) => error,
            Err(_) => return Err(Failure::failed(format_args!("a read of blob {id} hangs"))),
        };
        let is_final = matches!(
            error,
            Error::NotFound { .. } | Error::Invalid { .. } | Error::Inconsistent(_)
        );
        match ledger.chain.clock().await.ok().zip(entry.end) {
            Some((clock, end)) if clock.epoch >= end => Ok(Ok(())),
            Some((_, end)) if is_final => Err(lost(id, end)),
            _ => Ok(Err(format!("blob {id} can't be read: {error}"))),
        }
    })
    .await
}
