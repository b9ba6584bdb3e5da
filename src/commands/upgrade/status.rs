//! Showing a network's code and its proposals, so that a voter knows what it approves.

use floe_chain::{Chain, Change, Contract, Proposal, ProposalState, format_amount};
use floe_proto::{Address, U256};
use humantime::format_duration;
use serde_json::{Value, json};

use super::find;
use crate::{
    commands::Outcome,
    failure::Failure,
    report::{Report, date, size, table},
};

/// The number of proposals that are shown. Older ones can be asked for by their numbers.
const NEWEST: usize = 20;

/// One thing as JSON and as text.
type Described = (Value, String);

pub(super) async fn of_one(chain: &Chain, number: u64) -> Outcome {
    let (json, text) = describe(chain, &find(chain, number).await?).await?;
    Ok(Report::new(json, text))
}

pub(super) async fn of_network(chain: &Chain) -> Outcome {
    let (count, delay, network) =
        tokio::try_join!(chain.proposal_count(), chain.upgrade_delay(), chain.parameters())?;
    let (mut contracts, mut rows): (Vec<Value>, Vec<[String; 4]>) = Default::default();
    for contract in Contract::ALL {
        let code = chain.implementation(contract).await?;
        let (mut json, origin) = describe_code(chain, contract, code).await?;
        json["address"] = contract.proxy(network).to_string().into();
        contracts.push(json);
        rows.push([
            contract.to_string(),
            contract.proxy(network).to_string(),
            code.to_string(),
            origin,
        ]);
    }
    let (mut proposals, mut texts): (Vec<Value>, Vec<String>) = Default::default();
    for number in (1..=count).rev().take(NEWEST) {
        let (json, text) = describe(chain, &find(chain, number).await?).await?;
        proposals.push(json);
        texts.push(text);
    }
    let text = [
        table(["CONTRACT", "ADDRESS", "IMPLEMENTATION", "CODE"], rows),
        format!(
            "A proposal can be applied {} after more than two thirds of the stake approve it.",
            format_duration(delay)
        ),
        if texts.is_empty() { "There are no proposals.".into() } else { texts.join("\n\n") },
    ];
    let json = json!({
        "contract_version": network.contract_version,
        "delay_seconds": delay.as_secs(),
        "contracts": contracts,
        "proposals": proposals,
    });
    Ok(Report::new(json, text.join("\n\n")))
}

async fn describe(chain: &Chain, proposal: &Proposal) -> Result<Described, Failure> {
    let &Proposal { number, proposer, state, support, total, window, .. } = proposal;
    let (mut changes, mut lines): (Vec<Value>, Vec<String>) = Default::default();
    for change in &proposal.changes {
        let (json, line) = describe_change(chain, change).await?;
        changes.push(json);
        lines.push(line);
    }
    let next = match (state, window) {
        (ProposalState::Voting, _) => {
            format!("\nOperators approve it with `floe upgrade vote {number}`.")
        }
        (ProposalState::Waiting, Some((start, _))) => {
            format!("\n`floe upgrade apply {number}` works after {}.", date(start))
        }
        (ProposalState::Ready, Some((_, end))) => {
            format!("\n`floe upgrade apply {number}` works until {}.", date(end))
        }
        _ => String::new(),
    };
    let json = json!({
        "proposal": number,
        "proposer": proposer.to_string(),
        "state": state.to_string(),
        "support": support.to_string(),
        "total": total.to_string(),
        "ready_at": window.map(|(start, _)| start),
        "expires_at": window.map(|(_, end)| end),
        "changes": changes,
    });
    let (support, total, lines) =
        (format_amount(support), format_amount(total), lines.join("\n  "));
    Ok((
        json,
        format!(
            "Proposal {number} by {proposer}: {state}, approved by {support} of {total}\n  {lines}{next}"
        ),
    ))
}

async fn describe_code(
    chain: &Chain,
    contract: Contract,
    code: Address,
) -> Result<Described, Failure> {
    let is_released = chain.is_released_code(contract, code).await?;
    let json = json!({
        "contract": contract.to_string(),
        "implementation": code.to_string(),
        "is_this_release": is_released,
    });
    Ok((json, if is_released { "this release's" } else { "unknown to this release" }.into()))
}

async fn describe_change(chain: &Chain, change: &Change) -> Result<Described, Failure> {
    Ok(match *change {
        Change::Code(contract, code) => {
            let (mut json, origin) = describe_code(chain, contract, code).await?;
            json["kind"] = "code".into();
            (json, format!("{contract} gets the code at {code}, which is {origin}"))
        }
        Change::Settings(settings) => (
            json!({
                "kind": "settings",
                "epoch_seconds": settings.epoch_length.as_secs(),
                "min_stake": settings.min_stake.to_string(),
                "challenge_seconds": settings.round_length.as_secs(),
                "challenge_blobs": settings.sample,
            }),
            format!(
                "The next epoch gets a length of {}, a least stake of {}, and challenges of {} on {} blobs",
                format_duration(settings.epoch_length),
                format_amount(settings.min_stake),
                format_duration(settings.round_length),
                settings.sample
            ),
        ),
        Change::Insurance(terms) => {
            let ratio = terms.ratio as f64 / 1e9;
            let [min_value, deposit] = [terms.min_value, terms.deposit].map(U256::from);
            let json = json!({
                "kind": "insurance",
                "min_value": min_value.to_string(),
                "deposit": deposit.to_string(),
                "deposit_ratio": ratio,
                "max_replicas": terms.crowd,
                "min_capacity": terms.min_capacity,
            });
            let text = format!(
                "Insurance gets a least value of {}, a deposit of {} for the smallest sector, a deposit ratio of {ratio}, up to {} replicas in a sector, and a least capacity of {}",
                format_amount(min_value),
                format_amount(deposit),
                terms.crowd,
                size(terms.min_capacity)
            );
            (json, text)
        }
        Change::Call(target, ref input) => {
            let digits: String = input.iter().map(|byte| format!("{byte:02x}")).collect();
            let json = json!({ "kind": "call", "target": target.to_string(), "input": format!("0x{digits}") });
            (
                json,
                format!(
                    "The timelock makes an unknown call to {target}, which may do anything; --json shows its input"
                ),
            )
        }
    })
}
