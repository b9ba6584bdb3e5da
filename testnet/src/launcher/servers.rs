//! A testnet's gateway, on the port that it had before if that is free.

use std::{
    fs,
    net::{SocketAddr, TcpListener},
    path::PathBuf,
};

use super::{Part, Testnet, at, start::socket_of};
use crate::TestnetError;

impl Testnet {
    fn address_file(&self) -> PathBuf {
        self.folder_of(Part::Gateway).join("address")
    }

    /// Where it listens, or last did.
    pub(super) fn gateway_address(&self) -> Option<SocketAddr> {
        fs::read_to_string(self.address_file()).ok()?.trim().parse().ok()
    }

    pub(super) async fn spawn_gateway(&self) -> Result<(), TestnetError> {
        let folder = self.folder_of(Part::Gateway);
        at(&folder, fs::create_dir_all(&folder))?;
        let is_usable =
            |address: &SocketAddr| address.ip().is_loopback() && TcpListener::bind(address).is_ok();
        let address =
            self.gateway_address().filter(is_usable).unwrap_or(([127, 0, 0, 1], 0).into());
        let mut command = self.program();
        command
            .args(["gateway", "--json", "--bind", &address.to_string(), "--network"])
            .arg(self.network_file());
        // These are meant for the caller's own commands.
        command.env_remove("FLOE_KEY").env_remove("FLOE_JWT_SECRET");
        let ready = self.process(Part::Gateway).start(command).await?;
        let address = self.field(Part::Gateway, &ready, "gateway", socket_of)?;
        at(&folder, fs::write(self.address_file(), format!("{address}\n")))
    }
}
