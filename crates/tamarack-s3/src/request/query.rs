//! A request's query, and the headers that a presigned URL carries in it.

use std::borrow::Cow;
use std::str::FromStr;

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode_str;

use crate::protocol::error::{Result, s3_error};
use crate::protocol::escaping::escape;
use crate::protocol::headers::is_meaningful;
use crate::protocol::names::lists;

const VERSION_2: [&str; 3] = ["AWSAccessKeyId", "Expires", "Signature"];
const VERSION_4: [&str; 6] =
    ["X-Amz-Algorithm", "X-Amz-Credential", "X-Amz-Date", "X-Amz-Expires", "X-Amz-SignedHeaders", "X-Amz-Signature"];

/// Decoded names and values.
#[derive(Clone, Default)]
pub(crate) struct Query {
    pairs: Vec<(String, String)>,
    /// Only a read that has no use for such a parameter can go ahead.
    flaws: Vec<Flaw>,
}

/// A parameter that could be read in two ways.
#[derive(Clone)]
struct Flaw {
    name: String,
    complaint: &'static str,
}

impl Query {
    pub(crate) fn parse(query: &str) -> Self {
        let mut pairs = Vec::new();
        let mut flaws = Vec::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let bytes = [name, value].map(|text| Vec::from_iter(percent_decode_str(&text.replace('+', " "))));
            let [name, value] = bytes.each_ref().map(|it| String::from_utf8_lossy(it).into_owned());
            if bytes.iter().any(|it| str::from_utf8(it).is_err()) {
                flaws.push(Flaw { name: name.clone(), complaint: "is not UTF-8" });
            }
            pairs.push((name, value));
        }
        pairs.sort();
        let repeats = pairs.windows(2).filter(|pair| pair[0].0 == pair[1].0);
        flaws.extend(repeats.map(|pair| Flaw { name: pair[0].0.clone(), complaint: "is given twice" }));
        Self { pairs, flaws }
    }

    /// Fails if a parameter that `matters` could be read in two ways.
    pub(crate) fn check(&self, matters: impl Fn(&str) -> bool) -> Result<()> {
        match self.flaws.iter().find(|flaw| matters(&flaw.name)) {
            Some(Flaw { name, complaint }) => {
                Err(s3_error!(InvalidArgument, "The query parameter {name:?} {complaint}."))
            }
            None => Ok(()),
        }
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|pair| pair.0 == name).map(|pair| pair.1)
    }

    pub(crate) fn parsed<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parse =
            |value: &str| value.parse().map_err(|_| s3_error!(InvalidArgument, "invalid query: {name}: {value}"));
        self.get(name).map(parse).transpose()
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
        let escape = |text| escape(text).to_string();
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
    /// which is without the signature's own parameters.
    ///
    /// `is_link` says that the request is an unsigned read. There a name such as `range` or `expires` is one that the link's
    /// author chose for some purpose of their own, and does not stand for a header.
    pub(crate) fn lift_into(&self, headers: &mut Cow<'_, HeaderMap>, is_link: bool) -> Result<Self> {
        let is_header = |name: &str| if is_link { name.starts_with("x-amz-") } else { is_meaningful(name) };
        let signing: &[&str] = if self.get("Signature").is_some() { &VERSION_2 } else { &VERSION_4 };
        let mut rest = Vec::new();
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
                if headers.to_mut().try_insert(header, value.clone()).map_err(full)?.is_some_and(|other| other != value)
                {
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
