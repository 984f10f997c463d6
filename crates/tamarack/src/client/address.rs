//! `BUCKET/KEY`, as people type it.

use tamarack_terminal::output::printable;

/// `BUCKET/KEY`. The key is whatever follows the first slash, and may be empty.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    pub(crate) bucket: String,
    pub(crate) key: String,
}

impl From<&str> for Address {
    fn from(text: &str) -> Self {
        let text = text.strip_prefix("s3://").unwrap_or(text);
        let (bucket, key) = text.split_once('/').unwrap_or((text, ""));
        Self { bucket: bucket.to_owned(), key: key.to_owned() }
    }
}

impl Address {
    /// The key, taken as the name of a folder: `d` has `d/a` in it, and not `dd/a`.
    pub(super) fn folder(&self) -> String {
        tamarack_client::tree::folder(&self.key)
    }

    pub(super) fn with_key(&self, key: String) -> Self {
        Self { bucket: self.bucket.clone(), key }
    }

    /// What to say when [`folder`](Self::folder) is empty.
    pub(super) fn nothing_under(&self) -> String {
        format!("there is no object under {}", self.with_key(self.folder()))
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", printable(&self.bucket), printable(&self.key))
    }
}

pub(crate) fn object_address(text: &str) -> Result<Address, String> {
    Some(Address::from(text)).filter(|it| !it.key.is_empty()).ok_or_else(|| "it has no key; write BUCKET/KEY".into())
}

pub(super) fn bucket_name(text: &str) -> Result<String, String> {
    Some(Address::from(text))
        .filter(|it| it.key.is_empty())
        .map(|it| it.bucket)
        .ok_or_else(|| "a bucket's name has no slash in it".into())
}
