//! Which headers mean something, and one value for each of them.

use std::str::FromStr;

use http::{HeaderMap, HeaderName, HeaderValue, Method, header};

use crate::protocol::error::{Error, Result, s3_error};
use crate::protocol::names::lists;

pub(crate) const VERSION_ID: &str = "x-amz-version-id";
pub(crate) const METADATA_PREFIX: &str = "x-amz-meta-";
/// Stored with an object, and returned as they were given.
pub(crate) const CONTENT: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-type", "expires"];
/// These narrow a request, so one that is passed over makes it do more than was meant.
const NARROWING: [&str; 7] =
    ["content-range", "if-match", "if-modified-since", "if-none-match", "if-range", "if-unmodified-since", "range"];
const LISTS: [&str; 8] = [
    "cache-control",
    "content-encoding",
    "content-language",
    "if-match",
    "if-none-match",
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-none-match",
    "x-amz-object-attributes",
];
const NUMBERS: [&str; 4] =
    ["x-amz-decoded-content-length", "x-amz-max-parts", "x-amz-mp-object-size", "x-amz-part-number-marker"];
/// These hold keywords, base64 or percent-encoded text, so a byte outside ASCII is a mistake.
const ASCII_ONLY: &str = "x-amz-checksum-* x-amz-copy-source x-amz-copy-source-range x-amz-expected-bucket-owner \
    x-amz-metadata-directive x-amz-mfa x-amz-object-attributes x-amz-request-payer x-amz-source-expected-bucket-owner \
    x-amz-tagging";

/// A header's value, if it is text. After [`tidy`], every meaningful header is.
pub(crate) fn text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    std::str::from_utf8(headers.get(name)?.as_bytes()).ok()
}

/// The same, unless it is empty. Some clients send an option that is not set as an empty header.
pub(crate) fn given<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    text(headers, name).filter(|it| !it.is_empty())
}

pub(crate) fn parsed<T: FromStr>(headers: &HeaderMap, name: &str) -> Result<Option<T>> {
    given(headers, name).map(|it| it.parse().map_err(|_| invalid(headers, name))).transpose()
}

pub(crate) fn missing(name: &str) -> Error {
    s3_error!(InvalidRequest, "missing header: {name}")
}

pub(crate) fn invalid(headers: &HeaderMap, name: &str) -> Error {
    let value = headers.get(name).map(|it| format!("{it:?}")).unwrap_or_default();
    s3_error!(InvalidArgument, "invalid header: {name}: {value}")
}

/// Sets a header, unless no header can hold `value`.
pub(crate) fn set(headers: &mut HeaderMap, name: &'static str, value: impl AsRef<str>) {
    if let Ok(value) = HeaderValue::from_bytes(value.as_ref().as_bytes()) {
        headers.insert(HeaderName::from_static(name), value);
    }
}

/// Whether it is ASCII, with no control character but the tab.
pub(crate) fn is_printable(text: &str) -> bool {
    text.bytes().all(|it| it.is_ascii_graphic() || it == b' ' || it == b'\t')
}

/// Whether an operation must either act on this header or refuse it.
pub(crate) fn is_binding(name: &str) -> bool {
    name.starts_with("x-amz-") || NARROWING.contains(&name)
}

/// Whether this header can change what a request does.
pub(crate) fn is_meaningful(name: &str) -> bool {
    is_binding(name) || CONTENT.contains(&name) || name == "content-md5"
}

/// Whether a request changes nothing.
pub(crate) fn is_read(method: &Method) -> bool {
    [Method::GET, Method::HEAD].contains(method)
}

/// Joins the lines of a list as HTTP does, and refuses any other header that could be read in two ways.
pub(crate) fn tidy(headers: &mut HeaderMap, is_read: bool) -> Result<()> {
    let counts = if is_read { is_binding } else { is_meaningful };
    let matters = |name: &str| counts(name) || name == "host" || name == "authorization";
    for name in headers.keys().filter(|name| matters(name.as_str())).cloned().collect::<Vec<_>>() {
        let lines: Vec<&[u8]> = headers.get_all(&name).iter().map(HeaderValue::as_bytes).collect();
        if lines.len() > 1 && !LISTS.contains(&name.as_str()) && !name.as_str().starts_with(METADATA_PREFIX) {
            return Err(s3_error!(InvalidRequest, "The header {name} is given twice."));
        }
        let value = String::from_utf8(lines.join(&b',')).ok();
        let value = value.and_then(|value| HeaderValue::from_bytes(value.as_bytes()).ok());
        let value = value.ok_or_else(|| s3_error!(InvalidArgument, "The header {name} is not UTF-8."))?;
        headers.insert(name, value);
    }
    Ok(())
}

/// Refuses metadata without a name, and numbers that are not whole.
pub(crate) fn check_values(headers: &HeaderMap) -> Result<()> {
    if headers.contains_key(METADATA_PREFIX) {
        return Err(s3_error!(InvalidArgument, "The header x-amz-meta- needs a name after it."));
    }
    match NUMBERS.iter().find(|name| text(headers, **name).is_some_and(|value| value.parse::<u64>().is_err())) {
        Some(name) => Err(s3_error!(InvalidArgument, "The header {name} must be a whole number.")),
        None => Ok(()),
    }
}

pub(crate) fn check_ascii(headers: &HeaderMap) -> Result<()> {
    match headers.iter().find(|(name, value)| !value.as_bytes().is_ascii() && lists(ASCII_ONLY, name.as_str())) {
        Some((name, _)) => Err(invalid(headers, name.as_str())),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tidied(name: &'static str, lines: &[&[u8]]) -> Option<String> {
        let mut headers = HeaderMap::new();
        lines.iter().for_each(|line| _ = headers.append(name, HeaderValue::from_bytes(line).unwrap()));
        tidy(&mut headers, false).ok().and_then(|()| text(&headers, name).map(str::to_owned))
    }

    #[test]
    fn a_repeated_header_is_joined_if_it_is_a_list_and_else_refused() {
        for name in ["cache-control", "if-none-match", "x-amz-meta-album"] {
            assert_eq!(tidied(name, &[b"a", b"b"]).as_deref(), Some("a,b"));
        }
        for name in ["content-type", "range", "x-amz-copy-source", "x-amz-checksum-crc32", "host"] {
            assert_eq!(tidied(name, &[b"a", b"b"]), None);
        }
        assert_eq!(tidied("content-disposition", &[b"men\xfc"]), None);
    }
}
