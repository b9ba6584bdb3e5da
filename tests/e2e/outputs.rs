//! Devices, pipes and file descriptors as the target of `-o`.

use std::{fs, os::unix::fs::symlink};

use crate::harness::{Home, Running, noise, text};

/// What a shell script prints. `"$@"` in it is `floe` with the words of `line`.
#[track_caller]
fn shell(home: &Home, script: &str, line: &str) -> Vec<u8> {
    let output =
        Running::start(&mut home.through(&["bash", "-eo", "pipefail", "-c", script, "bash"], line))
            .finish();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[test]
fn every_kind_of_stream_gets_exactly_the_data() {
    let home = Home::with_testnet(4, 10);
    let data = noise(1, 300_000);
    let id = home.store(&data, "");
    home.write("other", b"other");
    let quilt = text(&home.ok("quilt store input other")["id"]);
    symlink("/dev/stdout", home.path("link")).unwrap();
    let framed = [b"<", &data[..], b">"].concat();
    for line in [format!("read {id}"), format!("quilt read {quilt} --name input")] {
        for target in ["/dev/stdout", "/dev/fd/1", "/proc/self/fd/1", "link", "-"] {
            assert!(shell(&home, &format!("\"$@\" -o {target} | cat"), &line) == data, "{target}");
            assert!(
                shell(&home, &format!("printf '<'; \"$@\" -o {target}; printf '>'"), &line)
                    == framed
            );
            assert!(home.fails(2, &format!("{line} -o {target}")).contains("can't both"));
        }
        for script in [
            "\"$@\" -o /dev/fd/3 3>&1 | cat",
            "\"$@\" -o /dev/fd/3 3>&1 >/dev/null | cat",
            "RUST_LOG=debug \"$@\" -o /dev/stderr 2>&1 >/dev/null | cat",
            "rm -f pipe; mkfifo pipe; \"$@\" -o pipe >/dev/null & cat pipe; wait $!",
        ] {
            assert!(shell(&home, script, &line) == data, "{script}");
        }
        let shared = "{ printf '<' >&3; \"$@\" -o /dev/fd/3 >/dev/null; printf '>' >&3; } 3>shared; cat shared";
        assert!(shell(&home, shared, &line) == framed);
        assert_eq!(home.ok(&format!("{line} -o /dev/null"))["size"], data.len());
        assert!(home.fails(1, &format!("{line} -o /dev/full")).contains("no space"));
        // The low numbers are those of the program's own files and sockets.
        for number in [3, 5, 99] {
            assert!(home.fails(2, &format!("{line} -o /dev/fd/{number}")).contains("not open"));
        }
    }
    assert!(home.fails(2, &format!("quilt read {quilt} -o /dev/null")).contains("--name"));
    assert!(fs::symlink_metadata(home.path("link")).unwrap().is_symlink());

    let plot = shell(&home, "\"$@\" | cat", "insure simulate --replicas 10000 -o /dev/stdout");
    assert!(plot.starts_with(b"<svg") && plot.trim_ascii_end().ends_with(b"</svg>"));
    let url = home.network().chain_rpc[0].as_str().to_owned();
    let deploy = format!(
        "deploy --key .floe/testnet/wallet.key --chain-rpc {url} --shards 4 -o /dev/stdout"
    );
    home.write("new.toml", &shell(&home, "\"$@\" | cat", &deploy));
    assert_eq!(home.ok("nodes --network new.toml"), serde_json::json!([]));
}
