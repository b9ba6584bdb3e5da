//! Bodies, which go in chunks. Their bytes are copied only into and out of QUIC's buffers.

use std::{pin::pin, time::Duration};

use bytes::{Bytes, BytesMut};
use floe_codec::{Content, Spool};
use floe_proto::wire::{self, Malformed};
use prost::{
    Message as _,
    encoding::{WireType, encode_key, encode_varint},
};
use tokio::{io::AsyncReadExt as _, time::sleep};

use super::{CHUNK, Channel, read_frame_len, within};
use crate::{PeerError, keep, load, quic::Direction};

/// How many bytes are in memory at a time, of a body that comes from a temporary file or goes to
/// one.
const PIECE: usize = 16 * CHUNK;
/// Only the last chunk of a body may be smaller. Tiny chunks would let a peer keep the stream for
/// ever without timing out.
const MIN_CHUNK: usize = CHUNK / 16;
/// The end of each piece is held back until the next piece has been loaded. That can take a pass over
/// a whole file, and meanwhile the smallest chunks of this reserve keep the peer from timing out.
const RESERVE: usize = 4 * CHUNK;
/// The time between those chunks. The reserve then lasts for over four minutes.
const KEEP_ALIVE: Duration = Duration::from_secs(4);
/// The number of the one field of [`wire::Chunk`].
const DATA_FIELD: u32 = 15;
/// The bytes before the data in the message of a chunk of 16 KiB or more.
const HEAD_LEN: usize = 4;

/// What comes before the data in the message of a chunk.
fn head_of(data_len: usize) -> Vec<u8> {
    let mut head: Vec<u8> = Vec::with_capacity(HEAD_LEN);
    encode_key(DATA_FIELD, WireType::LengthDelimited, &mut head);
    encode_varint(data_len as u64, &mut head);
    head
}

impl Channel {
    fn widen_window_for(&self, direction: Direction, body_len: usize) {
        self.stranger
            .iter()
            .filter(|_| body_len > CHUNK)
            .for_each(|stranger| stranger.widen(direction));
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
        let mut reserve = Bytes::new();
        for piece in body.chunks(PIECE as u64) {
            let mut bytes = self.keep_alive(load(piece), &mut reserve, KEEP_ALIVE).await??;
            let next =
                if bytes.len() == PIECE { bytes.split_off(PIECE - RESERVE) } else { Bytes::new() };
            self.send_body(&[std::mem::replace(&mut reserve, next)]).await?;
            self.send_body(&[bytes]).await?;
        }
        self.send_body(&[reserve]).await
    }

    /// Awaits `work`, and sends a small chunk of `reserve` after each `interval` that it takes.
    async fn keep_alive<T>(
        &mut self,
        work: impl Future<Output = T>,
        reserve: &mut Bytes,
        interval: Duration,
    ) -> Result<T, PeerError> {
        let mut work = pin!(work);
        loop {
            tokio::select! {
                biased;
                result = &mut work => return Ok(result),
                () = sleep(interval), if !reserve.is_empty() => self.send_chunk(reserve.split_to(MIN_CHUNK)).await?,
            }
        }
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
        let (mut body, mut filled) = (vec![0; len], self.unread.len());
        body[..filled].copy_from_slice(&std::mem::take(&mut self.unread));
        while filled < len {
            let chunk_len = self.receive_chunk(&mut body[filled..]).await?;
            if chunk_len < (len - filled).min(MIN_CHUNK) {
                return Err(Malformed("chunk").into());
            }
            self.on_chunk.iter().for_each(|report| report(chunk_len));
            filled += chunk_len;
        }
        Ok(body.into())
    }

    /// Receives one chunk into `out`, and returns its length. What does not fit is kept as unread.
    async fn receive_chunk(&mut self, out: &mut [u8]) -> Result<usize, PeerError> {
        let io = &mut self.io;
        // This gives the frame's length, and the frame unless its data has gone straight to `out`.
        let read = async {
            let Some(len) = read_frame_len(io).await? else { return Ok(None) };
            let mut frame = vec![0; len.min(HEAD_LEN)];
            io.read_exact(&mut frame).await?;
            let data_len = len - frame.len();
            if data_len <= out.len() && frame == head_of(data_len) {
                return io.read_exact(&mut out[..data_len]).await.map(|_| Some((len, None)));
            }
            frame.resize(len, 0);
            io.read_exact(&mut frame[len - data_len..]).await?;
            Ok(Some((len, Some(Bytes::from(frame)))))
        };
        let (len, frame) = within(self.frame_timeout, read).await?.ok_or(PeerError::TooLarge)?;
        self.count_frame(len);
        let Some(frame) = frame else { return Ok(len.saturating_sub(HEAD_LEN)) };
        self.unread = wire::Chunk::decode(frame).map_err(|_| Malformed("message"))?.data;
        let fitting = self.unread.split_to(self.unread.len().min(out.len()));
        out[..fitting.len()].copy_from_slice(&fitting);
        Ok(fitting.len() + self.unread.len())
    }

    async fn send_chunk(&mut self, data: Bytes) -> Result<(), PeerError> {
        let (head, mut frame_len) = (head_of(data.len()), Vec::new());
        encode_varint((head.len() + data.len()) as u64, &mut frame_len);
        self.write(&[&[frame_len, head].concat(), &data]).await?;
        self.on_chunk.iter().for_each(|report| report(data.len()));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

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
    async fn a_trickle_of_tiny_chunks_is_refused() {
        let (mut near, mut far) = Channel::pair();
        near.send_chunk(vec![1; 10].into()).await.unwrap();
        assert_eq!(far.receive_body(CHUNK).await, Err(Malformed("chunk").into()));
    }

    #[tokio::test]
    async fn chunks_are_the_messages_of_the_schema_in_any_valid_encoding() {
        let data: Bytes = (0..CHUNK).map(|i| (i % 251) as u8).collect();
        let (mut near, mut far) = Channel::pair();
        for len in [1, 127, 128, 16_383, 16_384, CHUNK] {
            let chunk = wire::Chunk { data: data.slice(..len) };
            let (sent, frame) =
                tokio::join!(near.send_chunk(chunk.data.clone()), far.receive_frame());
            assert!(sent.is_ok() && frame.unwrap() == chunk.encode_to_vec());
            let unknown_field = [8, 1];
            for frame in [
                [&unknown_field[..], &chunk.encode_to_vec()],
                [&chunk.encode_to_vec(), &unknown_field],
            ] {
                let frame = frame.concat();
                let (sent, body) = tokio::join!(near.send_frame(&frame), far.receive_body(len));
                assert!(sent.is_ok() && body.unwrap() == chunk.data);
            }
        }
    }

    #[tokio::test]
    async fn the_reserve_reaches_the_peer_while_the_next_piece_is_loading() {
        let (mut near, mut far) = Channel::pair();
        let mut reserve = Bytes::from(vec![7; 3 * MIN_CHUNK]);
        tokio::select! {
            result = near.keep_alive(pending::<()>(), &mut reserve, Duration::ZERO) => panic!("{result:?}"),
            body = far.receive_body(3 * MIN_CHUNK) => assert!(body.unwrap() == vec![7; 3 * MIN_CHUNK]),
        }
    }
}
