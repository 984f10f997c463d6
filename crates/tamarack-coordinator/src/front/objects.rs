//! The Objects service.

use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tamarack_objects::{Caller, Condition, IDLE_DEADLINE, ListQuery, resolve_range};
use tamarack_rpc::api::put_request::Part;
use tamarack_rpc::api::{
    Access, Bucket, CreateBucketRequest, DeleteBucketRequest, DeleteBucketResponse, DeleteRequest, DeleteResponse,
    GetHeader, GetRequest, GetResponse, ListBucketsRequest, ListBucketsResponse, ListRequest, ListResponse, Object,
    PutRequest, StatRequest, get_response, objects_server, put_header,
};
use tamarack_rpc::bulk::{Incoming, Outgoing};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::limits::PAGE_ENTRIES;
use tamarack_rpc::store::Attributes;
use tonic::{Request, Response, Status, Streaming};

use super::{Grpc, Reply, parse_profile};
use crate::Result;

/// The message, with what the guard learnt about the call.
fn open<T>(request: Request<T>) -> Result<(T, Caller, RequestId)> {
    let (_, mut extensions, message) = request.into_parts();
    let caller =
        extensions.remove().ok_or_else(|| ErrorKind::Unauthenticated.because("this call needs an access key"))?;
    Ok((message, caller, extensions.remove().unwrap_or_default()))
}

/// The message, if the caller has `access` to the bucket that it names.
fn allowed<T>(request: Request<T>, access: Access, bucket: impl Fn(&T) -> &str) -> Result<(T, RequestId)> {
    let (message, caller, id) = open(request)?;
    caller.require(access, bucket(&message))?;
    Ok((message, id))
}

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

#[tonic::async_trait]
impl objects_server::Objects for Grpc {
    type GetStream = BoxStream<'static, Result<GetResponse, Status>>;

    async fn create_bucket(&self, request: Request<CreateBucketRequest>) -> Reply<Bucket> {
        let (request, _) = allowed(request, Access::Admin, |it| &it.name)?;
        Ok(Response::new(self.0.store.buckets.create(&request.name, parse_profile(&request.profile)?).await?))
    }

    async fn delete_bucket(&self, request: Request<DeleteBucketRequest>) -> Reply<DeleteBucketResponse> {
        self.0.store.buckets.delete(&allowed(request, Access::Admin, |it| &it.name)?.0.name).await?;
        Ok(Response::new(DeleteBucketResponse {}))
    }

    async fn list_buckets(&self, request: Request<ListBucketsRequest>) -> Reply<ListBucketsResponse> {
        let (caller, mut buckets) = (open(request)?.1, self.0.store.buckets.list().await?);
        buckets.retain(|bucket| caller.may(Access::Read, &bucket.name));
        Ok(Response::new(ListBucketsResponse { buckets }))
    }

    async fn put(&self, request: Request<Streaming<PutRequest>>) -> Reply<Object> {
        let (incoming, (mut parts, caller, id)) = (Incoming::of(&request), open(request)?);
        let disorder = || ErrorKind::Invalid.because("an upload is one header, then chunks, then one trailer");
        let Part::Header(header) = next_part(&mut parts, &incoming).await? else { return Err(disorder().into()) };
        caller.require(Access::Write, &header.bucket)?;
        let attributes = Attributes { metadata: header.metadata, ..Attributes::default() };
        let condition = match header.condition {
            Some(put_header::Condition::IfAbsent(true)) => Condition::Absent,
            Some(put_header::Condition::IfVersion(version)) => Condition::Version(version),
            _ => Condition::Always,
        };
        let mut upload = self
            .0
            .store
            .uploads
            .start((&header.bucket, &header.key), header.size, (&attributes, &condition), id)
            .await?;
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
        let (GetRequest { bucket, key, range, if_version }, id) = allowed(request, Access::Read, |it| &it.bucket)?;
        tracing::debug!(bucket, ?key, "get");
        let download = self.0.store.downloads.open(&bucket, &key, id).await?;
        if !if_version.is_empty() {
            Condition::Version(if_version).check(&key, Some(&download.object))?;
        }
        let range = resolve_range(range.unwrap_or_default(), download.object.size)?;
        let chunks = download.read(range.clone()).await?.map_ok(get_response::Part::Chunk);
        let header = get_response::Part::Header(GetHeader {
            object: Some(download.object.into()),
            start: range.start,
            end: range.end,
        });
        let parts = stream::iter([Ok(header)]).chain(chunks).map_ok(|part| GetResponse { part: Some(part) });
        let outgoing = Outgoing::default();
        let mut response = Response::new(outgoing.stream(parts.map_err(Status::from)).boxed());
        response.extensions_mut().insert(outgoing);
        Ok(response)
    }

    async fn stat(&self, request: Request<StatRequest>) -> Reply<Object> {
        let (request, _) = allowed(request, Access::Read, |it| &it.bucket)?;
        Ok(Response::new(self.0.store.catalog.stat(&request.bucket, &request.key).await?.into()))
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Reply<DeleteResponse> {
        let (request, _) = allowed(request, Access::Write, |it| &it.bucket)?;
        Ok(Response::new(DeleteResponse {
            existed: self.0.store.catalog.delete(&request.bucket, &request.key, &Condition::Always).await?,
        }))
    }

    async fn list(&self, request: Request<ListRequest>) -> Reply<ListResponse> {
        let (request, _) = allowed(request, Access::Read, |it| &it.bucket)?;
        let limit = if request.limit == 0 { PAGE_ENTRIES } else { request.limit as usize };
        let query = ListQuery { prefix: &request.prefix, delimiter: &request.delimiter, after: &request.after, limit };
        let page = self.0.store.catalog.list(&request.bucket, query).await?;
        Ok(Response::new(ListResponse {
            objects: page.objects.into_iter().map(Into::into).collect(),
            prefixes: page.prefixes,
            next: page.next,
        }))
    }
}
