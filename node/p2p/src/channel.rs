//! One exchange: length-prefixed messages and chunked bodies on a stream.

use std::{
    fmt, io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use floe_codec::{Content, Spool};
use floe_proto::{
    PeerId,
    wire::{self, Malformed, request, response},
};
use prost::Message;
use tokio::io::{AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _, BufReader};

use crate::{
    PeerError, Requester, keep, load,
    quic::{Direction, StrangerConnection},
};

/// The largest frame. It has room for the largest message, which is a blob's metadata at the most
/// shards.
const MAX_FRAME: usize = 512 << 10;
const CHUNK: usize = 64 << 10;
/// How many bytes are in memory at a time, of a body that comes from a temporary file or goes to
/// one.
const PIECE: usize = 16 * CHUNK;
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

trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}

/// A stream to a peer. Dropping it ends the stream after what has been sent.
pub struct Channel {
    io: BufReader<Box<dyn Io>>,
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

impl Channel {
    pub(crate) fn new(
        io: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        traffic: Arc<Traffic>,
        stranger: Option<Arc<StrangerConnection>>,
    ) -> Self {
        let io: Box<dyn Io> = Box::new(io);
        Self {
            io: BufReader::new(io),
            traffic,
            stranger,
            frame_timeout: FRAME_TIMEOUT,
            unread: Bytes::new(),
            on_chunk: None,
        }
    }

    /// Two ends of a channel within this process, for putting a filter in front of a node.
    pub fn pair() -> (Self, Self) {
        let (near, far) = tokio::io::duplex(CHUNK);
        (Self::new(near, Arc::default(), None), Self::new(far, Arc::default(), None))
    }

    /// The identity under which this exchange with `peer` draws on a
    /// [`FairLimiter`](crate::FairLimiter).
    pub fn requester(&self, peer: PeerId) -> Requester {
        Requester::new(self.stranger.as_deref().map(StrangerConnection::host), Some(peer))
    }

    fn widen_window_for(&self, direction: Direction, body_len: usize) {
        self.stranger
            .iter()
            .filter(|_| body_len > CHUNK)
            .for_each(|stranger| stranger.widen(direction));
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
        self.write(&bytes).await
    }

