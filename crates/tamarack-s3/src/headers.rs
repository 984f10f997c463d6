//! Which headers mean something, and one value for each of them.

use http::{HeaderMap, HeaderValue, Method, header};
use s3s::{S3Result, s3_error};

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

/// A header's value, if it is text. After [`tidy`], every meaningful header is.
pub(crate) fn text(headers: &HeaderMap, name: impl header::AsHeaderName) -> Option<&str> {
    std::str::from_utf8(headers.get(name)?.as_bytes()).ok()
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
pub(crate) fn tidy(headers: &mut HeaderMap, is_read: bool) -> S3Result<()> {
    let counts = if is_read { is_binding } else { is_meaningful };
    let matters = |name: &str| counts(name) || name == "host" || name == "authorization";
    for name in headers.keys().filter(|name| matters(name.as_str())).cloned().collect::<Vec<_>>() {
        let lines: Vec<&[u8]> = headers.get_all(&name).iter().map(HeaderValue::as_bytes).collect();
        if lines.len() > 1 && !LISTS.contains(&name.as_str()) && !name.as_str().starts_with("x-amz-meta-") {
            return Err(s3_error!(InvalidRequest, "The header {name} is given twice."));
        }
        let value = String::from_utf8(lines.join(&b',')).ok();
        let value = value.and_then(|value| HeaderValue::from_bytes(value.as_bytes()).ok());
        let value = value.ok_or_else(|| s3_error!(InvalidArgument, "The header {name} is not UTF-8."))?;
        headers.insert(name, value);
    }
    Ok(())
}

/// Refuses values that `s3s` would read in part, or pass over.
pub(crate) fn check_values(headers: &HeaderMap) -> S3Result<()> {
    if headers.contains_key("x-amz-meta-") {
        return Err(s3_error!(InvalidArgument, "The header x-amz-meta- needs a name after it."));
    }
    match NUMBERS.iter().find(|name| text(headers, **name).is_some_and(|value| value.parse::<u64>().is_err())) {
        Some(name) => Err(s3_error!(InvalidArgument, "The header {name} must be a whole number.")),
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
