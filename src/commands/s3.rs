//! `s3`.

use std::{
    env,
    path::{Path, PathBuf},
};

use floe_chain::format_amount;
use floe_s3::{Admin, Credentials, KeyInfo, Rights, Role, Server, Settings, Status};
use serde_json::{Value, json};

use super::Outcome;
use crate::{
    args::{Ack, Global, S3Command, S3KeyCommand, ServeArgs},
    bars::Bar,
    failure::Failure,
    heap, limits,
    report::{Report, count, date, plain, size, table},
    signals::{Signals, survive_file_size_limit},
    target,
};

pub(super) async fn run(global: &Global, dir: Option<PathBuf>, command: S3Command) -> Outcome {
    let folder = match dir {
        Some(dir) => dir,
        None if matches!(command, S3Command::Serve(_)) => {
            return Err(Failure::usage("a server needs a folder; give --dir"));
        }
        None => Some(target::testnet(None)?.s3_folder())
            .filter(|folder| folder.exists() && global.network.is_none())
            .ok_or_else(|| Failure::usage("this needs the folder of a server; give --dir"))?,
    };
    let admin = Admin::new(&folder);
    match command {
        S3Command::Serve(args) => serve(global, &folder, *args).await,
        S3Command::Status => Ok(report(&admin.status().await?)),
        S3Command::Flush => {
            let _bar = Bar::new("Flushing");
            Ok(report(&admin.flush().await?))
        }
        S3Command::Key(command) => key(&admin, command).await,
    }
}

fn initial_key() -> Result<Option<Credentials>, Failure> {
    match ["FLOE_S3_ACCESS_KEY", "FLOE_S3_SECRET_KEY"]
        .map(|name| env::var(name).ok().filter(|value| !value.is_empty()))
    {
        [Some(access_key), Some(secret_key)] => Ok(Some(Credentials { access_key, secret_key })),
        [None, None] => Ok(None),
        _ => Err(Failure::usage(
            "an access key has two parts; set both FLOE_S3_ACCESS_KEY and FLOE_S3_SECRET_KEY, or neither",
        )),
    }
}

async fn serve(global: &Global, folder: &Path, args: ServeArgs) -> Outcome {
    if global.max_cost.is_some() {
        return Err(Failure::usage(
            "a server that stopped paying would lose its buckets; leave --max-cost out, and give it a wallet of its own",
        ));
    }
    let default = Settings::default();
    let settings = Settings {
        bind: args.bind.unwrap_or(default.bind),
        metrics_bind: args.metrics_bind.unwrap_or(default.metrics_bind),
        tls: args.tls_cert.zip(args.tls_key),
        domains: args.domain,
        ack: match args.ack {
            Ack::Local => floe_s3::Ack::Local,
            Ack::Network => floe_s3::Ack::Network,
        },
        flush_interval: args.flush_interval.unwrap_or(default.flush_interval),
        epochs: args.epochs.unwrap_or(default.epochs),
        max_log_size: args.max_log_size.unwrap_or(default.max_log_size),
        cache_size: args.cache_size.unwrap_or(default.cache_size),
        max_requests: args.max_requests.map_or(default.max_requests, usize::from),
        lifecycle_day: args.lifecycle_day.unwrap_or(default.lifecycle_day),
        initial_key: initial_key()?,
    };
    survive_file_size_limit()?;
    let server = Server::start(folder, global.writer()?, settings).await?;
    let (mut signals, endpoint) = (Signals::catch()?, server.endpoint());
    limits::raise_open_files(server.max_open_files() as u64);
    heap::keep_small();
    let text = format!(
        "S3 is at {endpoint}\n`floe s3 key add --dir {}` makes an access key.",
        plain(folder.display())
    );
    Report::new(json!({ "endpoint": endpoint }), text).print(global.json)?;
    tracing::info!(endpoint, "serving");
    server.serve(async || signals.next().await).await?;
    Ok(Report::default())
}

