//! A testnet's gateway and its S3 server, on the ports that they had before if those are free.

use std::{fs, net::SocketAddr, path::PathBuf};

use floe_p2p::compute;
use tokio::process::Command;

use super::{Part, S3Process, Testnet, at, start::socket_of};
use crate::TestnetError;

impl Testnet {
    fn address_file(&self, part: Part) -> PathBuf {
        self.folder_of(part).join("address")
    }

    /// Where a server listens, or last did.
    pub(super) fn address_of(&self, part: Part) -> Option<SocketAddr> {
        fs::read_to_string(self.address_file(part)).ok()?.trim().parse().ok()
    }

    /// Where its gateway listens, or last did.
    pub fn gateway_address(&self) -> Option<SocketAddr> {
        self.address_of(Part::Gateway)
    }

    /// The folder of its S3 server.
    pub fn s3_folder(&self) -> PathBuf {
        self.folder_of(Part::S3).join("data")
    }

    /// The S3 server's first key follows from the wallet's, so that it stays the same after a wipe.
    fn s3_key(&self) -> Result<(String, String), TestnetError> {
        let founder = self.founder()?;
        let derive = |purpose: &str| alloy::hex::encode(founder.derive_key(purpose));
        let id = derive("floe testnet s3 access key")[..18].to_uppercase();
        Ok((format!("FL{id}"), derive("floe testnet s3 secret key")[..40].to_owned()))
    }

    /// It is `None` if the testnet has never had an S3 server.
    pub(super) fn s3_status(&self) -> Option<S3Process> {
        let (address, (access_key, secret_key)) = (self.address_of(Part::S3)?, self.s3_key().ok()?);
        Some(S3Process {
            pid: self.process(Part::S3).pid(),
            address,
            access_key,
            secret_key,
            folder: self.s3_folder(),
        })
    }

    /// Kills the S3 server, and erases its folder. It restores what it had flushed when it starts again.
    pub async fn wipe_s3(&self) -> Result<(), TestnetError> {
        let (_lock, folder) = (self.lock_for(&[Part::S3]).await?, self.s3_folder());
        self.process(Part::S3).kill().await?;
        compute(
            move || if folder.exists() { at(&folder, fs::remove_dir_all(&folder)) } else { Ok(()) },
        )
        .await
    }

    /// Whether the contracts have the names that an S3 server needs.
    pub(super) async fn can_have_s3(&self) -> Result<bool, TestnetError> {
        Ok(self.address_of(Part::S3).is_some()
            || self.founder()?.chain().rules().await?.is_upgradeable)
    }

    /// Starts the gateway or the S3 server.
    pub(super) async fn spawn_server(&self, part: Part) -> Result<(), TestnetError> {
        let folder = self.folder_of(part);
        at(&folder, fs::create_dir_all(&folder))?;
        let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
        let last = self.address_of(part).filter(|address| address.ip().is_loopback());
        // Only the server's own try shows that a port is free, since another process can take it at any moment.
        match self.spawn_server_at(part, last.unwrap_or(any_port)).await {
            Err(TestnetError::NotStarted { cause, .. }) if cause.contains("can't listen on") => {
                self.spawn_server_at(part, any_port).await
            }
            outcome => outcome,
        }
    }

    async fn spawn_server_at(&self, part: Part, address: SocketAddr) -> Result<(), TestnetError> {
        let (mut command, field) = self.server_command(part)?;
        command
            .args(["--json", "--bind", &address.to_string(), "--network"])
            .arg(self.network_file());
        // These are meant for the caller's own commands.
        command.env_remove("FLOE_KEY").env_remove("FLOE_JWT_SECRET");
        let ready = self.process(part).start(command).await?;
        let address = self.field(part, &ready, field, socket_of)?;
        at(&self.folder_of(part), fs::write(self.address_file(part), format!("{address}\n")))
    }

    /// The start of a server's command, and the field in which it reports its URL.
    fn server_command(&self, part: Part) -> Result<(Command, &'static str), TestnetError> {
        let mut command = self.program();
        if part == Part::Gateway {
            command.args(["gateway", "--allow-managing"]);
            return Ok((command, "gateway"));
        }
        let (access_key, secret_key) = self.s3_key()?;
        command.args(["s3", "serve", "--dir"]).arg(self.s3_folder());
        command.env("FLOE_S3_ACCESS_KEY", access_key).env("FLOE_S3_SECRET_KEY", secret_key);
        Ok((command, "endpoint"))
    }
}
