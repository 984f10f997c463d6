//! Downloads.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::future::BoxFuture;
use futures::stream::{self, Stream};
use tamarack_api::bulk::Incoming;
use tamarack_api::channel::{in_time, within};
use tamarack_api::checksum::Tally;
use tamarack_api::v1::get_response::Part;
use tamarack_api::v1::{GetHeader, GetRequest, GetResponse};
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tonic::{Status, Streaming};

use crate::catalog::object;
use crate::connection::{Tries, objects};
use crate::versions::named;
use crate::{ByteRange, Client, Error, ErrorKind, Object, Progress, direct};

/// How often a get of a whole object begins again with a newer version.
const RESTARTS: usize = 3;

/// How to read an object.
#[derive(Debug, Clone, Default)]
pub struct GetOptions {
    range: ByteRange,
    if_version: String,
    version: Option<String>,
    progress: Progress,
}

impl GetOptions {
    /// Reads only this part.
    pub fn range(self, range: ByteRange) -> Self {
        Self { range, ..self }
    }

    /// Fails unless this is the object's current [`version`](Object::version).
    pub fn if_version(self, version: impl Into<String>) -> Self {
        Self { if_version: version.into(), ..self }
    }

    /// Reads this [`version`](Object::version) in place of the current one.
    pub fn version(self, version: impl Into<String>) -> Self {
        Self { version: Some(version.into()), ..self }
    }

    /// Calls `report` with each further count of bytes received.
    pub fn on_progress(self, report: impl Fn(u64) + Send + Sync + 'static) -> Self {
        Self { progress: Progress(Some(Arc::new(report))), ..self }
    }
}

/// A read under way. All its bytes are of one version of the object.
pub struct Download {
    client: Client,
    tries: Tries,
    request: GetRequest,
    parts: Parts,
    object: Object,
    range: Range<u64>,
    tally: Tally,
    /// The last chunk, once it is checked and until the response has ended.
    last: Option<Bytes>,
    progress: Progress,
}

/// The messages of one response.
enum Parts {
    Plain(Box<Streaming<GetResponse>>, Incoming),
    Direct(direct::Parts),
}

impl Client {
    /// An object's bytes.
    pub async fn get(&self, bucket: &str, key: &str) -> Result<Bytes, Error> {
        let mut restarts = 0;
        loop {
            match self.get_stream(bucket, key, &GetOptions::default()).await?.bytes().await {
                // The download broke, and the object has been replaced. The caller has seen none of the old one's bytes.
                Err(error) if error.kind() == ErrorKind::ConditionFailed && restarts < RESTARTS => restarts += 1,
                outcome => return outcome,
            }
        }
    }

    /// Starts to read an object, or a range of it.
    pub async fn get_stream(&self, bucket: &str, key: &str, options: &GetOptions) -> Result<Download, Error> {
        let GetOptions { range, if_version, version, progress } = options.clone();
        let version = version.map(named).transpose()?.unwrap_or_default();
        let (request, mut tries) = (
            GetRequest {
                bucket: bucket.into(),
                key: key.into(),
                range: Some(range.0),
                if_version,
                version,
                decrypts: true,
            },
            self.tries(),
        );
        let (header, parts) = match self.open_direct(&tries, &request).await? {
            Some(opened) => opened,
            None => self.open(&mut tries, &request).await?,
        };
        let (object, range) = (object(header.object.unwrap_or_default()), header.start..header.end);
        let (client, tally) = (self.clone(), Tally::default());
        Ok(Download { client, tries, request, parts, object, range, tally, last: None, progress })
    }

    /// `None` if the plain way should be tried. That one knows when to try again.
    async fn open_direct(&self, tries: &Tries, request: &GetRequest) -> Result<Option<(GetHeader, Parts)>, Error> {
        let Some(relayers) = self.relayers() else { return Ok(None) };
        let parts = in_time(self.timeout(), relayers.open(tries, request.clone()));
        match tries.unless_silent(async { self.header_of(Parts::Direct(parts.await?)).await }).await {
            Ok(opened) => return Ok(Some(opened)),
            Err(status) => Some(tries.error(&status, false)).filter(|it| !it.is_retryable()).map_or(Ok(()), Err)?,
        }
        Ok(None)
    }

    async fn header_of(&self, mut parts: Parts) -> Result<(GetHeader, Parts), Status> {
        match self.next_part(&mut parts).await? {
            Part::Header(header) => Ok((header, parts)),
            Part::Chunk(_) => Err(Status::internal("the response has no header")),
        }
    }

