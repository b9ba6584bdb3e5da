//! Sending the calls that are made at the same moment as one JSON-RPC batch.
//!
//! HTTP/1.1 carries one request at a time, so each concurrent call would otherwise pay for the
//! handshakes of another connection. A server may run the calls of a batch in any order, just as it
//! may run separate requests, and callers must not rely on either.

use std::{
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use alloy::rpc::json_rpc::{Id, Response, ResponsePacket};
use futures::{
    FutureExt as _,
    future::{BoxFuture, Shared},
};
use tokio::{sync::oneshot, task::yield_now, time::Instant};

use super::server::{Call, Server, ServerError};

/// The most calls in a batch. Some public servers take no more.
const MAX_CALLS: usize = 10;
/// How long a server gets only single calls after it has turned a batch down.
const SINGLE_CALLS_FOR: Duration = Duration::from_secs(600);

/// The answer to a call, or `None` if the call has to be repeated alone.
type Answer = Option<Result<ResponsePacket, ServerError>>;
/// The request for a batch. It is cancelled once all of its callers have dropped it.
type Exchange = Shared<BoxFuture<'static, Arc<[Answer]>>>;

/// A call that has not been sent. It gets its batch and its position there, or nothing if it is alone.
struct Waiting(Call, oneshot::Sender<(Exchange, usize)>);

/// The calls that wait to be sent to one server.
#[derive(Default)]
pub(super) struct Queue {
    waiting: Vec<Waiting>,
    refused_at: Option<Instant>,
}

impl Queue {
    fn takes_batches(&self) -> bool {
        self.refused_at.is_none_or(|at| at.elapsed() > SINGLE_CALLS_FOR)
    }
}

fn lock(queue: &Mutex<Queue>) -> MutexGuard<'_, Queue> {
    queue.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Whether a call was turned down for being in a batch, or in too large a one.
fn is_about_batch(response: &Response) -> bool {
    let message = response.payload.as_error().map(|error| error.message.to_lowercase());
    message.is_some_and(|message| message.contains("batch") && !message.contains("revert"))
}

impl Server {
    /// Makes a call, together with those that its task makes before it next waits. No timer is
    /// involved, so a lone call is not delayed.
    pub(super) async fn call(self: &Arc<Self>, call: &Call) -> Result<ResponsePacket, ServerError> {
        // A search goes alone, since a server may take long over it, or refuse its whole request.
        if !call.is_search() && lock(&self.queue).takes_batches() {
            let (sender, receiver) = oneshot::channel();
            lock(&self.queue).waiting.push(Waiting(call.clone(), sender));
            yield_now().await;
            self.flush();
            if let Ok((exchange, position)) = receiver.await
                && let Some(answer) = exchange.await[position].clone()
            {
                return answer;
            }
        }
        self.post(call).await
    }

    /// Puts all waiting calls into batches.
    fn flush(self: &Arc<Self>) {
        let waiting = mem::take(&mut lock(&self.queue).waiting);
        let mut calls: Vec<Call> = Vec::new();
        let mut callers = Vec::new();
        for Waiting(call, sender) in waiting.into_iter().filter(|waiting| !waiting.1.is_closed()) {
            // Reads that run side by side each ask for the newest block, and one answer serves them all.
            let same = calls.iter().position(|known| call.is_about_block() && *known == call);
            callers.push((same.unwrap_or(calls.len()), sender));
            calls.extend(same.is_none().then_some(call));
        }
        if callers.len() < 2 {
            return;
        }
        let exchange = |calls: &[Call]| self.clone().exchange(calls.to_vec()).boxed().shared();
        let exchanges = Vec::from_iter(calls.chunks(MAX_CALLS).map(exchange));
        for (index, sender) in callers {
            let _ = sender.send((exchanges[index / MAX_CALLS].clone(), index % MAX_CALLS));
        }
    }

    async fn exchange(self: Arc<Self>, calls: Vec<Call>) -> Arc<[Answer]> {
        if let [call] = &calls[..] {
            return [Some(self.post(call).await)].into();
        }
        let bodies = Vec::from_iter(calls.iter().enumerate().map(|(id, call)| call.body(id)));
        let (mut responses, failure) = match self.post_batch(&bodies).await {
            Ok(responses) => (responses, None),
            // The server is down or silent. These calls have waited long enough, but later ones go alone
            // in case the batch was the cause.
            Err(error) if !error.is_transient => {
                lock(&self.queue).refused_at = Some(Instant::now());
                return vec![Some(Err(error)); calls.len()].into();
            }
            Err(error) => (Vec::new(), Some(error)),
        };
        responses.retain(|response| !is_about_batch(response));
        let take = |id: usize| {
            let at = responses.iter().position(|response| response.id == Id::Number(id as u64))?;
            Some(self.checked_answer(ResponsePacket::Single(responses.swap_remove(at))))
        };
        let mut answers = Vec::from_iter((0..calls.len()).map(take));
        let answered = answers.iter().flatten().count();
        if answered < calls.len() {
            lock(&self.queue).refused_at = Some(Instant::now());
        }
        // A transaction is repeated here only if the server has run nothing of the batch. Otherwise
        // its sender must learn that it may have arrived.
        let failure = failure.or_else(|| {
            (answered > 0).then(|| ServerError::transient("it left a call unanswered"))
        });
        for (call, answer) in calls.iter().zip(&mut answers) {
            if call.is_transaction() && answer.is_none() {
                *answer = failure.clone().map(Err);
            }
        }
        answers.into()
    }
}
