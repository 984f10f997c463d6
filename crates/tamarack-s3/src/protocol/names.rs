//! The names of buckets, of the region and of the owner.

use std::net::IpAddr;

/// The region that buckets report. Requests may be signed for any.
pub const REGION: &str = "us-east-1";
/// A cluster is one account, which all its keys share.
pub(crate) const OWNER: &str = "tamarack";
pub(crate) const BUCKET_NAME_BYTES: usize = 63;

/// Whether S3 takes this for a bucket's name. The store has a rule of its own for the buckets that it makes.
pub(crate) fn is_bucket_name(name: &str) -> bool {
    let is_plain = |it: char| it.is_ascii_lowercase() || it.is_ascii_digit();
    (3..=BUCKET_NAME_BYTES).contains(&name.len())
        && name.chars().all(|it| is_plain(it) || it == '.' || it == '-')
        && name.starts_with(is_plain)
        && name.ends_with(is_plain)
        && !name.contains("..")
        && !name.starts_with("xn--")
        && name.parse::<IpAddr>().is_err()
}

/// Whether `name` is among `names`. They are separated by spaces, and one that ends in `*` stands for all that begin so.
pub(crate) fn lists(names: &str, name: &str) -> bool {
    names.split_whitespace().any(|it| it.strip_suffix('*').map_or(it == name, |start| name.starts_with(start)))
}
