//! `storage`: what a wallet has paid for and not used.

use floe_chain::{Account, Resource, ResourceId, format_amount};
use floe_proto::Epoch;
use serde_json::{Value, json};

use super::Outcome;
use crate::{
    args::{Global, StorageCommand},
    bars::Bar,
    failure::{Failure, Kind},
    report::{Report, size, table},
};

pub(super) fn entry(resource: &Resource) -> Value {
    json!({
        "id": resource.id.0,
        "size": resource.size,
        "start_epoch": resource.start.0,
        "end_epoch": resource.end.0,
    })
}

pub(super) fn describe(Resource { id, size: bytes, start, end }: &Resource) -> String {
    format!("Resource {id} has {} from epoch {start} until epoch {end}", size(*bytes))
}

pub(super) async fn owned(account: &Account) -> Result<Vec<Resource>, Failure> {
    Ok(account.chain().resources_of(account.address(), usize::MAX).await?)
}

/// The wallet's resources that were not among those it had `before`.
pub(super) async fn gained(
    account: &Account,
    before: &[Resource],
) -> Result<Vec<Resource>, Failure> {
    let mut now = owned(account).await?;
    now.retain(|resource| before.binary_search_by_key(&resource.id, |old| old.id).is_err());
    Ok(now)
}

fn find(owned: &[Resource], id: u64) -> Result<Resource, Failure> {
    owned.iter().copied().find(|resource| resource.id == ResourceId(id)).ok_or_else(|| {
        let problem =
            format!("this wallet has no resource {id}; `floe storage list` shows its own");
        Failure::new(Kind::NotFound, problem)
    })
}

/// Another command on the same wallet may have used a resource as soon as it was there.
fn used_meanwhile() -> Failure {
    Failure::failed(
        "it is done, but the storage has been used or has ended since; see `floe storage list`",
    )
}

fn list(resources: &[Resource]) -> Report {
    let row = |Resource { id, size: bytes, start, end }: &Resource| {
        [id.to_string(), size(*bytes), start.to_string(), end.to_string()]
    };
    let text = match resources {
        [] => "This wallet has no unused storage.".to_owned(),
        _ => table(["ID", "SIZE", "START EPOCH", "END EPOCH"], resources.iter().map(row)),
    };
    Report::new(resources.iter().map(entry).collect(), text)
}

pub(super) async fn run(global: &Global, command: StorageCommand) -> Outcome {
    let (account, _bar) = (&global.account()?, Bar::new("Asking the chain"));
    let before = &owned(account).await?;
    match command {
        StorageCommand::List => Ok(list(before)),
        StorageCommand::Buy { size, epochs } => buy(account, before, size, epochs).await,
        StorageCommand::Split { id, size, epoch } => {
            let whole = find(before, id)?;
            account.split_storage(part_of(whole, size, epoch.map(Epoch))?).await?;
            let mut pieces = owned(account).await?;
            pieces.retain(|piece| {
                before.iter().all(|old| old.id != piece.id) || piece.id == whole.id
            });
            Ok(list(&pieces))
        }
        StorageCommand::Merge { id, other } => {
            let (first, second) = (find(before, id)?, find(before, other)?);
            let meet = first.end == second.start || second.end == first.start;
            let is_same_period = (first.start, first.end) == (second.start, second.end);
            if id == other || !(is_same_period || meet && first.size == second.size) {
                return Err(Failure::usage(
                    "these don't fit together; give two resources with the same period, or with the same size and periods that meet",
                ));
            }
            account.merge_storage(first.id, second.id).await?;
            let merged = find(&owned(account).await?, id).map_err(|_| used_meanwhile())?;
            Ok(Report::new(entry(&merged), describe(&merged)))
        }
        StorageCommand::Transfer { id, to } => {
            let resource = find(before, id)?;
            if to.is_zero() {
                return Err(Failure::usage("nobody has the zero address; name the receiver"));
            }
            account.transfer_storage(resource.id, to).await?;
            let mut json = entry(&resource);
            json["owner"] = to.to_string().into();
            Ok(Report::new(json, format!("Resource {id} belongs to {to}")))
        }
    }
}

async fn buy(account: &Account, before: &[Resource], size: u64, epochs: u32) -> Outcome {
    let (parameters, clock) =
        tokio::try_join!(account.chain().parameters(), account.chain().clock())?;
    if epochs > parameters.max_epochs {
        return Err(floe_light::Error::BadTerm { max: parameters.max_epochs }.into());
    }
    let cost = clock.cost(size, epochs);
    account.buy_storage(size, epochs, cost).await?;
    let bought = gained(account, before).await?.into_iter().rfind(|new| new.size == size);
    let bought = bought.ok_or_else(used_meanwhile)?;
    let mut json = entry(&bought);
    json["cost"] = cost.to_string().into();
    Ok(Report::new(json, format!("{}, for {}", describe(&bought), format_amount(cost))))
}

fn part_of(whole: Resource, size: Option<u64>, start: Option<Epoch>) -> Result<Resource, Failure> {
    let Resource { id, end, .. } = whole;
    match (size, start) {
        (Some(size), _) if size < whole.size => Ok(Resource { size, ..whole }),
        (_, Some(start)) if whole.start < start && start < end => Ok(Resource { start, ..whole }),
        (Some(_), _) => Err(Failure::usage(format_args!(
            "resource {id} has {} bytes; split off fewer",
            whole.size
        ))),
        (None, _) => Err(Failure::usage(format_args!(
            "resource {id} lasts from epoch {} until epoch {end}; give an epoch between them",
            whole.start
        ))),
    }
}
