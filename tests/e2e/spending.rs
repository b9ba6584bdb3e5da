//! `renew`, `--max-cost`, dry runs of extensions, and emptying a wallet.

use floe_chain::NodeId;
use floe_light::StoreOptions;
use floe_proto::{Address, U256};
use rustix::process::Signal;
use serde_json::Value;

use crate::{
    harness::{Home, block_on, eventually, noise, signal, text, wei},
    proxy::Proxy,
};

fn ends(home: &Home) -> Vec<u64> {
    home.ok("list")
        .as_array()
        .unwrap()
        .iter()
        .map(|own| own["end_epoch"].as_u64().unwrap())
        .collect()
}

#[test]
fn renew_extends_what_ends_soon_and_no_gift_unless_asked() {
    let home = Home::with_testnet(4, 4);
    for (seed, options) in [(0, "--epochs 1"), (1, "--epochs 2 --permanent"), (2, "--epochs 9")] {
        home.store(&noise(seed, 999), options);
    }
    home.ok(&format!("delete {}", home.store(b"deleted", "")));
    // A file of two parts, and its manifest.
    let large = home.store(&noise(3, 500_000), "");
    home.add_wallet("other.key");
    let giver =
        home.client().with_wallet(floe_chain::Wallet::load(&home.path("other.key")).unwrap());
    block_on(async {
        // The first is a blob that the wallet has too. That gift must not take the place of its own.
        for (seed, epochs) in [(0, 6), (4, 1)] {
            let gift = giver.encode(noise(seed, 999).into()).await.unwrap();
            giver
                .store_anew(&gift, StoreOptions::for_epochs(epochs), home.account().address())
                .await
                .unwrap();
        }
    });

    let (before, plan) = (home.takings(), home.ok("renew --keep 4 --dry-run"));
    let short = wei(&plan["cost"]) - U256::from(1);
    assert!(
        home.fails(6, &format!("renew --keep 4 --max-cost {short}")).contains("nothing was paid")
    );
    assert_eq!((home.takings(), ends(&home)), (before, vec![2, 3, 10, 2, 2, 2, 7, 2]));
    let (done, warned) =
        home.ok_and_warned(&format!("renew --keep 4 --max-cost {}", wei(&plan["cost"])));
    assert_eq!(
        (&done, &done["extended"], home.takings() - before),
        (&plan, &5.into(), wei(&done["cost"]))
    );
    assert!(warned.contains("--gifts") && ends(&home) == [5, 5, 10, 5, 5, 5, 7, 2]);
    assert_eq!(home.ok("renew --keep 4")["extended"], 0);
    assert_eq!(home.ok("renew --keep 2 --gifts")["extended"], 1);
    home.fails(2, "renew --keep 366");

    let renewer = home.start("renew --keep 4 --every 1s");
    for epoch in 2..7 {
        home.ok("testnet next-epoch");
        eventually("it renews", || home.ok(&format!("status {large}"))["end_epoch"] == epoch + 4);
    }
    signal(renewer.pid(), Signal::TERM);
    renewer.json(0);
    home.assert_reads(&large, "", &noise(3, 500_000));
}

#[test]
fn store_and_list_say_on_which_day_a_file_expires() {
    let home = Home::with_testnet(1, 4);
    home.write("file", b"data");
    let printed =
        |line: &str| String::from_utf8(home.command(line).output().unwrap().stdout).unwrap();
    let stored = printed("store file --epochs 3");
    let end = home.ok("info")["epoch_end"].as_u64().unwrap() + 2 * 86_400;
    assert_eq!(home.ok("list")[0]["end_time"], end);
    let date =
        humantime::format_rfc3339(std::time::UNIX_EPOCH + std::time::Duration::from_secs(end))
            .to_string();
    let date = date[..16].replace('T', " ") + " UTC";
    assert!(stored.contains(&date) && printed("list").contains(&date), "{stored}");
}

#[test]
fn above_its_limit_a_command_pays_nothing() {
    let home = Home::with_testnet(4, 4);
    let large = home.store(&noise(0, 500_000), "");
    home.write_tree(&[("site/a", "a"), ("site/b", "b")]);
    home.write("small", b"small");
    home.write("large", &noise(1, 900_000));
    let total = |done: Value| {
        done.as_array()
            .cloned()
            .unwrap_or(vec![done])
            .iter()
            .map(|one| wei(&one["cost"]))
            .sum::<U256>()
    };
    for line in [
        "store small",
        "store small site/a large --epochs 2",
        "quilt store site",
        &format!("extend {large} --epochs 2"),
    ] {
        let (before, cost) = (home.transactions(), total(home.ok(&format!("{line} --dry-run"))));
        let message = home.fails(6, &format!("{line} --max-cost {}", cost - U256::from(1)));
        assert!(
            message.contains("nothing was paid") && home.transactions() == before,
            "{line}: {message}"
        );
        assert_eq!(total(home.ok(&format!("{line} --max-cost {cost}"))), cost);
    }
    home.ok("node init --dir mine");
    let before = home.transactions();
    for line in [
        "storage buy --size 1GB",
        "stake 1 1eth",
        "node register --dir mine",
        "upkeep small --epochs 9",
        &format!("wallet send {} all", Address::repeat_byte(1)),
    ] {
        home.start(&format!("{line} --max-cost 1gwei")).json(6);
    }
    home.fails(2, "testnet add --max-cost 1gwei");
    assert_eq!(home.transactions(), before);
}

#[test]
fn the_limit_holds_if_the_price_rises_on_the_way_to_the_block() {
    for version in [1, 2] {
        let home = Home::new();
        home.ok(&format!(
            "testnet up --detach --nodes 1 --shards 4 --sector 0 --contract-version {version}"
        ));
        home.write("file", b"data");
        let cost = wei(&home.ok("store file --dry-run")[0]["cost"]);
        block_on(home.account().vote(NodeId(1), 2_000_000_000, 1 << 40)).unwrap();
        let mut proxy = Proxy::start(&home);
        let client = home.start(&format!("store file --max-cost {cost} --network proxy.toml"));
        let estimate = std::iter::from_fn(|| proxy.next(&client))
            .find(|held| held.method == "eth_estimateGas");
        home.ok("testnet next-epoch");
        proxy.open();
        drop(estimate);
        client.json(6);
        assert_eq!(home.takings(), U256::ZERO);
    }
}

#[test]
fn sending_all_leaves_nothing() {
    let (home, receiver) = (Home::with_testnet(1, 4), Address::repeat_byte(7));
    home.add_wallet("other.key");
    let sent = home.ok(&format!("wallet send {receiver} all --key other.key"));
    assert_eq!(text(&home.ok("wallet balance --key other.key")["balance"]), "0");
    assert_eq!(block_on(home.account().chain().balance(receiver)).unwrap(), wei(&sent["amount"]));
    home.fails(6, &format!("wallet send {receiver} all --key other.key"));
}
