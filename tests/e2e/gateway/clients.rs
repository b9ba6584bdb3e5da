//! Other people's clients, unmodified. `.ci/run` installs them and runs these.

use std::{fs, path::Path, process::Command};

use super::Gateway;
use crate::harness::{Home, Running, noise, text};

fn tool(name: &str) -> String {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tools").join(name).display().to_string()
}

#[track_caller]
fn run(home: &Home, program: &str, arguments: &[&str]) -> Vec<u8> {
    let mut command = Command::new(program);
    command
        .args(arguments)
        .current_dir(home.path(""))
        .env("no_proxy", "*")
        .env("HOME", home.path(""))
        .env("TMPDIR", home.path(""));
    let output = Running::start(&mut command).finish();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[test]
#[ignore = "needs walrus-python, which .ci/run installs"]
fn walrus_python_stores_and_reads() {
    let home = Home::with_testnet(4, 10);
    home.write("file", &noise(1, 700_000));
    let id = run(
        &home,
        &tool(".venv/bin/python"),
        &[&tool("walrus_client.py"), &Gateway::of(&home).url, "file"],
    );
    home.assert_reads(str::from_utf8(&id).unwrap().trim(), "", &noise(1, 700_000));
}

#[test]
#[ignore = "needs curl, which .ci/run installs"]
fn curl_stores_and_resumes() {
    let home = Home::with_testnet(4, 10);
    let (url, data) = (Gateway::of(&home).url, noise(1, 1_500_000));
    home.write("file", &data);
    let curl = |line: String| {
        run(&home, "curl", &Vec::from_iter(["-fsS"].into_iter().chain(line.split(' '))))
    };
    let stored: serde_json::Value =
        serde_json::from_slice(&curl(format!("-T file {url}/v1/blobs"))).unwrap();
    let blob = format!("{url}/v1/blobs/{}", text(&stored["newlyCreated"]["blobObject"]["blobId"]));
    assert!(curl(format!("-r 1000-1999 {blob}")) == data[1_000..2_000]);
    // What it has is left as it is, so these bytes show that it asked for just the rest.
    home.write("copy", &[7; 600_001]);
    curl(format!("-C - -o copy {blob}"));
    assert!(fs::read(home.path("copy")).unwrap() == [&[7; 600_001], &data[600_001..]].concat());

    let quilt: serde_json::Value =
        serde_json::from_slice(&curl(format!("-X PUT -F ö=@file {url}/v1/quilts"))).unwrap();
    let patch = text(&quilt["storedQuiltBlobs"][0]["quiltPatchId"]);
    assert!(curl(format!("-r -5 {url}/v1/blobs/by-quilt-patch-id/{patch}")) == data[1_499_995..]);
}

#[test]
#[ignore = "needs Chromium, which .ci/run installs"]
fn chromium_stores_and_fetches_with_the_dashboard() {
    let home = Home::with_testnet(4, 10);
    home.ok("testnet stop 3");
    let id = run(&home, "node", &[&tool("dashboard.js"), &Gateway::of(&home).url]);
    home.assert_reads(str::from_utf8(&id).unwrap().trim(), "", b"dropped on the dashboard");
    assert_eq!(home.ok("list").as_array().unwrap().len(), 3, "no other page has stored anything");
}

#[test]
#[ignore = "needs Chromium and Vite, which .ci/run installs"]
fn chromium_runs_a_site_apart_from_the_dashboard_which_manages_it() {
    let home = Home::with_testnet(4, 10);
    run(&home, "node", &[&tool("sites.js"), &Gateway::of(&home).url, env!("CARGO_BIN_EXE_floe")]);
}

/// Runs one group of `dashboard-cases.js`, on a gateway with these options or else on the testnet's.
fn browse(group: &str, options: Option<&str>) {
    let home = Home::with_testnet(4, 4);
    home.write("secret", b"hush");
    let gateway =
        options.map_or_else(|| Gateway::of(&home), |options| Gateway::with(&home, options));
    let floe = env!("CARGO_BIN_EXE_floe");
    run(&home, "node", &[&tool("dashboard-cases.js"), group, &gateway.url, floe]);
}

#[test]
#[ignore = "needs Chromium, which .ci/run installs"]
fn the_dashboard_keeps_its_uploads_and_warns_before_dropping_any() {
    browse("uploads", None);
}

#[test]
#[ignore = "needs Chromium, which .ci/run installs"]
fn the_dashboard_names_a_bad_token_or_term() {
    browse("mistakes", Some("--jwt-key-file secret"));
}

#[test]
#[ignore = "needs Chromium, which .ci/run installs"]
fn the_dashboard_lists_a_quilt_and_shows_the_latest_fetch_or_its_failure() {
    browse("fetching", None);
}

#[test]
#[ignore = "needs Chromium, which .ci/run installs"]
fn the_dashboard_marks_old_figures_when_the_gateway_or_the_chain_stops() {
    browse("outages", None);
}

#[test]
#[ignore = "needs Chromium, which .ci/run installs"]
fn the_dashboard_counts_only_shards_with_data() {
    browse("losses", None);
}

#[test]
#[ignore = "needs Chromium, which .ci/run installs"]
fn the_dashboard_keeps_the_focus_and_the_selection() {
    browse("focus", None);
}

#[test]
#[ignore = "needs Chromium, which .ci/run installs"]
fn the_dashboard_fits_a_phone() {
    browse("narrow", None);
}

#[test]
#[ignore = "needs Chromium, which .ci/run installs"]
fn the_dashboard_leads_to_a_true_api_page() {
    browse("manual", Some("--max-body-size 2 --allowed-headers link"));
}
