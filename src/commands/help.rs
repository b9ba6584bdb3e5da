//! `completions` and `man-pages`, which are made from the same descriptions as `--help`.

use std::{fs, path::Path};

use clap::CommandFactory as _;
use clap_complete::Shell;
use serde_json::json;

use super::Outcome;
use crate::{
    args::Cli,
    failure::Failure,
    report::{Report, plain},
};

pub(super) fn completions(shell: Shell) -> Report {
    let mut script: Vec<u8> = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "floe", &mut script);
    let script = String::from_utf8_lossy(&script);
    Report::new(json!({ "script": script }), script.trim_end())
}

pub(super) fn man_pages(dir: &Path) -> Outcome {
    let written =
        fs::create_dir_all(dir).and_then(|()| clap_mangen::generate_to(Cli::command(), dir));
    let place = plain(dir.display());
    written.map_err(|error| {
        Failure::failed(format_args!("can't write to {place}: {error}; choose another folder"))
    })?;
    Ok(Report::new(json!({ "dir": dir.to_string_lossy() }), format!("Wrote the pages to {place}.")))
}