    fn open<'a>(
        &'a self,
        tries: &'a mut Tries,
        request: &'a GetRequest,
    ) -> BoxFuture<'a, Result<(GetHeader, Parts), Error>> {
        Box::pin(async move {
            loop {
                let attempt = async {
                    let incoming = Incoming::default();
                    let request = incoming.expect(tries.request(request.clone()));
                    let messages = within(self.timeout(), objects(tries.channel()).get(request)).await?;
                    self.header_of(Parts::Plain(messages.into(), incoming)).await
                };
                match tries.unless_silent(attempt).await {
                    Ok(opened) => return Ok(opened),
                    Err(status) => tries.again(tries.error(&status, false)).await?,
                }
            }
        })
    }

    fn next_part<'a>(&'a self, parts: &'a mut Parts) -> BoxFuture<'a, Result<Part, Status>> {
        Box::pin(async move {
            let next = async {
                match parts {
                    Parts::Plain(messages, incoming) => {
                        let message = messages.message().await?.map(|message| incoming.restore(message)).transpose()?;
                        Ok(message.and_then(|message| message.part))
                    }
                    Parts::Direct(parts) => parts.recv().await.transpose(),
                }
            };
            let stalled = |_| Status::deadline_exceeded(format!("no progress for {:?}", self.timeout()));
            let part = tokio::time::timeout(self.timeout(), next).await.map_err(stalled)??;
            part.ok_or_else(|| Status::aborted("the response ended early"))
        })
    }
}

impl Download {
    /// The version that is being read.
    pub fn object(&self) -> &Object {
        &self.object
    }

    /// The offsets that are being read.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// The next bytes, or `None` at the end. The last chunk of a whole object is given only if the
    /// object matches its checksum. Dropping the future loses no bytes.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        let corrupt = |key: &str| {
            Error::new(ErrorKind::Corrupt, format!("the bytes received for {key:?} do not match its checksum"))
        };
        while self.remaining() > 0 {
            match self.tries.unless_silent(self.client.next_part(&mut self.parts)).await {
                Ok(Part::Chunk(chunk)) if chunk.len() as u64 <= self.remaining() => {
                    self.tries.reset();
                    self.tally.update(&chunk);
                    self.progress.add(chunk.len());
                    if self.tally.bytes() == self.object.size && self.tally.crc64() != self.object.crc64 {
                        return Err(corrupt(&self.object.key));
                    }
                    if self.remaining() > 0 {
                        return Ok(Some(chunk));
                    }
                    self.last = Some(chunk);
                }
                Ok(_) => return Err(corrupt(&self.object.key)),
                Err(status) => {
                    // A direct read that fails goes on through the coordinator, which counts as no failure.
                    if let Parts::Plain(..) = self.parts {
                        self.tries.again(self.tries.error(&status, false)).await?;
                    }
                    self.parts = self.resume().await?;
                }
            }
        }
        if self.last.is_some() {
            // Dropping the stream before its end would reset it, which servers count as abuse.
            drop(self.tries.unless_silent(self.client.next_part(&mut self.parts)).await);
        }
        Ok(self.last.take())
    }

    /// All the remaining bytes.
    pub async fn bytes(mut self) -> Result<Bytes, Error> {
        let first = self.chunk().await?.unwrap_or_default();
        if self.remaining() == 0 {
            return Ok(first);
        }
        let mut bytes = BytesMut::with_capacity(first.len() + self.remaining().min(1 << 30) as usize);
        bytes.extend_from_slice(&first);
        while let Some(chunk) = self.chunk().await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.freeze())
    }

    /// Writes all the remaining bytes to `writer`, and flushes it.
    pub async fn write_to(&mut self, mut writer: impl AsyncWrite + Unpin) -> Result<(), Error> {
        let failed = |error| Error::new(ErrorKind::Io, format!("cannot write the download: {error}"));
        while let Some(chunk) = self.chunk().await? {
            writer.write_all(&chunk).await.map_err(failed)?;
        }
        writer.flush().await.map_err(failed)
    }

    /// The remaining chunks, as a stream.
    pub fn into_stream(self) -> impl Stream<Item = Result<Bytes, Error>> + Send + Unpin {
        Box::pin(stream::try_unfold(self, |mut download| async {
            Ok(download.chunk().await?.map(|chunk| (chunk, download)))
        }))
    }

    /// Asks for the remaining bytes of the same version.
    async fn resume(&mut self) -> Result<Parts, Error> {
        self.request.range = Some(ByteRange::new(self.range.start + self.tally.bytes()..self.range.end).0);
        self.request.if_version = self.object.version.clone();
        match self.client.open(&mut self.tries, &self.request).await {
            // A bucket with versioning still has it. Asking by name comes second, since that takes another right.
            Err(replaced) if matches!(replaced.kind(), ErrorKind::ConditionFailed | ErrorKind::NoSuchKey) => {
                let by_name = GetRequest { version: self.object.version.clone(), ..self.request.clone() };
                self.client.open(&mut self.tries, &by_name).await.map_err(|_| replaced)
            }
            opened => opened,
        }
        .map(|(_, parts)| parts)
    }

    fn remaining(&self) -> u64 {
        self.range.end.saturating_sub(self.range.start + self.tally.bytes())
    }
}

impl std::fmt::Debug for Download {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Download").field("object", &self.object).field("range", &self.range).finish_non_exhaustive()
    }
}