fn report(status: &Status) -> Report {
    let server = match (&status.endpoint, status.role) {
        (None, _) => "not running, so nothing is flushed or renewed".to_owned(),
        (Some(endpoint), Role::Writer) => endpoint.clone(),
        (Some(endpoint), Role::Standby) => {
            format!("{endpoint}; restored, and takes over at its first write")
        }
        (Some(endpoint), Role::Fenced) => {
            format!("{endpoint}; only reads, since another server writes to these buckets")
        }
    };
    let unflushed = match status.unflushed_changes {
        0 => "nothing; every answered write is on the network".to_owned(),
        changes => format!(
            "{} with {} would be lost with this folder; the oldest is from {} s ago",
            count(changes, "write"),
            size(status.unflushed_bytes),
            status.unflushed_seconds
        ),
    };
    let expiry = status.first_expiry.zip(status.first_expiry_epoch);
    let balance = status.balance.as_ref().and_then(|wei| wei.parse().ok()).map(format_amount);
    let lines = [
        ("Server", Some(server)),
        ("Objects", Some(format!("{}, with {}", status.objects, size(status.bytes)))),
        ("Unflushed", Some(unflushed)),
        (
            "Log",
            status.max_log_bytes.map(|max| format!("{} of {}", size(status.log_bytes), size(max))),
        ),
        (
            "Billed",
            Some(format!("{} in {}", size(status.stored_size), count(status.blobs, "blob"))),
        ),
        (
            "Expiry",
            expiry.map(|(time, epoch)| {
                format!("{} (epoch {epoch}) if the server stopped now", date(time))
            }),
        ),
        (
            "Coins",
            balance.zip(status.funded_until).map(|(coins, time)| {
                format!("{coins}, which renew it all until {}, gas aside", date(time))
            }),
        ),
        ("Metrics", status.metrics.clone()),
        ("Can't flush", status.flush_error.as_ref().map(plain)),
        ("Can't renew", status.renewal_error.as_ref().map(plain)),
        (
            "Lost",
            (status.lost_blobs > 0).then(|| {
                format!("{} expired or deleted, with data in use", count(status.lost_blobs, "blob"))
            }),
        ),
        (
            "Damaged",
            (status.damaged > 0).then(|| {
                format!("{} by this disk before their flush", count(status.damaged, "write"))
            }),
        ),
    ];
    let lines = lines.into_iter().filter_map(|(name, text)| Some(format!("{name:12}{}", text?)));
    Report::new(json!(status), Vec::from_iter(lines).join("\n"))
}

fn describe(key: &KeyInfo, shows_secret: bool) -> Value {
    let with = |may_write: bool| {
        Vec::from_iter(
            key.rights
                .buckets
                .iter()
                .filter(move |bucket| may_write || !bucket.1)
                .map(|bucket| bucket.0),
        )
    };
    let mut entry = json!({
        "access_key": key.credentials.access_key,
        "read_only": key.rights.read_only,
        "buckets": with(true),
        "read_only_buckets": with(false),
    });
    if shows_secret {
        entry["secret_key"] = json!(key.credentials.secret_key);
    }
    entry
}

fn rights_text(rights: &Rights) -> String {
    let verb = |may_write: bool| if may_write && !rights.read_only { "write" } else { "read" };
    match rights.buckets.is_empty() {
        true => format!("{} all buckets", verb(true)),
        false => Vec::from_iter(
            rights
                .buckets
                .iter()
                .map(|(name, may_write)| format!("{} {}", verb(*may_write), plain(name))),
        )
        .join(", "),
    }
}

async fn key(admin: &Admin, command: S3KeyCommand) -> Outcome {
    match command {
        S3KeyCommand::Add { bucket, read_only_bucket, read_only } => {
            let buckets = bucket.into_iter().map(|name| (name, !read_only));
            let buckets =
                buckets.chain(read_only_bucket.into_iter().map(|name| (name, false))).collect();
            let key = admin.add_key(Rights { buckets, read_only }).await?;
            let Credentials { access_key, secret_key } = &key.credentials;
            let endpoint = admin.status().await.ok().and_then(|status| status.endpoint);
            let endpoint =
                endpoint.map(|url| format!("\nAWS_ENDPOINT_URL={url}")).unwrap_or_default();
            Ok(Report::new(
                describe(&key, true),
                format!(
                    "AWS_ACCESS_KEY_ID={access_key}\nAWS_SECRET_ACCESS_KEY={secret_key}{endpoint}"
                ),
            ))
        }
        S3KeyCommand::List { secrets } => {
            let keys = admin.keys().await?;
            let row = |key: &KeyInfo| {
                let secret = if secrets { &key.credentials.secret_key } else { "hidden" };
                [plain(&key.credentials.access_key), plain(secret), rights_text(&key.rights)]
            };
            let text = match keys.is_empty() {
                true => "There are no access keys. `floe s3 key add` makes one.".to_owned(),
                false => table(["ACCESS KEY", "SECRET KEY", "MAY"], keys.iter().map(row)),
            };
            Ok(Report::new(keys.iter().map(|key| describe(key, secrets)).collect(), text))
        }
        S3KeyCommand::Remove { access_key } => {
            admin.remove_key(&access_key).await?;
            Ok(Report::new(
                json!({ "access_key": access_key, "removed": true }),
                format!("Revoked {}.", plain(&access_key)),
            ))
        }
    }
}
