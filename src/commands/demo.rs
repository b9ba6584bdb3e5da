//! `demo`: Floe's main job from end to end, on a testnet of its own.

use std::{
    fmt::Display,
    path::Path,
    time::{Duration, Instant},
};

use floe_chain::NetworkFile;
use floe_codec::{BlobId, Content, ShardCount};
use floe_light::{Check, Client, StoreOptions, objects::Splitter};
use floe_storage::NodeFolder;
use floe_testnet::{Part, Shape, Testnet};
use serde_json::json;
use tokio::time::sleep;

use super::{Outcome, testnet::stop_if_started};
use crate::{
    bars::Bar,
    failure::Failure,
    report::{Report, plain, print_line, size},
    signals::Signals,
    sources, target,
};

const NODES: usize = 7;
/// The read at the end can't do without these two, so it shows that they have healed.
const WIPED: [usize; 2] = [5, 6];
const KILLED: usize = 4;
/// Only a fault makes healing take this long.
const HEALING_DEADLINE: Duration = Duration::from_secs(300);
const SHARDS: u64 = 1000;
const SAMPLE_BYTES: usize = 8 << 20;

pub(super) async fn run(file: Option<&Path>, json: bool) -> Outcome {
    let shards = ShardCount::new(SHARDS).map_err(Failure::failed)?;
    let (name, data) = match file {
        Some(file) => {
            let input = sources::input(file)?;
            let splitter = Splitter::open(input.clone().into(), shards).await?;
            let Some((_, data)) = splitter.as_single_blob() else {
                return Err(Failure::usage(format_args!(
                    "{input} takes several blobs; give the demo a smaller file"
                )));
            };
            (plain(&input), data.clone())
        }
        None => {
            let mut data = vec![0; SAMPLE_BYTES];
            rand::fill(&mut data[..]);
            ("random bytes".to_owned(), data.into())
        }
    };
    let mut signals = Signals::catch()?;
    let folder =
        tempfile::Builder::new().prefix("floe-demo-").tempdir().map_err(Failure::failed)?;
    let mut demo =
        Demo { testnet: target::testnet(Some(folder.path()))?, json, step: Instant::now() };
    let outcome = signals.interrupt(demo.run_steps(&name, data)).await;
    stop_if_started(&demo.testnet).await?;
    outcome.unwrap_or_else(|| Err(Failure::failed("the demo was interrupted")))
}

struct Demo {
    testnet: Testnet,
    json: bool,
    step: Instant,
}

impl Demo {
    async fn run_steps(&mut self, name: &str, data: Content) -> Outcome {
        let bar = Bar::new("Starting the chain and the nodes");
        let mut shape = Shape::default();
        (shape.nodes, shape.shards, shape.sector) = (Some(NODES), Some(SHARDS), Some(0));
        let _owner = self.testnet.up_owned(&shape).await?;
        self.done(
            bar,
            format_args!("Started a chain and {NODES} storage nodes with {SHARDS} shards"),
        )?;

        let network = self.testnet.network()?;
        let client = Client::new(&network)?.with_wallet(self.testnet.wallet()?);
        let bar = Bar::new("Encoding");
        let blob = bar.follow(&client).encode(data.clone()).await?;
        bar.follow(&client).store(&blob, StoreOptions::for_epochs(1)).await?;
        let (id, len) = (blob.id(), data.len());
        drop(blob);
        let held = client.status(id).await?.shards_held;
        self.done(bar, format_args!("Stored {name} ({}) on {held} shards as {id}", size(len)))?;

        let healing = self.heal(&network, id).await?;

        let bar = Bar::new("Killing nodes");
        self.testnet.stop(&Vec::from_iter((0..KILLED).map(Part::Node))).await?;
        let nodes = self.testnet.status().await?.nodes;
        let left: usize =
            nodes.iter().filter(|node| node.pid.is_some()).filter_map(|node| node.shards).sum();
        self.done(bar, format_args!("Killed {KILLED} other nodes, which leaves {left} shards"))?;

        let received = self.read_back(&network, id, &data).await?;
        Ok(Report::new(
            json!({ "id": id.to_string(), "size": len, "shards_held": held, "bytes_healed": healing.0, "bytes_received_healing": healing.1, "shards_left": left, "bytes_received": received }),
            "The copy is identical. To keep a network running: floe testnet up --detach",
        ))
    }

    /// Wipes some nodes and waits for them to heal. Returns the bytes they regained and received.
    async fn heal(&mut self, network: &NetworkFile, id: BlobId) -> Result<(u64, u64), Failure> {
        let bar = Bar::new("Healing");
        self.testnet.wipe(&WIPED).await?;
        self.testnet.start(&WIPED.map(Part::Node), None).await?;
        // The writer's connections to the killed processes take 10 s to time out.
        let client = Client::new(network)?;
        while client.status(id).await?.shards_held < SHARDS as usize {
            if self.step.elapsed() > HEALING_DEADLINE {
                return Err(Failure::failed("the wiped nodes did not heal; run the demo again"));
            }
            sleep(Duration::from_millis(100)).await;
        }
        let (nodes, mut regained, mut received) = (self.testnet.status().await?.nodes, 0, 0);
        for index in WIPED {
            let status = NodeFolder::open(&nodes[index].folder)?.status().await?;
            regained += status.stored_bytes;
            received += status.received_bytes;
        }
        let (count, [back, cost]) = (WIPED.len(), [regained, received].map(size));
        self.done(
            bar,
            format_args!("Wiped {count} nodes, which healed {back} by downloading {cost}"),
        )?;
        Ok((regained, received))
    }

    /// Reads as a new client would, and returns the bytes that took.
    async fn read_back(
        &mut self,
        network: &NetworkFile,
        id: BlobId,
        original: &Content,
    ) -> Result<u64, Failure> {
        let (reader, bar) = (Client::new(network)?, Bar::new("Finding nodes"));
        let copy = bar.follow(&reader).download(id, Check::Default).await?;
        let received = reader.traffic().received();
        self.done(bar, format_args!("Read it back from the rest, downloading {}", size(received)))?;
        let mut pieces = copy.chunks(1 << 20).zip(original.chunks(1 << 20));
        if copy.len() == original.len()
            && pieces.all(|(a, b)| a.to_bytes().is_ok_and(|a| Ok(a) == b.to_bytes()))
        {
            Ok(received)
        } else {
            Err(Failure::failed("the copy differs from the file"))
        }
    }

    fn done(&mut self, bar: Bar, what: impl Display) -> Result<(), Failure> {
        drop(bar);
        let took: Duration = std::mem::replace(&mut self.step, Instant::now()).elapsed();
        if self.json {
            Ok(())
        } else {
            print_line(format_args!("[{:5.2} s] {what}", took.as_secs_f64()))
        }
    }
}
