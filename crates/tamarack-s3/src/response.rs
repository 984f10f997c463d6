//! Details of S3's responses that `s3s` has no way to express.

use http::{HeaderValue, StatusCode};
use s3s::HttpResponse;
use s3s::header::{X_AMZ_DELETE_MARKER, X_AMZ_REQUEST_ID};
use tamarack_rpc::guard::RequestId;

pub(crate) fn finish(mut response: HttpResponse, id: RequestId) -> HttpResponse {
    response.headers_mut().extend(id.to_string().parse().ok().map(|id| (X_AMZ_REQUEST_ID, id)));
    if response.status() == StatusCode::NOT_FOUND {
        response.headers_mut().insert(X_AMZ_DELETE_MARKER, HeaderValue::from_static("false"));
    }
    // Only XML is held whole. An object's own bytes are a stream, and never come here.
    let body = response.body().bytes().unwrap_or_default();
    let xml = std::str::from_utf8(&body).unwrap_or_default();
    if let Some(start) = xml.strip_suffix("</Error>") {
        *response.body_mut() = format!("{start}<RequestId>{id}</RequestId></Error>").into();
    } else if xml.ends_with("</GetObjectAttributesResponse>") {
        // This one call gives its ETag without quotes.
        *response.body_mut() =
            xml.replace("&quot;", "").replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>").into();
    }
    response
}

/// For an answer that may come without the `100 Continue` that its request expects: hyper sends none
/// unless a body is read. The AWS CLI would misread the next upload's answer on that connection.
pub(crate) fn close_after(response: &mut HttpResponse) {
    response.headers_mut().insert(http::header::CONNECTION, HeaderValue::from_static("close"));
}
