//! `site`.

use floe_light::{
    Client, Objects,
    objects::{FileTree, Filters, Site, SiteName, SiteVersion, StoredObject},
};
use serde_json::{Value, json};

use super::{Outcome, expiry::Expiry, store::Request};
use crate::{
    args::{Global, Id, PublishArgs, SiteCommand},
    bars::Bar,
    catalog::{Catalog, Origin},
    failure::Failure,
    report::{Report, count, size, table},
    sources, target, terminal,
};

/// Where a gateway listens by default.
const DEFAULT_PORT: u16 = 31415;

/// Makes the URLs of the wallet's sites.
struct Urls {
    scheme: String,
    domain: String,
    client: Client,
}

impl Urls {
    fn new(global: &Global, given: Option<(String, String)>) -> Result<Self, Failure> {
        let testnet = target::testnet(global.network_path()?.parent());
        let port = testnet
            .ok()
            .and_then(|testnet| testnet.gateway_address())
            .map_or(DEFAULT_PORT, |address| address.port());
        let (scheme, domain) = given.unwrap_or(("http".into(), format!("localhost:{port}")));
        Ok(Self { scheme, domain, client: global.writer()? })
    }

    fn of(&self, name: &SiteName) -> Result<String, Failure> {
        Ok(format!(
            "{}://{}.{}/",
            self.scheme,
            name.label(self.client.account()?.address()),
            self.domain
        ))
    }
}

pub(super) async fn run(
    global: &Global,
    sites_url: Option<(String, String)>,
    command: SiteCommand,
) -> Outcome {
    let urls = Urls::new(global, sites_url)?;
    let (objects, mut expiry) =
        (Objects::new(urls.client.clone()), Expiry::read(urls.client.chain()?).await?);
    let report = match command {
        SiteCommand::Publish(args) => publish(global, &objects, &urls, &mut expiry, args).await?,
        SiteCommand::List => list(&objects.sites().await?, &urls, &expiry)?,
        SiteCommand::Rollback { name, to } => {
            let _bar = Bar::new("Switching");
            let (version, url) = (objects.roll_back_site(&name, to).await?, urls.of(&name)?);
            let mut entry = describe(&version, &expiry);
            (entry["name"], entry["url"]) = (name.to_string().into(), url.as_str().into());
            expiry.note(version.end_epoch);
            Report::new(
                entry,
                format!(
                    "{url}\nIt serves {} again, {}.",
                    version.id,
                    expiry.until(version.end_epoch)
                ),
            )
        }
    };
    expiry.warn_if_soon();
    Ok(report)
}

async fn publish(
    global: &Global,
    objects: &Objects,
    urls: &Urls,
    expiry: &mut Expiry,
    args: PublishArgs,
) -> Outcome {
    let PublishArgs { dir, name, parent, filters, term } = args;
    let (client, mut filters) = (objects.client(), Filters::from(&filters));
    (filters.keeps_well_known, filters.no_hidden) = (!filters.no_hidden, true);
    let tree = FileTree::new(&dir, &filters)?;
    sources::warn_of_unused(tree.unused_patterns());
    if !dir.join("index.html").exists() {
        terminal::warn("the folder has no index.html, so the site has no page at its top");
    }
    let parent = match parent {
        Some(text) => Some(Id::new(&text).resolve(global).await?.id(client).await?),
        None => None,
    };
    let publication = objects.begin_publication(name.clone()).await?;
    let sources = vec![publication.prepare(tree, parent.as_ref())?.into()];
    let mut stored: Option<StoredObject> = None;
    let keep = async |_: usize, object: StoredObject| {
        stored = Some(object);
        Ok(())
    };
    Request { sources, hidden: Vec::new(), options: publication.term(term.options()), term: &term }
        .run(global, client, keep)
        .await?;
    let object = stored.expect("one source gives one object");
    let (id, url) = (&object.id, urls.of(&name)?);
    let mut entry = json!({ "id": id.to_string(), "name": name.to_string(), "url": url, "size": object.size, "files": object.file_count });
    if !term.dry_run {
        let mut origin = Origin::new("packed", &dir, &object);
        origin.has_parent = true;
        Catalog::of(client).await?.add(id, object.stored.cost, Some(origin));
        let _bar = Bar::new("Switching");
        let switched = objects.finish_publication(publication, &object).await;
        entry["version"] = switched
            .map_err(|error| {
                Failure::from(error)
                    .about(format!("the folder is stored as {id}, but the site has not switched"))
            })?
            .into();
    }
    sources::warn_of_skipped(&object.skipped);
    let ((mut entry, done), (skipped, left_out)) =
        (expiry.describe(entry, &object.stored, &term), sources::describe_skipped(&object.skipped));
    entry["skipped"] = skipped;
    Ok(Report::new(
        entry,
        format!(
            "{url}\n{id} ({}, {}) {done}{left_out}",
            count(object.file_count, "file"),
            size(object.size)
        ),
    ))
}

fn describe(version: &SiteVersion, expiry: &Expiry) -> Value {
    json!({
        "version": version.number,
        "id": version.id.to_string(),
        "size": version.size,
        "end_epoch": version.end_epoch.0,
        "end_time": expiry.time_of(version.end_epoch),
    })
}

fn list(sites: &[Site], urls: &Urls, expiry: &Expiry) -> Outcome {
    let (mut entries, mut texts): (Vec<Value>, Vec<String>) = Default::default();
    for site in sites {
        let (url, current) = (urls.of(&site.name)?, site.current());
        entries.push(json!({
            "name": site.name.to_string(),
            "url": url,
            "id": site.id.to_string(),
            "end_epoch": current.map(|version| version.end_epoch.0),
            "end_time": current.map(|version| expiry.time_of(version.end_epoch)),
            "versions": site.versions.iter().map(|version| describe(version, expiry)).collect::<Value>(),
        }));
        let row = |version: &SiteVersion| {
            let number = version.number.map_or("-".into(), |number| number.to_string());
            let served = if version.id == site.id { "served" } else { "" };
            [
                number,
                version.id.to_string(),
                version.size.map_or("-".into(), size),
                expiry.date_of(version.end_epoch),
                served.into(),
            ]
        };
        let note = if current.is_none() {
            "\nThis wallet no longer stores the version that the name points at."
        } else {
            ""
        };
        texts.push(format!(
            "{}  {url}{note}\n{}",
            site.name,
            table(["VERSION", "ID", "SIZE", "EXPIRES", ""], site.versions.iter().map(row))
        ));
    }
    let text = if sites.is_empty() {
        "This wallet has no sites. `floe site publish` makes one.".into()
    } else {
        texts.join("\n\n")
    };
    Ok(Report::new(entries.into(), text))
}
