//! The bytes of an object that `Range` or `x-amz-copy-source-range` asks for.

use std::ops::Range;

use http::HeaderMap;

use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::set;

pub(crate) enum ByteRange {
    /// Both ends are included.
    Between {
        first: u64,
        last: u64,
    },
    Suffix {
        length: u64,
    },
}

fn is_number(digits: &str) -> bool {
    !digits.is_empty() && digits.bytes().all(|it| it.is_ascii_digit())
}

impl ByteRange {
    /// `None` for anything but one range of bytes. As HTTP allows and S3 does, such a request gets the whole object.
    pub(crate) fn parse(header: &str) -> Option<Self> {
        let header = header.to_ascii_lowercase().replace(' ', "");
        // Some clients ask up to the largest number that they have, or beyond.
        let number = |digits: &str| is_number(digits).then(|| digits.parse::<i64>().unwrap_or(i64::MAX) as u64);
        let (first, last) = match header.strip_prefix("bytes=")?.split_once('-')? {
            ("", length) => return Some(Self::Suffix { length: number(length)? }),
            (first, "") => (number(first)?, u64::MAX),
            (first, last) => (number(first)?, number(last)?),
        };
        (first <= last).then_some(Self::Between { first, last })
    }

    /// The bytes that it shares with an object of `size`. It fails if there are none.
    pub(crate) fn within(self, size: u64) -> Result<Range<u64>> {
        let bytes = match self {
            Self::Between { first, last } => first..last.saturating_add(1).min(size),
            Self::Suffix { length } => size.saturating_sub(length)..size,
        };
        if !bytes.is_empty() {
            return Ok(bytes);
        }
        // From the size in this answer, a client that resumes learns that it already has everything.
        let mut headers = HeaderMap::new();
        set(&mut headers, "content-range", format!("bytes */{size}"));
        Err(s3_error!(InvalidRange, "The range is outside the object's {size} bytes.").with_headers(headers))
    }
}

/// The bytes to copy from a source of `size`. A copy is a write, so its range is taken exactly or refused.
pub(crate) fn of_copy(header: &str, size: u64) -> Result<Range<u64>> {
    let number = |digits: &str| digits.parse::<i64>().ok().filter(|_| is_number(digits)).map(|it| it as u64);
    let ends = header.strip_prefix("bytes=").and_then(|it| it.split_once('-'));
    match ends.and_then(|(first, last)| number(first).zip(number(last))).filter(|(first, last)| first <= last) {
        Some((first, last)) if last < size => Ok(first..last + 1),
        Some(_) => Err(s3_error!(InvalidRange, "The range is outside the source's {size} bytes.")),
        None => Err(s3_error!(InvalidArgument, "The source range must be bytes=FIRST-LAST.")),
    }
}
