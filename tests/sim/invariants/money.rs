//! Coins are conserved, and nothing is paid twice.

use std::collections::BTreeSet;

use alloy::{sol, sol_types::SolCall};
use floe_chain::{BlobState, Chain, Contract, Registration, insurance::FileState};
use floe_proto::{Address, Epoch, U256};
use floe_testnet::evm::BASE_FEE;
use serde_json::json;

use super::View;
use crate::{
    chain::{self, servers},
    model,
    programs::Site,
    timeline,
};

sol! {
    function carried() returns (uint256);
    function gasReserve() returns (uint128);
}

/// The wei that sharing out fees may leave behind, for each epoch and node.
const ROUNDING: u64 = 4;
/// The bond of a demand for proof pays for this much gas for each answer that is still needed.
const ANSWER_GAS: u64 = 1_500_000;

fn stored_size(registration: &Registration) -> u64 {
    model::with(|model| model.blobs[&registration.blob].encoding.metadata().layout().stored_size())
}

/// The chain has what the writers were told, and no more than they have asked for.
pub(super) fn check_registrations(site: &Site, view: &View) {
    let (mut running, epoch) = (BTreeSet::new(), view.clock.epoch);
    model::with(|model| {
        for own in &view.registrations {
            let blob = &model.blobs[&own.blob];
            if own.state.is_live() && own.end_epoch > epoch && !running.insert(own.blob) {
                timeline::fail(format_args!(
                    "writer{} has paid for {} twice",
                    blob.writer, own.blob
                ));
            }
            // A certificate that comes just after its epoch gains one more.
            let most =
                |last_try: Epoch| last_try.max(own.start_epoch).0 + blob.term + 1 + blob.extensions;
            if blob.last_try.is_some_and(|last_try| own.end_epoch.0 > most(last_try)) {
                timeline::fail(format_args!(
                    "writer{} has paid for more epochs of {} than it has asked for",
                    blob.writer, own.blob
                ));
            }
        }
        for (id, blob) in &model.blobs {
            let Some((end, _)) =
                blob.promised_end.filter(|(end, height)| *height <= view.height && *end > epoch)
            else {
                continue;
            };
            if !view.blobs.get(id).is_some_and(|status| {
                status.state == BlobState::Certified && status.end_epoch >= Some(end)
            }) {
                timeline::fail(format_args!(
                    "writer{} was told that {id} is kept until epoch {end}, and it is not",
                    blob.writer
                ));
            }
        }
    });
    // In the epoch in which an uncertified registration lapses, the contract shows its end as one epoch earlier.
    let has_just_lapsed =
        |own: &Registration| own.state == BlobState::Expired && own.end_epoch.0 + 1 == epoch.0;
    // Prices stay as they are, and there is no write fee. A deleted registration has been paid for in full.
    for (index, writer) in site.writers.iter().map(|wallet| wallet.address()).enumerate() {
        let cost = |own: &Registration| {
            let size = stored_size(own);
            view.clock
                .cost(size, own.end_epoch.0 - own.start_epoch.0 + u32::from(has_just_lapsed(own)))
        };
        let bought: U256 =
            view.registrations.iter().filter(|own| own.owner == writer).map(cost).sum();
        let paid = chain::with(|chain| chain.paid(writer, site.contract()));
        if paid > bought {
            timeline::fail(format_args!(
                "writer{index} has paid {paid} wei for terms that cost {bought}"
            ));
        }
    }
}

/// The answer of a view that the bridge has no method for, in the final block.
async fn view_of(contract: Address, call: impl SolCall) -> U256 {
    let request = json!({ "id": 0, "method": "eth_call", "params": [{ "to": contract, "input": alloy::primitives::Bytes::from(call.abi_encode()) }] });
    let answer = servers::post(&servers::finalized(), request.to_string())
        .await
        .unwrap()
        .bytes()
        .await
        .unwrap();
    serde_json::from_value(
        serde_json::from_slice::<serde_json::Value>(&answer).unwrap()["result"].take(),
    )
    .unwrap()
}

