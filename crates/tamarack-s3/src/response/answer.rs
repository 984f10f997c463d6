//! The kinds of answer: empty, with a document, or with an error.

use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use tamarack_rpc::guard::RequestId;

use crate::protocol::error::Error;
use crate::protocol::xml::Element;
use crate::response::body::Body;

pub(crate) type Response = http::Response<Body>;

pub(crate) fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Body::Whole(Bytes::new()));
    *response.status_mut() = status;
    response
}

pub(crate) fn with_body(content_type: &'static str, text: String) -> Response {
    let mut response = Response::new(Body::Whole(text.into()));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub(crate) fn xml(document: String) -> Response {
    with_body("application/xml", document)
}

impl From<Element> for Response {
    fn from(root: Element) -> Self {
        xml(root.to_document())
    }
}

pub(super) fn error_element(error: &Error) -> Element {
    Element::new("Error").leaf("Code", error.code.name()).leaf("Message", &error.message)
}

pub(crate) fn failure(error: Error, id: RequestId) -> Response {
    let mut response = xml(error_element(&error).leaf("RequestId", id).to_plain_document());
    *response.status_mut() = error.status;
    if let Some(headers) = error.headers {
        response.headers_mut().extend(*headers);
    }
    response
}
