//! `upgrade`: making proposals, voting on them and applying them.

mod status;

use floe_chain::{
    Account, Chain, Change, Contract, Proposal, ProposalState, Rules, Settings, insurance::Policy,
};

use super::{Outcome, deploy};
use crate::{
    args::{Global, ProposeArgs, UpgradeCommand},
    bars::Bar,
    failure::{Failure, Kind},
    report::date,
};

pub(super) async fn run(global: &Global, command: UpgradeCommand) -> Outcome {
    let _bar = Bar::new("Asking the chain");
    match command {
        UpgradeCommand::Propose(args) => propose(&member(global).await?, &args).await,
        UpgradeCommand::Vote { proposal, withdraw } => {
            let account = member(global).await?;
            find(account.chain(), proposal).await?;
            account.vote_on(proposal, !withdraw).await?;
            status::of_one(account.chain(), proposal).await
        }
        UpgradeCommand::Status { proposal: Some(number) } => {
            status::of_one(global.reader()?.chain()?, number).await
        }
        UpgradeCommand::Status { proposal: None } => {
            status::of_network(global.reader()?.chain()?).await
        }
        UpgradeCommand::Apply { proposal } => apply(&global.account()?, proposal).await,
    }
}

/// The wallet, if it may propose and vote.
async fn member(global: &Global) -> Result<Account, Failure> {
    let account = global.account()?;
    match account.chain().may_vote(account.address()).await? {
        true => Ok(account),
        false => Err(Failure::usage(format_args!(
            "wallet {} operates no member of the committee; give one that does with --key",
            account.address()
        ))),
    }
}

async fn find(chain: &Chain, number: u64) -> Result<Proposal, Failure> {
    let missing = || {
        Failure::new(
            Kind::NotFound,
            format_args!("there is no proposal {number}; `floe upgrade status` lists them"),
        )
    };
    chain.proposal(number).await?.ok_or_else(missing)
}

async fn propose(account: &Account, args: &ProposeArgs) -> Outcome {
    let (chain, network) = (account.chain(), account.chain().parameters().await?);
    if args.code && network.contract_version > Rules::NEWEST_VERSION {
        return Err(Failure::usage(
            "the network's contracts are newer than this release's; upgrade floe",
        ));
    }
    // Deploying costs gas, so it comes after all that can be refused.
    let mut changes = changed_settings(chain, args).await?;
    for &(contract, address) in &args.implementation {
        if !chain.has_code(address).await? {
            return Err(Failure::usage(format_args!(
                "there is no contract at {address}; deploy the implementation first"
            )));
        } else if Contract::ALL.into_iter().any(|any| any.proxy(network) == address) {
            return Err(Failure::usage(format_args!(
                "{address} is a proxy of this network; give the address of an implementation"
            )));
        }
        changes.push(Change::Code(contract, address));
    }
    for contract in Contract::ALL.into_iter().filter(|_| args.code) {
        if !chain.is_released_code(contract, chain.implementation(contract).await?).await? {
            changes.push(Change::Code(contract, account.deploy_implementation(contract).await?));
        }
    }
    if changes.is_empty() {
        return Err(Failure::usage(
            "the network has that code and those settings already; see `floe upgrade status`",
        ));
    }
    status::of_one(chain, account.propose(&changes).await?).await
}

/// The changes that give a network the settings and the terms of insurance that the arguments name.
async fn changed_settings(chain: &Chain, args: &ProposeArgs) -> Result<Vec<Change>, Failure> {
    let (before, policy) = tokio::try_join!(chain.next_settings(), chain.current_policy())?;
    let settings = Settings {
        epoch_length: args.epoch.unwrap_or(before.epoch_length),
        min_stake: args.min_stake.unwrap_or(before.min_stake),
        round_length: args.challenge_window.unwrap_or(before.round_length),
        sample: args.challenge_blobs.unwrap_or(before.sample),
    };
    let mut changes: Vec<Change> = Vec::new();
    if settings != before {
        deploy::check_challenge_window(settings.epoch_length, settings.round_length)?;
        changes.push(Change::Settings(settings));
    }
    if let Some(sectors) = args.expected_sectors {
        let mut wanted = policy;
        wanted.min_value = args.min_value.unwrap_or(policy.min_value);
        let wanted =
            wanted.covering(sectors, args.sector_load.unwrap_or(chain.sector_load().await?));
        // The ratio that the contract shows is that for the sectors which there are, so it is left out of the comparison.
        let terms =
            |policy: Policy| (policy.min_value, policy.deposit, policy.crowd, policy.min_capacity);
        changes.extend((terms(wanted) != terms(policy)).then(|| Change::Insurance(wanted.into())));
    }
    Ok(changes)
}

async fn apply(account: &Account, number: u64) -> Outcome {
    let proposal = find(account.chain(), number).await?;
    match (proposal.state, proposal.window) {
        (ProposalState::Applied, _) => {}
        (ProposalState::Waiting, Some((start, _))) => {
            return Err(Failure::failed(format_args!(
                "the delay of proposal {number} is not over; run it again after {}",
                date(start)
            )));
        }
        _ => account.apply(number).await?,
    }
    status::of_one(account.chain(), number).await
}
