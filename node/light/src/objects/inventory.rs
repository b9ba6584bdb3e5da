//! A wallet's registrations, grouped into the objects that it has stored.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use floe_chain::{BlobState, Registration};
use floe_codec::{AnyId, BlobId};
use floe_proto::Epoch;
use futures::{StreamExt as _, stream};
use tokio::time::timeout;

use super::{CONCURRENT_LOOKUPS, Objects};
use crate::Error;

/// A list is of use without the nodes too, so it does not wait long for a manifest.
const MANIFEST_TIMEOUT: Duration = Duration::from_secs(5);

/// Something that has one ID.
#[derive(Debug, Clone)]
pub struct OwnedObject {
    /// The ID that it was stored under.
    pub id: AnyId,
    /// The registration of the blob which that names. Of several, it is the live one that lasts longest, or else the newest.
    pub registration: Registration,
    /// The same for each of its other blobs that the wallet has registered.
    pub parts: Vec<Registration>,
    /// The bytes of the file or of all files, if the chain or a manifest shows that.
    pub size: Option<u64>,
    /// Whether its manifest shows that it is encrypted.
    pub is_encrypted: bool,
    /// It has a certified manifest that could not be read. Its parts then count as objects of their own.
    pub is_unread: bool,
}

impl OwnedObject {
    /// It is whole until this epoch begins, in which the first of its blobs ends.
    pub fn end_epoch(&self) -> Epoch {
        self.parts.iter().map(|part| part.end_epoch).fold(self.registration.end_epoch, Epoch::min)
    }
}

impl Objects {
    /// Groups [registrations](Self::registrations), and keeps their order.
    #[doc(hidden)]
    pub async fn group(&self, registrations: &[(AnyId, Registration)]) -> Vec<OwnedObject> {
        let rank = |own: &Registration| {
            (
                own.state == BlobState::Certified,
                own.state.is_live().then_some(own.end_epoch),
                own.id,
            )
        };
        let mut best: HashMap<BlobId, &(AnyId, Registration)> = HashMap::new();
        for one in registrations {
            let known = best.entry(one.1.blob).or_insert(one);
            if rank(&one.1) > rank(&known.1) {
                *known = one;
            }
        }
        let distinct = registrations.iter().filter(|(_, own)| best[&own.blob].1.id == own.id);
        let mut objects = Vec::from_iter(distinct.map(|(id, own)| {
            let is_blob = matches!(id, AnyId::Blob(_));
            let is_unread = !is_blob && own.state == BlobState::Certified;
            OwnedObject {
                id: id.clone(),
                registration: *own,
                parts: Vec::new(),
                size: is_blob.then_some(own.length),
                is_encrypted: false,
                is_unread,
            }
        }));
        let read = async |object: &mut OwnedObject| {
            let Ok(read) = timeout(MANIFEST_TIMEOUT, self.describe(object)).await else {
                return false;
            };
            if let Ok(parts) = read {
                object.parts.extend(parts.iter().filter_map(|part| Some(best.get(part)?.1)));
                object.is_unread = false;
            }
            true
        };
        let reads = stream::iter(Vec::from_iter(
            objects.iter_mut().filter(|object| object.is_unread).map(read),
        ));
        // After one that has timed out, the others would each take as long.
        reads.buffered(CONCURRENT_LOOKUPS).all(futures::future::ready).await;
        let parts = HashSet::<BlobId>::from_iter(
            objects.iter().flat_map(|object| &object.parts).map(|part| part.blob),
        );
        objects.retain(|object| !matches!(object.id, AnyId::Blob(blob) if parts.contains(&blob)));
        objects
    }

    /// Fills in what an object's manifest says, and returns its distinct parts.
    async fn describe(&self, object: &mut OwnedObject) -> Result<HashSet<BlobId>, Error> {
        Ok(match object.id {
            AnyId::Packed(blob) => {
                let root = self.read_root(blob).await?;
                (object.size, object.is_encrypted) = (root.public_size(), root.is_encrypted());
                root.pack_ids().collect()
            }
            AnyId::File(manifest) => {
                let file = self.read_large_file(manifest).await?;
                object.size = Some(file.size());
                file.parts().iter().copied().collect()
            }
            _ => self.client.parts_of(&object.id).await?.into_iter().collect(),
        })
    }
}
