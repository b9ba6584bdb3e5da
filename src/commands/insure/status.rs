//! `insure status` and `insure list`.

use std::collections::BTreeSet;

use floe_chain::{
    Account, Chain, format_amount,
    insurance::{FileId, FileState, InsuredFile, Policy, Replica, SectorId},
};
use serde_json::{Value, json};

use crate::{
    commands::Outcome,
    failure::{Failure, Kind},
    report::{Report, size, table},
};

pub(super) async fn find(chain: &Chain, id: FileId) -> Result<InsuredFile, Failure> {
    let problem = || {
        Failure::new(
            Kind::NotFound,
            format_args!("there is no insured file {id}; `floe insure list` shows yours"),
        )
    };
    chain.insured_file(id).await?.ok_or_else(problem)
}

pub(super) fn rounds_left(file: &InsuredFile) -> u64 {
    file.balance.checked_div(file.price.rent).map_or(u64::MAX, |rounds| rounds.saturating_to())
}

/// The time that its balance pays for.
pub(super) fn paid_for(file: &InsuredFile, policy: &Policy) -> String {
    match rounds_left(file).saturating_mul(policy.period.as_secs()) / 3600 {
        hours @ ..48 => format!("{hours} hours"),
        hours => format!("{} days", hours / 24),
    }
}

/// The file's state, with the reason if it was discarded.
fn state(file: &InsuredFile) -> (&'static str, Option<&'static str>) {
    match file.state {
        FileState::Pending => ("pending", None),
        FileState::Insured => ("insured", None),
        FileState::Lost => ("lost", None),
        FileState::NotUploaded => ("discarded", Some("its upload never finished")),
        FileState::NoRoom => ("discarded", Some("no sector had room")),
        FileState::OutOfRent => ("discarded", Some("its rent ran out")),
        _ => ("discarded", Some("its owner ended it")),
    }
}

fn entry(file: &InsuredFile) -> Value {
    json!({
        "id": file.id.to_string(),
        "state": state(file).0,
        "reason": state(file).1,
        "owner": file.owner.to_string(),
        "size": file.size,
        "value": file.value.to_string(),
        "paid_out": file.paid_out.to_string(),
        "balance": file.balance.to_string(),
        "rounds_left": rounds_left(file),
    })
}

pub(super) async fn one(chain: &Chain, id: FileId) -> Outcome {
    let (file, policy) = (find(chain, id).await?, chain.policy().await?);
    let replicas = chain
        .replicas(file.replicas(0..file.segments).filter(|_| file.state.is_live()).collect())
        .await?;
    let ids: BTreeSet<SectorId> = replicas.iter().filter_map(|replica| replica.sector).collect();
    let mut sectors = chain.sectors(ids.into_iter().collect()).await?;
    sectors.retain(|sector| sector.standing.is_open());
    let held = |replica: &Replica| {
        let sector = sectors.iter().find(|sector| Some(sector.id) == replica.sector)?;
        Some((replica.clone(), sector.id, sector.peer.peer_id().to_string()))
    };
    let held: Vec<(Replica, SectorId, String)> = replicas.iter().filter_map(held).collect();

    let item = |(replica, sector, peer): &(Replica, SectorId, String)| {
        let (segment, next) = (file.segment_of(replica.id), replica.next.map(|next| next.0));
        json!({ "sector": sector.0, "peer_id": peer, "replica": replica.id.0, "segment": segment, "proven_in": replica.proven_in, "moving_to": next })
    };
    let row = |(replica, sector, peer): &(Replica, SectorId, String)| {
        let moving = replica.next.map(|next| format!(", moving to {next}")).unwrap_or_default();
        [
            file.segment_of(replica.id).to_string(),
            format!("{sector}{moving}"),
            replica.proven_in.to_string(),
            peer.clone(),
        ]
    };
    let (value, round) = (format_amount(file.value), chain.cover().await?.round);
    let text = match state(&file) {
        (_, Some(reason)) => format!(
            "File {id} is discarded, as {reason}; `floe withdraw` returns any rent that was left"
        ),
        _ if file.state == FileState::Lost => format!(
            "File {id} is lost, and {} of its {value} has been paid",
            format_amount(file.paid_out)
        ),
        (state, _) => format!(
            "File {id} ({}) is {state} for {value}, with rent for {}\n{} of its {} replicas are in place; it is round {round}\n\n{}",
            size(file.size),
            paid_for(&file, policy),
            held.len(),
            file.count(),
            table(["SEGMENT", "SECTOR", "PROVEN IN", "NODE"], held.iter().map(row))
        ),
    };
    Ok(Report::new(entry(&file), text).with("replicas", held.iter().map(item).collect()))
}

pub(super) async fn all(account: &Account) -> Outcome {
    let (chain, mut files) = (account.chain(), Vec::new());
    for id in chain.insured_files_of(account.address()).await? {
        files.push(find(chain, id).await?);
    }
    let policy = chain.policy().await?;
    let row = |file: &InsuredFile| {
        let rent = if file.state.is_live() { paid_for(file, policy) } else { String::new() };
        [
            file.id.to_string(),
            size(file.size),
            state(file).0.into(),
            format_amount(file.value),
            rent,
        ]
    };
    Ok(Report::new(
        files.iter().map(entry).collect(),
        table(["ID", "SIZE", "STATE", "VALUE", "RENT FOR"], files.iter().map(row)),
    ))
}
