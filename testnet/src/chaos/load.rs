//! The writers and the reader of a campaign. Each goes on until something is wrong.

use std::time::Duration;

use crate::Testnet;
use floe_light::{Check, Client, Error, StoreOptions};
use rand::{Rng as _, RngExt as _, SeedableRng as _, rngs::StdRng, seq::IndexedRandom as _};
use tokio::time::{sleep, timeout};

use super::{
    CampaignError, DEADLINE,
    history::{Entry, History, lost},
    retry,
};

fn seeded_rng(seed: u64, role: usize) -> StdRng {
    let mut bytes = [role as u8; 32];
    bytes[..8].copy_from_slice(&seed.to_be_bytes());
    StdRng::from_seed(bytes)
}

fn millis(rng: &mut StdRng, most: u64) -> Duration {
    Duration::from_millis(rng.random_range(0..most))
}

async fn forever(mut work: impl AsyncFnMut() -> Result<(), CampaignError>) -> CampaignError {
    loop {
        if let Err(failure) = work().await {
            return failure;
        }
    }
}

pub(super) async fn write(history: &History, number: usize, seed: u64) -> CampaignError {
    let (client, mut rng) = (&history.writers[number], seeded_rng(seed, number + 1));
    forever(async || {
        sleep(millis(&mut rng, 1500)).await;
        let mut data: Vec<u8> =
            vec![0; 16 + rng.random_range(0..1 << 21) / rng.random_range(1..200)];
        rng.fill_bytes(&mut data);
        let (data, options) =
            (bytes::Bytes::from(data), StoreOptions::for_epochs(rng.random_range(3..9)));
        let encode = async || {
            Ok(client.encode(data.clone().into()).await.map_err(|error| error.to_string()))
        };
        let blob = retry(encode).await?;
        history.note_write(Entry { data: data.clone(), blob: blob.clone(), end: None });
        // A short timeout cuts the write off somewhere on the way, as if the writer had been killed.
        while rng.random_ratio(1, 3) {
            let _ = timeout(millis(&mut rng, 400), client.store(&blob, options)).await;
        }
        let store = async || {
            let cause = match timeout(DEADLINE, client.store(&blob, options)).await {
                Ok(Ok(stored)) => return Ok(Ok(stored)),
                Ok(Err(error)) => error.to_string(),
                Err(elapsed) => elapsed.to_string(),
            };
            Ok(Err(format!("blob {} can't be stored: {cause}", blob.id())))
        };
        let end = Some(retry(store).await?.end_epoch);
        history.note_write(Entry { data, blob, end });
        Ok(())
    })
    .await
}

/// A client that starts from nothing, as the `floe` command does.
pub(super) fn new_client(testnet: &Testnet) -> Result<Client, CampaignError> {
    Ok(Client::new(&testnet.network()?)?)
}

pub(super) async fn read(history: &History, testnet: &Testnet, seed: u64) -> CampaignError {
    let (mut rng, mut reused): (StdRng, Option<Client>) = (seeded_rng(seed, 0), None);
    forever(async || {
        sleep(millis(&mut rng, 300)).await;
        let client = match reused.take().filter(|_| rng.random_ratio(9, 10)) {
            Some(client) => reused.insert(client),
            None => reused.insert(new_client(testnet)?),
        };
        match history.promised().choose(&mut rng) {
            Some(entry) => read_back(history, client, entry).await,
            None => Ok(()),
        }
    })
    .await
}

/// Reads every live blob, and returns their number.
pub(super) async fn read_all(history: &History, testnet: &Testnet) -> Result<usize, CampaignError> {
    let (client, entries) = (new_client(testnet)?, history.promised());
    for entry in &entries {
        read_back(history, &client, entry).await?;
    }
    Ok(entries.len())
}

async fn read_back(history: &History, client: &Client, entry: &Entry) -> Result<(), CampaignError> {
    let id = entry.blob.id();
    retry(async || {
        let error = match timeout(DEADLINE, client.read(id, Check::Default)).await {
            Ok(Ok(data)) if data == entry.data => {
                history.note_read();
                return Ok(Ok(()));
            }
            Ok(Ok(_)) => {
                return Err(CampaignError::Violation(format!(
                    "blob {id} read back as other bytes"
                )));
            }
            Ok(Err(error)) => error,
            Err(_) => return Err(CampaignError::Violation(format!("a read of blob {id} hangs"))),
        };
        let is_final = matches!(
            error,
            Error::NotFound { .. } | Error::Invalid { .. } | Error::Inconsistent(_)
        );
        match history.chain.clock().await.ok().zip(entry.end) {
            Some((clock, end)) if clock.epoch >= end => Ok(Ok(())),
            Some((_, end)) if is_final => Err(lost(id, end)),
            _ => Ok(Err(format!("blob {id} can't be read: {error}"))),
        }
    })
    .await
}
