//! `node register`, `node vote` and `node leave`: what the operator's wallet does for a node.

use std::path::Path;

use floe_chain::{Account, Chain, Pool, Terms, format_amount};
use floe_proto::U256;
use floe_storage::NodeFolder;
use serde_json::json;

use crate::{
    args::{Global, RegisterArgs, Votes},
    bars::Bar,
    commands::{Outcome, stake},
    failure::Failure,
    report::{Report, plain, size},
};

pub(in crate::commands) fn operator(
    global: &Global,
    folder: &NodeFolder,
) -> Result<Account, Failure> {
    let network = folder.network()?;
    Ok(Account::new(Chain::new(&network)?, global.wallet(Some(&network))?))
}

/// The node's registration, if this wallet made it.
pub(in crate::commands) async fn operated(
    operator: &Account,
    folder: &NodeFolder,
) -> Result<Pool, Failure> {
    match folder.pool(operator).await? {
        None => Err(Failure::usage("the node is not registered; run `floe node register` first")),
        Some(pool) if pool.operator != operator.address() => Err(Failure::usage(format_args!(
            "the node's operator is {}; give that wallet with --key",
            pool.operator
        ))),
        Some(pool) => Ok(pool),
    }
}

pub(super) async fn register(global: &Global, args: RegisterArgs) -> Outcome {
    let folder = NodeFolder::open(&args.node.dir)?;
    let operator = operator(global, &folder)?;
    let (parameters, clock) =
        tokio::try_join!(operator.chain().parameters(), operator.chain().clock())?;
    let stake = args.stake.unwrap_or(parameters.min_stake);
    if stake < parameters.min_stake {
        let least = format_amount(parameters.min_stake);
        return Err(Failure::usage(format_args!("a node stakes at least {least}; raise --stake")));
    }
    let mut terms = Terms::default();
    let going_price = (clock.epoch.0 > 0).then(|| clock.price.saturating_to());
    terms.price = args.votes.price.or(going_price).unwrap_or(terms.price);
    terms.capacity = args.votes.capacity.unwrap_or(terms.capacity);
    terms.commission = args.commission.unwrap_or(terms.commission);

    let _bar = Bar::new("Registering");
    let is_new = folder.register(&operator, stake, terms, args.gas).await?;
    let pool = operated(&operator, &folder).await?;
    if pool.leaving {
        return Err(Failure::usage(
            "this node has left for good; make a new one with `floe node init`",
        ));
    }
    let (done, staked) = match is_new {
        true => (format!("is registered with {}", format_amount(stake)), stake),
        false => ("was registered already".into(), U256::ZERO),
    };
    let (peer, dir) = (folder.peer_id(), plain(args.node.dir.display()));
    Ok(Report::new(
        json!({ "peer_id": peer.to_string(), "node": pool.id.0, "staked": staked.to_string() }),
        format!(
            "Node {} ({peer}) {done}. It can get a seat when the next epoch begins.\nNext: floe node run --dir {dir}",
            pool.id
        ),
    ))
}

pub(super) async fn vote(global: &Global, dir: &Path, votes: Votes) -> Outcome {
    if votes.price.is_none() && votes.capacity.is_none() {
        return Err(Failure::usage(
            "there is nothing to vote on; give --price, --capacity or both",
        ));
    }
    let (folder, _bar) = (NodeFolder::open(dir)?, Bar::new("Voting"));
    let operator = operator(global, &folder)?;
    let Pool { id, terms, .. } = operated(&operator, &folder).await?;
    let (price, capacity) =
        (votes.price.unwrap_or(terms.price), votes.capacity.unwrap_or(terms.capacity));
    operator.vote(id, price, capacity).await?;
    let text = format!(
        "From the next epoch, node {id} asks {price} wei a byte and epoch, and offers {}",
        size(capacity)
    );
    Ok(Report::new(stake::entry(&operated(&operator, &folder).await?), text))
}

pub(super) async fn leave(global: &Global, dir: &Path) -> Outcome {
    let (folder, _bar) = (NodeFolder::open(dir)?, Bar::new("Leaving"));
    let operator = operator(global, &folder)?;
    let Pool { id, leaving, staked, .. } = operated(&operator, &folder).await?;
    if !leaving || !staked.is_zero() {
        operator.leave(id).await?;
    }
    let (pool, clock) = (operated(&operator, &folder).await?, operator.chain().clock().await?);
    let has_duties = pool.seated_in.0 > 0 && pool.seated_in >= clock.settled;
    let text = match has_duties {
        true => format!(
            "Node {id} is leaving. Keep it running until the committee of epoch {} has taken over; this command says when.",
            pool.seated_in.0 + 1
        ),
        false => {
            format!("Node {id} has left, and can be stopped. `floe withdraw` returns the stake.")
        }
    };
    let mut entry = stake::entry(&pool);
    entry["has_duties"] = has_duties.into();
    Ok(Report::new(entry, text))
}