    /// Receives one frame, and allocates only for a length within the limit.
    pub async fn receive_frame(&mut self) -> Result<Bytes, PeerError> {
        let io = &mut self.io;
        let read = async {
            let mut len: usize = 0;
            // Three bytes of a varint are enough for any length within the limit.
            for prefix in 1..=3 {
                let byte = io.read_u8().await?;
                len |= usize::from(byte & 0x7f) << (7 * (prefix - 1));
                if byte < 0x80 && len <= MAX_FRAME {
                    let mut frame = vec![0; len];
                    io.read_exact(&mut frame).await?;
                    return Ok(Some((prefix, frame)));
                } else if byte < 0x80 {
                    break;
                }
            }
            Ok(None)
        };
        let (prefix, frame) = within(self.frame_timeout, read).await?.ok_or(PeerError::TooLarge)?;
        self.traffic.received.fetch_add((prefix + frame.len()) as u64, Relaxed);
        Ok(frame.into())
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

    /// Sends `pieces`, one after the other, as a body or as part of one.
    pub async fn send_body(&mut self, pieces: &[Bytes]) -> Result<(), PeerError> {
        self.widen_window_for(Direction::Out, pieces.iter().map(Bytes::len).sum());
        let mut chunk = BytesMut::new();
        for mut piece in pieces.iter().cloned() {
            while !piece.is_empty() {
                let part = piece.split_to(piece.len().min(CHUNK - chunk.len()));
                if part.len() == CHUNK {
                    self.send_chunk(part).await?;
                    continue;
                }
                chunk.extend_from_slice(&part);
                if chunk.len() == CHUNK {
                    self.send_chunk(chunk.split().freeze()).await?;
                }
            }
        }
        if chunk.is_empty() { Ok(()) } else { self.send_chunk(chunk.freeze()).await }
    }

    pub(crate) async fn send_content(&mut self, body: &Content) -> Result<(), PeerError> {
        for piece in body.chunks(PIECE as u64) {
            self.send_body(&[load(piece).await?]).await?;
        }
        Ok(())
    }

    pub(crate) async fn receive_content(
        &mut self,
        mut len: usize,
        spool: &Spool,
    ) -> Result<Content, PeerError> {
        let step = if len as u64 <= spool.memory_left() { len } else { PIECE };
        let mut pieces: Vec<Content> = Vec::new();
        while len > 0 {
            let piece = self.receive_body(len.min(step)).await?;
            len -= piece.len();
            pieces.push(keep(spool, piece).await?);
        }
        Ok(pieces.into_iter().collect())
    }

    /// Receives the next `len` bytes of a body. The caller bounds `len`.
    pub async fn receive_body(&mut self, len: usize) -> Result<Bytes, PeerError> {
        if len <= self.unread.len() {
            return Ok(self.unread.split_to(len));
        }
        self.widen_window_for(Direction::In, len);
        let mut body: Vec<u8> = Vec::with_capacity(len);
        loop {
            body.extend_from_slice(&self.unread.split_to(self.unread.len().min(len - body.len())));
            if body.len() == len {
                return Ok(body.into());
            }
            self.unread = self.receive::<wire::Chunk>().await?.data;
            // Reject tiny chunks. They would let a peer keep the stream for ever without timing
            // out.
            if self.unread.len() < (len - body.len()).min(CHUNK / 16) {
                return Err(Malformed("chunk").into());
            }
            self.on_chunk.iter().for_each(|report| report(self.unread.len()));
        }
    }

    async fn send_chunk(&mut self, data: Bytes) -> Result<(), PeerError> {
        let len = data.len();
        self.send(&wire::Chunk { data }).await?;
        self.on_chunk.iter().for_each(|report| report(len));
        Ok(())
    }

    /// Sends a message as one frame.
    pub async fn send(&mut self, message: &impl Message) -> Result<(), PeerError> {
        self.write(&message.encode_length_delimited_to_vec()).await
    }

    /// Receives one frame as a message.
    pub async fn receive<M: Message + Default>(&mut self) -> Result<M, PeerError> {
        Ok(M::decode(self.receive_frame().await?).map_err(|_| Malformed("message"))?)
    }

    async fn write(&mut self, bytes: &[u8]) -> Result<(), PeerError> {
        let io = &mut self.io;
        within(self.frame_timeout, async { io.write_all(bytes).await.and(io.flush().await) })
            .await?;
        self.traffic.sent.fetch_add(bytes.len() as u64, Relaxed);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_body_is_read_in_other_pieces_than_it_was_sent_in() {
        let data: Bytes = (0..3 * CHUNK + 77).map(|i| (i % 251) as u8).collect();
        let pieces = [
            data.slice(..5),
            data.slice(5..5),
            data.slice(5..2 * CHUNK + 9),
            data.slice(2 * CHUNK + 9..),
        ];
        let (mut near, mut far) = Channel::pair();
        let receive = async {
            let mut got = Vec::new();
            for len in [1, 0, CHUNK, 3, 2 * CHUNK + 73] {
                got.extend(far.receive_body(len).await.unwrap());
            }
            got
        };
        let (sent, got) = tokio::join!(near.send_body(&pieces), receive);
        sent.unwrap();
        assert_eq!(got, data);
        assert_eq!(near.traffic.sent(), far.traffic.received());
    }

    #[tokio::test]
    async fn lengths_past_the_limit_are_refused_before_their_bytes_arrive() {
        for len in [MAX_FRAME as u64 + 1, 1 << 21, u64::MAX] {
            let (mut near, mut far) = Channel::pair();
            let mut prefix = Vec::new();
            prost::encoding::encode_varint(len, &mut prefix);
            near.write(&prefix).await.unwrap();
            assert_eq!(far.receive_frame().await, Err(PeerError::TooLarge));
        }
    }

    #[tokio::test]
    async fn a_trickle_of_tiny_chunks_is_refused() {
        let (mut near, mut far) = Channel::pair();
        near.send_chunk(vec![1; 10].into()).await.unwrap();
        assert_eq!(far.receive_body(CHUNK).await, Err(Malformed("chunk").into()));
    }
}
