//! Each blob that a move writes starts with a list of the versions in it. Only a rescue reads that: metadata from before
//! the move puts them in stripes which have since been deleted, and without it nothing would say where they went.

use std::ops::Range;

use prost::Message;
use tamarack_metadata::VersionKey;
use tamarack_rpc::store::{Directory, MemberRecord};

const MAGIC: &[u8] = b"TMKPACK1";

/// For versions with these lengths, in order.
pub(super) fn encode(versions: impl Iterator<Item = (VersionKey, u64)>) -> Vec<u8> {
    let record = |(VersionKey { bucket, key, order }, length)| (MemberRecord { bucket, key, order }, length);
    let (members, lengths) = versions.map(record).unzip();
    [MAGIC, &Directory { members, lengths }.encode_length_delimited_to_vec()].concat()
}

/// Each version that a blob with this first stripe may hold, with its bytes in the blob. Only a version that is alone
/// goes on past the stripe. Any object's bytes can look like a directory, so only a checksum can confirm an entry.
pub fn decode(first_stripe: &[u8]) -> Vec<(VersionKey, Range<u64>)> {
    let mut rest = first_stripe.strip_prefix(MAGIC).unwrap_or_default();
    let Directory { members, lengths } = Directory::decode_length_delimited(&mut rest).unwrap_or_default();
    let limit = if members.len() == 1 { u64::MAX } else { first_stripe.len() as u64 };
    let runs = lengths.into_iter().scan((first_stripe.len() - rest.len()) as u64, |end, length| {
        let start = std::mem::replace(end, end.checked_add(length)?);
        (length > 0 && *end <= limit).then_some(start..*end)
    });
    members.into_iter().map(|MemberRecord { bucket, key, order }| VersionKey { bucket, key, order }).zip(runs).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name(key: &str) -> VersionKey {
        VersionKey { bucket: "b".into(), key: key.into(), order: 7 }
    }

    #[test]
    fn a_directory_gives_only_runs_that_are_there() {
        let lead = encode([(name("one"), 3), (name("a\0ü"), 2)].into_iter());
        let (pack, start) = ([&lead[..], b"11122\0\0"].concat(), lead.len() as u64);
        assert_eq!(decode(&pack), [(name("one"), start..start + 3), (name("a\0ü"), start + 3..start + 5)]);
        for length in 0..start + 5 {
            assert_eq!(decode(&pack[..length as usize]).len(), usize::from(length >= start + 3), "{length}");
        }
    }

    #[test]
    fn a_version_that_is_alone_goes_on_past_the_first_stripe() {
        let lead = encode([(name("large"), 5 << 40)].into_iter());
        let start = lead.len() as u64;
        assert_eq!(decode(&[&lead[..], b"111"].concat()), [(name("large"), start..start + (5 << 40))]);
    }
}
