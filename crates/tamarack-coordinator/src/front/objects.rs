//! The Objects service.

use std::ops::Range;

use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tamarack_objects::access::Action;
use tamarack_objects::{
    Condition, Download, IDLE_DEADLINE, NewUpload, ObjectName, Portion, Portions, VersionId, VersionRemoval,
    read_directly, resolve_range,
};
use tamarack_rpc::api::put_request::Part;
use tamarack_rpc::api::{
    Access, Bucket, CopyRequest, CopyResponse, CreateBucketRequest, DeleteBucketRequest, DeleteBucketResponse,
    DeleteRequest, DeleteResponse, DeleteUnchangedRequest, DeleteVersionRequest, Frames, GetHeader, GetRequest,
    GetResponse, ListBucketsRequest, ListBucketsResponse, ListRequest, ListResponse, ListVersionsRequest,
    ListVersionsResponse, Object, PutRequest, SettleRequest, SettleResponse, StatRequest, VersionPosition,
    get_response, objects_server, put_header,
};
use tamarack_rpc::bulk::{Incoming, Outgoing};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::Attributes;
use tonic::{Request, Response, Status, Streaming};

use super::call::{Call, given};
use super::{Grpc, Reply, parse_profile};
use crate::Result;

async fn next_part(parts: &mut Streaming<PutRequest>, incoming: &Incoming) -> Result<Part> {
    let next = async { parts.message().await?.map(|message| incoming.restore(message)).transpose() };
    let why = match tokio::time::timeout(IDLE_DEADLINE, next).await {
        Ok(Ok(Some(PutRequest { part: Some(part) }))) => return Ok(part),
        Ok(Ok(_)) => "ended before its trailer".to_owned(),
        Ok(Err(status)) => format!("broke off: {}", status.message()),
        Err(_) => format!("was idle for {IDLE_DEADLINE:?}"),
    };
    Err(ErrorKind::BadUpload.because(format!("the upload {why}; nothing was stored")))
}

impl Grpc {
    async fn download(&self, request: GetRequest, call: &Call<'_>) -> Result<(Download, Range<u64>)> {
        let GetRequest { bucket, key, range, if_version, version, .. } = request;
        tracing::debug!(bucket, ?key, "get");
        let download = self.0.store.downloads.open(
            &bucket,
            call.find(ObjectName::new(&bucket, &key), &version).await?,
            None,
            call.id,
        )?;
        if !if_version.is_empty() {
            Condition::Version(if_version).check(&key, Some(&download.object))?;
        }
        resolve_range(range.unwrap_or_default(), download.object.size).map(|range| (download, range))
    }
}

type GetStream = BoxStream<'static, Result<GetResponse, Status>>;

fn respond(
    object: tamarack_objects::Object,
    range: Range<u64>,
    frames: Vec<Frames>,
    portions: Portions,
) -> Response<GetStream> {
    let message = |part| GetResponse { part: Some(part), tickets: Vec::new() };
    let header = GetHeader { object: Some(object.into()), start: range.start, end: range.end, frames };
    let rest = portions.map_ok(move |portion| match portion {
        Portion::Chunk(chunk) => message(get_response::Part::Chunk(chunk)),
        Portion::Tickets(tickets) => GetResponse { part: None, tickets },
    });
    let messages = stream::iter([Ok(message(get_response::Part::Header(header)))]).chain(rest.map_err(Status::from));
    let outgoing = Outgoing::default();
    let mut response = Response::new(outgoing.stream(messages).boxed());
    response.extensions_mut().insert(outgoing);
    response
}

#[tonic::async_trait]
impl objects_server::Objects for Grpc {
    type GetStream = GetStream;
    type GetDirectStream = GetStream;

    async fn create_bucket(&self, request: Request<CreateBucketRequest>) -> Reply<Bucket> {
        let (request, call) = self.open(request);
        call.permit(Action::CreateBucket, ObjectName::new(&request.name, ""), None).await?;
        Ok(Response::new(
            self.0.store.buckets.create(&request.name, parse_profile(&request.profile)?, &call.author()).await?,
        ))
    }

