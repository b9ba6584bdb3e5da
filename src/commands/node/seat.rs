//! `node register`, `node vote` and `node leave`: what the operator's wallet does for a node.

use std::path::Path;

use floe_chain::{
    Account, Chain, ChainError, NetworkFile, NodeTerms, Pool, format_amount, insurance::SectorId,
};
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

/// The node's network. `--network` may stand in for the file that `node.toml` names, but not for another network.
fn network(global: &Global, folder: &NodeFolder) -> Result<NetworkFile, Failure> {
    let Some(path) = &global.network else { return Ok(folder.network()?) };
    let given = NetworkFile::load(path)?;
    match folder.network() {
        Ok(own) if own.contract != given.contract => Err(Failure::usage(format_args!(
            "{} is another network than the one in the node's node.toml; leave out --network and FLOE_NETWORK",
            path.display()
        ))),
        _ => Ok(given),
    }
}

pub(in crate::commands) fn operator(
    global: &Global,
    folder: &NodeFolder,
) -> Result<Account, Failure> {
    global.account_on(&network(global, folder)?)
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

/// The sectors for which the node still has to send proofs.
async fn open_sectors(operator: &Account, folder: &NodeFolder) -> Result<Vec<SectorId>, Failure> {
    Ok(folder.open_sectors(operator).await?.iter().map(|sector| sector.id).collect())
}

/// What a node can expect of the next epoch.
async fn prospects(chain: &Chain, pool: &Pool) -> Result<String, Failure> {
    let one_shard = stake::stake_for_a_shard(chain).await?;
    Ok(match pool.stake < one_shard {
        true => format!(
            "One shard takes about {}, so it may get no seat; `floe stake` adds more.",
            format_amount(one_shard)
        ),
        false => "It can get a seat when the next epoch begins.".into(),
    })
}

pub(super) async fn register(global: &Global, args: RegisterArgs) -> Outcome {
    let (folder, _bar) = (NodeFolder::open(&args.node.dir)?, Bar::new("Registering"));
    let operator = operator(global, &folder)?;
    let is_new = folder.pool(&operator).await?.is_none();
    let (pool, staked, done) = match is_new {
        true => enrol(&operator, &folder, &args).await?,
        false => refill(&operator, &folder, &args).await?,
    };
    // If the node runs, it need not wait for its next look at its stake and its gas.
    folder.sync().await;
    let (id, peer) = (pool.id, folder.peer_id());
    Ok(Report::new(
        json!({ "peer_id": peer.to_string(), "node": id.0, "staked": staked.to_string() }),
        format!("Node {id} ({peer}) {done}"),
    ))
}

/// The node's registration, what was staked, and the rest of a sentence about it.
type Done = (Pool, U256, String);

async fn enrol(
    operator: &Account,
    folder: &NodeFolder,
    args: &RegisterArgs,
) -> Result<Done, Failure> {
    let (parameters, clock) =
        tokio::try_join!(operator.chain().parameters(), operator.chain().clock())?;
    let stake = args.stake.unwrap_or(parameters.min_stake);
    if stake < parameters.min_stake {
        let least = format_amount(parameters.min_stake);
        return Err(Failure::usage(format_args!("a node stakes at least {least}; raise --stake")));
    }
    let mut terms = NodeTerms::default();
    let going_price = (clock.epoch.0 > 0).then(|| clock.price.saturating_to());
    terms.price = args.votes.price.or(going_price).unwrap_or(terms.price);
    terms.capacity = args.votes.capacity.unwrap_or(terms.capacity);
    terms.commission = args.commission.unwrap_or(terms.commission);

    let (chain, wallet) = (operator.chain(), operator.address());
    let (balance, gas) =
        tokio::try_join!(chain.balance(wallet), chain.balance(folder.gas_address()))?;
    let needed = stake.saturating_add(args.gas.saturating_sub(gas));
    if balance < needed {
        return Err(ChainError::InsufficientFunds { wallet, balance, needed }.into());
    }
    operator.budget().check(needed)?;
    if args.votes.write_fee.is_some() {
        parameters.rules.require("write fee")?;
    }
    folder.register(operator, stake, terms, args.gas).await?;
    let pool = operated(operator, folder).await?;
    if let Some(fee) = args.votes.write_fee {
        operator.vote_write_fee(pool.id, fee).await?;
    }
    let done = format!(
        "is registered with {}. {}\nNext: floe node run --dir {}",
        format_amount(stake),
        prospects(chain, &pool).await?,
        plain(args.node.dir.display())
    );
    Ok((pool, stake, done))
}

async fn refill(
    operator: &Account,
    folder: &NodeFolder,
    args: &RegisterArgs,
) -> Result<Done, Failure> {
    let pool = operated(operator, folder).await?;
    if pool.leaving
        && !pool.is_seated(&operator.chain().clock().await?)
        && open_sectors(operator, folder).await?.is_empty()
    {
        return Err(Failure::usage(
            "this node has left for good; make a new one with `floe node init`",
        ));
    }
    folder.register(operator, U256::ZERO, pool.terms, args.gas).await?;
    let RegisterArgs { stake, commission, votes: Votes { price, capacity, write_fee }, .. } = args;
    if stake.is_some()
        || commission.is_some()
        || price.or(*write_fee).is_some()
        || capacity.is_some()
    {
        tracing::warn!(
            "only --gas counts for a node that is registered; use `floe stake` and `floe node vote`"
        );
    }
    let done =
        format!("was registered already, and has at least {} for gas.", format_amount(args.gas));
    Ok((pool, U256::ZERO, done))
}

pub(super) async fn vote(global: &Global, dir: &Path, votes: Votes) -> Outcome {
    let changes_terms = votes.price.is_some() || votes.capacity.is_some();
    if !changes_terms && votes.write_fee.is_none() {
        return Err(Failure::usage(
            "there is nothing to vote on; give --price, --capacity or --write-fee",
        ));
    }
    let (folder, _bar) = (NodeFolder::open(dir)?, Bar::new("Voting"));
    let operator = operator(global, &folder)?;
    let Pool { id, terms, .. } = operated(&operator, &folder).await?;
    let (price, capacity) =
        (votes.price.unwrap_or(terms.price), votes.capacity.unwrap_or(terms.capacity));
    if let Some(fee) = votes.write_fee {
        operator.vote_write_fee(id, fee).await?;
    }
    if changes_terms {
        operator.vote(id, price, capacity).await?;
    }
    let fee =
        votes.write_fee.map(|fee| format!(" and {fee} wei for writing a byte")).unwrap_or_default();
    let text = format!(
        "From the next epoch, node {id} asks {price} wei a byte and epoch{fee}, and offers {}",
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
    let pool = operated(&operator, &folder).await?;
    let (is_seated, sectors) =
        (pool.is_seated(&operator.chain().clock().await?), open_sectors(&operator, &folder).await?);
    let mut lines: Vec<String> = Vec::new();
    if is_seated {
        let next = pool.seated_in.0 + 1;
        lines.push(format!("The committee of epoch {next} has yet to take over."));
    }
    if let Ok(blobs @ 1..) = folder.status().await.map(|status| status.undelivered) {
        lines.push(format!(
            "Its slivers of {} may be the last, since no quorum has those yet.",
            crate::report::count(blobs, "blob")
        ));
    }
    let open = |sector: &SectorId| {
        format!(
            "Sector {sector} is open, with its deposit at stake. After `floe sector disable {sector}`, it closes once its replicas have moved."
        )
    };
    lines.extend(sectors.iter().map(open));
    let text = match lines.is_empty() {
        true => {
            format!("Node {id} has left, and can be stopped. `floe withdraw` returns the stake.")
        }
        false => format!(
            "Node {id} is leaving. Keep it running until this command says that it has left.\n{}",
            lines.join("\n")
        ),
    };
    let mut entry = stake::entry(&pool);
    entry["has_duties"] = (!lines.is_empty()).into();
    entry["open_sectors"] = sectors.iter().map(|sector| sector.0).collect();
    Ok(Report::new(entry, text))
}
