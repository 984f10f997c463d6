//! Small calls that follow one another go through one gRPC stream, a *pipe*. A call of its own costs far more than a
//! few kilobytes do: headers, trailers, and a pass through every layer at both ends.
//!
//! A pipe carries one call at a time, so none waits behind another, and dropping a call cancels it as ever.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures::stream::{BoxStream, Stream, StreamExt};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Sleep;
use tonic::{Code, Request, Response, Status, Streaming};

use crate::calls::Answer;
use crate::metrics::CallTimes;

/// A pipe takes calls for only this long, so that a server which is stopping need not wait for it, and a caller's
/// rights are soon checked again.
const LIFETIME: Duration = Duration::from_millis(250);

/// What a server sends through a pipe.
pub(crate) type Answers<A> = BoxStream<'static, Answer<A>>;

/// What a caller sends: the first request, however long connecting takes, and then those that come in time.
pub(crate) struct Requests<Q> {
    first: Option<Q>,
    later: mpsc::Receiver<Q>,
    end: Pin<Box<Sleep>>,
}

impl<Q: Unpin> Stream for Requests<Q> {
    type Item = Q;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Q>> {
        if let Some(first) = self.first.take() {
            return Poll::Ready(Some(first));
        }
        if self.end.as_mut().poll(context).is_ready() {
            self.later.close();
        }
        self.later.poll_recv(context)
    }
}

/// The pipes to one peer that are between calls.
pub(crate) struct Pipes<Q, A>(Mutex<Vec<Pipe<Q, A>>>);

struct Pipe<Q, A> {
    requests: mpsc::Sender<Q>,
    answers: Streaming<A>,
}

impl<Q, A> Default for Pipes<Q, A> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<Q, A> Pipes<Q, A> {
    /// Makes one call. `open` starts a stream, if no pipe is free.
    pub(crate) async fn call<F>(&self, mut request: Q, open: impl FnOnce(Requests<Q>) -> F) -> Answer<A>
    where
        F: Future<Output = Answer<Response<Streaming<A>>>>,
    {
        let pipe = loop {
            let free = self.0.lock().pop();
            let Some(pipe) = free else {
                let ((requests, later), end) = (mpsc::channel(1), Box::pin(tokio::time::sleep(LIFETIME)));
                break Pipe {
                    requests,
                    answers: open(Requests { first: Some(request), later, end }).await?.into_inner(),
                };
            };
            // One whose time is up refuses the request. One that takes it will send it.
            match pipe.requests.try_send(request) {
                Ok(()) => break pipe,
                Err(refusal) => request = refusal.into_inner(),
            }
        };
        self.answer_of(pipe).await
    }

    async fn answer_of(&self, mut pipe: Pipe<Q, A>) -> Answer<A> {
        let answer =
            pipe.answers.message().await?.ok_or_else(|| Status::unavailable("the stream ended without an answer"))?;
        self.0.lock().push(pipe);
        Ok(answer)
    }
}

/// Answers each call of a pipe in turn, and times it as a call of `method`.
pub(crate) fn serve<Q: Send + 'static, A, F>(
    request: Request<Streaming<Q>>,
    method: &'static str,
    answer: impl Fn(Q) -> F + Send + 'static,
) -> Response<Answers<A>>
where
    F: Future<Output = Answer<A>> + Send + 'static,
{
    let times: Option<CallTimes> = request.extensions().get().cloned();
    let answers = request.into_inner().then(move |request| {
        let (times, started, answer) = (times.clone(), Instant::now(), request.map(&answer));
        async move {
            let answer = answer?.await;
            times.inspect(|it| {
                it.record(method, answer.as_ref().map_or_else(Status::code, |_| Code::Ok), started.elapsed())
            });
            answer
        }
    });
    Response::new(answers.boxed())
}
