//! The tutorial's commands, as its page has them.

use std::{env, fs, iter, path::Path};

use crate::harness::Home;

#[test]
#[ignore = "needs curl, which .ci/run installs"]
fn every_command_of_the_tutorial_does_what_the_page_says() {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/tutorial.md");
    let page = fs::read_to_string(page).unwrap();
    let script: String =
        page.split("```sh\n").skip(1).map(|block| block.split_once("```").unwrap().0).collect();
    let (home, path) = (Home::new(), env::var_os("PATH").unwrap());
    let binaries = Path::new(env!("CARGO_BIN_EXE_floe")).parent().unwrap().to_owned();
    let path = env::join_paths(iter::once(binaries).chain(env::split_paths(&path))).unwrap();
    let mut shell = home.through(&["sh", "-euxc", &script], "");
    let output = shell.env("PATH", path).env("no_proxy", "*").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(home.path("repaired.txt").exists() && !home.path("lost.txt").exists());
}
