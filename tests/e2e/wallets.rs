//! Wallets from other tools, and settings as people type them.

use std::fs;

use crate::harness::{Home, Running, eventually, text};

pub(crate) const KEYSTORE: &str = include_str!("../../chain-bridge/src/wallet/scrypt.json");
pub(crate) const KEYSTORE_ADDRESS: &str = "0x1a642f0E3c3aF545E7AcBD38b07251B3990914F1";
const MNEMONIC: &str = "test test test test test test test test test test test junk";
const MNEMONIC_ADDRESS: &str = "0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266";

#[test]
fn a_keystore_a_mnemonic_and_a_commented_key_all_pay_and_are_never_stored() {
    let home = Home::with_testnet(4, 4);
    let commented = format!("# My wallet\n0x{} # for tests\n", "01".repeat(32));
    home.write_tree(&[("password", "pässword\r\n"), ("wrong", "hunter2"), ("file", "data")]);
    for (key, address) in
        [(KEYSTORE, KEYSTORE_ADDRESS), (MNEMONIC, MNEMONIC_ADDRESS), (&commented, KEYSTORE_ADDRESS)]
    {
        home.write_tree(&[("mine", key), ("notes", &format!("Remember this:\n{key}\nand more"))]);
        let own = |line: &str| format!("{line} --key mine --password-file password");
        assert_eq!(home.ok(&own("wallet address"))["address"], address);
        home.ok(&format!("wallet send {address} 1eth"));
        home.ok(&own("store file"));
        for file in ["mine", "notes"] {
            assert!(home.fails(2, &own(&format!("store {file}"))).contains("the wallet that pays"));
        }
    }
    // The same wallet, in another form than the one that pays.
    home.write("keystore", KEYSTORE.as_bytes());
    assert!(home.fails(2, "store keystore --key mine").contains("the wallet that pays"));

    for (options, cause) in [
        ("", "give --password-file"),
        ("--password-file wrong", "password is wrong"),
        ("--password-file hunter2", "does not exist"),
    ] {
        let message = home.fails(2, &format!("wallet address --key keystore {options}"));
        assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
    }
    let given = Running::start(home.command("wallet address --json --key").arg(MNEMONIC)).json(2);
    assert!(!given.to_string().contains("junk"), "{given}");
}

#[test]
fn settings_take_a_tilde_and_name_what_is_wrong() {
    let home = Home::with_testnet(4, 4);
    let (file, address) =
        (home.path(".floe/testnet/network.toml"), home.account().address().to_string());
    let with_wallet = |line: &str| {
        let network = fs::read_to_string(&file).unwrap().replace("wallet = \"wallet.key\"", line);
        home.write_tree(&[("etc/network.toml", &network)]);
    };
    with_wallet("wallet = \"~/.floe/testnet/wallet.key\"");
    assert_eq!(home.ok("wallet balance --network ~/etc/network.toml")["address"], address);

    home.ok("node init --dir node --listen /ip4/127.0.0.1/udp/0/quic-v1 --metrics 127.0.0.1:0");
    let settings = fs::read_to_string(home.path("node/node.toml")).unwrap();
    let settings =
        settings.replace(&*file.to_string_lossy(), "~/etc/network.toml") + "disks = ['~/etc']\n";
    home.write("node/node.toml", settings.as_bytes());
    let node = home.start("node run --dir node");
    eventually("the node starts", || node.has_printed());
    assert!(node.printed().contains("metrics"), "{}", node.printed());

    for (line, cause) in [
        ("wallet\u{a0}= \"wallet.key\"", "no-break space"),
        ("wallet = \"../.floe/testnet/wallet.key\u{a0}\"", "no-break space"),
        ("wallet = \"\"", "`wallet` in the network file is empty"),
    ] {
        with_wallet(line);
        let message = home.fails(2, "wallet balance --network etc/network.toml");
        assert!(message.contains(cause), "{message}");
    }
    home.ok("info --network etc/network.toml");
    assert_eq!(home.ok("storage buy --size .5MB")["size"], 500_000);
    assert!(
        text(&home.start("storage buy --size .MB").json(2)["error"]["message"]).contains("500GB")
    );
}
