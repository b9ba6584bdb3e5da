//! What each command does.

mod attributes;
mod blobs;
mod chaos;
mod demo;
mod deploy;
mod expiry;
mod gateway;
mod help;
mod insure;
mod key;
mod list;
mod ls;
mod name;
mod network;
mod node;
mod quilt;
mod read;
mod renew;
mod repeat;
mod s3;
mod sector;
mod site;
mod stake;
mod status;
mod storage;
mod store;
mod testnet;
mod upgrade;
mod upkeep;
mod wallet;

use crate::{
    args::{Cli, Command},
    failure::Failure,
    report::Report,
};

type Outcome = Result<Report, Failure>;

pub(crate) async fn run(Cli { global, command }: Cli) -> Outcome {
    match command {
        Command::Demo { file } => demo::run(file.as_deref(), global.json).await,
        Command::Store(args) => store::store(&global, &args).await,
        Command::BlobId { file, shards } => store::blob_id(&file, shards).await,
        Command::Read(args) => read::run(&global, args).await,
        Command::Ls(args) => ls::run(&global, &args).await,
        Command::Key(command) => key::run(command),
        Command::Quilt(command) => quilt::run(&global, command).await,
        Command::Upkeep(args) => upkeep::run(&global, &args).await,
        Command::Insure(command) => insure::run(&global, command).await,
        Command::Sector(command) => sector::run(&global, command).await,
        Command::Status(id) => status::run(&id.resolve(&global).await?, &global).await,
        Command::List { all, blobs } => list::run(&global, all, blobs).await,
        Command::Extend { id, epochs, dry_run } => {
            blobs::extend(&id, epochs, dry_run, &global).await
        }
        Command::Renew(args) => renew::run(&global, &args).await,
        Command::Name(command) => name::run(&global, command).await,
        Command::Site { sites_url, command } => site::run(&global, sites_url, command).await,
        Command::Upgrade(command) => upgrade::run(&global, command).await,
        Command::Delete { id, force } => blobs::delete(&id, force, &global).await,
        Command::Attribute(command) => attributes::run(&global, command).await,
        Command::Storage(command) => storage::run(&global, command).await,
        Command::Deploy(args) => deploy::deploy(&global, args).await,
        Command::Launch => deploy::launch(&global).await,
        Command::Gateway(args) => gateway::run(&global, &args).await,
        Command::S3 { dir, command } => s3::run(&global, dir, command).await,
        Command::Completions { shell } => Ok(help::completions(shell)),
        Command::ManPages { dir } => help::man_pages(&dir),
        Command::Info => network::info(&global).await,
        Command::Health => network::health(&global).await,
        Command::Nodes => stake::list(&global).await,
        Command::Stake { node, amount } => stake::stake(&global, node, amount).await,
        Command::Unstake { node, amount } => stake::unstake(&global, node, amount).await,
        Command::Withdraw => stake::withdraw(&global).await,
        Command::Wallet(command) => wallet::run(&global, command).await,
        Command::Node(command) => node::run(&global, command).await,
        Command::Testnet { .. } if global.max_cost.is_some() => Err(Failure::usage(
            "a testnet can't be held to --max-cost; leave that out, and lower --stake to pay less",
        )),
        Command::Testnet { dir, command } => testnet::run(&global, dir.as_deref(), command).await,
    }
}
