//! The server's second listener, for metrics and for the commands on its folder.
//!
//! A command has to show a token, which lies in a file that only the folder's owner can read.

use std::{fs, net::SocketAddr, sync::Arc};

use axum::{
    Json, Router,
    extract::State,
    http::{HeaderMap, StatusCode, header},
    response::IntoResponse,
    routing::{get, post},
};
use floe_proto::files;
use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::ConstCounter, gauge::ConstGauge},
    registry::Registry,
};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{
    KeyInfo, Role, Status,
    error::{ErrorKind, Result, at},
    flush::FlushHandle,
    http::RequestCounts,
    index::{Index, Transaction},
    keys,
    store::Store,
};

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The content of the control file.
#[derive(Serialize, Deserialize)]
pub(crate) struct ControlFile {
    pub(crate) address: SocketAddr,
    pub(crate) token: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Command {
    Status,
    Flush,
    ListKeys,
    AddKey(KeyInfo),
    RemoveKey(String),
}

impl Command {
    /// Runs the command on a folder that no server is using. A flush is then only a status.
    pub(crate) async fn run_on(self, index: &Index) -> Result<Value> {
        match self {
            Self::Status | Self::Flush => Ok(json!(index.read(Status::of).await?)),
            Self::ListKeys => Ok(json!(index.read(keys::list).await?)),
            change => {
                index
                    .write(|transaction| transaction.as_change(|within| change.apply(within)))
                    .await?
            }
        }
    }

    /// The inner result is the command's, since a key may be revoked here although the command has to fail.
    fn apply(self, transaction: &mut Transaction<'_>) -> Result<Result<Value>> {
        let fenced = |advice: &str| {
            ErrorKind::Failed
                .because(format_args!("another server writes to this wallet's buckets{advice}"))
        };
        match (self, transaction.state.is_fenced) {
            (Self::AddKey(_), true) => return Err(fenced("; add the key there")),
            (Self::AddKey(key), false) => key.save(transaction)?,
            (Self::RemoveKey(id), is_fenced) => {
                keys::remove(transaction, &id)?;
                if is_fenced {
                    return Ok(Err(fenced(
                        ", so the key is revoked only on this one; remove it there too",
                    )));
                }
            }
            (Self::Status | Self::Flush | Self::ListKeys, _) => {}
        }
        Ok(Ok(Value::Null))
    }
}

pub(crate) struct Control {
    pub(crate) store: Arc<Store>,
    pub(crate) flusher: FlushHandle,
    pub(crate) requests: RequestCounts,
    pub(crate) endpoint: String,
    pub(crate) file: ControlFile,
}

impl Control {
    /// Writes the control file, and returns the routes.
    pub(crate) fn start(self) -> Result<Router> {
        let path = self.store.folder.control();
        let draft = path.with_extension("new");
        crate::folder::remove_file(&draft)?;
        files::create_text(&draft, &json!(self.file).to_string())
            .map_err(|error| ErrorKind::Failed.because(error))?;
        at(&path, fs::rename(&draft, &path))?;
        Ok(Router::new()
            .route("/metrics", get(metrics))
            .route("/control", post(control))
            .with_state(Arc::new(self)))
    }

    async fn status(&self) -> Result<Status> {
        let health = self.store.health.borrow().clone();
        Ok(Status {
            endpoint: Some(self.endpoint.clone()),
            metrics: Some(format!("http://{}/metrics", self.file.address)),
            max_log_bytes: Some(self.store.settings.max_log_size),
            flush_error: health.flush.map(|error| error.to_string()),
            renewal_error: health.renewal.map(|error| error.to_string()),
            ..self.store.index.read(Status::of).await?
        })
    }

    async fn run(&self, command: Command) -> Result<Value> {
        match command {
            Command::Status => Ok(json!(self.status().await?)),
            Command::Flush => {
                self.flusher.flush().await?;
                Ok(json!(self.status().await?))
            }
            Command::ListKeys => command.run_on(&self.store.index).await,
            // These need no room in the log, so that a key can always be revoked.
            change => self.store.commit(|transaction| change.apply(transaction)).await?,
        }
    }
}

async fn control(
    State(control): State<Arc<Control>>,
    headers: HeaderMap,
    Json(command): Json<Command>,
) -> Result<Json<Result<Value>>, StatusCode> {
    let shown = headers.get(header::AUTHORIZATION).map_or(&[][..], |value| value.as_bytes());
    // Hashes are compared in constant time.
    if blake3::hash(shown) != blake3::hash(format!("Bearer {}", control.file.token).as_bytes()) {
        return Err(StatusCode::UNAUTHORIZED);
    }
    Ok(Json(control.run(command).await))
}

async fn metrics(State(control): State<Arc<Control>>) -> Result<impl IntoResponse, StatusCode> {
    let status = control.status().await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    let (mut registry, traffic) =
        (Registry::with_prefix("floe_s3"), control.store.client.traffic());
    registry.register("requests", "Requests by operation and status", control.requests.clone());
    for (name, help, value) in [
        ("objects", "Objects, with their older versions", Some(status.objects)),
        ("object_bytes", "Their bytes", Some(status.bytes)),
        (
            "unflushed_bytes",
            "Bytes of answered writes that are not on the network yet",
            Some(status.unflushed_bytes),
        ),
        ("unflushed_changes", "The number of those writes", Some(status.unflushed_changes)),
        ("unflushed_seconds", "The age of the oldest of them", Some(status.unflushed_seconds)),
        ("log_bytes", "Bytes that count towards the bound on the log", Some(status.log_bytes)),
        ("max_log_bytes", "That bound", status.max_log_bytes),
        ("stored_bytes", "Bytes that the wallet is billed for", Some(status.stored_size)),
        ("blobs", "The blobs that they are in", Some(status.blobs)),
        (
            "first_expiry_timestamp_seconds",
            "When the first blob would expire if the server stopped now",
            status.first_expiry,
        ),
        (
            "funded_until_timestamp_seconds",
            "Until when the wallet's coins can renew the blobs",
            status.funded_until,
        ),
        (
            "lost_blobs",
            "Blobs that are needed, and have expired or were deleted",
            Some(status.lost_blobs),
        ),
        (
            "damaged",
            "Writes and packs that the disk has damaged before they were flushed",
            Some(status.damaged),
        ),
        (
            "flush_failing",
            "Whether the last flush has failed",
            Some(status.flush_error.is_some().into()),
        ),
        (
            "renewal_failing",
            "Whether the last renewal has failed",
            Some(status.renewal_error.is_some().into()),
        ),
        (
            "fenced",
            "Whether another server writes to the wallet's buckets",
            Some((status.role == Role::Fenced).into()),
        ),
    ] {
        if let Some(value) = value {
            registry.register(
                name,
                help,
                ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX)),
            );
        }
    }
    registry.register("node_sent_bytes", "Bytes sent to nodes", ConstCounter::new(traffic.sent()));
    registry.register(
        "node_received_bytes",
        "Bytes received from nodes",
        ConstCounter::new(traffic.received()),
    );
    let mut text = String::new();
    encode(&mut text, &registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(([(header::CONTENT_TYPE, OPEN_METRICS)], text))
}
