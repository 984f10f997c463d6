//! A request's query, and the headers that a presigned URL carries in it.

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use s3s::{S3Result, s3_error};

use crate::features::lists;

pub(crate) const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
pub(crate) const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED.remove(b'/');
const VERSION_2: [&str; 3] = ["AWSAccessKeyId", "Expires", "Signature"];
const VERSION_4: [&str; 6] =
    ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", "X-Amz-Signature"];

/// Decoded names and values.
#[derive(Clone, Default)]
pub(crate) struct Query {
    pairs: Vec<(String, String)>,
    /// The names that are given twice, or with what is not UTF-8, and that complaint. Only a read that has no use for
    /// such a parameter can go ahead.
    flaws: Vec<(String, &'static str)>,
}

impl Query {
    pub(crate) fn parse(query: &str) -> Self {
        let (mut pairs, mut flaws) = (Vec::new(), Vec::new());
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let bytes = [name, value].map(|text| Vec::from_iter(percent_decode_str(&text.replace('+', " "))));
            let [name, value] = bytes.each_ref().map(|it| String::from_utf8_lossy(it).into_owned());
            flaws.extend(bytes.iter().any(|it| str::from_utf8(it).is_err()).then(|| (name.clone(), "is not UTF-8")));
            pairs.push((name, value));
        }
        pairs.sort();
        let repeats = pairs.windows(2).filter(|pair| pair[0].0 == pair[1].0);
        flaws.extend(repeats.map(|pair| (pair[0].0.clone(), "is given twice")));
        Self { pairs, flaws }
    }

    /// Fails if a parameter that `matters` could be read in two ways.
    pub(crate) fn check(&self, matters: impl Fn(&str) -> bool) -> S3Result<()> {
        match self.flaws.iter().find(|(name, _)| matters(name)) {
            Some((name, flaw)) => Err(s3_error!(InvalidArgument, "The query parameter {name:?} {flaw}.")),
            None => Ok(()),
        }
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|pair| pair.0 == name).map(|pair| pair.1)
    }

    /// Whether it has a signature, or names the key for one.
    pub(crate) fn is_signed(&self) -> bool {
        ["Signature", "AWSAccessKeyId", "X-Amz-Signature", "X-Amz-Credential"]
            .iter()
            .any(|name| self.get(name).is_some())
    }

    /// In the order of their names.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.pairs.iter().map(|(name, value)| (&**name, &**value))
    }

    /// The parameters that `keep` names, in the form that version 4 signs.
    pub(crate) fn encode(&self, keep: impl Fn(&str) -> bool) -> String {
        let escape = |text| utf8_percent_encode(text, ESCAPED).to_string();
        let mut pairs: Vec<_> = self.iter().filter(|it| keep(it.0)).map(|it| (escape(it.0), escape(it.1))).collect();
        pairs.sort();
        pairs.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>().join("&")
    }

    /// With a listing's keywords in lower case, and without those of its options that were left empty.
    pub(crate) fn respelled(self) -> Self {
        let is_option = |name: &str| lists("encoding-type fetch-owner max-keys max-parts max-uploads", name);
        let respell = |(name, value): (&str, &str)| match is_option(name) {
            true => (!value.is_empty()).then(|| (name.to_owned(), value.to_ascii_lowercase())),
            false => Some((name.to_owned(), value.to_owned())),
        };
        Self { pairs: self.iter().filter_map(respell).collect(), flaws: self.flaws }
    }

    /// Adds to `headers` the parameters that stand for headers. Returns what is left for the operation,
    /// which is without the signature's own parameters. In a plain link, which `is_link` says that this is, a name such as
    /// `range` or `expires` is its author's own, and stands for nothing.
    pub(crate) fn lift_into(&self, headers: &mut HeaderMap, is_link: bool) -> S3Result<Self> {
        let is_header =
            |name: &str| if is_link { name.starts_with("x-amz-") } else { crate::headers::is_meaningful(name) };
        let (signing, mut rest): (&[&str], _) =
            (if self.get("Signature").is_some() { &VERSION_2 } else { &VERSION_4 }, Vec::new());
        self.check(|name| signing.contains(&name) || is_header(&name.to_ascii_lowercase()))?;
        for (name, value) in self.iter().filter(|(name, _)| !signing.contains(name)) {
            let lower = name.to_ascii_lowercase();
            if !is_header(&lower) {
                rest.push((name.to_owned(), value.to_owned()));
            } else if !self.is_placeholder(&lower, value) {
                let (Ok(header), Ok(value)) = (HeaderName::try_from(lower), HeaderValue::from_bytes(value.as_bytes()))
                else {
                    return Err(s3_error!(
                        InvalidArgument,
                        "The parameter {name:?} has a character that no header may."
                    ));
                };
                let full = |_| s3_error!(InvalidArgument, "The query has too many parameters.");
                if headers.try_insert(header, value.clone()).map_err(full)?.is_some_and(|other| other != value) {
                    return Err(s3_error!(InvalidArgument, "The URL and the headers disagree about {name:?}."));
                }
            }
        }
        Ok(Self { pairs: rest, flaws: self.flaws.clone() })
    }

    /// Whether a parameter says only that the signer had no body to look at. The AWS SDK for JavaScript
    /// puts the CRC-32 of no bytes into every URL that it presigns for an upload.
    fn is_placeholder(&self, name: &str, value: &str) -> bool {
        match name {
            "x-amz-content-sha256" => value == "UNSIGNED-PAYLOAD",
            "x-amz-checksum-crc32" | "x-amz-sdk-checksum-algorithm" => {
                self.get("x-amz-checksum-crc32") == Some("AAAAAA==")
                    && self.get("x-amz-sdk-checksum-algorithm") == Some("CRC32")
                    && self.get("x-id").is_some()
                    && self.get("X-Amz-Signature").is_some()
            }
            _ => false,
        }
    }
}
