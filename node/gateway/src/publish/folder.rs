//! From a multipart form to a packed folder, which may become a site.

use std::{
    fs::{self, File, Permissions},
    io,
    os::unix::fs::PermissionsExt as _,
    path::{Component, Path},
    sync::Arc,
    time::UNIX_EPOCH,
};

use axum::{Json, body::Body, extract::State, http::request::Parts};
use floe_codec::{Content, CopyError};
use floe_light::{
    Error, Objects,
    objects::{FileTree, Filters, ObjectErrorKind, SiteName},
};
use floe_p2p::compute;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Upload, check_for_key, form, run_to_end};
use crate::{
    error::{ApiError, Cause},
    query::Query,
    routes::Shared,
    wallet,
};

const MAX_FILES: usize = 20_000;
const MAX_PATH_LEN: usize = 1024;
/// Each folder on the way to a file takes a block of the disk.
const MAX_DEPTH: usize = 32;
/// What a file counts for in a token's size, beside its path and its bytes.
const ENTRY_LEN: u64 = 64;

fn check_path(path: &str, files: usize) -> Result<(), ApiError> {
    let is_name = |name: &str| {
        name.len() <= 255
            && matches!(Path::new(name).components().next(), Some(Component::Normal(_)))
    };
    let is_plain = path.len() <= MAX_PATH_LEN
        && path.split('/').all(is_name)
        && path.split('/').count() <= MAX_DEPTH;
    if !is_plain || path.contains('\0') {
        Err(Cause::Malformed
            .because(format_args!("{:.200} is no path inside a folder", format!("{path:?}"))))
    } else if files >= MAX_FILES {
        Err(Cause::BodyTooLarge
            .because(format_args!("this gateway takes folders of up to {MAX_FILES} files")))
    } else {
        Ok(())
    }
}

/// Writes the files into a temporary folder. All get the same time and mode, so that the same form gives the same ID.
fn write_out(files: &[(String, Content)]) -> Result<TempDir, CopyError> {
    let top = tempfile::tempdir()?;
    let settle = |file: File, mode: u32| {
        file.set_permissions(Permissions::from_mode(mode))
            .and_then(|()| file.set_modified(UNIX_EPOCH))
    };
    let inside = top.path().join("folder");
    let mut folders = std::collections::BTreeSet::from([inside.clone()]);
    for (name, data) in files {
        let (path, parent) = (inside.join(name), Path::new(name).parent().unwrap_or(Path::new("")));
        folders.extend(parent.ancestors().map(|folder| inside.join(folder)));
        if folders.len() > MAX_FILES {
            return Err(io::Error::from(io::ErrorKind::TooManyLinks).into());
        }
        fs::create_dir_all(inside.join(parent))?;
        let file = File::create_new(path)?;
        data.write_to(&file)?;
        settle(file, 0o644)?;
    }
    folders.iter().try_for_each(|folder| settle(File::open(folder)?, 0o755))?;
    Ok(top)
}

fn explain(error: CopyError) -> ApiError {
    use io::ErrorKind::*;
    match error {
        CopyError::Stream(error)
            if matches!(error.kind(), AlreadyExists | NotADirectory | IsADirectory) =>
        {
            Cause::Malformed
                .because("the form has a path twice, or has it as a file and as a folder")
        }
        CopyError::Stream(error) if error.kind() == TooManyLinks => Cause::BodyTooLarge
            .because(format_args!("this gateway takes up to {MAX_FILES} folders in one")),
        error => {
            Cause::Internal.because(format_args!("the gateway's temporary files failed: {error}"))
        }
    }
}

/// What the object layer says about a local folder would be misleading, and would show the gateway's paths.
fn refusal(error: Error) -> ApiError {
    match &error {
        Error::Object(found) if found.kind() == ObjectErrorKind::SecretKey => {
            Cause::Denied("SECRET_KEY")
                .because("the folder holds a secret key, and anyone could read it")
        }
        Error::Object(found) if found.kind() == ObjectErrorKind::Unsuitable => {
            Cause::Malformed.because(error)
        }
        _ => error.into(),
    }
}

pub(crate) async fn put(
    State(shared): State<Arc<Shared>>,
    request: Parts,
    body: Body,
) -> Result<Json<Value>, ApiError> {
    let mut query = Query::of(&request.uri);
    let site =
        query.text("site")?.map(|name| name.parse::<SiteName>()).transpose().map_err(refusal)?;
    if ["send_object_to", "force", "share"]
        .into_iter()
        .any(|name| !matches!(query.text(name), Ok(None)))
    {
        return Err(Cause::Malformed
            .because("a folder takes only `epochs`, `permanent`, `deletable` and `site`"));
    } else if site.is_some() {
        wallet::authorize(&shared, &request)?;
    }
    let limit = shared.settings.max_quilt_body;
    let upload = Upload::admit(shared, &request, query, limit, false).await?;
    let files =
        form::fields(&request.headers, body, limit, |path, before| check_path(path, before.len()))
            .await?;
    check_for_key(&upload.shared, files.iter().map(|(_, data)| data.clone()).collect()).await?;
    // The index is stored too, and files that are empty could otherwise fill it for nothing.
    let size: u64 =
        files.iter().map(|(path, data)| path.len() as u64 + ENTRY_LEN + data.len()).sum();
    upload.claims.as_ref().map_or(Ok(()), |claims| claims.check_size(size))?;
    run_to_end(Box::pin(store(upload, files, site))).await.map(Json)
}

async fn store(
    upload: Upload,
    files: Vec<(String, Content)>,
    site: Option<SiteName>,
) -> Result<Value, ApiError> {
    let Upload { shared, order, permit: _permit, .. } = upload;
    let objects = Objects::new(shared.client_for_one_payment());
    let folder = compute(move || write_out(&files)).await.map_err(explain)?;
    let path = folder.path().join("folder");
    let mut tree =
        compute(move || FileTree::new(path, &Filters::default())).await.map_err(refusal)?;
    let (_no_deletion, mut publication, mut options) =
        (shared.deletions.read().await, None, order.options);
    if let Some(name) = site.clone() {
        let begun = publication.insert(objects.begin_publication(name).await.map_err(refusal)?);
        (tree, options) = (begun.prepare(tree, None).map_err(refusal)?, begun.term(options));
    }
    if shared.blocklist.size().0 > 0 {
        let mut dry_run =
            objects.begin_put(vec![tree.clone().into()], options, true).await.map_err(refusal)?;
        dry_run.next(|_| Ok::<(), Error>(())).await.map_err(refusal)?;
        for blob in dry_run.parts().to_vec() {
            shared.blocklist.check(blob).await?;
        }
    }
    let object = objects.put(tree.into(), options).await.map_err(refusal)?;
    if let Some(publication) = publication {
        objects.finish_publication(publication, &object).await?;
    }
    shared.metrics.stored_bytes.inc_by(object.size);
    compute(move || drop(folder)).await;
    let owner = shared.client.account()?.address();
    Ok(json!({
        "id": object.id.to_string(),
        "files": object.file_count,
        "size": object.size,
        "end_epoch": object.stored.end_epoch.0,
        "cost": object.stored.cost.to_string(),
        "label": site.map(|name| name.label(owner)),
    }))
}
