//! Uploads.

use std::future::{pending, ready};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::{self, StreamExt};
use tamarack_api::bulk::Outgoing;
use tamarack_api::checksum::Tally;
use tamarack_api::v1::put_header::Condition;
use tamarack_api::v1::put_request::Part;
use tamarack_api::v1::{PutHeader, PutRequest, PutTrailer, SettleResponse};
use tokio::io::AsyncRead;
use tokio::sync::mpsc;
use tonic::Status;

use crate::catalog::object;
use crate::connection::{Tries, objects};
use crate::settle::{Attempt, Target};
use crate::source::Source;
use crate::{Client, Error, ErrorKind, Object, Progress};

/// How to store an object.
#[derive(Debug, Clone, Default)]
pub struct PutOptions {
    header: PutHeader,
    progress: Progress,
}

impl PutOptions {
    /// Stores a name and a value with the object. Together, all of them may have 2 KiB.
    pub fn metadata(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.header.metadata.insert(name.into(), value.into());
        self
    }

    /// Gives the object this `Content-Type`, for those who read it over S3.
    pub fn content_type(mut self, content_type: impl Into<String>) -> Self {
        self.header.content_type = content_type.into();
        self
    }

    /// Stores the object only if the key does not exist.
    pub fn if_absent(mut self) -> Self {
        self.header.condition = Some(Condition::IfAbsent(true));
        self
    }

    /// Stores the object only if it replaces this [`version`](Object::version).
    pub fn if_version(mut self, version: impl Into<String>) -> Self {
        self.header.condition = Some(Condition::IfVersion(version.into()));
        self
    }

    /// Calls `report` with each further count of bytes sent. A retry can count some twice.
    pub fn on_progress(self, report: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { progress: Progress(Some(Arc::new(report))), ..self }
    }
}

impl Client {
    /// Stores an object, in place of any with that key. It appears whole or not at all.
    pub async fn put(&self, bucket: &str, key: &str, bytes: impl Into<Bytes>) -> Result<Object, Error> {
        self.put_with(bucket, key, bytes, &PutOptions::default()).await
    }

    /// As [`put`](Self::put), with options.
    pub async fn put_with(
        &self,
        bucket: &str,
        key: &str,
        bytes: impl Into<Bytes>,
        options: &PutOptions,
    ) -> Result<Object, Error> {
        let bytes = bytes.into();
        self.upload((bucket, key), Some(bytes.len() as u64), Source::memory(bytes), options).await
    }

    /// Stores all that `reader` gives. It is tried again only while under 8 MiB have been read.
    pub async fn put_stream(
        &self,
        bucket: &str,
        key: &str,
        mut reader: impl AsyncRead + Send + Unpin,
        options: &PutOptions,
    ) -> Result<Object, Error> {
        self.upload((bucket, key), None, Source::stream(&mut reader), options).await
    }

    pub(crate) async fn upload(
        &self,
        (bucket, key): (&str, &str),
        size: Option<u64>,
        mut source: Source<'_>,
        options: &PutOptions,
    ) -> Result<Object, Error> {
        let (header, mut tries) =
            (PutHeader { bucket: bucket.into(), key: key.into(), size, ..options.header.clone() }, self.tries());
        loop {
            let attempt = Attempt::begin(self, Target { bucket, key, version: "" });
            let named = PutHeader { write_id: attempt.id(), ..header.clone() };
            let outcome = self.try_upload(&tries, named, &mut source, &options.progress).await;
            let stored = |receipt: SettleResponse| Object {
                metadata: header.metadata.clone(),
                ..object(receipt.object.unwrap_or_default())
            };
            match attempt.conclude(&tries, outcome, stored).await {
                Ok(object) => return Ok(object),
                Err(error) if error.is_retryable() && !source.rewind().await => return Err(error),
                Err(error) => tries.again(error).await?,
            }
        }
    }

    fn try_upload<'a>(
        &'a self,
        tries: &'a Tries,
        header: PutHeader,
        source: &'a mut Source<'_>,
        progress: &'a Progress,
    ) -> BoxFuture<'a, Result<Object, Error>> {
        Box::pin(async move {
            let (parts, mut queue) = mpsc::channel(2);
            // The body outlives a try that fails. Whichever comes first, its trailer or the failure, sets this, so that
            // no trailer can leave once the try has been judged to have changed nothing.
            let decided = Arc::new(AtomicBool::new(false));
            let body_decided = Arc::clone(&decided);
            let body = stream::iter([Part::Header(header)])
                .chain(stream::poll_fn(move |context| queue.poll_recv(context)))
                .take_while(move |part| ready(!matches!(part, Part::Trailer(_)) || !body_decided.swap(true, SeqCst)))
                .map(|part| PutRequest { part: Some(part) });
            let failed = |status: Status| tries.error(&status, decided.swap(true, SeqCst));
            let can_rewind = &AtomicBool::new(true);
            let silence = async {
                let status = tries.silence().await;
                // A stream that cannot be sent again has nothing to gain elsewhere, and this coordinator may yet wake up.
                if can_rewind.load(SeqCst) { status } else { pending().await }
            };
            let stalled = || failed(Status::deadline_exceeded(format!("no progress for {:?}", self.timeout())));
            // It ends only with an error. If the coordinator stops listening, its answer says why.
            let feed = async move {
                let mut tally = Tally::default();
                loop {
                    let chunk = source
                        .next()
                        .await
                        .map_err(|error| Error::new(ErrorKind::Io, format!("cannot read the upload: {error}")))?;
                    can_rewind.store(source.can_rewind(), SeqCst);
                    let (bytes, trailer) =
                        (chunk.len(), PutTrailer { size: tally.bytes(), crc64: Some(tally.crc64()) });
                    tally.update(&chunk);
                    let part = if bytes == 0 { Part::Trailer(trailer) } else { Part::Chunk(chunk) };
                    let queued = tokio::time::timeout(self.timeout(), parts.send(part)).await.map_err(|_| stalled())?;
                    if bytes == 0 || queued.is_err() {
                        break;
                    }
                    progress.add(bytes);
                }
                drop(parts);
                tokio::time::sleep(self.timeout()).await;
                Err(stalled())
            };
            let (mut client, outgoing) = (objects(tries.channel()), Outgoing::default());
            let mut request = tries.request(outgoing.stream(body));
            request.extensions_mut().insert(outgoing);
            tokio::select! {
                biased;
                failure = pin!(feed) => failure,
                answer = client.put(request) => Ok(object(answer.map_err(failed)?.into_inner())),
                status = silence => Err(failed(status)),
            }
        })
    }
}
