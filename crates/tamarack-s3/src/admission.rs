//! A request's way in: who sent it, what it asks for, and whether they may. `s3s` then parses what
//! is left, and checks nothing.

use http::request::Parts;
use http::{HeaderMap, Uri};
use s3s::{HttpResponse, S3Request, s3_error};
use tamarack_objects::access::{Action, Ask, Permit};
use tamarack_objects::{Caller, Store};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::origin::BaseUrl;

use crate::address::Address;
use crate::body::{Body, Incoming, XML_BYTES};
use crate::chunks::Trailers;
use crate::digests::Digests;
use crate::error::Result;
use crate::patience::Forecast;
use crate::query::Query;
use crate::rights::{Rights, Sender};
use crate::route::{Route, Takes};
use crate::settings::{self, Call, acl};
use crate::signature::{Claim, Now};
use crate::{attributes, headers, listing, xml};

/// What an operation needs to know beyond the input that `s3s` parses.
#[derive(Clone)]
pub(crate) struct Admitted {
    pub(crate) id: RequestId,
    pub(crate) sender: Sender,
    /// Absent if the operation must get its own.
    permit: Option<Permit>,
    /// That of its object, as its client would write it.
    pub(crate) url: String,
    pub(crate) forecast: Forecast,
    pub(crate) query: Query,
    pub(crate) trailers: Trailers,
}

pub(crate) enum Outcome {
    ForS3s(http::Request<s3s::Body>),
    /// The same, for an operation that may take longer than a client waits in silence.
    Long(http::Request<s3s::Body>, Forecast),
    Answered(HttpResponse),
}

/// All of a request's headers, while `s3s` has only some.
#[derive(Clone)]
struct Withheld(HeaderMap);

pub(crate) fn admitted<T>(request: &S3Request<T>) -> Result<&Admitted> {
    Ok(request.extensions.get().ok_or_else(|| s3_error!(AccessDenied))?)
}

/// That of the request's own action.
pub(crate) fn permit<T>(request: &S3Request<T>) -> Result<&Permit> {
    Ok(admitted(request)?.permit.as_ref().ok_or_else(|| s3_error!(AccessDenied))?)
}

/// For any further action that it takes.
pub(crate) fn rights<'a, T>(store: &'a Store, request: &'a S3Request<T>) -> Result<Rights<'a>> {
    admitted(request).map(|it| Rights::new(store, &it.sender, &it.query, &request.headers))
}

/// Gives a parsed request its own headers back.
pub(crate) fn restore<T>(mut request: S3Request<T>) -> Result<S3Request<T>> {
    request.headers = request.extensions.remove::<Withheld>().ok_or_else(|| s3_error!(AccessDenied))?.0;
    Ok(request)
}

/// The secret and the rights of a key.
pub(crate) async fn find_key(store: &Store, id: &str) -> Result<(String, Caller)> {
    let unknown = || s3_error!(InvalidAccessKeyId, "There is no such access key; it may have been revoked.");
    match store.keys.find(id).await {
        Err(expiry) if expiry.kind == ErrorKind::Unauthenticated => {
            Err(s3_error!(InvalidAccessKeyId, "{expiry}").into())
        }
        found => Ok(found?.ok_or_else(unknown)?),
    }
}

/// The source of a copy is not authorised here, but when it is opened.
pub(crate) async fn admit(
    store: &Store,
    id: RequestId,
    (request, address): (Parts, &Address),
    body: impl Incoming,
) -> Result<Outcome> {
    let whole_query = Query::parse(request.uri.query().unwrap_or_default());
    let claim = Claim::of(&request.headers, &whole_query, Now::of(&store.host))?;
    let mut headers = request.headers.clone();
    let query = whole_query.lift_into(&mut headers, claim.is_none() && headers::is_read(&request.method))?.respelled();
    let (chain, caller) = match claim {
        Some(claim) => {
            let (secret, caller) = find_key(store, claim.key_id).await?;
            (claim.verify(&secret, (&request, address, &whole_query), &headers)?, caller)
        }
        None => (None, Caller::anonymous()),
    };
    let sender = Sender { caller, connection: request.extensions.get().copied().unwrap_or_default() };
    let route = Route::of(&request.method, &address.target, &query, &mut headers)?;
    let permit = authorise(&Rights::new(store, &sender, &query, &headers), route, address.name(), &query).await?;
    headers::check_values(&headers)?;

    let body = Body::open(&headers, body, chain)?;
    if route.name == "ListObjectVersions" {
        return listing::list_object_versions(store, address.name().0, &query)
            .await
            .map(|it| Outcome::Answered(it.into()));
    } else if route.takes == Takes::Setting {
        let body = read_document(body, &headers, settings::document_bytes(route), |_| true).await?;
        let rights = Rights::new(store, &sender, &query, &headers);
        let ask = rights.ask(address.name(), query.get("versionId"));
        let call = Call { store, rights: &rights, ask, action: route.action, permit, body: &body };
        // Boxed, or its state would make the future of every request as large.
        return Box::pin(settings::serve(route.name, &call)).await.map(Outcome::Answered);
    }
    let (trailers, forecast) = (body.trailers.clone(), Forecast::default());
    let BaseUrl(base_url) = request.extensions.get().cloned().unwrap_or_default();
    let url = base_url + request.uri.path();
    let mut plain = http::Request::new(prepare_body(route.takes, body, &mut headers).await?);
    (*plain.method_mut(), *plain.uri_mut()) = (request.method, plain_uri(route, address, &query)?);
    *plain.headers_mut() = plain_headers(&headers);
    plain.extensions_mut().insert(Admitted { id, sender, permit, url, forecast: forecast.clone(), query, trailers });
    plain.extensions_mut().insert(Withheld(headers));
    Ok(match route.takes {
        Takes::Source | Takes::PartList => Outcome::Long(plain, forecast),
        _ => Outcome::ForS3s(plain),
    })
}

