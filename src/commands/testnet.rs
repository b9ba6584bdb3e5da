//! `testnet`.

mod status;

use std::{net::SocketAddr, path::Path, time::Duration};

use floe_chain::Genesis;
use floe_storage::NodeFolder;
use floe_testnet::{Corruption, EmbeddedChain, Part, Shape, Testnet, TestnetError};
use serde_json::json;
use tokio::net::TcpListener;

use self::status::status;
use super::{Outcome, chaos, node};
use crate::{
    args::{Global, TestnetCommand},
    bars::Bar,
    failure::Failure,
    report::{Report, plain},
    signals::Signals,
    target, terminal,
};

pub(super) async fn run(global: &Global, dir: Option<&Path>, command: TestnetCommand) -> Outcome {
    let testnet = target::testnet(dir)?;
    let own_folder = || dir.ok_or_else(|| Failure::usage("give --dir"));
    match command {
        TestnetCommand::Up {
            nodes,
            shards,
            epoch,
            stake,
            sector,
            block_time,
            contract_version,
            chain_rpc,
            detach,
        } => {
            let mut shape = Shape::default();
            (shape.nodes, shape.shards, shape.epoch, shape.stake) = (nodes, shards, epoch, stake);
            (shape.sector, shape.block_time, shape.contract_version) =
                (sector, block_time, contract_version);
            if epoch.is_some_and(|epoch| epoch.as_secs() < 8 * Genesis::SHORTEST_ROUND.as_secs()) {
                terminal::warn(
                    "epochs this short leave no time for a storage challenge, and terms end quickly",
                );
            }
            if !chain_rpc.is_empty() {
                shape.chain = Some((chain_rpc, global.key_file(None)?));
            }
            return up(&testnet, &shape, detach, dir.is_none(), global.json).await;
        }
        TestnetCommand::Status => {}
        TestnetCommand::Down => {
            testnet.down().await?;
            let dir = dir.map(|dir| format!(" --dir {}", plain(dir.display()))).unwrap_or_default();
            return Ok(Report::new(
                json!({ "running": false }),
                format!("The testnet is down. `floe testnet up{dir}` resumes it."),
            ));
        }
        TestnetCommand::Stop(which) => testnet.stop(&which.parts).await?,
        TestnetCommand::Start { parts, byzantine } => {
            testnet.start(&parts.parts, byzantine).await?
        }
        TestnetCommand::Add { stake } => {
            let index = testnet.add(stake).await?;
            let advice = format!("\n\nNode {index} gets its seat with `floe testnet next-epoch`.");
            return status(&testnet, &advice).await;
        }
        TestnetCommand::Remove { node } => {
            testnet.remove(node).await?;
            let advice = format!("\n\nNode {node} hands over with `floe testnet next-epoch`.");
            return status(&testnet, &advice).await;
        }
        TestnetCommand::NextEpoch => {
            let _bar = Bar::new("Changing the epoch");
            testnet.next_epoch().await?;
        }
        TestnetCommand::Challenge => {
            let bar = Bar::new("Holding a challenge");
            let round = testnet.challenge().await?;
            drop(bar);
            let (epoch, passed) = (round.epoch, round.passed.iter().count());
            let result = match round.counts {
                true => format!(
                    "{passed} nodes passed the challenge of epoch {epoch}; `floe info` names them."
                ),
                false => {
                    format!(
                        "The challenge of epoch {epoch} was void, since no quorum passed enough of it."
                    )
                }
            };
            let challenge = json!({ "void": !round.counts, "passed": passed });
            return Ok(status(&testnet, &format!("\n\n{result}"))
                .await?
                .with("challenge", challenge));
        }
        TestnetCommand::Advance { time } => {
            let _bar = Bar::new("Moving the clock");
            testnet.advance(time).await?;
        }
        TestnetCommand::Wipe { parts } => {
            let number =
                |part: &Part| if let Part::Node(index) = part { Some(*index) } else { None };
            testnet.wipe(&Vec::from_iter(parts.iter().filter_map(number))).await?;
            if parts.contains(&Part::S3) {
                testnet.wipe_s3().await?;
            }
        }
        TestnetCommand::Corrupt { which, percent, hidden } => {
            let mut how = Corruption::default();
            (how.percent, how.is_hidden) = (percent, hidden);
            let damaged = testnet.corrupt(&which.nodes, how).await?;
            return status(&testnet, &format!("\n\nDamaged {damaged} sliver pairs.")).await;
        }
        TestnetCommand::BadBlob => {
            let _bar = Bar::new("Storing");
            let id = testnet.bad_blob().await?.to_string();
            return Ok(Report::new(json!({ "id": id }), id));
        }
        TestnetCommand::Chaos { seed, duration } => {
            let seed = seed.unwrap_or_else(|| rand::random::<u32>().into());
            return chaos::run(dir, seed, duration, global.json).await;
        }
        TestnetCommand::RunChain { bind, block_time } => {
            return serve_chain(global, own_folder()?, bind, block_time).await;
        }
        TestnetCommand::RunNode { byzantine } => {
            return node::serve(NodeFolder::open(own_folder()?)?, byzantine, global.json).await;
        }
    }
    status(&testnet, "").await
}

async fn up(
    testnet: &Testnet,
    shape: &Shape,
    detach: bool,
    is_default: bool,
    json: bool,
) -> Outcome {
    let mut signals = Signals::catch()?;
    let bar = Bar::new("Starting the chain and the nodes");
    let start = async {
        if detach { testnet.up(shape).await.map(|()| None) } else { testnet.up_owned(shape).await }
    };
    let Some(started) = signals.interrupt(start).await else {
        stop_if_started(testnet).await?;
        return Err(Failure::failed(
            "the testnet was interrupted while it started; run the command again",
        ));
    };
    drop(bar);
    let _owner = started?;
    let network = if is_default {
        String::new()
    } else {
        format!(" --network {}", plain(testnet.network_file().display()))
    };
    let ending = if detach { "" } else { "\nCtrl-C stops it." };
    let report = status(testnet, &format!("\n\nTry: floe store FILE{network}{ending}")).await;
    if detach {
        return report;
    }
    let shown = report.and_then(|report| report.print(json));
    if shown.is_err() || signals.interrupt(testnet.until_down()).await.is_none() {
        testnet.down().await?;
    }
    shown.map(|()| Report::default())
}

/// Stops whatever runs of a testnet that may not have got as far as its first file.
pub(super) async fn stop_if_started(testnet: &Testnet) -> Result<(), TestnetError> {
    match testnet.down().await {
        Err(TestnetError::Missing(_)) => Ok(()),
        other => other,
    }
}

async fn serve_chain(
    global: &Global,
    dir: &Path,
    bind: SocketAddr,
    block_time: Option<Duration>,
) -> Outcome {
    let mut signals = Signals::catch()?;
    let chain = EmbeddedChain::open(&dir.join("chain.redb"), global.wallet(None)?.address())?;
    let chain = chain.with_block_time(block_time);
    let failed =
        |error: std::io::Error| Failure::failed(format_args!("can't serve on {bind}: {error}"));
    let listener = TcpListener::bind(bind).await.map_err(failed)?;
    let url = format!("http://{}", listener.local_addr().map_err(failed)?);
    Report::new(json!({ "chain_rpc": url }), &url).print(global.json)?;
    tracing::info!(url, "serving");
    signals.interrupt(chain.serve(listener)).await.transpose().map_err(failed)?;
    Ok(Report::default())
}
