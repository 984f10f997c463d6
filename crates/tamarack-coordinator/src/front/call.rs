//! A gRPC call in the terms of the [`Gate`](tamarack_objects::access::Gate), which decides.

use futures::TryStreamExt;
use tamarack_objects::access::{Action, Ask, Connection, Permit};
use tamarack_objects::{Author, Caller, Condition, ListQuery, NewUpload, ObjectName, Store};
use tamarack_rpc::api::{CopyRequest, CopyResponse};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::guard::{Peer, RequestId};
use tamarack_rpc::limits::PAGE_ENTRIES;
use tamarack_rpc::origin::Hop;
use tamarack_rpc::store::Attributes;
use tonic::Request;

use super::Grpc;
use crate::Result;

/// What is known of a call besides its message.
pub(super) struct Call<'a> {
    store: &'a Store,
    pub(super) caller: Caller,
    connection: Connection,
    pub(super) id: RequestId,
    user_agent: Option<String>,
}

impl Grpc {
    pub(super) fn open<T>(&self, request: Request<T>) -> (T, Call<'_>) {
        let address = request.remote_addr().map(|it| it.ip());
        let is_secure = !matches!(Peer::of(&request), Peer::Unchecked);
        let (metadata, mut extensions, message) = request.into_parts();
        let headers = metadata.into_headers();
        let connection = self.2.connection(Hop { address, is_secure, version: ::http::Version::HTTP_2 }, &headers);
        let user_agent = headers.get("user-agent").and_then(|it| it.to_str().ok()).map(str::to_owned);
        let (caller, id) =
            (extensions.remove().unwrap_or_else(Caller::anonymous), extensions.remove().unwrap_or_default());
        (message, Call { store: &self.0.store, caller, connection, id, user_agent })
    }
}

/// A string that is not empty.
pub(super) fn given(text: &str) -> Option<&str> {
    Some(text).filter(|it| !it.is_empty())
}

impl Call<'_> {
    fn said(&self, name: &str) -> Option<String> {
        self.user_agent.clone().filter(|_| name == "user-agent")
    }

    pub(super) fn author(&self) -> Author {
        self.store.keys.author(&self.caller, self.connection)
    }

    pub(super) async fn permit(&self, action: Action, name: ObjectName<'_>, version: Option<&str>) -> Result<Permit> {
        let ask =
            Ask { version, said: &|header| self.said(header), ..Ask::new(name.bucket, name.key, self.connection) };
        self.store.gate.permit(&self.caller, action, &ask).await
    }

    /// The query for a listing, if that is allowed.
    pub(super) async fn query<'q>(
        &self,
        action: Action,
        bucket: &str,
        texts: [&'q str; 3],
        limit: u32,
    ) -> Result<ListQuery<'q>> {
        let ([prefix, delimiter, after], limit) = (texts, (limit > 0).then_some(limit as usize));
        let said = |name: &str| match name {
            "delimiter" => given(delimiter).map(str::to_owned),
            "max-keys" => limit.map(|it| it.to_string()),
            _ => self.said(name),
        };
        self.store
            .gate
            .permit(&self.caller, action, &Ask { said: &said, ..Ask::new(bucket, prefix, self.connection) })
            .await?;
        Ok(ListQuery { prefix, delimiter, after, limit: limit.unwrap_or(PAGE_ENTRIES) })
    }

    /// It takes the rights that a copy over S3 does.
    pub(super) async fn copy(&self, request: &CopyRequest) -> Result<CopyResponse> {
        let from = ObjectName::new(&request.from_bucket, &request.from_key);
        let to = ObjectName::new(&request.bucket, &request.key);
        let download = self.store.downloads.open(from.bucket, self.find(from, "").await?, None, self.id)?;
        if download.is_of(to) {
            return Err(ErrorKind::Invalid.because("an object cannot be copied onto itself"));
        }
        let mut attributes = Attributes { lock: None, ..download.object.attributes() };
        // Digests that end in a count of parts do not describe a copy, which has none.
        if attributes.etag.contains('-') {
            (attributes.etag, attributes.checksum, attributes.checksum_algorithm) = Default::default();
        }
        // The ETag of an object under a named key is no MD5.
        if download.object.record.key_name().is_some() {
            attributes.etag.clear();
        }
        let said = |name: &str| match name {
            "x-amz-copy-source" => Some(from.to_string()),
            "x-amz-storage-class" => given(&attributes.storage_class).map(str::to_owned),
            _ => self.said(name),
        };
        let ask = Ask { attributes: Some(&attributes), said: &said, ..Ask::new(to.bucket, to.key, self.connection) };
        self.store.gate.permit(&self.caller, Action::PutObject, &ask).await?;
        if !attributes.tags.is_empty() {
            self.permit(Action::GetObjectTagging, from, None).await?;
            self.store.gate.permit(&self.caller, Action::PutObjectTagging, &ask).await?;
        }
        let size = download.object.size;
        let condition = &Condition::Always;
        let new = NewUpload {
            name: to,
            expected_bytes: Some(size),
            attributes: &attributes,
            condition,
            protection: None,
            request: self.id,
        };
        let mut upload = self.store.uploads.start(new).await?;
        let mut chunks = download.read_lazily(0..size)?;
        while let Some(chunk) = upload.wait_for(chunks.try_next()).await? {
            upload.write(&chunk).await?;
        }
        let copy = upload.commit(attributes, condition).await?;
        Ok(CopyResponse { source: Some(download.object.into()), copy: Some(copy.into()) })
    }

    /// The current version, or the one named, if it may be read.
    pub(super) async fn find(&self, name: ObjectName<'_>, version: &str) -> Result<tamarack_objects::Object> {
        let permit = self.permit(Action::GetObject, name, given(version)).await?;
        match self.store.catalog.stat_version(name, given(version).map(str::parse).transpose()?.as_ref()).await {
            Err(failure) if failure.kind == ErrorKind::NoSuchKey => {
                let ask = Ask { said: &|name| self.said(name), ..Ask::new(name.bucket, name.key, self.connection) };
                self.store.gate.reveal_absence(&self.caller, &ask).await.and(Err(failure))
            }
            found => found.and_then(|object| permit.covers(&object).map(|()| object)),
        }
    }
}
