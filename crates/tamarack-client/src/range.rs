use std::ops::{Bound, RangeBounds};
use std::str::FromStr;

use tamarack_api::v1 as api;

use crate::{Error, ErrorKind};

/// Part of an object. An end past the object's is cut to it; a start past it is an error.
///
/// It parses as in HTTP: `100-199` with both ends included, `100-` to the end, `-100` for the last 100.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ByteRange(pub(crate) api::Range);

impl ByteRange {
    /// These offsets.
    pub fn new(offsets: impl RangeBounds<u64>) -> Self {
        let start = match offsets.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(start) => start.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match offsets.end_bound() {
            Bound::Included(end) => Some(end.saturating_add(1)),
            Bound::Excluded(&end) => Some(end),
            Bound::Unbounded => None,
        };
        Self(api::Range { start, end, last: None })
    }

    /// The last `count` bytes.
    pub fn last(count: u64) -> Self {
        Self(api::Range { last: Some(count), ..api::Range::default() })
    }
}

impl FromStr for ByteRange {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |why: &str| Error::new(ErrorKind::Invalid, format!("{text:?} is not a range: {why}"));
        let form = || invalid("write FIRST-LAST, FIRST- or -COUNT, in bytes");
        let number = |it: &str| {
            Some(it.trim()).filter(|it| !it.is_empty()).map(str::parse::<u64>).transpose().map_err(|_| form())
        };
        let (first, last) = text.trim().trim_start_matches("bytes=").split_once('-').ok_or_else(form)?;
        match (number(first)?, number(last)?) {
            (Some(first), Some(last)) if last < first => Err(invalid("it ends before it starts")),
            (Some(first), Some(last)) => Ok(Self::new(first..=last)),
            (Some(first), None) => Ok(Self::new(first..)),
            (None, Some(count @ 1..)) => Ok(Self::last(count)),
            (None, _) => Err(form()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::ByteRange;

    #[test]
    fn ranges_parse_as_in_http() {
        for (text, range) in
            [("0-0", ByteRange::new(0..1)), (" 5 - ", ByteRange::new(5..)), ("bytes=-7", ByteRange::last(7))]
        {
            assert_eq!(text.parse::<ByteRange>().unwrap(), range);
        }
        for text in ["", "-", "7", "9-3", "-0", "a-b", "1-2-3", "0-99999999999999999999"] {
            assert!(text.parse::<ByteRange>().is_err(), "{text}");
        }
    }
}
