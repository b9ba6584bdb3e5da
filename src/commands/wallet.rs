//! `wallet`.

use floe_chain::{Wallet, format_amount};
use serde_json::json;

use super::Outcome;
use crate::{
    args::{Global, SendAmount, WalletCommand},
    report::{Report, plain},
    target::default_wallet,
};

pub(super) async fn run(global: &Global, command: WalletCommand) -> Outcome {
    match command {
        WalletCommand::New => {
            let path = global.key.clone().map_or_else(default_wallet, Ok)?;
            let address = Wallet::create(&path)?.address().to_string();
            let mut text =
                format!("Made wallet {address} in {}. Back that file up.", plain(path.display()));
            if global.key.is_none()
                && global.network().is_ok_and(|network| network.wallet.is_some())
            {
                text += "\nThe network file names another wallet, which commands use unless you give --key.";
            }
            Ok(Report::new(json!({ "address": address, "path": path.to_string_lossy() }), text))
        }
        WalletCommand::Address => {
            let needs_network = global.key.is_none() && global.network_path().is_ok();
            let network = needs_network.then(|| global.network()).transpose()?;
            let address = global.wallet(network.as_ref())?.address().to_string();
            Ok(Report::new(json!({ "address": address }), address))
        }
        WalletCommand::Balance => {
            let account = global.account()?;
            let balance = account.chain().balance(account.address()).await?;
            let json =
                json!({ "address": account.address().to_string(), "balance": balance.to_string() });
            Ok(Report::new(json, format_amount(balance)))
        }
        WalletCommand::Send { to, amount } => {
            let account = global.account()?;
            let amount = match amount {
                SendAmount::Exactly(amount) => {
                    account.transfer(to, amount).await.map(|()| amount)?
                }
                SendAmount::All => account.transfer_all(to).await?,
            };
            let json = json!({ "to": to.to_string(), "amount": amount.to_string() });
            Ok(Report::new(json, format!("Sent {} to {to}", format_amount(amount))))
        }
    }
}
