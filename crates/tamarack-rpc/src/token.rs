//! An invitation's token as text.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use prost::Message;

use crate::checksum::crc64;
use crate::internal::Token;

/// So that a token is never taken for a flag, and can be recognised where it has leaked.
const PREFIX: &str = "tamarack-";

impl Token {
    /// One word, which needs no quotes. It ends in a checksum, since a long word is easily cut short.
    pub fn to_text(&self) -> String {
        let mut bytes = self.encode_to_vec();
        bytes.extend(crc64(&bytes).to_be_bytes());
        format!("{PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(bytes))
    }

    /// Its authority's certificate, as PEM.
    pub fn authority_text(&self) -> String {
        pem::encode(&pem::Pem::new("CERTIFICATE", self.authority.to_vec()))
    }

    /// Reads [`to_text`](Self::to_text), also if a terminal has broken it into lines.
    pub fn from_text(text: &str) -> Option<Self> {
        let word = String::from_iter(text.split_whitespace());
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(word.strip_prefix(PREFIX)?).ok()?;
        let (message, checksum) = bytes.split_last_chunk()?;
        Self::decode(message).ok().filter(|_| crc64(message) == u64::from_be_bytes(*checksum))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_reads_back_across_line_breaks_and_never_when_cut_short() {
        let token =
            Token { authority: vec![7; 100].into(), coordinators: vec!["m1:7420".into()], secret: "secret".into() };
        let text = token.to_text();
        assert_eq!(Token::from_text(&format!(" {}\r\n{}\n", &text[..40], &text[40..])), Some(token));
        assert!((0..text.len()).all(|length| Token::from_text(&text[..length]).is_none()));
    }
}
