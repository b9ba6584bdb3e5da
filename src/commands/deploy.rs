//! `deploy` and `launch`: founding a network.

use floe_chain::{Genesis, insurance::Policy};
use serde_json::json;

use super::Outcome;
use crate::{
    args::{DeployArgs, Global},
    bars::Bar,
    failure::Failure,
    report::{Report, count, plain},
};

pub(super) async fn deploy(global: &Global, args: DeployArgs) -> Outcome {
    let (founder, path) = (global.wallet(None)?, &args.output);
    let shown = plain(path.display());
    if path.symlink_metadata().is_ok() {
        return Err(Failure::usage(format_args!(
            "{shown} exists already; choose another --output"
        )));
    }
    // The file is the only record of the contract's address, so it must be possible to write it.
    let folder = path.with_file_name(".");
    tempfile::tempfile_in(&folder).map_err(|error| {
        Failure::usage(format_args!("{shown} can't be written ({error}); choose another --output"))
    })?;
    let mut genesis = Genesis::new(args.shards, args.epoch);
    (genesis.min_stake, genesis.confirmations) = (args.min_stake, args.confirmations);
    let longest = (args.epoch.as_secs() / 8).min(1000);
    genesis.round_length = args.challenge_window.unwrap_or(genesis.round_length);
    if (1..Genesis::SHORTEST_ROUND.as_secs()).contains(&genesis.round_length.as_secs()) {
        return Err(Failure::usage(
            "no node can answer that fast; raise --challenge-window, or give 0s for no challenges",
        ));
    }
    genesis.insurance = Policy::new(args.min_value, args.expected_sectors)
        .covering(args.expected_sectors, args.sector_load);
    genesis.sample = args.challenge_blobs;
    if genesis.round_length.as_secs() > longest {
        return Err(Failure::usage(format_args!(
            "with these epochs a challenge lasts at most {longest}s; lower --challenge-window"
        )));
    }

    let _bar = Bar::new("Deploying");
    let mut network = genesis.deploy(args.chain_rpc, &founder).await?;
    network.final_depth = args.final_depth;
    let contract = network.contract.to_string();
    let unsaved =
        |error| Failure::failed(error).about(format_args!("the contract is at {contract}"));
    network.save(path).map_err(unsaved)?;
    Ok(Report::new(
        json!({ "contract": contract, "network": path.to_string_lossy() }),
        format!(
            "Deployed {contract}, and wrote {shown}.\nNext: register the first nodes, add their addresses to `bootstrap` in that file, and run `floe launch --network {shown}` with this wallet."
        ),
    ))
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