/// Each contract holds what it owes, and strands no coins.
pub(super) async fn check_books(site: &Site, chain: &Chain, view: &View) {
    let parameters = chain.parameters().await.unwrap();
    let check = async |name: &str, contract: Contract, owed: U256, spare: U256| {
        let balance = chain.balance(contract.proxy(parameters)).await.unwrap();
        if balance < owed || balance - owed > spare {
            timeline::fail(format_args!("{name} holds {balance} wei and owes {owed}"));
        }
    };

    let staking = Contract::Staking.proxy(parameters);
    let claims = view
        .pools
        .iter()
        .flatten()
        .map(|own| own.staked + own.locked + own.withdrawable + own.pending_fees);
    let unshared =
        view_of(staking, carriedCall {}).await + view_of(staking, gasReserveCall {}).await;
    let rounding = ROUNDING * u64::from(view.clock.epoch.0) * site.nodes.len() as u64;
    check("Staking", Contract::Staking, claims.sum::<U256>() + unshared, U256::from(rounding))
        .await;

    // This runs as an epoch begins. What is paid for it stays in the contract, also for a blob that has just been deleted.
    // A term that was postponed has gained an epoch for nothing.
    let (mut prepaid, mut used_up, mut free) = (U256::ZERO, U256::ZERO, U256::ZERO);
    let left = |end: Epoch, start: Epoch| end.0.saturating_sub(start.max(view.clock.epoch).0);
    for own in &view.registrations {
        let size = stored_size(own);
        if view.certified_late.contains(&own.id) {
            free += view.clock.cost(size, 1);
        }
        match own.state {
            BlobState::Deleted => {
                used_up += view.clock.cost(size, left(own.end_epoch, own.start_epoch).min(1))
            }
            _ => prepaid += view.clock.cost(size, left(own.end_epoch, own.start_epoch)),
        }
    }
    for writer in &site.writers {
        for owned in chain.resources_of(writer.address(), usize::MAX).await.unwrap() {
            prepaid += view.clock.cost(owned.size, left(owned.end, owned.start));
        }
    }
    check("Floe", Contract::Floe, prepaid.saturating_sub(free), free + used_up).await;

    let cover = chain.cover().await.unwrap();
    let (mut held, mut owed) = (cover.pool + cover.rent + cover.gas_fund, U256::ZERO);
    // Sharing out the rent leaves some wei, and a file's traffic fee waits until the file is placed or given up.
    let mut spare = U256::from(1000);
    let wallets = site.writers.iter().chain([&site.founder]).map(|wallet| wallet.address());
    for wallet in wallets.chain(site.nodes.iter().map(|node| node.gas_address())) {
        held += chain.credit(wallet).await.unwrap();
        for id in chain.insured_files_of(wallet).await.unwrap() {
            let file = chain.insured_file(id).await.unwrap().unwrap();
            let due = if file.state == FileState::Lost { file.value } else { U256::ZERO };
            if file.paid_out > due {
                timeline::fail(format_args!(
                    "file {id} is {:?}, and {} wei were paid for it",
                    file.state, file.paid_out
                ));
            }
            if !matches!(file.state, FileState::Insured | FileState::Lost) {
                spare += U256::from(file.count()) * file.price.traffic;
            }
            (held, owed) = (held + file.balance, owed + due.saturating_sub(file.paid_out));
        }
    }
    for node in &site.nodes {
        for id in chain.sectors_of(site.founder.address(), node.gas_address()).await.unwrap() {
            held += chain.sector(id).await.unwrap().deposit;
        }
    }
    if site.plan.insurance.is_some() {
        let table = chain.allocation_table().await.unwrap();
        for demand in table.disputes.iter().filter(|dispute| dispute.sector.is_none()) {
            held += U256::from(u64::from(demand.needed) * ANSWER_GAS * BASE_FEE);
        }
    }
    check("Insurance", Contract::Insurance, held, spare).await;
    if cover.owed != owed {
        timeline::fail(format_args!(
            "{owed} wei are due for lost files, and the contract owes {}",
            cover.owed
        ));
    }
}
