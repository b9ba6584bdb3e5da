//! Other people's clients, unmodified. `.ci/run` installs them and runs these.

use std::{env, fs, path::Path, process::Command};

use super::{Server, of_testnet};
use crate::{
    harness::{Home, Running, block_on, noise},
    s3_client::S3,
};

/// Runs a script that has `floe`, the clients, and the endpoint and the key in the usual variables.
#[track_caller]
fn run(home: &Home, s3: &S3, script: &str) {
    let tools = Path::new(env!("CARGO_MANIFEST_DIR")).join("tools");
    let folders = [
        Path::new(env!("CARGO_BIN_EXE_floe")).with_file_name(""),
        tools.join(".venv/bin"),
        tools.join(".s3-clients/bin"),
    ];
    let path =
        env::join_paths(folders.into_iter().chain(env::split_paths(&env::var_os("PATH").unwrap())))
            .unwrap();
    let mut shell = Command::new("sh");
    shell
        .args(["-euxc", script])
        .current_dir(home.path(""))
        .env_clear()
        .env("PATH", path)
        .env("TOOLS", tools);
    shell
        .env("HOME", home.path(""))
        .env("TMPDIR", home.path(""))
        .env("AWS_EC2_METADATA_DISABLED", "true");
    shell.envs([
        ("AWS_ENDPOINT_URL", &s3.endpoint),
        ("AWS_ACCESS_KEY_ID", &s3.access_key),
        ("AWS_SECRET_ACCESS_KEY", &s3.secret_key),
    ]);
    let output = Running::start(&mut shell).finish();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
    );
}

/// A testnet, and a folder with small files, awkward names and one file for several parts.
fn with_files() -> (Home, S3) {
    let home = Home::with_testnet(4, 31);
    home.write_tree(&[
        ("files/empty", ""),
        ("files/a b+c&d=%20é?#<>.txt", "awkward"),
        ("files/deep/er/note", "note"),
        ("files/Icon\r", ""),
    ]);
    (0..60).for_each(|seed| {
        home.write(format!("files/deep/{seed}"), &noise(seed, 50 * (seed * seed) as usize))
    });
    home.write("files/large", &noise(99, 11 << 20));
    let s3 = of_testnet(&home);
    (home, s3)
}

/// After this, all that a client reads comes from the nodes.
const RESTORE: &str = "floe s3 flush; floe testnet wipe s3; floe testnet start s3";

#[test]
#[ignore = "needs rclone, which .ci/run installs"]
fn rclone_syncs_and_checks() {
    let (home, s3) = with_files();
    let script = format!(
        "rclone config create floe s3 provider=Other env_auth=true endpoint=$AWS_ENDPOINT_URL upload_cutoff=5M
        rclone sync files floe:backup --retries 1 --low-level-retries 1
        rm files/deep/7; echo changed >files/deep/8; touch -d 2001-01-01 files/large files/deep/9; mv files/deep/10 files/moved
        rclone sync files floe:backup --track-renames --retries 1 --low-level-retries 1
        {RESTORE}
        rclone check --download files floe:backup
        rclone check files floe:backup"
    );
    run(&home, &s3, &script);
    assert_eq!(home.ok("s3 status")["objects"], 64);
}

#[test]
#[ignore = "needs restic, which .ci/run installs"]
fn restic_backs_up_prunes_and_restores() {
    let (home, s3) = with_files();
    let script = format!(
        "export RESTIC_REPOSITORY=s3:$AWS_ENDPOINT_URL/restic RESTIC_PASSWORD=test
        restic init
        restic backup files
        rm files/large; echo new >files/new
        restic backup files
        floe s3 flush
        restic check --read-data
        restic forget --keep-last 1 --prune
        {RESTORE}
        rm -r .cache
        restic restore latest --target copy
        diff -r files copy/files"
    );
    run(&home, &s3, &script);
    assert!(super::number(&home.ok("s3 status")["bytes"]) < 5 << 20);
}

#[test]
#[ignore = "needs the AWS command line, which .ci/run installs"]
fn the_aws_command_line_syncs_copies_and_removes() {
    let (home, s3) = with_files();
    let script = "aws s3 mb s3://aws
        aws s3 sync files s3://aws/one
        test -z \"$(aws s3 sync files s3://aws/one)\"
        aws s3 mv --recursive s3://aws/one s3://aws/two
        aws s3 sync s3://aws/two copy
        diff -r files copy
        curl -fsS \"$(aws s3 presign s3://aws/two/large)\" | cmp - files/large
        aws s3 rb --force s3://aws";
    run(&home, &s3, script);
    assert_eq!(
        (home.ok("s3 status")["objects"].clone(), s3.call("GET /").all("Name").len()),
        (0.into(), 0)
    );
}

/// The AWS command line would misread the next upload's answer on that connection.
#[test]
fn an_answer_in_place_of_100_continue_ends_the_connection() {
    let home = Home::with_testnet(1, 4);
    let s3 = of_testnet(&home);
    s3.put("/aws", "");
    for (line, body, status, closes) in [
        ("PUT /aws/empty", "", 200, true),
        ("PUT /missing/refused", "body", 404, true),
        ("PUT /aws/whole", "body", 200, false),
    ] {
        let answer = block_on(s3.try_call(line, &[("expect", "100-continue")], body)).unwrap();
        assert_eq!((answer.status, answer.headers.contains_key("connection")), (status, closes));
    }
}

#[test]
#[ignore = "needs boto3 and openssl, which .ci/run installs"]
fn boto3_works_over_tls() {
    let home = Home::with_testnet(1, 4);
    let certificate = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=floe \
        -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem";
    run(&home, &of_testnet(&home), certificate);
    let server = Server::start(&home, "data", "--tls-cert cert.pem --tls-key key.pem");
    assert!(server.s3.endpoint.starts_with("https://"));
    run(&home, &server.s3, "python \"$TOOLS/boto3_client.py\" cert.pem");
    assert_eq!(fs::read_to_string(home.path("done")).unwrap(), "all checks have run");
}

#[test]
#[ignore = "needs restic, which .ci/run installs"]
fn the_backup_of_the_readme_works_as_written() {
    let (home, s3) = with_files();
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("README.md")).unwrap();
    let block = page
        .split("```sh\n")
        .map(|block| block.split("```").next().unwrap())
        .find(|block| block.contains("restic"));
    let lines = block.unwrap().lines().filter(|line| !line.starts_with("cargo "));
    let script = format!(
        "unset AWS_ENDPOINT_URL AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY; mv files photos\n{}",
        Vec::from_iter(lines).join("\n")
    );
    run(&home, &s3, &format!("{script}\ndiff -r photos copy/photos"));
}
