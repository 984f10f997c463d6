//! Details of S3's responses that `s3s` has no way to express.

use http::{HeaderMap, HeaderValue, StatusCode};
use s3s::HttpResponse;
use s3s::header::{X_AMZ_DELETE_MARKER, X_AMZ_REQUEST_ID};
use tamarack_rpc::guard::RequestId;

/// The errors that a request can meet when its key is taken for a bucket.
const MISADDRESSED: [&str; 11] = [
    "AccessDenied",
    "BucketNotEmpty",
    "InvalidBucketName",
    "InvalidRequest",
    "MalformedXML",
    "MaxMessageLengthExceeded",
    "NoSuchBucket",
    "NoSuchKey",
    "NoSuchUpload",
    "NotImplemented",
    "SignatureDoesNotMatch",
];

/// `hint` is advice about the request's host name, with no character that XML would need escaped.
pub(crate) fn finish(mut response: HttpResponse, id: RequestId, hint: Option<&str>) -> HttpResponse {
    // `s3s` sets this status for GET, and not for HEAD.
    if response.status() == StatusCode::OK && response.headers().contains_key(http::header::CONTENT_RANGE) {
        *response.status_mut() = StatusCode::PARTIAL_CONTENT;
    }
    response.headers_mut().extend(id.to_string().parse().ok().map(|id| (X_AMZ_REQUEST_ID, id)));
    if response.status() == StatusCode::NOT_FOUND {
        response.headers_mut().entry(X_AMZ_DELETE_MARKER).or_insert(HeaderValue::from_static("false"));
    }
    // Only XML is held whole. An object's own bytes are a stream, and never come here.
    let body = response.body().bytes().unwrap_or_default();
    let xml = std::str::from_utf8(&body).unwrap_or_default();
    // A parser would read a carriage return in a key as a line feed.
    let escaped = xml.contains('\r').then(|| xml.replace('\r', "&#13;")).filter(|it| it.starts_with("<?xml"));
    let xml = escaped.as_deref().unwrap_or(xml);
    if let Some(start) = xml.strip_suffix("</Error>") {
        let hint = hint.filter(|_| {
            !start.contains("--s3-domain")
                && MISADDRESSED.iter().any(|code| start.contains(&format!("<Code>{code}</Code>")))
        });
        let start = match (hint, start.strip_suffix("</Message>")) {
            (Some(hint), Some(start)) => format!("{}. {hint}</Message>", start.trim_end_matches('.')),
            (Some(hint), None) => format!("{start}<Message>{hint}</Message>"),
            (None, _) => start.to_owned(),
        };
        *response.body_mut() = format!("{start}<RequestId>{id}</RequestId></Error>").into();
    } else if xml.ends_with("</GetObjectAttributesResponse>") {
        // This one call gives its ETag without quotes.
        *response.body_mut() =
            xml.replace("&quot;", "").replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>").into();
    } else if let Some(escaped) = escaped {
        *response.body_mut() = escaped.into();
    }
    response
}

pub(crate) fn empty(status: StatusCode) -> HttpResponse {
    let mut response = HttpResponse::default();
    *response.status_mut() = status;
    response
}

pub(crate) fn with_body(kind: &'static str, text: String) -> HttpResponse {
    let mut response = HttpResponse::new(text.into());
    response.headers_mut().insert(http::header::CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}

/// Sets a header, unless no header can hold `value`.
pub(crate) fn set(headers: &mut HeaderMap, name: &'static str, value: impl AsRef<str>) {
    if let Ok(value) = HeaderValue::from_bytes(value.as_ref().as_bytes()) {
        headers.insert(name, value);
    }
}

/// For an answer that may come without the `100 Continue` that its request expects: hyper sends none
/// unless a body is read. The AWS CLI would misread the next upload's answer on that connection.
pub(crate) fn close_after(response: &mut HttpResponse) {
    response.headers_mut().insert(http::header::CONNECTION, HeaderValue::from_static("close"));
}
