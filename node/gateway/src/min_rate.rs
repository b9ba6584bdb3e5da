//! Giving up on a client that is too slow, so that it can't hold a connection or a place in a queue for ever.
//!
//! This enforces a lowest rate. governor limits the highest, so it does not fit here.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Instant, Sleep, sleep},
};

/// How much longer a client may keep a server waiting. Waiting uses it up, and bytes that move refill it.
#[derive(Clone, Copy)]
pub struct WaitBudget(pub Duration);

impl WaitBudget {
    /// What a client starts with, and the most that it can have.
    pub const FULL: Self = Self(Duration::from_secs(60));
    const BYTES_PER_SECOND: f64 = 4096.0;

    /// What is left after this wait for this many bytes.
    pub fn after(self, waited: Duration, bytes: usize) -> Self {
        let earned = Duration::from_secs_f64(bytes as f64 / Self::BYTES_PER_SECOND);
        Self(Self::FULL.0.min(self.0.saturating_sub(waited) + earned))
    }
}

/// A connection whose writes fail when the budget has run out.
pub struct MinRateStream {
    stream: TcpStream,
    budget: WaitBudget,
    /// Since when a write has been waiting.
    waiting: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl MinRateStream {
    /// Starts with a full budget.
    pub fn new(stream: TcpStream) -> Self {
        Self { stream, budget: WaitBudget::FULL, waiting: None }
    }
}

impl AsyncRead for MinRateStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for MinRateStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        pieces: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, budget, waiting } = self.get_mut();
        if let Poll::Ready(len) = Pin::new(stream).poll_write_vectored(cx, pieces)? {
            *budget = budget
                .after(waiting.take().map_or(Duration::ZERO, |(since, _)| since.elapsed()), len);
            return Poll::Ready(Ok(len));
        }
        let (_, timer) = waiting.get_or_insert_with(|| (Instant::now(), Box::pin(sleep(budget.0))));
        ready!(timer.as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::{io::AsyncWriteExt as _, net::TcpListener};

    use super::*;

    #[tokio::test]
    async fn a_write_fails_once_its_reader_has_stopped() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let _idle = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let mut stream = MinRateStream::new(listener.accept().await.unwrap().0);
        stream.write_all(&[0; 100]).await.unwrap();
        let error = loop {
            stream.budget = WaitBudget(Duration::ZERO);
            if let Err(error) = stream.write(&[0; 1 << 16]).await {
                break error;
            }
        };
        assert_eq!(error.kind(), io::ErrorKind::TimedOut);
    }

    #[test]
    fn a_trickle_uses_up_the_budget_and_no_burst_stores_it_up() {
        let after = |bytes| {
            (0..200).fold(WaitBudget::FULL, |left, _| left.after(Duration::from_secs(1), bytes)).0
        };
        assert!(after(1024) < Duration::from_secs(1));
        assert_eq!([after(4096), after(1 << 30)], [WaitBudget::FULL.0; 2]);
    }
}
