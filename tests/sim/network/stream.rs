//! The streams of a connection.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use floe_proto::wire::{self, request, response};
use prost::Message as _;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Packet, Side};
use crate::{model, process::lock};

/// A writer waits while this many of its bytes have not been read.
const WINDOW: usize = 128 << 10;

#[derive(Default)]
struct PipeState {
    arrived: VecDeque<Bytes>,
    /// The bytes that have been written and not read.
    unread: usize,
    /// Nothing more will arrive.
    is_finished: bool,
    /// Nothing more will be read.
    is_stopped: bool,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

/// One direction of a stream.
#[derive(Default)]
pub(super) struct Pipe(Mutex<PipeState>);

impl Pipe {
    pub(super) fn push(&self, bytes: Bytes) {
        let mut state = lock(&self.0);
        state.arrived.push_back(bytes);
        state.reader.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn finish(&self) {
        let mut state = lock(&self.0);
        state.is_finished = true;
        state.reader.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn stop(&self) {
        let mut state = lock(&self.0);
        state.is_stopped = true;
        state.writer.take().into_iter().for_each(Waker::wake);
    }
}

/// How far a stream has been watched for a node's signature on an upload, which the model has to hear of.
enum Watch {
    AwaitingRequest,
    Upload(wire::Store),
    Nothing,
}

pub(super) struct Stream {
    side: Side,
    incoming: Arc<Pipe>,
    outgoing: Arc<Pipe>,
    watch: Watch,
}

impl Stream {
    pub(super) fn open(side: Side) -> Self {
        let [outgoing, incoming]: [Arc<Pipe>; 2] = Default::default();
        lock(&side.connection.state).pipes.extend([&outgoing, &incoming].map(Arc::downgrade));
        side.send(Packet::Open([outgoing.clone(), incoming.clone()]));
        Self { side, incoming, outgoing, watch: Watch::Nothing }
    }

    pub(super) fn accept(side: Side, [incoming, outgoing]: [Arc<Pipe>; 2]) -> Self {
        Self { side, incoming, outgoing, watch: Watch::AwaitingRequest }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let stream = self.get_mut();
        let mut pipe = lock(&stream.incoming.0);
        let Some(first) = pipe.arrived.front_mut() else {
            pipe.reader = Some(context.waker().clone());
            return if pipe.is_finished { Poll::Ready(Ok(())) } else { Poll::Pending };
        };
        // A request is written in one piece.
        if matches!(stream.watch, Watch::AwaitingRequest) {
            stream.watch = match wire::Request::decode_length_delimited(first.clone()) {
                Ok(wire::Request { kind: Some(request::Kind::Store(offer)) }) => {
                    Watch::Upload(offer)
                }
                _ => Watch::Nothing,
            };
        }
        let taken = first.split_to(first.len().min(buffer.remaining()));
        pipe.arrived.pop_front_if(|first| first.is_empty());
        pipe.unread -= taken.len();
        pipe.writer.take().into_iter().for_each(Waker::wake);
        buffer.put_slice(&taken);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut pipe = lock(&self.outgoing.0);
        if pipe.is_stopped {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        } else if pipe.unread >= WINDOW {
            pipe.writer = Some(context.waker().clone());
            return Poll::Pending;
        }
        pipe.unread += bytes.len();
        self.side.send(Packet::Data(self.outgoing.clone(), Bytes::copy_from_slice(bytes)));
        let process = &self.side.local().process;
        if let Watch::Upload(offer) = &self.watch
            && let Ok(response) = wire::Response::decode_length_delimited(bytes)
            && matches!(response.kind, Some(response::Kind::Acknowledgement(_)))
            && !process.is_dead()
        {
            model::with(|model| model.note_signature(process.machine.index, offer));
        }
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.side.send(Packet::Finish([self.outgoing.clone(), self.incoming.clone()]));
    }
}
