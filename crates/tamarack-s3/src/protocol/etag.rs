//! ETags. The store keeps them without their quotes.

use crate::protocol::headers::is_printable;

pub(crate) fn quoted(tag: &str) -> String {
    format!("\"{tag}\"")
}

fn between_quotes(text: &str) -> Option<&str> {
    text.strip_prefix("W/").unwrap_or(text).strip_prefix('"')?.strip_suffix('"')
}

/// One tag or `*`, from a header. Many clients leave out the quotes.
pub(crate) fn of_header(text: &str) -> Option<&str> {
    let is_bare_tag = !text.is_empty() && text.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
    let tag = if is_bare_tag || text == "*" { text } else { between_quotes(text)? };
    // A list of tags also begins and ends with a quote.
    (is_printable(tag) && !tag.contains(',')).then_some(tag)
}

/// From a document, where any text without quotes is taken as it is.
pub(crate) fn of_document(text: &str) -> Option<&str> {
    between_quotes(text).map_or(Some(text), |tag| is_printable(tag).then_some(tag))
}
