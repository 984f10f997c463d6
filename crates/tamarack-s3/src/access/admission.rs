//! The checks before any operation: who sent the request, what it asks for, whether they may, and whether its body is
//! one that the operation takes.

use std::borrow::Cow;

use http::HeaderMap;
use http::request::Parts;
use tamarack_objects::access::{Ask, Permit};
use tamarack_objects::{Caller, ObjectName, Store};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::web::Incoming;

use crate::access::acl;
use crate::access::rights::Rights;
use crate::access::sender::{Sender, find_key};
use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers;
use crate::request::address::Address;
use crate::request::body::Body;
use crate::request::digests::Digests;
use crate::request::operation::{LIST_BYTES, Operation, Takes};
use crate::request::query::Query;
use crate::request::signature::{Claim, Now, Signed};
use crate::request::{attributes, route};

/// A request that has passed those checks.
pub(crate) struct Admitted {
    pub(crate) id: RequestId,
    pub(crate) operation: Operation,
    pub(crate) address: Address,
    /// Its headers include those that its URL carried, and lack those that a read passes over.
    pub(crate) request: Parts,
    /// Without the parameters of the signature, and those that stand for headers.
    pub(crate) query: Query,
    pub(crate) sender: Sender,
    /// Absent if the operation must get its own.
    pub(crate) permit: Option<Permit>,
    /// The body, if the operation takes a document. Its digests have been checked.
    pub(crate) document: Vec<u8>,
}

/// Also returns what is left to read of the body. The source of a copy is not authorised here, but when it is opened.
pub(crate) async fn admit(
    store: &Store,
    id: RequestId,
    mut request: Parts,
    address: Address,
    body: Incoming,
) -> Result<(Admitted, Body)> {
    let whole_query = Query::parse(request.uri.query().unwrap_or_default());
    let claim = Claim::of(&request.headers, &whole_query, Now::of(&store.host))?;
    let is_link = claim.is_none() && headers::is_read(&request.method);
    // A signature covers the headers as they were sent, so those from the URL are added to a copy.
    let mut lifted = Cow::Borrowed(&request.headers);
    let query = whole_query.lift_into(&mut lifted, is_link)?.respelled();
    let (caller, chain) = match claim {
        Some(claim) => {
            let key = find_key(store, claim.key_id).await?;
            let signed = Signed { request: &request, address: &address, query: &whole_query, lifted: &lifted };
            (key.caller, claim.verify(&key.secret, &signed)?)
        }
        None => (Caller::anonymous(), None),
    };
    if let Cow::Owned(lifted) = lifted {
        request.headers = lifted;
    }

    let operation = route::find(&request.method, address.target(), &query, &mut request.headers)?;
    let sender = Sender::new(caller, &request);
    let rights = Rights::new(store, &sender, &query, &request.headers);
    let permit = authorise(&rights, operation, address.name(), &query).await?;
    drop(rights);
    headers::check_values(&request.headers)?;

    let mut body = Body::open(&request.headers, body, chain)?;
    let document = read_document(operation.route().takes, &mut body, &request.headers).await?;
    headers::check_ascii(&request.headers)?;
    Ok((Admitted { id, operation, address, request, query, sender, permit, document }, body))
}

/// `None` for an operation that is judged later: by its body, or bucket by bucket.
async fn authorise(
    rights: &Rights<'_>,
    operation: Operation,
    name: ObjectName<'_>,
    query: &Query,
) -> Result<Option<Permit>> {
    let action = operation.route().action;
    if operation == Operation::ListBuckets {
        rights.caller().require_key()?;
        return Ok(None);
    } else if operation.is_judged_by_body() {
        rights.store.gate.screen(rights.caller(), action, name.bucket).await?;
        return Ok(None);
    } else if operation.begins_object() {
        return rights.permit_put(name, &attributes::requested(rights.headers)?).await.map(Some);
    }
    // Clients repeat the storage class on each step of an upload, so any write may have one. It must still exist.
    attributes::storage_class(rights.headers)?;

    // A policy judges a listing by its prefix.
    let key = query.get("prefix").filter(|_| operation.reads_parameter("prefix")).unwrap_or(name.key);
    let ask = rights.ask(ObjectName { key, ..name }, query.get("versionId"));
    let ask = Ask { continues_upload: operation.continues_upload(), ..ask };
    let permit = rights.permit(action, &ask).await?;
    let overrides_header = |name: &str| name.starts_with("response-") && operation.reads_parameter(name);
    if rights.caller().is_anonymous() && query.iter().any(|(name, _)| overrides_header(name)) {
        // Otherwise anyone's link could make a browser run any public object as a web page.
        return Err(s3_error!(InvalidRequest, "The response-* parameters need a signed request."));
    }
    acl::check_headers(rights.store, &ask, rights.headers).await?;
    Ok(Some(permit))
}

/// Empty unless the operation `takes` one.
async fn read_document(takes: Takes, body: &mut Body, headers: &HeaderMap) -> Result<Vec<u8>> {
    let (limit_bytes, digests) = match takes {
        Takes::Source if body.length.is_some_and(|length| length > 0) => {
            return Err(s3_error!(InvalidRequest, "A copy takes its bytes from x-amz-copy-source, and no body."));
        }
        Takes::Nothing | Takes::Bytes | Takes::Source => return Ok(Vec::new()),
        Takes::Document { limit_bytes } => (limit_bytes, Cow::Borrowed(headers)),
        Takes::PartList => {
            let about_body = headers.iter().filter(|(name, _)| !name.as_str().contains("-checksum-"));
            (LIST_BYTES, Cow::Owned(about_body.map(|(name, value)| (name.clone(), value.clone())).collect()))
        }
    };
    let document = body.read_document(headers, limit_bytes).await?;
    Digests::of(&digests)?.check_whole(&document, &body.trailers)?;
    Ok(document)
}
