//! `nodes`, `stake`, `unstake` and `withdraw`.

use floe_chain::{Account, Chain, Pool, format_amount};
use floe_proto::{Address, U256};
use serde_json::{Value, json};

use super::Outcome;
use crate::{
    args::{Global, NodeName},
    bars::Bar,
    failure::Failure,
    report::{Report, size, table},
    terminal,
};

pub(super) fn entry(pool: &Pool) -> Value {
    json!({
        "node": pool.id.0,
        "peer_id": pool.peer.peer_id().to_string(),
        "operator": pool.operator.to_string(),
        "stake": pool.stake.to_string(),
        "commission": f64::from(pool.terms.commission) / 100.0,
        "price": pool.terms.price.to_string(),
        "capacity": pool.terms.capacity,
        "seated_in": pool.seated_in.0,
        "leaving": pool.leaving,
        "misses": pool.misses,
        "staked": pool.staked.to_string(),
        "locked": pool.locked.to_string(),
        "withdrawable": pool.withdrawable.to_string(),
        "held_fees": pool.pending_fees.to_string(),
        "write_fee": pool.write_fee.to_string(),
        "suspended": pool.is_suspended,
        "next_peer_id": pool.next_peer.map(|peer| peer.peer_id().to_string()),
        "next_operator": pool.next_operator.map(|wallet| wallet.to_string()),
    })
}

pub(super) async fn list(global: &Global) -> Outcome {
    let network = global.network()?;
    let wallet = global.wallet_if_any(&network)?.map_or(Address::ZERO, |wallet| wallet.address());
    let client = global.reader()?;
    let (pools, clock) = tokio::try_join!(client.chain()?.pools(wallet), client.chain()?.clock())?;
    let row = |pool: &Pool| {
        let state = match (pool.is_seated(&clock), pool.leaving) {
            (_, false) if pool.is_suspended => "suspended",
            (true, false) => "serving",
            (true, true) => "leaving",
            (false, false) => "waiting",
            (false, true) => "left",
        };
        [
            pool.id.to_string(),
            pool.peer.peer_id().to_string(),
            state.to_owned(),
            format_amount(pool.stake),
            format!("{}%", f64::from(pool.terms.commission) / 100.0),
            size(pool.terms.capacity),
            pool.misses.to_string(),
            format_amount(pool.staked),
            format_amount(pool.locked),
            format_amount(pool.pending_fees),
            format_amount(pool.withdrawable),
        ]
    };
    let heading = [
        "NODE",
        "PEER",
        "STATE",
        "STAKE",
        "COMMISSION",
        "ROOM",
        "MISSES",
        "YOURS",
        "LOCKED",
        "HELD",
        "FREE",
    ];
    Ok(Report::new(pools.iter().map(entry).collect(), table(heading, pools.iter().map(row))))
}

/// The node that a user means. Anyone can register another's peer ID, so that must be unique.
async fn find(account: &Account, name: NodeName) -> Result<Pool, Failure> {
    let (chain, wallet) = (account.chain(), account.address());
    let mut found: Vec<Pool> = match name {
        NodeName::Number(id) => chain.pool(id, wallet).await?.into_iter().collect(),
        NodeName::Peer(peer) => {
            let pools = chain.pools(wallet).await?.into_iter();
            pools.filter(|pool| pool.peer.peer_id() == peer).collect()
        }
    };
    match found.len() {
        0 => Err(Failure::usage("there is no such node; `floe nodes` lists them")),
        1 => Ok(found.remove(0)),
        _ => Err(Failure::usage(
            "several nodes claim this peer ID; ask its operator for the node's number",
        )),
    }
}

/// The stake that is sure to win a shard, as the nodes stand now.
pub(super) async fn stake_for_a_shard(chain: &Chain) -> Result<U256, Failure> {
    let (parameters, pools) = tokio::try_join!(chain.parameters(), chain.pools(Address::ZERO))?;
    let staying = pools.iter().filter(|pool| !pool.leaving);
    let total = staying.fold(U256::ZERO, |total, pool| total.saturating_add(pool.stake));
    Ok(total / U256::from(parameters.shards.get()))
}

pub(super) async fn stake(global: &Global, name: NodeName, amount: U256) -> Outcome {
    let (account, _bar) = (global.account()?, Bar::new("Staking"));
    let pool = find(&account, name).await?;
    if pool.leaving {
        return Err(Failure::usage(format_args!("node {} is leaving; choose another", pool.id)));
    }
    account.stake(pool.id, amount).await?;
    let least = account.chain().parameters().await?.min_stake;
    if pool.stake.saturating_add(amount) < least {
        terminal::warn(format_args!(
            "node {} stays below the minimum of {}, so it gets no seat and earns nothing",
            pool.id,
            format_amount(least)
        ));
    }
    let text = format!(
        "Staked {} with node {}. It counts from the next epoch on.",
        format_amount(amount),
        pool.id
    );
    Ok(Report::new(entry(&find(&account, NodeName::Number(pool.id)).await?), text))
}

pub(super) async fn unstake(global: &Global, name: NodeName, amount: Option<U256>) -> Outcome {
    let (account, _bar) = (global.account()?, Bar::new("Unstaking"));
    let Pool { id, staked, stake, leaving, .. } = find(&account, name).await?;
    let amount = amount.unwrap_or(staked);
    if staked.is_zero() || amount > staked {
        let staked = format_amount(staked);
        return Err(Failure::usage(format_args!(
            "this wallet has {staked} staked with node {id}; see `floe nodes`"
        )));
    }
    let (left, least) =
        (stake.saturating_sub(amount), account.chain().parameters().await?.min_stake);
    if !leaving && stake >= least && left < least {
        terminal::warn(format_args!(
            "node {id} is left with {}, which is below the minimum of {}, so it loses its seat with the next epoch; `floe stake {id}` before then keeps it",
            format_amount(left),
            format_amount(least)
        ));
    } else if !leaving && left < stake_for_a_shard(account.chain()).await? {
        terminal::warn(format_args!(
            "node {id} is left with less stake than one shard takes, so it may get no seat"
        ));
    }
    account.unstake(id, amount).await?;
    let pool = find(&account, NodeName::Number(id)).await?;
    let when = if pool.locked.is_zero() { "" } else { " once the next committee has taken over" };
    let text =
        format!("Unstaked {} from node {id}. Run `floe withdraw`{when}.", format_amount(amount));
    Ok(Report::new(entry(&pool), text))
}

pub(super) async fn withdraw(global: &Global) -> Outcome {
    let (account, _bar) = (global.account()?, Bar::new("Withdrawing"));
    let (mut withdrawn, mut locked, mut held) =
        (account.withdraw_credit().await?, U256::ZERO, U256::ZERO);
    for pool in account.chain().pools(account.address()).await? {
        if !pool.withdrawable.is_zero() {
            account.withdraw(pool.id, account.address()).await?;
        }
        (withdrawn, locked) = (withdrawn + pool.withdrawable, locked + pool.locked);
        held += pool.pending_fees;
    }
    let mut rest = match locked.is_zero() {
        true => String::new(),
        false => format!(
            ", and {} stays locked until the next committee has taken over",
            format_amount(locked)
        ),
    };
    if !held.is_zero() {
        rest +=
            &format!("; {} of fees is held until its node passes a challenge", format_amount(held));
    }
    Ok(Report::new(
        json!({ "withdrawn": withdrawn.to_string(), "locked": locked.to_string(), "held_fees": held.to_string() }),
        format!("Withdrew {}{rest}", format_amount(withdrawn)),
    ))
}
