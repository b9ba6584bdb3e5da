//! `insure`.

mod get;
mod plot;
mod simulate;
mod status;

use std::{
    io::{self, Write as _},
    time::Duration,
};

use floe_chain::{
    format_amount,
    insurance::{FileId, FileState, Policy},
};
use floe_light::{Error, InsuranceQuote};
use serde_json::json;

use super::Outcome;
use crate::{
    args::{AddArgs, Global, InsureCommand},
    bars::Bar,
    failure::{Failure, Kind},
    report::{Report, count, plain, size},
    sources,
};

pub(super) async fn run(global: &Global, command: InsureCommand) -> Outcome {
    match command {
        InsureCommand::Add(args) => add(global, &args).await,
        InsureCommand::Status(file) => status::one(global.reader()?.chain()?, file.id).await,
        InsureCommand::List => status::all(&global.account()?).await,
        InsureCommand::Get { file, output } => get::run(global, file.id, output.as_deref()).await,
        InsureCommand::Demand(file) => demand(global, file.id).await,
        InsureCommand::Extend { file, term } => extend(global, file.id, term).await,
        InsureCommand::Discard(file) => discard(global, file.id).await,
        InsureCommand::Simulate(args) => simulate::run(&args, global.json),
    }
}

/// `loss_rounds` is the number of rounds that it takes to establish a loss.
fn describe(offer: &InsuranceQuote, policy: &Policy, loss_rounds: u32) -> String {
    let InsuranceQuote { plan, rounds, cost, deposits, deposits_needed, .. } = offer;
    let [value, upfront, rent, cost, deposits] =
        [plan.value, plan.price.upfront, plan.price.rent, *cost, *deposits].map(format_amount);
    let (period, segments) = (
        humantime::format_duration(policy.period),
        match plan.segments {
            1 => String::new(),
            count => format!(" of each of {count} segments"),
        },
    );
    let mut lines = vec![
        format!(
            "Insuring {} for {value} takes {} replicas{segments}.",
            size(plan.size),
            plan.copies
        ),
        format!(
            "It costs {cost}: {upfront} once, and {rent} a round, for {} of {period}.",
            count(*rounds, "round")
        ),
    ];
    if offer.deposits < *deposits_needed {
        let needed = match deposits_needed.saturating_to::<u128>() {
            u128::MAX => "more than one sector".into(),
            _ => format_amount(*deposits_needed),
        };
        lines.push(format!("The cover is THIN: deposits are {deposits}, and to pay in full when half the sectors fail takes {needed}."));
    }
    if *rounds < loss_rounds.into() {
        lines.push(format!(
            "A loss is paid only after {loss_rounds} rounds, and only while rent is paid; extend it in time."
        ));
    }
    lines.join("\n")
}

