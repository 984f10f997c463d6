//! Clients that overwrite and read keys of their own, and so know what each may hold.

use std::cell::RefCell;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use rand::rngs::SmallRng;
use rand::{Rng, RngCore, SeedableRng};
use tamarack_client::{Client, Error, ErrorKind};
use tokio_util::sync::CancellationToken;

const CLIENTS: usize = 4;
const KEYS_EACH: usize = 200;
/// Between a client's rounds. It leaves a laptop some room for repair.
const REST: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Tally {
    pub(super) puts: u64,
    pub(super) put_bytes: u64,
    pub(super) gets: u64,
    /// The error of each request that failed.
    pub(super) failures: Vec<String>,
    pub(super) verified_objects: u64,
    pub(super) verified_bytes: u64,
    /// Each read that gave what its key could not hold, and each object that could not be read at the end.
    pub(super) losses: Vec<String>,
}

/// What one key may hold, as seeds of [`contents`].
#[derive(Default)]
struct Key {
    name: String,
    acknowledged: Option<u64>,
    /// Puts that were never answered. Any of them may take effect, at any time.
    unanswered: Vec<u64>,
}

/// Most objects go into packs, and one in eight has stripes of its own.
fn contents(seed: u64) -> Bytes {
    let mut random = SmallRng::seed_from_u64(seed);
    let most = if random.random_ratio(1, 8) { 6 << 20 } else { 64 << 10 };
    let mut bytes = vec![0; random.random_range(1..most)];
    random.fill_bytes(&mut bytes);
    bytes.into()
}

impl Key {
    /// `Ok(None)` if it is rightly absent, `Ok(Some(size))` if it is right, and otherwise what is wrong.
    fn judge(&self, read: Result<Bytes, Error>) -> Result<Option<u64>, String> {
        match read {
            Ok(bytes) if self.acknowledged.iter().chain(&self.unanswered).any(|it| contents(*it) == bytes) => {
                Ok(Some(bytes.len() as u64))
            }
            Ok(_) => Err(format!("{} came back with other bytes than were last written", self.name)),
            Err(error) if error.kind() == ErrorKind::NoSuchKey && self.acknowledged.is_none() => Ok(None),
            Err(error) => Err(format!("{}: {error}", self.name)),
        }
    }
}

pub(super) struct Load<'a> {
    client: &'a Client,
    bucket: &'a str,
    keys: Vec<Key>,
    tally: RefCell<Tally>,
}

impl<'a> Load<'a> {
    pub(super) fn new(client: &'a Client, bucket: &'a str) -> Self {
        let keys =
            (0..CLIENTS * KEYS_EACH).map(|number| Key { name: format!("{number:04}"), ..Key::default() }).collect();
        Self { client, bucket, keys, tally: RefCell::default() }
    }

    pub(super) async fn run(&mut self, stop: &CancellationToken) {
        let Self { client, bucket, keys, tally } = self;
        let work = async |keys: &mut [Key]| {
            for round in (0..).take_while(|_| !stop.is_cancelled()) {
                let key = &mut keys[round % KEYS_EACH];
                let seed = rand::random();
                match client.put(bucket, &key.name, contents(seed)).await {
                    Ok(object) => {
                        key.acknowledged = Some(seed);
                        let tally = &mut *tally.borrow_mut();
                        tally.puts += 1;
                        tally.put_bytes += object.size;
                    }
                    Err(error) => {
                        key.unanswered.extend((!error.is_retryable()).then_some(seed));
                        tally.borrow_mut().failures.push(format!("put of {}: {error}", key.name));
                    }
                }
                let key = &keys[rand::random_range(0..=round.min(KEYS_EACH - 1))];
                match client.get(bucket, &key.name).await {
                    Err(error) if error.is_retryable() => {
                        tally.borrow_mut().failures.push(format!("get of {}: {error}", key.name))
                    }
                    read => {
                        let tally = &mut *tally.borrow_mut();
                        tally.gets += 1;
                        tally.losses.extend(key.judge(read).err());
                    }
                }
                tokio::time::sleep(REST).await;
            }
        };
        join_all(keys.chunks_mut(KEYS_EACH).map(&work)).await;
    }

    /// Reads every key once more.
    pub(super) async fn verify(self) -> Tally {
        let mut tally = self.tally.into_inner();
        for key in &self.keys {
            match key.judge(self.client.get(self.bucket, &key.name).await) {
                Ok(Some(bytes)) => {
                    tally.verified_objects += 1;
                    tally.verified_bytes += bytes;
                }
                outcome => tally.losses.extend(outcome.err()),
            }
        }
        tally
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn old_or_damaged_bytes_count_as_a_loss_and_an_unanswered_put_does_not() {
        let key = Key { name: "k".into(), acknowledged: Some(2), unanswered: vec![3] };
        let reads = [contents(1), contents(2), contents(3), contents(2).slice(1..)];
        assert_eq!(reads.map(|bytes| key.judge(Ok(bytes)).is_ok()), [false, true, true, false]);
    }
}
