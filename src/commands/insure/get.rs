//! `insure get`.

use std::{
    ffi::OsString,
    fs::{self, DirBuilder},
    os::unix::fs::{DirBuilderExt as _, MetadataExt as _},
    path::{Path, PathBuf},
};

use floe_chain::insurance::FileId;
use serde_json::json;

use crate::{
    args::Global,
    bars::Bar,
    commands::Outcome,
    output::Output,
    report::{Report, plain, size},
};

/// The folder beside an output file that keeps what has arrived, until that file is whole. There is none if it can't be
/// made, or if something else has its name.
fn partial_folder(output: &Path) -> Option<PathBuf> {
    let mut name = OsString::from(".");
    name.extend([output.file_name()?, ".floe-partial-1".as_ref()]);
    let folder = output.with_file_name(name);
    let _ = DirBuilder::new().mode(0o700).create(&folder);
    let found = fs::symlink_metadata(&folder).ok()?;
    (found.is_dir() && found.uid() == rustix::process::geteuid().as_raw()).then_some(folder)
}

pub(super) async fn run(global: &Global, id: FileId, path: Option<&Path>) -> Outcome {
    let mut output = Output::new(path, global.json)?;
    let (client, bar) = (global.writer()?, Bar::new("Finding providers"));
    let folder = path.filter(|path| !Output::is_stream(path)).and_then(partial_folder);
    let data = bar.follow(&client).retrieve_content(id, folder.as_deref()).await;
    // This removes the folder only if nothing has arrived.
    folder.iter().for_each(|folder| drop(fs::remove_dir(folder)));
    let data = data?;
    output.write(&data)?;
    let json = json!({ "id": id.to_string(), "size": data.len(), "bytes_received": client.traffic().received() });
    let text = format!("Wrote {} to {}", size(data.len()), plain(output.path().display()));
    let report = output.finish(Report::new(json, text))?;
    folder.iter().for_each(|folder| drop(fs::remove_dir_all(folder)));
    Ok(report)
}
