//! The encoded words of RFC 2047, such as `=?UTF-8?B?w6k=?=`, in which S3's headers carry user metadata that is not ASCII.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};

/// A word can be 75 characters long, which leaves room for this much text in base64.
const WORD_BYTES: usize = 45;
/// Text of up to this length is not split.
const ONLY_WORD_BYTES: usize = 47;

pub(crate) fn encode(mut text: &str) -> Cow<'_, str> {
    if text.bytes().all(|it| it == b' ' || it.is_ascii_graphic()) {
        return text.into();
    }
    let word_bytes = if text.len() <= ONLY_WORD_BYTES { ONLY_WORD_BYTES } else { WORD_BYTES };
    let mut words = Vec::new();
    while !text.is_empty() {
        let (first, rest) = text.split_at(text.floor_char_boundary(word_bytes));
        words.push(format!("=?UTF-8?B?{}?=", BASE64_STANDARD.encode(first)));
        text = rest;
    }
    words.join(" ").into()
}

/// A value that does not look encoded is taken as it is. `None` if it looks so, and is broken.
pub(crate) fn decode(value: &str) -> Option<String> {
    let looks_encoded = |text: &&str| text.starts_with("=?") && text.ends_with("?=");
    let value = value.trim();
    if !looks_encoded(&value) {
        return Some(value.to_owned());
    }
    match &Vec::from_iter(value.split_whitespace().filter(looks_encoded))[..] {
        // Some clients leave spaces inside a word.
        [] | [_] => decode_word(value),
        words => words.iter().copied().map(decode_word).collect::<Option<String>>().filter(|it| !it.is_empty()),
    }
}

/// Its text must be UTF-8, whichever character set it names.
fn decode_word(word: &str) -> Option<String> {
    let (_character_set, rest) = word.strip_prefix("=?")?.strip_suffix("?=")?.split_once('?')?;
    let bytes = match rest.split_once('?')? {
        ("B" | "b", text) => BASE64_STANDARD.decode(text).ok()?,
        ("Q" | "q", text) if text.is_ascii() => unquote(&text.replace('_', " "))?,
        _ => return None,
    };
    String::from_utf8(bytes).ok()
}

/// Each `=` is followed by one byte in hex.
fn unquote(text: &str) -> Option<Vec<u8>> {
    let mut pieces = text.split('=');
    let mut bytes = Vec::from(pieces.next()?);
    for piece in pieces {
        let (digits, plain) = piece.split_at_checked(2)?;
        bytes.extend(hex::decode(digits).ok()?);
        bytes.extend(plain.bytes());
    }
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_comes_back_from_its_words() {
        assert_eq!(encode("é"), "=?UTF-8?B?w6k=?=");
        for text in ["plain text", "tab\there", &"é".repeat(23), &"é".repeat(24), &"a山".repeat(100)] {
            assert!(encode(text).is_ascii());
            assert_eq!(decode(&encode(text)).as_deref(), Some(text));
        }
        assert_eq!(decode("=?utf-8?q?caf=C3=A9_noir?=").as_deref(), Some("café noir"));
    }

    #[test]
    fn a_broken_word_is_refused() {
        for word in ["=?=", "=??=", "=?UTF-8?B?!?=", "=?UTF-8?Q?=C?=", "=?UTF-8?X?a?=", "=?latin1?Q?=E9?="] {
            assert_eq!(decode(word), None, "{word}");
        }
    }
}
