//! A file with a key on each line. The first encrypts new master keys, and any of them may decrypt one.

use std::path::PathBuf;

use async_trait::async_trait;
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use tamarack_host::Host;
use tamarack_rpc::api::KeyHolder;
use tamarack_rpc::reload::read;

use super::OutsideHolder;
use crate::secret::Secret;

/// It is read at each use, so it can be replaced, or mounted late, while the coordinator runs.
#[derive(Debug)]
pub struct KeyFile(PathBuf);

fn parse_line(line: &str) -> Option<Secret> {
    Secret::from_slice(&hex::decode(line).ok().or_else(|| BASE64_STANDARD.decode(line).ok())?)
}

impl KeyFile {
    /// The one at `path`, which need not exist yet.
    pub fn new(path: PathBuf) -> Self {
        Self(path)
    }

    /// There is at least one.
    fn keys(&self) -> Result<Vec<Secret>, String> {
        let refusal = |what: String| format!("{} {what}; `openssl rand -hex 32` makes one", self.0.display());
        let mut keys = Vec::new();
        for (line, number) in read(&self.0)?.lines().map(str::trim).zip(1..) {
            if !line.is_empty() && !line.starts_with('#') {
                let malformed = || refusal(format!("has no key of 32 bytes, in hex or base64, on line {number}"));
                keys.push(parse_line(line).ok_or_else(malformed)?);
            }
        }
        if keys.is_empty() { Err(refusal("has no key".into())) } else { Ok(keys) }
    }
}

#[async_trait]
impl OutsideHolder for KeyFile {
    fn kind(&self) -> KeyHolder {
        KeyHolder::File
    }

    async fn wrap(&self, master: &[u8]) -> Result<Bytes, String> {
        Ok(self.keys()?[0].seal(&Host::real(), master.to_vec()))
    }

    async fn unwrap(&self, wrapped: &[u8]) -> Result<Vec<u8>, String> {
        let master = self.keys()?.iter().find_map(|key| key.open(wrapped));
        master.ok_or_else(|| format!("{} lacks the key that the master key is under; put it back", self.0.display()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn any_line_unwraps_however_the_file_was_saved_and_a_bad_line_is_named_but_not_shown() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let holder = KeyFile::new(file.path().to_owned());
        std::fs::write(&file, "ab".repeat(32)).unwrap();
        let wrapped = holder.wrap(b"master").await.unwrap();

        let old = BASE64_STANDARD.encode([0xab; 32]);
        std::fs::write(&file, format!("\u{feff}# new\r\n{} \r\n\r\n\t{old}\r\n", "CD".repeat(32))).unwrap();
        assert_eq!(holder.unwrap(&wrapped).await.unwrap(), b"master");
        for (text, complaint) in
            [("cd".repeat(32), "lacks the key"), (format!("\n{}", "ab".repeat(31)), "line 2"), ("".into(), "no key")]
        {
            std::fs::write(&file, text).unwrap();
            let error = holder.unwrap(&wrapped).await.unwrap_err();
            assert!(error.contains(complaint) && !error.contains("abab"), "{error}");
        }
    }
}
