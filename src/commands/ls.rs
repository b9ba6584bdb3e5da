//! `ls`.

use std::{
    io::{self, BufWriter, Seek as _, Write},
    os::unix::ffi::OsStrExt as _,
    path::Path,
};

use floe_light::objects::{EntryKind, FolderEntry};
use serde_json::{Value, json};

use super::Outcome;
use crate::{
    args::{Global, LsArgs},
    failure::Failure,
    report::{Report, plain, size},
};

/// Why a listing has ended early.
enum Stop {
    Read(floe_light::Error),
    Write(io::Error),
}

impl From<floe_light::Error> for Stop {
    fn from(error: floe_light::Error) -> Self {
        Self::Read(error)
    }
}

fn to_json(entry: &FolderEntry) -> Value {
    let mut json =
        json!({ "path": entry.path.to_string_lossy(), "kind": "file", "size": entry.size });
    match &entry.kind {
        EntryKind::Folder => json["kind"] = "folder".into(),
        EntryKind::Link(target) => {
            (json["kind"], json["target"]) = ("link".into(), target.to_string_lossy().into())
        }
        _ => {}
    }
    if entry.path.to_str().is_none() {
        json["path_bytes"] = entry.path.as_os_str().as_bytes().into();
    }
    json
}

/// A path with its control characters and the bytes that are not UTF-8 escaped.
fn shown(path: &Path) -> String {
    path.as_os_str()
        .as_bytes()
        .utf8_chunks()
        .map(|part| format!("{}{}", plain(part.valid()), part.invalid().escape_ascii()))
        .collect()
}

fn to_text(entry: &FolderEntry) -> String {
    match &entry.kind {
        EntryKind::Folder => format!("{:>11}  {}/", "", shown(&entry.path)),
        EntryKind::Link(target) => {
            format!("{:>11}  {} -> {}", "", shown(&entry.path), shown(target))
        }
        _ => format!("{:>11}  {}", size(entry.size), shown(&entry.path)),
    }
}

/// A listing may be too long for the memory, so it is printed as it arrives. JSON goes through a temporary file, so
/// that a failure halfway still gives one document.
async fn print(global: &Global, args: &LsArgs) -> Result<Result<(), Stop>, Failure> {
    let named = args.source.id.resolve(global).await?;
    let client = global.reader_through(&args.source.peer)?;
    let (id, objects) = (named.id(&client).await?, args.source.decrypt.objects(client)?);
    let wanted = (args.path.as_deref().unwrap_or(Path::new("")), args.recursive);
    let mut out = BufWriter::new(io::stdout());
    let listed = async {
        if global.json {
            let (mut file, mut separator) =
                (BufWriter::new(tempfile::tempfile().map_err(Stop::Write)?), "");
            let mut add = |entry: FolderEntry| {
                write!(file, "{}{}", std::mem::replace(&mut separator, ","), to_json(&entry))
            };
            objects.for_each_entry(&id, wanted, |entry| add(entry).map_err(Stop::Write)).await?;
            let copied = file
                .rewind()
                .and_then(|()| write!(out, "["))
                .and_then(|()| io::copy(file.get_mut(), &mut out));
            copied.and_then(|_| writeln!(out, "]")).map_err(Stop::Write)?;
        } else {
            objects
                .for_each_entry(&id, wanted, |entry| {
                    writeln!(out, "{}", to_text(&entry)).map_err(Stop::Write)
                })
                .await?;
        }
        out.flush().map_err(Stop::Write)
    };
    Ok(listed.await)
}

pub(super) async fn run(global: &Global, args: &LsArgs) -> Outcome {
    match print(global, args).await? {
        Err(Stop::Read(error)) => Err(Failure::from_read_error(error)),
        // A reader that stops early, as `head` does, is no failure.
        Err(Stop::Write(error)) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::failed(format_args!(
                "the listing can't be written ({error}); check the output and TMPDIR"
            )))
        }
        _ => Ok(Report::default()),
    }
}
