//! A client that reads whole blobs and ranges, and checks them against the model.

use std::{future::pending, rc::Rc};

use floe_codec::BlobId;
use floe_light::{BlobState, Chain, Check, Client};
use rand::seq::{IndexedRandom as _, IteratorRandom as _};
use tokio::time::sleep;

use super::Site;
use crate::{chain::servers, entropy, model, plan::WRITERS, process, timeline};

pub(crate) async fn run(site: Rc<Site>) {
    let network = site.network_of(site.plan.client_machine(WRITERS));
    let chains =
        [site.true_chain(), Chain::new(&site.network_on(vec![servers::finalized()])).unwrap()];
    let mut client = Client::new(&network).unwrap();
    while !model::is_calm() {
        sleep(entropy::seconds(1.0, site.plan.epoch.as_secs_f64() / 6.0)).await;
        // A new client has no connections and knows no committee. Half of them have no chain either.
        match rand::random_range(0..12) {
            0 => client = Client::new(&network).unwrap(),
            1 => client = Client::from_peers(network.bootstrap.clone()),
            _ => {}
        }
        // It prefers the blobs that are likely to be live.
        let chosen = model::with(|model| {
            let ids = model
                .blobs
                .iter()
                .filter(|(_, blob)| blob.promised_end.is_some() || rand::random_bool(0.2));
            ids.map(|(id, _)| *id).sample(&mut rand::rng(), 3)
        });
        let statuses = chains[0].blobs(&chosen).await.unwrap();
        if let Some((id, _)) =
            chosen.iter().zip(statuses).max_by_key(|(_, status)| status.state.is_live())
        {
            Box::pin(read(&site, &client, &chains, *id)).await;
        }
    }
    pending().await
}

/// Whether a blob is certified both in the newest block and in the final one.
async fn is_certified(chains: &[Chain; 2], id: BlobId) -> bool {
    let (newest, finalized) = tokio::try_join!(chains[0].blob(id), chains[1].blob(id)).unwrap();
    [newest.state, finalized.state] == [BlobState::Certified; 2]
}

async fn read(site: &Site, client: &Client, chains: &[Chain; 2], id: BlobId) {
    let (data, start) = (model::with(|model| model.blobs[&id].data.clone()), process::now());
    let was_certified = is_certified(chains, id).await;
    let (kind, expected, outcome) = if rand::random() {
        let check = *[Check::Skip, Check::Default, Check::Strict].choose(&mut rand::rng()).unwrap();
        ("read", data, client.read(id, check).await)
    } else {
        let first = rand::random_range(0..data.len());
        let range = first..rand::random_range(first..=data.len());
        let outcome = client.read_range(id, range.start as u64..range.end as u64).await;
        ("range read", data.slice(range), outcome.map(|slice| slice.data.to_bytes().unwrap()))
    };
    timeline::count(format_args!(
        "{kind} {}",
        if outcome.is_ok() { "succeeded" } else { "failed" }
    ));
    match outcome {
        Ok(bytes) if bytes == expected => {
            timeline::note(format_args!("a {kind} of {id} has succeeded"))
        }
        Ok(_) => timeline::fail(format_args!("a {kind} of {id} has returned other bytes")),
        Err(error) => {
            let problem =
                format!("a {kind} of {id} since {:.3} has failed: {error}", start.as_secs_f64());
            let machine = site.plan.client_machine(WRITERS);
            let has_had_a_gap = model::with(|model| model.blobs[&id].stored_again > Some(start));
            let is_due = was_certified
                && !has_had_a_gap
                && is_certified(chains, id).await
                && site.had_to_succeed(machine, start).await;
            if is_due { timeline::fail(problem) } else { timeline::note(problem) }
        }
    }
}
