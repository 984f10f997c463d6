//! From a form's fields to an object, and the answer.

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header};
use tamarack_objects::{Object, ObjectName, Store};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::origin::BaseUrl;
use tamarack_rpc::web::Incoming;

use crate::access::rights::Rights;
use crate::access::sender::Sender;
use crate::form::policy;
use crate::form::reader::{Fields, Form};
use crate::operations::intake::{Destination, Intake};
use crate::operations::versions;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::escaping::{escape, escape_path};
use crate::protocol::etag;
use crate::protocol::headers::{self, METADATA_PREFIX, is_binding, is_meaningful, set, text};
use crate::protocol::xml::Element;
use crate::request::address::{Address, Target};
use crate::request::body::Body;
use crate::request::operation::Operation;
use crate::request::query::Query;
use crate::request::{attributes, conditions, encryption, route, tags};
use crate::response::{self, Response, cors};

const SIGNING_FIELDS: [&str; 4] = ["x-amz-algorithm", "x-amz-credential", "x-amz-date", "x-amz-signature"];

pub(crate) fn is_form(request: &Parts, address: &Address) -> bool {
    let kind = || text(&request.headers, header::CONTENT_TYPE).unwrap_or_default().trim_start().to_ascii_lowercase();
    request.method == Method::POST
        && address.target() == Target::Bucket
        && request.uri.query().is_none_or(str::is_empty)
        && kind().starts_with("multipart/form-data")
}

pub(crate) async fn upload(
    store: &Store,
    id: RequestId,
    request: &Parts,
    bucket: &str,
    body: Incoming,
) -> Result<Response> {
    let mut form = Form::new(&request.headers, Body::open(&request.headers, body, None)?)?;
    let outcome = store_file(store, id, request, bucket, &mut form).await;
    form.finish().await;
    outcome
}

async fn store_file(store: &Store, id: RequestId, request: &Parts, bucket: &str, form: &mut Form) -> Result<Response> {
    let (mut fields, file) = form.read_fields().await?;
    let keyless = || s3_error!(InvalidArgument, "The form needs a field key, before its file.");
    let key = fields.get("key").ok_or_else(keyless)?.clone();
    if fields.insert("bucket".into(), bucket.to_owned()).is_some_and(|named| named != bucket) {
        return Err(s3_error!(AccessDenied, "The form's field bucket names another bucket than its URL."));
    }
    let grant = policy::check(store, &fields).await?;

    let name = ObjectName { bucket, key: &key };
    let query = Query::default();
    let mut headers = as_headers(&fields, &request.headers)?;
    if route::find(&Method::PUT, Target::Object, &query, &mut headers)? != Operation::PutObject {
        return Err(s3_error!(InvalidArgument, "A form cannot copy an object."));
    }
    let metadata =
        fields.iter().filter_map(|(name, value)| Some((name.strip_prefix(METADATA_PREFIX)?.into(), value.clone())));
    let mut attributes = attributes::of_new_object(&headers, metadata.collect())?;
    if let Some(xml) = fields.get("tagging") {
        attributes.tags = tags::of_object_document(xml.as_bytes())?;
    }
    let sender = Sender::new(grant.caller, request);
    let permit = Rights::new(store, &sender, &query, &headers).permit_put(name, &attributes).await?;
    let BaseUrl(base_url) = request.extensions.get().cloned().unwrap_or_default();
    cors::check_form(&permit.settings, &request.headers, &base_url)?;

    let condition = conditions::of_write(&headers)?;
    let protection = encryption::requested(&headers, sender.connection)?;
    let destination = Destination { store, request: id, name, condition: &condition, protection: protection.as_ref() };
    let upload = Intake::of_form(file.bytes(grant.sizes), &headers).store(destination, &mut attributes).await?;
    let object = upload.commit(attributes, &condition).await?;
    let mut response = answer(&fields, bucket, &object, &(base_url + request.uri.path().trim_end_matches('/')));
    response.headers_mut().extend(versions::headers_of_write(&object, &permit));
    response.headers_mut().extend(encryption::describe(object.encryption(), &headers));
    Ok(response)
}

/// The headers of the PutObject that would do the same.
fn as_headers(fields: &Fields, sent: &HeaderMap) -> Result<HeaderMap> {
    let must_be_field =
        |name: &&HeaderName| is_binding(name.as_str()) && !["x-amz-date", "x-amz-user-agent"].contains(&name.as_str());
    if let Some(name) = sent.keys().find(must_be_field) {
        return Err(s3_error!(InvalidArgument, "A form takes {name} as a field, and not as a header."));
    }
    let about_sender = [header::REFERER, header::USER_AGENT].into_iter();
    let mut headers: HeaderMap =
        about_sender.filter_map(|name| Some((name.clone(), sent.get(name)?.clone()))).collect();
    for (field, value) in fields {
        let name = if field == "acl" { "x-amz-acl" } else { field };
        if is_meaningful(name) && !SIGNING_FIELDS.contains(&name) {
            let header = HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok());
            let malformed = || s3_error!(InvalidArgument, "The field {field:?} has a character that no header may.");
            headers.extend([header.ok_or_else(malformed)?]);
        }
    }
    headers::check_values(&headers)?;
    Ok(headers)
}

/// As in S3, a redirect or a status that is not valid is passed over.
fn answer(fields: &Fields, bucket: &str, object: &Object, bucket_url: &str) -> Response {
    let etag = etag::quoted(&object.etag());
    let mut location = format!("{bucket_url}/{}", escape_path(&object.key));
    let is_url = |it: &&String| it.parse::<Uri>().is_ok_and(|it| matches!(it.scheme_str(), Some("http" | "https")));
    let redirect = fields.get("success_action_redirect").or(fields.get("redirect")).filter(is_url);
    let mut response = match (redirect, fields.get("success_action_status").map(String::as_str)) {
        (Some(url), _) => {
            let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
            let [key, etag] = [&object.key, &etag].map(|it| escape(it));
            let joint = if url.contains('?') { '&' } else { '?' };
            location = format!("{url}{joint}bucket={bucket}&key={key}&etag={etag}{fragment}");
            response::empty(StatusCode::SEE_OTHER)
        }
        (None, Some("200")) => response::empty(StatusCode::OK),
        (None, Some("201")) => {
            let body = Element::new("PostResponse").leaf("Location", &location).leaf("Bucket", bucket);
            let mut response = response::xml(body.leaf("Key", &object.key).leaf("ETag", &etag).to_plain_document());
            *response.status_mut() = StatusCode::CREATED;
            response
        }
        _ => response::empty(StatusCode::NO_CONTENT),
    };
    set(response.headers_mut(), "etag", &etag);
    set(response.headers_mut(), "location", location);
    response
}
