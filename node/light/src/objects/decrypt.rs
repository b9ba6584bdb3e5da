//! Decrypting an object as it is downloaded. A range takes the header and its own chunks, and nothing else.

use std::{
    ops::Range,
    sync::{Arc, Mutex, PoisonError},
};

use floe_codec::{AnyId, Check, Content};
use floe_p2p::compute;
use futures::{FutureExt as _, future::BoxFuture};

use super::{Download, Objects, download::RangeSource};
use crate::{
    Error, Identities,
    encryption::{CHUNK_LEN, MAX_HEADER_LEN, Payload, SEALED_CHUNK_LEN},
};

/// The chunks that are decrypted at a time.
const STEP: u64 = 64;

/// A download of ciphertext that is under way, for the next read to go on with.
struct Stream {
    /// The chunks that are still to be decrypted.
    chunks: Range<u64>,
    /// Their first bytes, and the download of the others.
    taken: Vec<u8>,
    download: Download,
}

struct Decrypted {
    ciphertext: Download,
    payload: Arc<Payload>,
    stream: Mutex<Option<Stream>>,
}

impl Decrypted {
    fn swap_stream(&self, stream: Option<Stream>) -> Option<Stream> {
        std::mem::replace(&mut self.stream.lock().unwrap_or_else(PoisonError::into_inner), stream)
    }
}

impl RangeSource for Decrypted {
    fn read(&self, range: Range<u64>) -> BoxFuture<'_, Result<Content, Error>> {
        let read = async move {
            let chunks = range.start / CHUNK_LEN..range.end.div_ceil(CHUNK_LEN);
            let offset = |chunk: u64| {
                self.payload.start.saturating_add(chunk.saturating_mul(SEALED_CHUNK_LEN))
            };
            let mut stream = self
                .swap_stream(None)
                .filter(|stream| stream.chunks == chunks)
                .unwrap_or_else(|| Stream {
                    chunks: chunks.clone(),
                    taken: Vec::new(),
                    download: self.ciphertext.part(offset(chunks.start)..offset(chunks.end)),
                });
            let wanted = (STEP * SEALED_CHUNK_LEN) as usize;
            while stream.taken.len() < wanted
                && let Some(bytes) = stream.download.chunk().await?
            {
                stream.taken.extend_from_slice(&bytes);
            }
            let rest = stream.taken.split_off(wanted.min(stream.taken.len()));
            let (sealed, payload) =
                (std::mem::replace(&mut stream.taken, rest), self.payload.clone());
            let plaintext =
                Content::from(compute(move || payload.decrypt(chunks.start, &sealed)).await?);
            stream.chunks.start += STEP;
            self.swap_stream(Some(stream));
            let skipped = chunks.start * CHUNK_LEN;
            Ok(plaintext.slice(range.start - skipped..range.end - skipped))
        };
        read.boxed()
    }
}

impl Objects {
    /// A download of the plaintext of an age file. It fails here already if no identity opens that.
    pub(super) async fn open_encrypted(
        &self,
        id: &AnyId,
        identities: &Identities,
    ) -> Result<Download, Error> {
        let ciphertext = self.open_stored(id).await?;
        let (len, mut start) = (ciphertext.remaining(), ciphertext.part(0..MAX_HEADER_LEN));
        if len <= MAX_HEADER_LEN {
            return Ok(self.serve(self.decrypt(start.bytes().await?.into()).await?));
        }
        // The strict check would download all of a blob for its header, and again for its payload.
        start.set_check(Check::Default);
        let payload = Arc::new(identities.open(&start.bytes().await?, len)?);
        Ok(self.download_from(
            id.blob(),
            payload.len,
            Arc::new(Decrypted { ciphertext, payload, stream: Mutex::default() }),
        ))
    }

    /// Decrypts a file that is at hand, if there are identities.
    pub(super) async fn decrypt(&self, file: Content) -> Result<Content, Error> {
        match self.identities.clone() {
            Some(identities) => compute(move || identities.decrypt(&file)).await,
            None => Ok(file),
        }
    }
}
