//! Root keys, and the file that holds them.
//!
//! Each line is `ID:SECRET`, the newest first. One that begins with `retired` lets nobody in. It stays, because the
//! secrets of the access keys that were made under it are derived from it.

use std::fmt;

use rand::seq::IndexedRandom;
use ring::hmac;
use tamarack_rpc::reload::Perishable;

const SECRET_BYTES: usize = 20;
/// The characters of the shortest secret, where only this computer can try to guess it, and anywhere else.
const SHORTEST_LOCAL_SECRET: usize = 8;
const SHORTEST_SECRET: usize = 16;
const RETIRED: &str = "retired ";

/// A key that may do anything. It works even when the metadata is lost.
#[derive(Clone)]
pub struct RootKey {
    /// Its id.
    pub id: String,
    /// Its secret.
    pub secret: String,
}

impl RootKey {
    /// A new one.
    pub fn generate() -> Self {
        Self { id: new_id(), secret: hex::encode(rand::random::<[u8; SECRET_BYTES]>()) }
    }

    /// Reads `ID:SECRET`.
    pub fn parse(text: &str) -> Option<Self> {
        Self::parse_local(text).filter(Self::is_strong)
    }

    /// Whether its secret is long enough for a store that other computers can reach.
    pub fn is_strong(&self) -> bool {
        self.secret.len() >= SHORTEST_SECRET
    }

    /// As [`parse`](Self::parse), and it also takes a secret that is long enough only for loopback.
    pub fn parse_local(text: &str) -> Option<Self> {
        let (id, secret) = text
            .trim()
            .split_once(':')
            .filter(|(id, secret)| !id.is_empty() && secret.len() >= SHORTEST_LOCAL_SECRET)?;
        Some(Self { id: id.to_owned(), secret: secret.to_owned() })
    }

    pub(super) fn secret_of(&self, id: &str) -> String {
        let key = hmac::Key::new(hmac::HMAC_SHA256, self.secret.as_bytes());
        hex::encode(&hmac::sign(&key, id.as_bytes()).as_ref()[..SECRET_BYTES])
    }
}

impl fmt::Debug for RootKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RootKey({})", self.id)
    }
}

pub(super) fn new_id() -> String {
    let letter = |_| b"ABCDEFGHJKLMNPQRSTUVWXYZ23456789".choose(&mut rand::rng()).map_or('A', |&byte| char::from(byte));
    "TK".chars().chain((0..18).map(letter)).collect()
}

/// A cluster's root keys, the newest first. At least that one is accepted.
#[derive(Debug, Clone)]
pub struct RootKeys {
    /// Each with whether it is retired.
    keys: Vec<(RootKey, bool)>,
}

impl Perishable for RootKeys {}

impl From<RootKey> for RootKeys {
    fn from(key: RootKey) -> Self {
        Self { keys: vec![(key, false)] }
    }
}

impl RootKeys {
    /// An error goes on from the name of the file.
    pub fn parse(text: &str) -> Result<Self, String> {
        Self::parse_each(text, RootKey::parse)
    }

    /// As [`parse`](Self::parse), and it also takes secrets that are long enough only for loopback.
    pub fn parse_local(text: &str) -> Result<Self, String> {
        Self::parse_each(text, RootKey::parse_local)
    }

    fn parse_each(text: &str, parse: fn(&str) -> Option<RootKey>) -> Result<Self, String> {
        const FORM: &str = "should hold ID:SECRET, with a secret of at least 16 characters";
        let mut keys: Vec<(RootKey, bool)> = Vec::new();
        for (number, line) in (1..)
            .zip(text.lines().map(|it| it.trim_start_matches('\u{feff}').trim()))
            .filter(|(_, line)| !line.is_empty())
        {
            let retired = line.strip_prefix(RETIRED);
            let key = parse(retired.unwrap_or(line)).ok_or_else(|| format!("{FORM}, and line {number} does not"))?;
            if keys.iter().any(|(it, _)| it.id == key.id) {
                return Err(format!("has the id of line {number} twice; a new root key needs a new id"));
            }
            keys.push((key, retired.is_some()));
        }
        keys.first()
            .is_some_and(|(_, retired)| !retired)
            .then_some(Self { keys })
            .ok_or_else(|| format!("{FORM}, in its first line"))
    }

    /// What [`parse`](Self::parse) reads.
    pub fn to_text(&self) -> String {
        let line = |(key, retired): &(RootKey, bool)| {
            format!("{}{}:{}\n", if *retired { RETIRED } else { "" }, key.id, key.secret)
        };
        self.keys.iter().map(line).collect()
    }

    /// The one for clients, under which new access keys are made.
    pub fn newest(&self) -> &RootKey {
        &self.keys[0].0
    }

    /// Those that let a caller in.
    pub fn accepted(&self) -> impl Iterator<Item = &RootKey> {
        self.keys.iter().filter(|(_, retired)| !retired).map(|(key, _)| key)
    }

    /// The ids of those.
    pub fn accepted_ids(&self) -> Vec<String> {
        self.accepted().map(|it| it.id.clone()).collect()
    }

    /// Makes `key` the newest.
    pub fn add(&mut self, key: RootKey) {
        self.keys.insert(0, (key, false));
    }

    /// Makes `key` the only one that is accepted. An id cannot get another secret, since those of access keys derive from it.
    pub fn replace(&mut self, key: RootKey) -> Result<(), String> {
        if self.keys.iter().any(|(old, _)| old.id == key.id && old.secret != key.secret) {
            return Err(format!("the root key {} has had another secret; a new secret needs a new id", key.id));
        }
        self.keys.retain(|(old, _)| old.id != key.id);
        self.add(key);
        self.retire_older();
        Ok(())
    }

    /// Retires all but the newest.
    pub fn retire_older(&mut self) {
        self.keys.iter_mut().skip(1).for_each(|(_, retired)| *retired = true);
    }

    /// The one that an access key names. A key that names none is from when there was only one.
    pub(super) fn parent(&self, id: &str) -> Option<&RootKey> {
        self.keys.iter().map(|(key, _)| key).rfind(|key| id.is_empty() || key.id == id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_from_before_any_replacement_keeps_its_secret_through_two() {
        let first = RootKey::generate();
        let mut keys = RootKeys::from(first.clone());
        for _ in 0..2 {
            keys.add(RootKey::generate());
            keys.retire_older();
            keys = RootKeys::parse(&keys.to_text()).unwrap();
        }
        assert_eq!(keys.accepted_ids(), [keys.newest().id.clone()]);
        assert_eq!(keys.parent("").unwrap().secret_of("app"), first.secret_of("app"));
        assert!(keys.parent("other").is_none());
    }

    #[test]
    fn a_file_that_would_let_nobody_in_or_is_unclear_is_refused() {
        for text in ["", "a:short", "retired a:0123456789abcdef", "a:0123456789abcdef\na:fedcba9876543210"] {
            assert!(RootKeys::parse(text).is_err(), "{text}");
        }
    }
}
