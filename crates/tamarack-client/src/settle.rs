//! Puts and deletes whose answer was lost. Sending one again could undo a later write, or fail a condition that the
//! first try has itself made false. So each try has a name, and any coordinator can be asked what became of it.

use std::time::SystemTime;

use bytes::Bytes;
use parking_lot::Mutex;
use tamarack_api::channel::within;
use tamarack_api::limits::RECEIPT_LIFE;
use tamarack_api::v1::{DeleteResponse, SettleRequest, SettleResponse, WriteId};
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::connection::{Effect, Tries, objects};
use crate::{Client, Error, ErrorKind};

/// The last ids of the writers that have no write under way. The cluster keeps a receipt for each writer, so they are
/// used again.
#[derive(Debug, Default)]
pub(crate) struct Writers(Mutex<Vec<WriteId>>);

/// What a write changes.
#[derive(Clone, Copy)]
pub(crate) struct Target<'a> {
    pub(crate) bucket: &'a str,
    pub(crate) key: &'a str,
    /// Empty unless it deletes that version for good.
    pub(crate) version: &'a str,
}

/// One try of a write. If it is dropped, its writer is never used again, since the write may still be under way.
pub(crate) struct Attempt<'a> {
    client: &'a Client,
    target: Target<'a>,
    id: WriteId,
    began: SystemTime,
}

impl<'a> Attempt<'a> {
    pub(crate) fn begin(client: &'a Client, target: Target<'a>) -> Self {
        let new_writer = || WriteId { writer: Bytes::copy_from_slice(&rand::random::<[u8; 16]>()), sequence: 0 };
        let last = client.writers().0.lock().pop().unwrap_or_else(new_writer);
        Self { client, target, id: WriteId { sequence: last.sequence + 1, ..last }, began: SystemTime::now() }
    }

    pub(crate) fn id(&self) -> Option<WriteId> {
        Some(self.id.clone())
    }

    /// Gives `outcome` back if it is known. Otherwise it finds out: a write that has applied gives what `applied` makes of
    /// its receipt, and one that has not gives an error that allows a retry.
    pub(crate) async fn conclude<T>(
        self,
        tries: &Tries,
        outcome: Result<T, Error>,
        applied: impl FnOnce(SettleResponse) -> T,
    ) -> Result<T, Error> {
        let lost = match outcome {
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => error,
            known => {
                self.client.writers().0.lock().push(self.id);
                return known;
            }
        };
        tries.pass_over();
        let [bucket, key, version] = [self.target.bucket, self.target.key, self.target.version].map(str::to_owned);
        let request = SettleRequest { write_id: Some(self.id), bucket, key, version };
        let call = |to, it| async { objects(to).settle(it).await };
        let settled = self.client.unary((Effect::Repeatable, self.client.timeout()), request, call).await;
        // A client that was suspended for long cannot tell a receipt that was never written from one that has expired.
        let is_recent = self.began.elapsed().unwrap_or_default() < RECEIPT_LIFE / 2;
        match settled {
            Ok(receipt) if receipt.applied => Ok(applied(receipt)),
            Ok(_) if is_recent => Err(Error::new(
                ErrorKind::Unavailable,
                format!("the coordinator at {} did not finish the write, and nothing changed", tries.address()),
            )),
            Ok(_) => Err(lost),
            Err(error) => Err(Error::new(lost.kind(), format!("{lost}; and that could not be settled: {error}"))),
        }
    }
}

impl Client {
    /// Makes a delete exactly once, and returns whether there was something to delete.
    pub(crate) async fn delete_once<M, F>(
        &self,
        target: Target<'_>,
        message: impl Fn(Option<WriteId>) -> M,
        call: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<bool, Error>
    where
        F: Future<Output = Result<Response<DeleteResponse>, Status>>,
    {
        let mut tries = self.tries();
        loop {
            let attempt = Attempt::begin(self, target);
            let answer = within(self.timeout(), call(tries.channel(), tries.request(message(attempt.id()))));
            let outcome = tries.unless_silent(answer).await.map(|it| it.existed).map_err(|it| tries.error(&it, true));
            match attempt.conclude(&tries, outcome, |_| true).await {
                Ok(existed) => return Ok(existed),
                Err(error) => tries.again(error).await?,
            }
        }
    }
}
