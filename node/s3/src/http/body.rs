//! Bodies that keep a client from holding a request's place for ever, or much of the server's memory.

use std::{
    io,
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use floe_gateway::min_rate::WaitBudget;
use http::StatusCode;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use s3s::{S3Error, S3ErrorCode, StdError, s3_error};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, Sleep, sleep},
};

type Next = Poll<Option<Result<Frame<Bytes>, StdError>>>;

/// Says why a body has failed. `s3s` keeps the types of these errors to itself, so only their text tells them apart.
pub(crate) fn explain(error: StdError) -> S3Error {
    match error.to_string() {
        text if text.contains("Sha256Mismatch") => {
            let code = S3ErrorCode::Custom("XAmzContentSHA256Mismatch".into());
            let mut error =
                S3Error::with_message(code, "The body does not have the SHA-256 that was signed.");
            error.set_status_code(StatusCode::BAD_REQUEST);
            error
        }
        text if text.contains("SignatureMismatch") => s3_error!(SignatureDoesNotMatch),
        text if text.contains("out of memory") => s3_error!(
            SlowDown,
            "The server has no memory for this body; try again later, or in shorter chunks."
        ),
        text if text.contains("timed out") => {
            s3_error!(RequestTimeout, "The body came too slowly.")
        }
        _ => s3_error!(IncompleteBody, "The body has ended early, or is malformed."),
    }
}

/// The bytes of a request's body that have arrived and have not been passed on. `s3s` holds all of a signed chunk,
/// however long its sender says that it is.
#[derive(Clone)]
pub(crate) struct Buffered {
    memory: Arc<Semaphore>,
    held: Arc<Mutex<(usize, Vec<OwnedSemaphorePermit>)>>,
}

impl Buffered {
    /// The memory is taken in such steps. The first is free, so that usual requests never lack it.
    const STEP: usize = 3 << 19;

    pub(super) fn new(memory: Arc<Semaphore>) -> Self {
        Self { memory, held: Arc::default() }
    }

    fn add(&self, more: usize) -> io::Result<()> {
        let (len, permits) = &mut *self.held.lock().unwrap_or_else(PoisonError::into_inner);
        *len += more;
        while permits.len() < *len / Self::STEP {
            let permit = self.memory.clone().try_acquire_many_owned(Self::STEP as u32);
            permits.push(permit.map_err(|_| io::ErrorKind::OutOfMemory)?);
        }
        Ok(())
    }

    pub(crate) fn clear(&self) {
        *self.held.lock().unwrap_or_else(PoisonError::into_inner) = Default::default();
    }
}

/// A request's body, which fails once its client has used up its budget.
pub(super) struct MinRateBody {
    body: Incoming,
    buffered: Buffered,
    budget: WaitBudget,
    waiting: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl MinRateBody {
    pub(super) fn new(body: Incoming, buffered: Buffered) -> Self {
        Self { body, buffered, budget: WaitBudget::FULL, waiting: None }
    }
}

impl Body for MinRateBody {
    type Data = Bytes;
    type Error = StdError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Next {
        let Self { body, buffered, budget, waiting } = self.get_mut();
        if let Poll::Ready(frame) = Pin::new(body).poll_frame(cx)? {
            let len = frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len);
            *budget = budget
                .after(waiting.take().map(|(since, _)| since.elapsed()).unwrap_or_default(), len);
            buffered.add(len)?;
            return Poll::Ready(frame.map(Ok));
        }
        let (_, timer) = waiting.get_or_insert_with(|| (Instant::now(), Box::pin(sleep(budget.0))));
        ready!(timer.as_mut().poll(cx));
        Poll::Ready(Some(Err(io::Error::from(io::ErrorKind::TimedOut).into())))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

/// An answer's body, which holds its request's place until it has been sent.
pub(super) struct Held {
    body: s3s::Body,
    _place: OwnedSemaphorePermit,
}

impl Held {
    pub(super) fn new(body: s3s::Body, place: OwnedSemaphorePermit) -> Self {
        Self { body, _place: place }
    }
}

impl Body for Held {
    type Data = Bytes;
    type Error = StdError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Next {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