    async fn delete_bucket(&self, request: Request<DeleteBucketRequest>) -> Reply<DeleteBucketResponse> {
        let (request, call) = self.open(request);
        call.permit(Action::DeleteBucket, ObjectName::new(&request.name, ""), None).await?;
        self.0.store.buckets.delete(&request.name, &call.author()).await?;
        Ok(Response::new(DeleteBucketResponse {}))
    }

    async fn list_buckets(&self, request: Request<ListBucketsRequest>) -> Reply<ListBucketsResponse> {
        let Call { caller, .. } = self.open(request).1;
        caller.require_key()?;
        let mut buckets = self.0.store.buckets.list().await?;
        buckets.retain(|bucket| caller.may(Access::Read, &bucket.name));
        Ok(Response::new(ListBucketsResponse { buckets }))
    }

    async fn put(&self, request: Request<Streaming<PutRequest>>) -> Reply<Object> {
        let (incoming, (mut parts, call)) = (Incoming::of(&request), self.open(request));
        let disorder = || ErrorKind::Invalid.because("an upload is one header, then chunks, then one trailer");
        let Part::Header(header) = next_part(&mut parts, &incoming).await? else { return Err(disorder().into()) };
        call.permit(Action::PutObject, ObjectName::new(&header.bucket, &header.key), None).await?;
        let content_type = given(&header.content_type).map(|it| ("content-type".to_owned(), it.to_owned()));
        let attributes = Attributes {
            metadata: header.metadata,
            headers: content_type.into_iter().collect(),
            ..Attributes::default()
        };
        let condition = match header.condition {
            Some(put_header::Condition::IfAbsent(true)) => Condition::Absent,
            Some(put_header::Condition::IfVersion(version)) => Condition::Version(version),
            _ => Condition::Always,
        };
        let write = self.0.store.receipts.admit(header.write_id)?;
        let new = NewUpload {
            name: ObjectName::new(&header.bucket, &header.key),
            expected_bytes: header.size,
            attributes: &attributes,
            condition: &condition,
            protection: None,
            request: call.id,
        };
        let mut upload = self.0.store.uploads.start(new).await?.named(write);
        let trailer = loop {
            match upload.wait_for(next_part(&mut parts, &incoming)).await? {
                Part::Chunk(chunk) => upload.write(&chunk).await?,
                Part::Trailer(trailer) => break trailer,
                Part::Header(_) => return Err(disorder().into()),
            }
        };
        if trailer.size != upload.tally().bytes() || trailer.crc64.is_some_and(|it| it != upload.tally().crc64()) {
            return Err(ErrorKind::BadUpload
                .because("the bytes received do not match the upload's trailer; nothing was stored")
                .into());
        }
        tracing::debug!(bucket = header.bucket, key = ?header.key, "put");
        Ok(Response::new(upload.commit(attributes, &condition).await?.into()))
    }

    async fn get(&self, request: Request<GetRequest>) -> Reply<Self::GetStream> {
        let (request, call) = self.open(request);
        let (download, range) = self.download(request, &call).await?;
        let chunks = download.read(range.clone()).await?.map_ok(Portion::Chunk);
        Ok(respond(download.object, range, Vec::new(), chunks.boxed()))
    }

    async fn get_direct(&self, request: Request<Streaming<GetRequest>>) -> Reply<Self::GetStream> {
        let (mut requests, call) = self.open(request);
        let first = tokio::time::timeout(IDLE_DEADLINE, requests.message()).await.unwrap_or(Ok(None))?;
        let first = first.ok_or_else(|| ErrorKind::Invalid.because("a direct get begins with a request"))?;
        let decrypts = first.decrypts;
        let (download, range) = self.download(first, &call).await?;
        let asks = requests.take_while(|it| std::future::ready(it.is_ok())).map(drop).boxed();
        let object = download.object.clone();
        let (frames, portions) = read_directly(download, range.clone(), decrypts, asks).await?;
        Ok(respond(object, range, frames, portions))
    }

