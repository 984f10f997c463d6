//! A request's way in: who sent it, what it asks for, and whether they may. `s3s` then parses what
//! is left, and checks nothing.

use http::request::Parts;
use http::{HeaderMap, Method, Uri, header};
use s3s::{S3Request, s3_error};
use tamarack_objects::{Caller, Store};
use tamarack_rpc::guard::RequestId;

use crate::address::{Address, Domains};
use crate::body::{Body, Incoming};
use crate::chunks::Trailers;
use crate::digests::Digests;
use crate::error::Result;
use crate::headers::{self, text};
use crate::query::Query;
use crate::route::{Route, Takes};
use crate::signature::Claim;

/// What an operation needs to know beyond the input that `s3s` parses.
#[derive(Clone)]
pub(crate) struct Admitted {
    pub(crate) id: RequestId,
    pub(crate) caller: Caller,
    pub(crate) path: String,
    pub(crate) query: Query,
    pub(crate) trailers: Trailers,
}

/// All of a request's headers, while `s3s` has only some.
#[derive(Clone)]
struct Withheld(HeaderMap);

pub(crate) fn admitted<T>(request: &S3Request<T>) -> Result<&Admitted> {
    Ok(request.extensions.get().ok_or_else(|| s3_error!(AccessDenied))?)
}

/// Gives a parsed request its own headers back.
pub(crate) fn restore<T>(mut request: S3Request<T>) -> Result<S3Request<T>> {
    request.headers = request.extensions.remove::<Withheld>().ok_or_else(|| s3_error!(AccessDenied))?.0;
    Ok(request)
}

/// The source of a copy is not authorised here, but when it is opened.
pub(crate) async fn admit(
    store: &Store,
    domains: &Domains,
    id: RequestId,
    (mut request, body): (Parts, impl Incoming),
) -> Result<http::Request<s3s::Body>> {
    let kind = text(&request.headers, header::CONTENT_TYPE).unwrap_or_default().to_ascii_lowercase();
    if request.method == Method::POST && kind.trim_start().starts_with("multipart/form-data") {
        let advice = "Uploads from browser forms are not supported; use a presigned PUT.";
        return Err(s3_error!(NotImplemented, "{advice}").into());
    }
    headers::tidy(&mut request.headers)?;
    let (address, whole_query) = (domains.address(&request)?, Query::parse(&request.uri)?);
    let claim = Claim::of(&request.headers, &whole_query)?;
    let mut headers = request.headers.clone();
    let query = whole_query.lift_into(&mut headers)?;

    let unknown = || s3_error!(InvalidAccessKeyId, "There is no such access key; it may have been revoked.");
    let (secret, caller) = store.keys.find(claim.key_id).await?.ok_or_else(unknown)?;
    let chain = claim.verify(&secret, (&request, &address, &whole_query), &headers)?;
    let route = Route::of(&request.method, &address.target, &query, &headers)?;
    if let Some(bucket) = address.target.get_bucket_name() {
        caller.require(route.access, bucket)?;
    }
    headers::check_values(&headers)?;

    let body = Body::open(&headers, body, chain)?;
    let trailers = body.trailers.clone();
    let mut plain = http::Request::new(prepare_body(route.takes, body, &mut headers).await?);
    (*plain.method_mut(), *plain.uri_mut()) = (request.method, plain_uri(route, &address, &query)?);
    *plain.headers_mut() = plain_headers(&headers);
    plain.extensions_mut().insert(Admitted { id, caller, path: request.uri.path().to_owned(), query, trailers });
    plain.extensions_mut().insert(Withheld(headers));
    Ok(plain)
}

async fn prepare_body(takes: Takes, body: Body, headers: &mut HeaderMap) -> Result<s3s::Body> {
    match takes {
        Takes::Bytes => Ok(body.into_stream(headers).await?),
        Takes::Source if body.length.is_some_and(|length| length > 0) => {
            Err(s3_error!(InvalidRequest, "A copy takes its bytes from x-amz-copy-source, and no body.").into())
        }
        Takes::Source | Takes::Nothing => Ok(s3s::Body::empty()),
        Takes::Xml | Takes::PartList => {
            let (trailers, xml) = (body.trailers.clone(), body.into_xml(headers).await?);
            let about_body = |name: &str| takes == Takes::Xml || !name.contains("-checksum-");
            Digests::of(&only(headers, about_body))?.check_whole(&xml, &trailers)?;
            Ok(xml.into())
        }
    }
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
