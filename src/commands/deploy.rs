//! `deploy` and `launch`: founding a network.

use std::time::Duration;

use floe_chain::{Genesis, insurance::Policy};
use floe_proto::files;
use serde_json::json;

use super::Outcome;
use crate::{
    args::{DeployArgs, Global},
    bars::Bar,
    failure::Failure,
    output::Output,
    report::{Report, count, plain},
    terminal,
};

/// A shorter epoch gets a warning.
const SHORT_EPOCH: Duration = Duration::from_secs(3600);
/// The contract's longest term.
const MAX_EPOCHS: u32 = 365;

pub(super) fn check_challenge_window(epoch: Duration, window: Duration) -> Result<(), Failure> {
    let longest = (epoch.as_secs() / 8).min(1000);
    if (1..Genesis::SHORTEST_ROUND.as_secs()).contains(&window.as_secs()) {
        Err(Failure::usage(
            "no node can answer that fast; raise --challenge-window, or give 0s for no challenges",
        ))
    } else if window.as_secs() > longest {
        Err(Failure::usage(format_args!(
            "with these epochs a challenge lasts at most {longest}s; lower --challenge-window"
        )))
    } else {
        Ok(())
    }
}

pub(super) async fn deploy(global: &Global, args: DeployArgs) -> Outcome {
    let (founder, path) = (global.wallet(None)?, &args.output);
    let shown = plain(path.display());
    // The file is the only record of the contract's address, so it must be possible to write it.
    let stream =
        Output::is_stream(path).then(|| Output::new(Some(path), global.json)).transpose()?;
    if stream.is_none() {
        if path.symlink_metadata().is_ok() {
            return Err(Failure::usage(format_args!(
                "{shown} exists already; choose another --output"
            )));
        }
        tempfile::tempfile_in(path.with_file_name(".")).map_err(|error| {
            Failure::usage(format_args!(
                "{shown} can't be written ({error}); choose another --output"
            ))
        })?;
    }
    let mut genesis = Genesis::new(args.shards, args.epoch);
    (genesis.min_stake, genesis.confirmations) = (args.min_stake, args.confirmations);
    genesis.round_length = args.challenge_window.unwrap_or(genesis.round_length);
    check_challenge_window(args.epoch, genesis.round_length)?;
    genesis.insurance = Policy::new(args.min_value, args.expected_sectors)
        .covering(args.expected_sectors, args.sector_load);
    genesis.sample = args.challenge_blobs;
    if args.epoch < SHORT_EPOCH {
        let challenges = if genesis.round_length.is_zero() {
            ", the network gets no storage challenges"
        } else {
            ""
        };
        terminal::warn(format_args!(
            "with epochs of {}, each epoch change costs the nodes gas, a handover may not finish in time{challenges}, and no term can last over {}; only a vote of the stake can change that, so use it only for tests",
            humantime::format_duration(args.epoch),
            humantime::format_duration(MAX_EPOCHS * args.epoch)
        ));
    }

    let _bar = Bar::new("Deploying");
    let mut network = genesis.deploy(args.chain_rpc, &founder).await?;
    network.final_depth = args.final_depth;
    let contract = network.contract.to_string();
    let report = Report::new(
        json!({ "contract": contract, "network": path.to_string_lossy() }),
        format!(
            "Deployed {contract}, and wrote {shown}.\nNext: register the first nodes, add their addresses to `bootstrap` in that file, and run `floe launch --network {shown}` with this wallet."
        ),
    );
    let saved = match stream {
        None => network.save(path).map(|()| report).map_err(Failure::failed),
        Some(mut stream) => (files::settings_text(&network).map_err(Failure::failed))
            .and_then(|text| stream.write(&text.into_bytes().into()))
            .and_then(|_| stream.finish(report)),
    };
    saved.map_err(|failure| failure.about(format_args!("the contract is at {contract}")))
}

pub(super) async fn launch(global: &Global) -> Outcome {
    let (founder, _bar) = (global.account()?, Bar::new("Seating the first committee"));
    let chain = founder.chain();
    let is_new = chain.clock().await?.epoch.0 == 0;
    if is_new {
        if chain.pools(founder.address()).await?.is_empty() {
            return Err(Failure::usage("no node has registered; run `floe node register` first"));
        }
        founder.start().await?;
    }
    let committee = chain.committee().await?;
    let (epoch, nodes) = (committee.epoch(), committee.members().len());
    let verb = if is_new { "has begun" } else { "was under way already" };
    let text = format!("Epoch {epoch} {verb}, with {}.", count(nodes, "node"));
    Ok(Report::new(json!({ "epoch": epoch.0, "nodes": nodes }), text))
}
