//! The `x-amz-checksum-*` family. Values are kept as S3 prints them, in base64.

use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::CrcAlgorithm;
use http::HeaderMap;
use sha1::{Digest, Sha1};
use tamarack_objects::Object;

use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::{set, text};
use crate::protocol::xml::Element;

pub(crate) const TYPE_HEADER: &str = "x-amz-checksum-type";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

/// What the checksum of an object in parts is taken over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ChecksumType {
    /// All its bytes.
    FullObject,
    /// Its parts' checksums.
    Composite,
}

pub(crate) struct Checksum {
    pub(crate) algorithm: Algorithm,
    pub(crate) value: String,
}

pub(crate) struct Hasher {
    algorithm: Algorithm,
    state: State,
}

enum State {
    Crc(Box<crc_fast::Digest>),
    Sha1(Sha1),
    Sha256(Box<ring::digest::Context>),
}

impl Algorithm {
    pub(crate) const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub(crate) fn name(self) -> &'static str {
        &self.element()["Checksum".len()..]
    }

    pub(crate) fn element(self) -> &'static str {
        match self {
            Self::Crc32 => "ChecksumCRC32",
            Self::Crc32c => "ChecksumCRC32C",
            Self::Crc64Nvme => "ChecksumCRC64NVME",
            Self::Sha1 => "ChecksumSHA1",
            Self::Sha256 => "ChecksumSHA256",
        }
    }

    pub(crate) fn header(self) -> &'static str {
        match self {
            Self::Crc32 => "x-amz-checksum-crc32",
            Self::Crc32c => "x-amz-checksum-crc32c",
            Self::Crc64Nvme => "x-amz-checksum-crc64nvme",
            Self::Sha1 => "x-amz-checksum-sha1",
            Self::Sha256 => "x-amz-checksum-sha256",
        }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|it| it.name().eq_ignore_ascii_case(name))
    }

    /// The one that a request names, gives a value for, or promises in a trailer.
    pub(crate) fn of_request(headers: &HeaderMap) -> Result<Option<Self>> {
        let trailer = text(headers, "x-amz-trailer").map(str::to_ascii_lowercase);
        let trailer = trailer.as_deref().map(|name| name.trim().trim_start_matches("x-amz-checksum-"));
        let named = ["x-amz-checksum-algorithm", "x-amz-sdk-checksum-algorithm"].map(|name| text(headers, name));
        let given = Self::ALL.into_iter().filter(|it| headers.contains_key(it.header())).map(Self::name);
        let mut found = None;
        for name in named.into_iter().flatten().chain(trailer).chain(given.map(|name| name as &str)) {
            let Some(algorithm) = Self::named(name) else {
                let known = Self::ALL.map(Self::name).join(", ");
                return Err(s3_error!(InvalidRequest, "The checksum algorithm {name:?} is none of {known}."));
            };
            if found.replace(algorithm).is_some_and(|other| other != algorithm) {
                return Err(s3_error!(InvalidRequest, "A request can have only one checksum algorithm."));
            }
        }
        Ok(found)
    }

    pub(crate) fn hasher(self) -> Hasher {
        let state = match self.crc() {
            Some(crc) => State::Crc(Box::new(crc_fast::Digest::new(crc))),
            None if self == Self::Sha1 => State::Sha1(Sha1::new()),
            None => State::Sha256(Box::new(ring::digest::Context::new(&ring::digest::SHA256))),
        };
        Hasher { algorithm: self, state }
    }

    pub(crate) fn checksum(self, bytes: &[u8]) -> Checksum {
        let mut hasher = self.hasher();
        hasher.update(bytes);
        hasher.finish()
    }

    /// Only the CRCs of parts can be joined into that of all their bytes.
    pub(crate) fn crc(self) -> Option<CrcAlgorithm> {
        match self {
            Self::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
            Self::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
            Self::Crc64Nvme => Some(CrcAlgorithm::Crc64Nvme),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    fn print_crc(self, crc: u64) -> String {
        let unused_bytes = if self == Self::Crc64Nvme { 0 } else { 4 };
        BASE64_STANDARD.encode(&crc.to_be_bytes()[unused_bytes..])
    }

    /// The value of an object's checksum, from those of its parts.
    pub(crate) fn join(self, parts: &[&Object], kind: ChecksumType) -> String {
        let raw = |part: &Object| BASE64_STANDARD.decode(part.attributes().checksum).unwrap_or_default();
        if let Some(crc) = self.crc().filter(|_| kind == ChecksumType::FullObject) {
            let number = |part: &Object| raw(part).iter().fold(0, |number, &byte| number << 8 | u64::from(byte));
            let whole = parts.iter().fold(0, |all, part| crc_fast::checksum_combine(crc, all, number(part), part.size));
            return self.print_crc(whole);
        }
        let checksums = Vec::from_iter(parts.iter().flat_map(|part| raw(part)));
        format!("{}-{}", self.checksum(&checksums).value, parts.len())
    }
}

impl Hasher {
    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match &mut self.state {
            State::Crc(state) => state.update(bytes),
            State::Sha1(state) => state.update(bytes),
            State::Sha256(state) => state.update(bytes),
        }
    }

    pub(crate) fn finish(self) -> Checksum {
        let value = match self.state {
            State::Crc(state) => self.algorithm.print_crc(state.finalize()),
            State::Sha1(state) => BASE64_STANDARD.encode(state.finalize()),
            State::Sha256(state) => BASE64_STANDARD.encode(state.finish()),
        };
        Checksum { algorithm: self.algorithm, value }
    }
}

impl ChecksumType {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::FullObject => "FULL_OBJECT",
            Self::Composite => "COMPOSITE",
        }
    }
}

impl Checksum {
    /// The one that its writer asked for, if any.
    pub(crate) fn of_part(part: &Object) -> Option<Self> {
        let attributes = part.record.attributes.as_ref()?;
        Some(Self { algorithm: Algorithm::named(&attributes.checksum_algorithm)?, value: attributes.checksum.clone() })
    }

    /// As in S3, an object whose writer chose none has a CRC-64/NVME.
    pub(crate) fn of_object(object: &Object) -> Self {
        Self::of_part(object).unwrap_or_else(|| Self::crc64(object.record.crc64))
    }

    /// What [`Self::of_object`] will say of an object made of `parts`, if its writer chose no algorithm.
    pub(crate) fn crc64_of_parts(parts: &[&Object]) -> Self {
        Self::crc64(
            parts.iter().fold(0, |all, part| tamarack_rpc::checksum::combine(all, part.record.crc64, part.size)),
        )
    }

    fn crc64(crc: u64) -> Self {
        Self { algorithm: Algorithm::Crc64Nvme, value: Algorithm::Crc64Nvme.print_crc(crc) }
    }

    /// A composite value ends in a hyphen and the number of parts.
    pub(crate) fn kind(&self) -> ChecksumType {
        if self.value.contains('-') { ChecksumType::Composite } else { ChecksumType::FullObject }
    }

    pub(crate) fn set_header(&self, headers: &mut HeaderMap) {
        set(headers, self.algorithm.header(), &self.value);
    }

    pub(crate) fn element(&self) -> Element {
        Element::with_text(self.algorithm.element(), &self.value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_algorithm_gives_its_published_check_value() {
        let expected = [
            "cbf43926",
            "e3069283",
            "ae8b14860a799888",
            "f7c3bc1d808e04732adf679965ccc34ca7ae3441",
            "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225",
        ];
        let raw = Algorithm::ALL.map(|it| BASE64_STANDARD.decode(it.checksum(b"123456789").value).unwrap());
        assert_eq!(raw.map(hex::encode), expected);
    }
}
