//! One exchange: length-prefixed messages and chunked bodies on a stream.

mod body;

use std::{
    fmt, io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use floe_proto::{
    PeerId,
    wire::{self, Malformed, request, response},
};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt as _, AsyncWriteExt as _, BufReader};

use crate::{PeerError, Requester, quic::StrangerConnection, transport::Stream};

/// The largest frame. It has room for the largest message, which is a blob's metadata at the most
/// shards.
const MAX_FRAME: usize = 512 << 10;
const CHUNK: usize = 64 << 10;
/// The time allowed for one frame. Bodies go in chunks, so this sets a minimum rate and not a limit
/// on a whole transfer.
const FRAME_TIMEOUT: Duration = Duration::from_secs(10);

/// Counts the bytes of exchanges, without the overhead of QUIC.
#[derive(Debug, Default)]
pub struct Traffic {
    sent: AtomicU64,
    received: AtomicU64,
}

impl Traffic {
    /// Bytes sent so far.
    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    /// Bytes received so far.
    pub fn received(&self) -> u64 {
        self.received.load(Relaxed)
    }
}

/// A stream to a peer. Dropping it ends the stream after what has been sent.
pub struct Channel {
    io: BufReader<Box<dyn Stream>>,
    traffic: Arc<Traffic>,
    stranger: Option<Arc<StrangerConnection>>,
    frame_timeout: Duration,
    /// The part of the last chunk that has not been asked for yet.
    unread: Bytes,
    on_chunk: Option<Box<dyn Fn(usize) + Send>>,
}

impl fmt::Debug for Channel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Channel").finish_non_exhaustive()
    }
}

async fn within<T>(
    frame_timeout: Duration,
    step: impl Future<Output = io::Result<T>>,
) -> Result<T, PeerError> {
    let result = tokio::time::timeout(frame_timeout, step).await.map_err(|_| PeerError::Silent)?;
    result.map_err(|_| PeerError::Closed)
}

/// Reads the length that starts a frame. Returns `None` if it is past the limit.
async fn read_frame_len(io: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<usize>> {
    let mut len: usize = 0;
    // Three bytes of a varint are enough for any length within the limit.
    for shift in [0, 7, 14] {
        let byte = io.read_u8().await?;
        len |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok((len <= MAX_FRAME).then_some(len));
        }
    }
    Ok(None)
}

impl Channel {
    pub(crate) fn new(
        io: Box<dyn Stream>,
        traffic: Arc<Traffic>,
        stranger: Option<Arc<StrangerConnection>>,
    ) -> Self {
        Self {
            io: BufReader::new(io),
            traffic,
            stranger,
            frame_timeout: FRAME_TIMEOUT,
            unread: Bytes::new(),
            on_chunk: None,
        }
    }

    /// A channel on a stream that is not QUIC's. It counts its bytes in `traffic`.
    pub fn on(stream: Box<dyn Stream>, traffic: Arc<Traffic>) -> Self {
        Self::new(stream, traffic, None)
    }

    /// Two ends of a channel within this process, for putting a filter in front of a node.
    pub fn pair() -> (Self, Self) {
        let (near, far) = tokio::io::duplex(CHUNK);
        (Self::on(Box::new(near), Arc::default()), Self::on(Box::new(far), Arc::default()))
    }

    /// The identity under which this exchange with `peer` draws on a
    /// [`FairLimiter`](crate::FairLimiter).
    pub fn requester(&self, peer: PeerId) -> Requester {
        Requester::new(self.stranger.as_deref().map(StrangerConnection::host), Some(peer))
    }

    pub(crate) fn set_frame_timeout(&mut self, frame_timeout: Duration) {
        self.frame_timeout = frame_timeout;
    }

    /// Reports the length of each body chunk as it is sent or received.
    pub(crate) fn watch_chunks(&mut self, on_chunk: impl Fn(usize) + Send + 'static) {
        self.on_chunk = Some(Box::new(on_chunk));
    }

    /// Sends one frame, which is an encoded message.
    pub async fn send_frame(&mut self, frame: &[u8]) -> Result<(), PeerError> {
        let mut bytes: Vec<u8> = Vec::with_capacity(frame.len() + 10);
        prost::encoding::encode_varint(frame.len() as u64, &mut bytes);
        bytes.extend_from_slice(frame);
        self.write(&[&bytes]).await
    }

    /// Receives one frame, and allocates only for a length within the limit.
    pub async fn receive_frame(&mut self) -> Result<Bytes, PeerError> {
        let io = &mut self.io;
        let read = async {
            let Some(len) = read_frame_len(io).await? else { return Ok(None) };
            let mut frame = vec![0; len];
            io.read_exact(&mut frame).await.map(|_| Some(frame))
        };
        let frame = within(self.frame_timeout, read).await?.ok_or(PeerError::TooLarge)?;
        self.count_frame(frame.len());
        Ok(frame.into())
    }

    fn count_frame(&self, len: usize) {
        self.traffic.received.fetch_add((prost::length_delimiter_len(len) + len) as u64, Relaxed);
    }

    /// Sends the request that starts an exchange.
    pub async fn send_request(&mut self, kind: request::Kind) -> Result<(), PeerError> {
        self.send(&wire::Request { kind: Some(kind) }).await
    }

    /// Receives the request that starts an exchange.
    pub async fn receive_request(&mut self) -> Result<request::Kind, PeerError> {
        Ok(self.receive::<wire::Request>().await?.kind.ok_or(Malformed("request"))?)
    }

    /// Sends a response.
    pub async fn send_response(&mut self, kind: response::Kind) -> Result<(), PeerError> {
        self.send(&wire::Response { kind: Some(kind) }).await
    }

    /// Receives a response. A refusal is an error.
    pub async fn receive_response(&mut self) -> Result<response::Kind, PeerError> {
        match self.receive::<wire::Response>().await?.kind.ok_or(Malformed("response"))? {
            response::Kind::Refusal(refusal) => Err(PeerError::Refused(refusal)),
            kind => Ok(kind),
        }
    }

    /// Sends a message as one frame.
    pub async fn send(&mut self, message: &impl Message) -> Result<(), PeerError> {
        self.write(&[&message.encode_length_delimited_to_vec()]).await
    }

    /// Receives one frame as a message.
    pub async fn receive<M: Message + Default>(&mut self) -> Result<M, PeerError> {
        Ok(M::decode(self.receive_frame().await?).map_err(|_| Malformed("message"))?)
    }

    async fn write(&mut self, parts: &[&[u8]]) -> Result<(), PeerError> {
        let io = &mut self.io;
        let write = async {
            for part in parts {
                io.write_all(part).await?;
            }
            io.flush().await
        };
        within(self.frame_timeout, write).await?;
        self.traffic.sent.fetch_add(parts.iter().map(|part| part.len() as u64).sum(), Relaxed);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn lengths_past_the_limit_are_refused_before_their_bytes_arrive() {
        for len in [MAX_FRAME as u64 + 1, 1 << 21, u64::MAX] {
            let (mut near, mut far) = Channel::pair();
            let mut prefix = Vec::new();
            prost::encoding::encode_varint(len, &mut prefix);
            near.write(&[&prefix]).await.unwrap();
            assert_eq!(far.receive_frame().await, Err(PeerError::TooLarge));
        }
    }
}
