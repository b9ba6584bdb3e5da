//! Which file of a site answers a path.

use std::path::{Component, Path, PathBuf};

use axum::{
    Extension,
    http::{HeaderMap, HeaderValue, StatusCode, header},
    response::{IntoResponse as _, Response},
};
use floe_chain::QualifiedName;
use floe_codec::AnyId;
use floe_light::{
    Error,
    objects::{EntryKind, FolderEntry, ObjectErrorKind, PackedFolder},
};
use percent_encoding::percent_decode_str;

use super::{Answer, Entity, Read};
use crate::{
    error::{ApiError, Cause},
    sites,
};

/// The most links that are followed for one path.
const MAX_LINKS: usize = 8;
/// How deep a link to a folder is looked for. Each step is a lookup from the top.
const MAX_LINK_DEPTH: usize = 16;
const NO_PAGE: Cause = Cause::NotFound("PAGE_NOT_FOUND");

/// Where a link in the folder `base` leads, unless that is outside the site.
fn follow(base: &Path, target: &Path) -> Option<PathBuf> {
    target.components().try_fold(base.to_owned(), |mut path, step| match step {
        Component::Normal(name) => Some(path.join(name)),
        Component::CurDir => Some(path),
        Component::ParentDir => path.pop().then_some(path),
        Component::RootDir | Component::Prefix(_) => None,
    })
}

async fn entry(folder: &PackedFolder, path: &Path) -> Result<Option<FolderEntry>, ApiError> {
    match folder.entry(path).await {
        Err(Error::Object(error)) if error.kind() == ObjectErrorKind::NoSuchPath => Ok(None),
        found => Ok(Some(found?)),
    }
}

/// The first entry on the way to a path that is no folder, with the rest of the path.
async fn first_on_the_way<'a>(
    folder: &PackedFolder,
    path: &'a Path,
) -> Result<Option<(FolderEntry, &'a Path)>, ApiError> {
    for start in Vec::from_iter(path.ancestors().skip(1)).into_iter().rev().take(MAX_LINK_DEPTH) {
        match entry(folder, start).await? {
            Some(found) if found.kind == EntryKind::Folder => {}
            found => return Ok(found.zip(path.strip_prefix(start).ok())),
        }
    }
    Ok(None)
}

/// The file or the folder at a path, through links that stay inside the site.
async fn find(folder: &PackedFolder, path: &str) -> Result<Option<FolderEntry>, ApiError> {
    let mut path = PathBuf::from(path);
    for _ in 0..=MAX_LINKS {
        let found = match entry(folder, &path).await? {
            Some(found) if !matches!(found.kind, EntryKind::Link(_)) => return Ok(Some(found)),
            Some(link) => Some((link, Path::new(""))),
            None => first_on_the_way(folder, &path).await?,
        };
        let Some((FolderEntry { kind: EntryKind::Link(target), path: link, .. }, rest)) = found
        else {
            break;
        };
        let Some(next) = link.parent().and_then(|base| follow(base, &target.join(rest))) else {
            break;
        };
        path = next;
    }
    Ok(None)
}

/// Browsers guess another encoding than UTF-8 for text that names none.
fn media_type(path: &str) -> HeaderValue {
    let guess = mime_guess::from_path(path).first_or_octet_stream();
    let charset = if guess.type_() == mime::TEXT { "; charset=utf-8" } else { "" };
    HeaderValue::try_from(format!("{guess}{charset}")).expect("the known types are plain text")
}

/// Errors are plain text here, since a person reads them.
pub(crate) async fn file(
    Extension(name): Extension<QualifiedName>,
    read: Result<Read, ApiError>,
) -> Response {
    let answer = async { Box::pin(read?.site_file(&name)).await };
    answer.await.unwrap_or_else(|error| {
        let text = format!("{error}\n");
        let (mut head, _) = error.into_response().into_parts();
        head.headers.remove(header::CONTENT_TYPE);
        (head, [(header::CONTENT_TYPE, "text/plain; charset=utf-8")], text).into_response()
    })
}

impl Read {
    async fn site_file(mut self, name: &QualifiedName) -> Answer {
        let id @ AnyId::Packed(_) = sites::resolve(&self.shared, name).await? else {
            return Err(NO_PAGE.because("this name points at something that is no site"));
        };
        let (folder, uri) = (self.shared.objects.open_folder(&id).await?, self.request.uri.clone());
        let path = percent_decode_str(uri.path()).decode_utf8_lossy().into_owned();
        let own = find(&folder, &path).await?;
        if own.as_ref().is_some_and(|entry| entry.kind == EntryKind::Folder) && !path.ends_with('/')
        {
            // A path that starts with two slashes, or with a backslash after one, would name another host.
            let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
            let location = format!("/{}/{query}", uri.path().trim_start_matches(['/', '\\']));
            return Ok(
                (StatusCode::MOVED_PERMANENTLY, [(header::LOCATION, location)]).into_response()
            );
        }
        // An app's route has no extension, unless a browser is going there. A missing script must not get a page.
        let is_navigation =
            self.request.headers.get("sec-fetch-mode").is_some_and(|mode| mode == "navigate");
        let is_route = is_navigation || Path::new(&path).extension().is_none();
        let page = match own {
            Some(FolderEntry { kind: EntryKind::Folder, path, .. }) => {
                format!("{}/index.html", path.display())
            }
            Some(_) if !path.ends_with('/') => path,
            _ => format!("{}.html", path),
        };
        let candidates = [
            (page.as_str(), true),
            ("200.html", is_route),
            ("404.html", true),
            ("index.html", is_route),
        ];
        for (position, (path, _)) in
            candidates.into_iter().enumerate().filter(|(_, (_, applies))| *applies)
        {
            let Some(entry) =
                find(&folder, path).await?.filter(|entry| entry.kind == EntryKind::File)
            else {
                continue;
            };
            let is_missing = position > 0 && path == "404.html";
            if is_missing {
                self.request.headers.clear();
            }
            // Only a file's name decides its type here.
            self.request.headers.remove(header::ACCEPT);
            self.request.headers.remove(header::CONTENT_TYPE);
            let headers = HeaderMap::from_iter([(header::CONTENT_TYPE, media_type(path))]);
            let entity = Entity::new(id.to_string(), folder.get(entry.path, ..).await?);
            let mut response =
                self.answer(Entity { headers, takes_ranges: !is_missing, ..entity }).await?;
            response.headers_mut().insert(header::VARY, HeaderValue::from_static("Sec-Fetch-Mode"));
            if is_missing {
                *response.status_mut() = StatusCode::NOT_FOUND;
                response.headers_mut().remove(header::ETAG);
            }
            return Ok(response);
        }
        Err(NO_PAGE.because("this site has no such page"))
    }
}