    async fn stat(&self, request: Request<StatRequest>) -> Reply<Object> {
        let (request, call) = self.open(request);
        Ok(Response::new(call.find(ObjectName::new(&request.bucket, &request.key), &request.version).await?.into()))
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        let (DeleteRequest { bucket, key, write_id }, call) = self.open(request);
        call.permit(Action::DeleteObject, ObjectName::new(&bucket, &key), None).await?;
        let write = self.0.store.receipts.admit(write_id)?;
        // With a condition, a key that does not exist gets no delete marker.
        let deleted =
            self.0.store.catalog.delete_as(write, ObjectName::new(&bucket, &key), &Condition::Etag(None)).await?;
        Ok(Response::new(DeleteResponse { existed: deleted.existed }))
    }

    async fn delete_version(&self, request: Request<DeleteVersionRequest>) -> Reply<DeleteResponse> {
        let (DeleteVersionRequest { bucket, key, version, bypass_governance, write_id }, call) = self.open(request);
        let name = ObjectName::new(&bucket, &key);
        call.permit(Action::DeleteObject, name, Some(&version)).await?;
        if bypass_governance {
            call.permit(Action::BypassGovernanceRetention, name, Some(&version)).await?;
        }
        let write = self.0.store.receipts.admit(write_id)?;
        let terms = VersionRemoval { condition: &Condition::Always, bypass_governance, write };
        let deleted = self.0.store.catalog.delete_version(name, &version.parse()?, terms, &call.author()).await?;
        Ok(Response::new(DeleteResponse { existed: deleted.existed }))
    }

    async fn delete_unchanged(&self, request: Request<DeleteUnchangedRequest>) -> Reply<DeleteResponse> {
        let (DeleteUnchangedRequest { bucket, key, version, write_id }, call) = self.open(request);
        call.permit(Action::DeleteObject, ObjectName::new(&bucket, &key), None).await?;
        let write = self.0.store.receipts.admit(write_id)?;
        let deleted =
            self.0.store.catalog.delete_as(write, ObjectName::new(&bucket, &key), &Condition::Version(version)).await?;
        Ok(Response::new(DeleteResponse { existed: deleted.existed }))
    }

    async fn settle(&self, request: Request<SettleRequest>) -> Reply<SettleResponse> {
        let (SettleRequest { write_id, bucket, key, version }, call) = self.open(request);
        match call.permit(Action::PutObject, ObjectName::new(&bucket, &key), None).await {
            Err(refusal) if matches!(refusal.kind, ErrorKind::Denied | ErrorKind::Unauthenticated) => {
                call.permit(Action::DeleteObject, ObjectName::new(&bucket, &key), given(&version)).await?
            }
            outcome => outcome?,
        };
        Ok(Response::new(self.0.store.receipts.settle(write_id.unwrap_or_default().try_into()?, &key).await?))
    }

    async fn copy(&self, request: Request<CopyRequest>) -> Reply<CopyResponse> {
        let (request, call) = self.open(request);
        Ok(Response::new(call.copy(&request).await?))
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListResponse> {
        let (ListRequest { bucket, prefix, delimiter, after, limit }, call) = self.open(request);
        let query = call.query(Action::ListBucket, &bucket, [&prefix, &delimiter, &after], limit).await?;
        let page = self.0.store.catalog.list(&bucket, query).await?;
        Ok(Response::new(ListResponse {
            objects: page.objects.into_iter().map(Into::into).collect(),
            prefixes: page.prefixes,
            next: page.next,
        }))
    }

    async fn list_versions(&self, request: Request<ListVersionsRequest>) -> Reply<ListVersionsResponse> {
        let (ListVersionsRequest { bucket, prefix, delimiter, after, limit }, call) = self.open(request);
        let after = after.unwrap_or_default();
        let query = call.query(Action::ListBucketVersions, &bucket, [&prefix, &delimiter, &after.key], limit).await?;
        let version = given(&after.version).map(str::parse::<VersionId>).transpose()?;
        let page = self.0.store.catalog.list_versions(&bucket, query, version.as_ref()).await?;
        Ok(Response::new(ListVersionsResponse {
            versions: page.versions.into_iter().map(Into::into).collect(),
            prefixes: page.prefixes,
            next: page.next.map(|(key, version)| VersionPosition { key, version: version.unwrap_or_default() }),
        }))
    }
}
