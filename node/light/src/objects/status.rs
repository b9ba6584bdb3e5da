//! The status of an object, which is that of the blob that is worst off.

use floe_chain::BlobState;
use floe_codec::AnyId;
use futures::{StreamExt as _, TryStreamExt as _, stream};

use super::Objects;
use crate::{Error, Status};

/// The number of blobs that the nodes are asked about at a time.
const CONCURRENT_SURVEYS: usize = 16;

/// Where an object stands on the chain and on the nodes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ObjectStatus {
    /// The status of a blob of it that is not certified, or else of the one on the fewest shards. If all
    /// are certified, it has the earliest end of any.
    pub worst: Status,
    /// This is false if the manifest is certified and can't be read. `worst` is then about that alone.
    pub parts_checked: bool,
}

impl Objects {
    /// Asks the chain and every node about all blobs of an object.
    pub async fn status(&self, id: &AnyId) -> Result<ObjectStatus, Error> {
        let client = &self.client;
        let mut worst = client.status(id.blob()).await?;
        if worst.chain.state != BlobState::Certified {
            return Ok(ObjectStatus { worst, parts_checked: true });
        }
        let parts = match client.parts_of(id).await {
            Ok(parts) => parts,
            Err(
                Error::Unavailable { .. }
                | Error::TimedOut { .. }
                | Error::NoPeers(_)
                | Error::NotFound { .. }
                | Error::Inconsistent(_),
            ) => return Ok(ObjectStatus { worst, parts_checked: false }),
            Err(error) => return Err(error),
        };
        let rank =
            |status: &Status| (status.chain.state == BlobState::Certified, status.shards_held);
        let mut earliest = worst.chain.end_epoch;
        let mut statuses =
            stream::iter(parts).map(|part| client.status(part)).buffered(CONCURRENT_SURVEYS);
        while let Some(part) = statuses.try_next().await? {
            earliest = earliest.min(part.chain.end_epoch);
            if rank(&part) < rank(&worst) {
                worst = part;
            }
        }
        if worst.chain.state == BlobState::Certified {
            worst.chain.end_epoch = earliest;
        }
        Ok(ObjectStatus { worst, parts_checked: true })
    }
}
