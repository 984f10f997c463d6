//! Each blob that a move writes starts with a list of the versions in it. Only a rescue reads that: metadata from before
//! the move puts them in stripes which have since been deleted, and without it nothing would say where they went.

use prost::Message;
use tamarack_metadata::VersionKey;
use tamarack_rpc::store::{Directory, Encryption, MemberRecord};

const MAGIC: &[u8] = b"TMKPACK1";

/// One version in a directory.
#[derive(Debug, Clone, PartialEq)]
pub struct Entry {
    /// Its name.
    pub version: VersionKey,
    /// The length of its bytes in the blob.
    pub length: u64,
    /// Where their key comes from, if it was put in clear. Metadata from before it was encrypted does not have that.
    pub late: Option<Encryption>,
}

/// For these versions, in order.
pub(super) fn encode(entries: impl IntoIterator<Item = Entry>) -> Vec<u8> {
    let mut directory = Directory::default();
    for (Entry { version: VersionKey { bucket, key, order }, length, late }, place) in entries.into_iter().zip(0..) {
        directory.members.push(MemberRecord { bucket, key, order });
        directory.lengths.push(length);
        directory.late.extend(late.map(|it| (place, it)));
    }
    [MAGIC, &directory.encode_length_delimited_to_vec()].concat()
}

/// Each version that a blob with this first stripe may hold, with its offset in the blob. Only a version that is alone
/// goes on past the stripe. Any object's bytes can look like a directory, so only a checksum can confirm an entry.
pub fn decode(first_stripe: &[u8]) -> Vec<(Entry, u64)> {
    let mut rest = first_stripe.strip_prefix(MAGIC).unwrap_or_default();
    let Directory { members, lengths, mut late } = Directory::decode_length_delimited(&mut rest).unwrap_or_default();
    let limit = if members.len() == 1 { u64::MAX } else { first_stripe.len() as u64 };
    let mut entries = Vec::new();
    let mut start = (first_stripe.len() - rest.len()) as u64;
    for ((MemberRecord { bucket, key, order }, length), place) in members.into_iter().zip(lengths).zip(0..) {
        let Some(end) = start.checked_add(length).filter(|end| length > 0 && *end <= limit) else { break };
        entries.push((Entry { version: VersionKey { bucket, key, order }, length, late: late.remove(&place) }, start));
        start = end;
    }
    entries
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(key: &str, length: u64) -> Entry {
        let late = (length == 2).then(|| Encryption { cluster_key: 9, ..Encryption::default() });
        Entry { version: VersionKey { bucket: "b".into(), key: key.into(), order: 7 }, length, late }
    }

    #[test]
    fn a_directory_gives_only_runs_that_are_there() {
        let lead = encode([entry("one", 3), entry("a\0ü", 2)]);
        let (pack, start) = ([&lead[..], b"11122\0\0"].concat(), lead.len() as u64);
        assert_eq!(decode(&pack), [(entry("one", 3), start), (entry("a\0ü", 2), start + 3)]);
        for length in 0..start + 5 {
            assert_eq!(decode(&pack[..length as usize]).len(), usize::from(length >= start + 3), "{length}");
        }
    }

    #[test]
    fn a_version_that_is_alone_goes_on_past_the_first_stripe() {
        let lead = encode([entry("large", 5 << 40)]);
        let start = lead.len() as u64;
        assert_eq!(decode(&[&lead[..], b"111"].concat()), [(entry("large", 5 << 40), start)]);
    }
}
