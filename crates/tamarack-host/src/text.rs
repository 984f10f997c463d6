//! Text that a person may have saved.

use std::fmt;

/// Why bytes cannot be read as text. The message follows "cannot read FILE: ", and ends with the cure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NotText {
    /// No text that we read has a zero character, but UTF-16 that is taken for UTF-8 has one beside each ASCII letter.
    ZeroBytes,
    /// Some bytes are no character in the encoding that the byte-order mark names, or in UTF-8 if there is no mark.
    Malformed {
        /// That encoding's name.
        encoding: &'static str,
    },
}

impl fmt::Display for NotText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ZeroBytes => {
                write!(f, "it has zero bytes, so it is binary, UTF-32, or UTF-16 with no byte-order mark")
            }
            Self::Malformed { encoding } => write!(f, "it is not valid {encoding}"),
        }?;
        write!(f, "; save it as UTF-8")
    }
}

impl std::error::Error for NotText {}

/// Reads UTF-8 with or without a byte-order mark, or UTF-16 with one. Every line ending becomes `\n`.
///
/// No other encoding is guessed at, since a wrong guess would turn a path or a prefix into another without a word.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if text.contains('\0') {
        return Err(NotText::ZeroBytes);
    }
    if is_malformed {
        return Err(NotText::Malformed { encoding: encoding.name() });
    }
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BYTE_ORDERS: [fn(u16) -> [u8; 2]; 2] = [u16::to_le_bytes, u16::to_be_bytes];

    fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(order).collect()
    }

    #[test]
    fn utf8_and_marked_utf16_are_read_with_any_line_endings() {
        let text = "dätä\r\n🌲\rend\n";
        let marked = format!("\u{feff}{text}");
        let wide = BYTE_ORDERS.map(|order| utf16(&marked, order));
        for bytes in [text.as_bytes(), marked.as_bytes(), &wide[0], &wide[1]] {
            assert_eq!(decode(bytes).unwrap(), "dätä\n🌲\nend\n");
        }
        assert_eq!(decode(b"").unwrap(), "");
    }

    #[test]
    fn any_other_encoding_is_refused_with_its_cause_and_cure() {
        for order in BYTE_ORDERS {
            assert_eq!(decode(&utf16("data", order)), Err(NotText::ZeroBytes));
            assert_eq!(decode(&utf16("dätä", order)), Err(NotText::ZeroBytes));
        }
        let utf32: Vec<u8> = "\u{feff}data".chars().flat_map(|it| u32::from(it).to_le_bytes()).collect();
        assert_eq!(decode(&utf32), Err(NotText::ZeroBytes));
        let cut_short = b"\xff\xfea\0b";
        assert_eq!(decode(cut_short), Err(NotText::Malformed { encoding: "UTF-16LE" }));
        let windows_1252 = b"d\xe4t\xe4";
        assert_eq!(decode(windows_1252).unwrap_err().to_string(), "it is not valid UTF-8; save it as UTF-8");
    }
}