/// `None` for an operation that is judged later: by its body, or bucket by bucket.
async fn authorise(rights: &Rights<'_>, route: &Route, name: (&str, &str), query: &Query) -> Result<Option<Permit>> {
    let (bucket, key) = name;
    if bucket.is_empty() {
        return Ok(rights.caller().require_key().map(|()| None)?);
    } else if route.is_judged_by_body() {
        return Ok(rights.store.gate.screen(rights.caller(), route.action, bucket).await.map(|()| None)?);
    }
    let requested = attributes::requested(rights.headers)?;
    if route.begins_object() {
        return rights.permit_put(name, &requested).await.map(Some);
    }
    let key = query.get("prefix").filter(|_| route.reads("prefix")).unwrap_or(key);
    let continues_upload = route.action == Action::PutObject;
    let ask = Ask { continues_upload, ..rights.ask((bucket, key), query.get("versionId")) };
    let permit = rights.permit(route.action, &ask).await?;
    if rights.caller().is_anonymous()
        && query.iter().any(|(name, _)| name.starts_with("response-") && route.reads(name))
    {
        // Otherwise a link could have any public object taken for a page.
        return Err(s3_error!(InvalidRequest, "The response-* parameters need a signed request.").into());
    }
    acl::check_headers(rights.store, &ask, rights.headers).await.map(|()| Some(permit))
}

async fn prepare_body(takes: Takes, body: Body, headers: &mut HeaderMap) -> Result<s3s::Body> {
    match takes {
        Takes::Bytes => Ok(body.into_stream(headers).await?),
        Takes::Source if body.length.is_some_and(|length| length > 0) => {
            Err(s3_error!(InvalidRequest, "A copy takes its bytes from x-amz-copy-source, and no body.").into())
        }
        Takes::Source | Takes::Nothing | Takes::Setting => Ok(s3s::Body::empty()),
        Takes::Xml | Takes::PartList => {
            let about_body = |name: &str| takes == Takes::Xml || !name.contains("-checksum-");
            let xml = read_document(body, headers, XML_BYTES, about_body).await?;
            let list = if takes == Takes::Xml { &xml::KEY_LIST } else { &xml::PART_LIST };
            Ok(list.restate(&xml)?.into())
        }
    }
}

/// `about_body` says which of the digests in the headers are the body's.
async fn read_document(
    body: Body,
    headers: &HeaderMap,
    limit_bytes: usize,
    about_body: impl Fn(&str) -> bool,
) -> Result<Vec<u8>> {
    let (trailers, document) = (body.trailers.clone(), body.into_document(headers, limit_bytes).await?);
    Digests::of(&only(headers, about_body))?.check_whole(&document, &trailers).map(|()| document)
}

/// In path style, with no parameter that could lead `s3s` to another operation. It is not shown
/// `response-*`, of which it refuses ordinary values.
fn plain_uri(route: &Route, address: &Address, query: &Query) -> Result<Uri> {
    let query = query.encode(|name| route.reads(name) && !name.starts_with("response-"));
    let uri = format!("{}?{query}", address.full_path).parse();
    Ok(uri.map_err(|_| s3_error!(InvalidURI, "The URL is too long."))?)
}

/// `s3s` refuses ordinary content headers and conditions, such as `Expires: 0`, so the operations read
/// those themselves.
fn plain_headers(headers: &HeaderMap) -> HeaderMap {
    only(headers, |name| name.starts_with("x-amz-") && !name.starts_with("x-amz-copy-source-if-"))
}

fn only(headers: &HeaderMap, keep: impl Fn(&str) -> bool) -> HeaderMap {
    headers.iter().filter(|(name, _)| keep(name.as_str())).map(|(name, value)| (name.clone(), value.clone())).collect()
}
