//! `node rotate-keys` and `node set-operator`.

use std::path::Path;

use floe_proto::{Address, U256};
use floe_storage::{NextKeys, NodeFolder};

use super::seat::{operated, operator};
use crate::{
    args::Global,
    bars::Bar,
    commands::{Outcome, stake},
    failure::Failure,
    report::{Report, plain},
};

pub(super) async fn rotate(global: &Global, dir: &Path, gas: U256) -> Outcome {
    let (folder, _bar) = (NodeFolder::open(dir)?, Bar::new("Registering new keys"));
    let operator = operator(global, &folder)?;
    let pool = operated(&operator, &folder).await?;
    let NextKeys { peer_id, gas_address } = folder.rotate_keys(&operator, &pool, gas).await?;
    folder.sync().await;
    let text = format!(
        "Node {} becomes {peer_id} when the next epoch begins, and changes over by itself.\nBack up the .next.key files in {}. Where the node is listed in `bootstrap`, add its address with the new peer ID.",
        pool.id,
        plain(dir.display())
    );
    let mut entry = stake::entry(&operated(&operator, &folder).await?);
    entry["next_gas_wallet"] = gas_address.to_string().into();
    Ok(Report::new(entry, text))
}

/// The present operator offers the node, and the new one accepts it. So a mistyped address loses nothing.
pub(super) async fn set_operator(global: &Global, dir: &Path, successor: Address) -> Outcome {
    let (folder, _bar) = (NodeFolder::open(dir)?, Bar::new("Changing the operator"));
    let wallet = operator(global, &folder)?;
    let find = async || {
        folder.pool(&wallet).await?.ok_or_else(|| {
            Failure::usage("the node is not registered; run `floe node register` first")
        })
    };
    let pool = find().await?;
    let done = format!("The operator of node {} is {successor}.", pool.id);
    let text = if wallet.address() != successor {
        folder.offer_operator(&wallet, &operated(&wallet, &folder).await?, successor).await?;
        format!(
            "Node {} is offered to {successor}.\nNext: run this command again with that wallet as --key.",
            pool.id
        )
    } else if pool.operator == successor {
        if pool.next_operator.is_some() {
            folder.offer_operator(&wallet, &pool, Address::ZERO).await?;
        }
        done
    } else if pool.next_operator == Some(successor) {
        folder.accept_operator(&wallet, &pool).await?;
        folder.sync().await;
        done
    } else {
        return Err(Failure::usage(format_args!(
            "the node has not been offered to this wallet; run this command first with the wallet of {}",
            pool.operator
        )));
    };
    Ok(Report::new(stake::entry(&find().await?), text))
}