async fn add(global: &Global, args: &AddArgs) -> Outcome {
    let (mut input, client) = (
        sources::input(&args.file)?,
        if args.dry_run { global.reader() } else { global.writer() }?,
    );
    let policy = client.chain()?.policy().await?;
    let data = input.read_at_most(policy.max_size() + 1)?;
    if data.is_empty() {
        return Err(Failure::usage(format_args!(
            "{input} is empty; give a file with something to insure"
        )));
    }
    let offer = client.offer(data.len(), args.value, args.term).await?;
    if client.chain()?.cover().await?.capacity == 0 {
        let advice = "wait until a node has sealed one, after `floe sector register`";
        return Err(Failure::new(
            Kind::Unavailable,
            format_args!("no sector takes files; {advice}"),
        ));
    }
    // A committee takes a round more, for the list that begins a dispute.
    let loss_rounds = Policy::PROOF_DEADLINE
        + 1
        + u32::from(client.chain()?.rules().await?.committee_checks_insurance);
    let mut json = json!({
        "id": null,
        "outcome": "dry_run",
        "size": data.len(),
        "value": args.value.to_string(),
        "replicas": offer.plan.count(),
        "rounds": offer.rounds,
        "price": offer.cost.to_string(),
        "thin_cover": offer.deposits < offer.deposits_needed,
    });
    if args.dry_run {
        return Ok(Report::new(json, describe(&offer, policy, loss_rounds)));
    }
    let mut guard = global.objects(client.clone()).key_guard(vec![input.clone()]).await?;
    guard.check_data(&input, &data, true).await?;
    sources::confirm_publishing(&[], &guard.take_likely_secrets(), !args.yes)?;
    // The quote is shown before anything is paid, and on standard error so that it stays out of the result.
    let _ = writeln!(io::stderr(), "{}", describe(&offer, policy, loss_rounds));
    let bar = Bar::new("Encoding");
    let known = client.chain()?.insured_files_of(client.account()?.address()).await?;
    let file = bar.follow(&client).insure_content(data, args.value, args.term).await?;
    json["id"] = file.id.to_string().into();
    let (outcome, verb) = match known.contains(&file.id) {
        true => ("already_paid", "was paid for already, and is insured"),
        false => ("insured", "is insured"),
    };
    json["outcome"] = outcome.into();
    let term = status::paid_for(&file, policy);
    Ok(Report::new(
        json,
        format!(
            "{}  {} {verb} for {}, with rent for {term}",
            file.id,
            plain(&input),
            format_amount(file.value)
        ),
    ))
}

async fn demand(global: &Global, id: FileId) -> Outcome {
    let (account, _bar) = (global.account()?, Bar::new("Demanding proof"));
    let (chain, file) = (account.chain(), status::find(account.chain(), id).await?);
    if !chain.rules().await?.committee_checks_insurance {
        return Err(Failure::usage(
            "this network's chain checks every replica in every round; see `floe insure status`",
        ));
    } else if file.state != FileState::Insured {
        return Err(Failure::from(Error::NotInsured(id)));
    } else if chain
        .allocation_table()
        .await?
        .disputes
        .iter()
        .any(|open| open.sector.is_none() && open.replica.file() == id)
    {
        return Err(Failure::usage(format_args!(
            "a demand for file {id} is open already; wait for its deadline"
        )));
    }
    let rounds = Policy::PROOF_DEADLINE + 1;
    if status::rounds_left(&file) < rounds.into() {
        return Err(Failure::usage(format_args!(
            "file {id} would end before the demand is decided; extend it first"
        )));
    }
    let bond = account.demand_proof(&file, rand::random()).await?;
    let deadline = chain.cover().await?.round + rounds;
    let text = format!(
        "File {id} is lost unless its holders show it on the chain before round {deadline}.\nThe bond is {}, and `floe withdraw` returns what their answers leave of it.",
        format_amount(bond)
    );
    Ok(Report::new(
        json!({ "id": id.to_string(), "bond": bond.to_string(), "deadline": deadline }),
        text,
    ))
}

async fn extend(global: &Global, id: FileId, term: Duration) -> Outcome {
    let (client, _bar) = (global.writer()?, Bar::new("Paying"));
    let (cost, chain) = (client.extend_insurance(id, term).await?, client.chain()?);
    let term = status::paid_for(&status::find(chain, id).await?, chain.policy().await?);
    let json = json!({ "id": id.to_string(), "cost": cost.to_string() });
    Ok(Report::new(
        json,
        format!("File {id} has rent for {term}, after paying {}", format_amount(cost)),
    ))
}

async fn discard(global: &Global, id: FileId) -> Outcome {
    let (account, _bar) = (global.account()?, Bar::new("Discarding"));
    let file = status::find(account.chain(), id).await?;
    if !file.state.is_live() {
        return Err(Failure::from(Error::NotInsured(id)));
    }
    account.discard_insured(id).await?;
    let withdrawn = account.withdraw_credit().await?;
    let json =
        json!({ "id": id.to_string(), "state": "discarded", "withdrawn": withdrawn.to_string() });
    Ok(Report::new(
        json,
        format!("File {id} is discarded, and {} has come back", format_amount(withdrawn)),
    ))
}
