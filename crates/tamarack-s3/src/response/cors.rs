//! Tells browsers which other origins may use a bucket.

use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use tamarack_objects::{Settings, Store};
use tamarack_rpc::store::CorsRule;

use crate::protocol::error::{Code, Error, Result, s3_error};
use crate::protocol::headers::{set, text};
use crate::response::answer::{self, Response};

/// A pattern has at most one star. Neither host names nor header names have a case.
fn matches(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_ascii_lowercase(), text.to_ascii_lowercase());
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}

/// The rules for a method, in order.
fn rules<'a>(settings: &'a Settings, method: &str) -> impl Iterator<Item = &'a CorsRule> {
    settings.record.cors.iter().flat_map(|it| &it.rules).filter(move |rule| rule.methods.iter().any(|it| it == method))
}

/// The headers that the first rule to allow a request gives it.
fn grant(settings: &Settings, origin: &str, method: &str, wanted: &[&str]) -> Option<HeaderMap> {
    let allows = |patterns: &[String], text: &str| patterns.iter().any(|it| matches(it, text));
    let rule = rules(settings, method)
        .find(|it| allows(&it.origins, origin) && wanted.iter().all(|name| allows(&it.headers, name)))?;
    let any_origin = rule.origins.iter().any(|it| it == "*");
    let mut headers = HeaderMap::new();
    for (name, value) in [
        ("access-control-allow-origin", if any_origin { "*" } else { origin }.to_owned()),
        ("access-control-allow-credentials", if any_origin { "" } else { "true" }.to_owned()),
        ("access-control-allow-methods", rule.methods.join(", ")),
        ("access-control-allow-headers", wanted.join(", ")),
        ("access-control-expose-headers", rule.exposed_headers.join(", ")),
        ("access-control-max-age", rule.max_age_seconds.map(|it| it.to_string()).unwrap_or_default()),
    ] {
        if !value.is_empty() {
            set(&mut headers, name, value);
        }
    }
    Some(headers)
}

fn vary(mut headers: HeaderMap) -> HeaderMap {
    set(&mut headers, "vary", "Origin, Access-Control-Request-Headers, Access-Control-Request-Method");
    headers
}

pub(crate) async fn preflight(store: &Store, bucket: &str, headers: &HeaderMap) -> Result<Response> {
    let Some((origin, method)) =
        text(headers, header::ORIGIN).zip(text(headers, header::ACCESS_CONTROL_REQUEST_METHOD))
    else {
        return Err(s3_error!(BadRequest, "OPTIONS needs Origin and Access-Control-Request-Method."));
    };
    let wanted = headers.get_all(header::ACCESS_CONTROL_REQUEST_HEADERS).iter().filter_map(|it| it.to_str().ok());
    let wanted: Vec<_> = wanted.flat_map(|it| it.split(',')).map(str::trim).filter(|it| !it.is_empty()).collect();
    let Some(granted) = grant(&*store.buckets.settings(bucket).await?, origin, method, &wanted) else {
        let message =
            format!("No CORS rule of the bucket allows {method:?} from {origin:?} with the headers {wanted:?}.");
        return Err(Error::new(Code::AccessForbidden, message));
    };
    let mut response = answer::empty(StatusCode::OK);
    *response.headers_mut() = vary(granted);
    Ok(response)
}

/// For the answer to any other request. If the rules cannot be read, the request itself will say why.
pub(crate) async fn headers(store: &Store, bucket: &str, request: &Parts) -> HeaderMap {
    let Some(origin) = text(&request.headers, header::ORIGIN) else { return HeaderMap::new() };
    match store.buckets.settings(bucket).await.ok().filter(|it| it.record.cors.is_some()) {
        Some(settings) => vary(grant(&settings, origin, request.method.as_str(), &[]).unwrap_or_default()),
        None => HeaderMap::new(),
    }
}

/// A browser that has fetched an object for an `<img>`, with no `Origin`, must not use that answer for a script's request.
pub(crate) fn note_variance(headers: &mut HeaderMap, settings: &Settings) {
    if settings.record.cors.is_some() {
        *headers = vary(std::mem::take(headers));
    }
}

/// A browser sends a form without asking first. So where the rules say which origins may post, others are refused here.
pub(crate) fn check_form(settings: &Settings, headers: &HeaderMap, base_url: &str) -> Result<()> {
    let is_own = |origin: &&str| origin.split_once("://").map(|it| it.1) == base_url.split_once("://").map(|it| it.1);
    match text(headers, header::ORIGIN).filter(|it| !is_own(it) && rules(settings, "POST").next().is_some()) {
        Some(origin) if grant(settings, origin, "POST", &[]).is_none() => {
            Err(s3_error!(AccessDenied, "No CORS rule of the bucket allows POST from {origin:?}."))
        }
        _ => Ok(()),
    }
}
