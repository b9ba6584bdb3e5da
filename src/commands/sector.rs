//! `sector`.

use floe_chain::{
    Chain, Revert, format_amount,
    insurance::{Sector, SectorId, SectorState},
};
use floe_storage::NodeFolder;
use serde_json::{Value, json};

use super::{Outcome, node::seat};
use crate::{
    args::{Global, SectorCommand},
    bars::Bar,
    failure::{Failure, Kind},
    report::{Report, size, table},
};

fn entry(sector: &Sector) -> Value {
    json!({
        "id": sector.id.0,
        "state": sector.standing.to_string(),
        "peer_id": sector.peer.peer_id().to_string(),
        "operator": sector.operator.to_string(),
        "capacity": sector.capacity,
        "used": sector.used,
        "deposit": sector.deposit.to_string(),
        "proven_in": sector.proven_in,
        "takes_files": sector.is_drawn,
    })
}

pub(super) async fn run(global: &Global, command: SectorCommand) -> Outcome {
    let _bar = Bar::new("Asking the chain");
    match command {
        SectorCommand::Register { node, size } => {
            register(global, &NodeFolder::open(&node.dir)?, size).await
        }
        SectorCommand::Disable { id } => disable(global, SectorId(id)).await,
        SectorCommand::List => list(&Chain::new(&global.network()?)?).await,
    }
}

async fn register(global: &Global, folder: &NodeFolder, capacity: Option<u64>) -> Outcome {
    let operator = seat::operator(global, folder)?;
    seat::operated(&operator, folder).await?;
    let least = operator.chain().policy().await?.smallest_sector();
    let capacity = capacity.unwrap_or(least);
    if !capacity.is_multiple_of(least) {
        return Err(Failure::usage(format_args!(
            "a sector is a multiple of {}; choose such a --size",
            size(least)
        )));
    }
    let sector =
        operator.chain().sector(folder.register_sector(&operator, capacity).await?).await?;
    // If the node runs, it need not wait for its next look at the contract.
    folder.sync().await;
    let (id, deposit) = (sector.id, format_amount(sector.deposit));
    let text = format!(
        "Sector {id} has {} and a deposit of {deposit}. It takes files once its node has sealed it.",
        size(capacity)
    );
    Ok(Report::new(entry(&sector), text))
}

async fn disable(global: &Global, id: SectorId) -> Outcome {
    let account = global.account()?;
    let chain = account.chain();
    if id.0 > chain.cover().await?.sectors {
        return Err(Failure::new(
            Kind::NotFound,
            format_args!("there is no sector {id}; `floe sector list` shows them"),
        ));
    }
    match chain.sector_state(id).await? {
        SectorState::Sealing | SectorState::Active => {
            account.disable_sector(id).await?;
            account.run_due().await?;
        }
        // A sector whose replicas the committee has not moved for many rounds may close by itself.
        SectorState::Disabled if chain.rules().await?.committee_checks_insurance => {
            match account.disable_sector(id).await {
                Err(error)
                    if error.is_out_of_turn() || error.revert() == Some(Revert::NotYours) => {}
                outcome => outcome?,
            }
        }
        _ => {}
    }
    let sector = chain.sector(id).await?;
    let text = match sector.standing {
        SectorState::Closed => {
            format!("Sector {id} is closed. `floe withdraw` returns its deposit.")
        }
        SectorState::Confiscated => format!("Sector {id} has been confiscated."),
        _ => format!(
            "Sector {id} is disabled. Keep its node running until it is closed, after its replicas have moved; this command says when."
        ),
    };
    Ok(Report::new(entry(&sector), text))
}

async fn list(chain: &Chain) -> Outcome {
    let sectors = chain
        .sectors((1..=chain.cover().await?.sectors.min(1 << 20)).map(SectorId).collect())
        .await?;
    let row = |sector: &Sector| {
        let is_late = sector.standing == SectorState::Active && !sector.is_drawn;
        let state = if is_late { "late".into() } else { sector.standing.to_string() };
        [
            sector.id.to_string(),
            state,
            size(sector.capacity),
            size(sector.used),
            format_amount(sector.deposit),
            sector.peer.peer_id().to_string(),
        ]
    };
    let text =
        table(["SECTOR", "STATE", "CAPACITY", "USED", "DEPOSIT", "NODE"], sectors.iter().map(row));
    Ok(Report::new(sectors.iter().map(entry).collect(), text))
}
