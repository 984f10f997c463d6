//! Cuts an upload into stripes, in a way that lets a slow client hold up nobody else.
//!
//! A stripe takes memory from its first byte to its last. A client that keeps one waiting moves to a
//! budget of its own kind, and if that is used up, to stripes so short that they need no budget.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tamarack_code::Profile;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::limits::BLOCK_BYTES;
use tamarack_rpc::store::Blob;
use tokio::sync::OwnedSemaphorePermit;

use crate::Result;
use crate::load::Load;
use crate::stripes::{stripe_count, stripe_id};

const STRIPE_BYTES: usize = 8 << 20;
/// What a profile with many symbols may take, to make each a block.
const LONGEST_STRIPE_BYTES: usize = 24 << 20;
/// The kernels' widest vector.
const VECTOR_BYTES: usize = 64;
/// A client is slow once it has kept one stripe waiting for this long, and prompt again once it has
/// sent this many bytes with less waiting than that.
const PATIENCE: Duration = Duration::from_millis(500);
const PROMPT_BYTES: usize = 8 << 20;
/// Each change of the stripes' length adds a blob to the object's record. To keep that small, an upload
/// with this many stays with short stripes.
const MOST_BLOBS: usize = 4;

/// The length of all but the last stripe. Each blob records its own, so this can be tuned freely.
///
/// An upload of known size is cut evenly, since a short last stripe costs as many calls and syncs as
/// a full one.
pub(crate) fn stripe_bytes(profile: Profile, shard_bytes: usize, expected_bytes: Option<u64>) -> u64 {
    let symbols = profile.data_shards() * profile.rows();
    let aim = (shard_bytes * profile.data_shards()).min(STRIPE_BYTES);
    // A repair of the coupled code reads some rows and not others, so each should be whole blocks.
    let in_blocks = profile.is_coupled()
        && profile.rows() * BLOCK_BYTES <= shard_bytes
        && symbols * BLOCK_BYTES <= LONGEST_STRIPE_BYTES;
    let unit = symbols * if in_blocks { BLOCK_BYTES } else { VECTOR_BYTES };
    let usual = (if in_blocks { aim.div_ceil(unit) } else { (aim / unit).max(1) } * unit) as u64;
    let even = |bytes: u64| {
        let stripes = ((bytes + usual / 2) / usual).max(1);
        bytes.div_ceil(stripes).max(1).next_multiple_of(unit as u64)
    };
    expected_bytes.map(even).filter(|bytes| *bytes <= 2 * STRIPE_BYTES as u64).unwrap_or(usual)
}

/// One stripe's bytes, and the share of a budget that pays for them.
pub(crate) struct Cut {
    pub(crate) id: StripeId,
    pub(crate) data: BytesMut,
    pub(crate) room: Option<OwnedSemaphorePermit>,
}

pub(crate) struct Cutter {
    finished: Vec<Blob>,
    /// Its size counts the bytes that have been cut.
    blob: Blob,
    long_stripe_bytes: u32,
    /// Of the announced size, what has not been cut.
    left_bytes: u64,
    filling: BytesMut,
    room: Option<OwnedSemaphorePermit>,
    waited: Duration,
    prompt_bytes: usize,
}

impl Cutter {
    pub(crate) fn new(blob: Blob, expected_bytes: Option<u64>) -> Self {
        Self {
            finished: Vec::new(),
            long_stripe_bytes: blob.stripe_bytes,
            blob,
            left_bytes: expected_bytes.unwrap_or(u64::MAX),
            filling: BytesMut::new(),
            room: None,
            waited: Duration::ZERO,
            prompt_bytes: 0,
        }
    }

    /// What has been cut so far. There is at least one.
    pub(crate) fn blobs(&self) -> Vec<Blob> {
        let last = Some(&self.blob).filter(|blob| blob.size > 0 || self.finished.is_empty());
        self.finished.iter().chain(last).cloned().collect()
    }

    /// Takes some of `bytes`, and returns a stripe if they complete one.
    pub(crate) async fn fill(&mut self, load: &Load, bytes: &mut &[u8]) -> Result<Option<Cut>> {
        if self.room.is_none() && self.full_bytes().min(self.filling.len() + bytes.len()) > load.small_bytes {
            self.find_room(load).await?;
        }
        let (now, later) = bytes.split_at(bytes.len().min(self.full_bytes() - self.filling.len()));
        self.filling.extend_from_slice(now);
        *bytes = later;
        Ok(if self.filling.len() == self.blob.stripe_bytes as usize { self.cut() } else { None })
    }

    fn full_bytes(&self) -> usize {
        self.left_bytes.min(self.blob.stripe_bytes.into()) as usize
    }

    async fn find_room(&mut self, load: &Load) -> Result<()> {
        let (full, slow) = (self.full_bytes(), self.waited >= PATIENCE);
        self.room = slow.then(|| load.lingering.try_take(full)).flatten();
        if self.room.is_none() && slow {
            self.change_length(load.small_bytes as u32);
            return Ok(());
        }
        if self.room.is_none() {
            self.room = load.intake.take(full).await?;
        }
        // The slack is for padding, which is under a byte for each symbol.
        self.filling.reserve(full.next_multiple_of(4096) - self.filling.len());
        Ok(())
    }

    /// Ends the stripe here, if it has any bytes. Only a blob's last may be short.
    pub(crate) fn cut(&mut self) -> Option<Cut> {
        let data = Some(std::mem::take(&mut self.filling)).filter(|data| !data.is_empty())?;
        let id = self.next_stripe();
        self.blob.size += data.len() as u64;
        self.left_bytes -= data.len() as u64;
        self.prompt_bytes += data.len();
        if self.blob.stripe_bytes == self.long_stripe_bytes || self.waited >= PATIENCE {
            (self.waited, self.prompt_bytes) = (Duration::ZERO, 0);
        } else if self.prompt_bytes >= PROMPT_BYTES && self.finished.len() + 1 < MOST_BLOBS {
            self.change_length(self.long_stripe_bytes);
        }
        Some(Cut { id, data, room: self.room.take() })
    }

    /// The blob that is being cut.
    pub(crate) fn blob(&self) -> &Blob {
        &self.blob
    }

    fn next_stripe(&self) -> StripeId {
        stripe_id(&self.blob, stripe_count(&self.blob))
    }

    /// All the upload's bytes, if they are few enough for a pack and none has been cut.
    pub(crate) fn take_whole(&mut self, member_bytes: usize) -> Option<Bytes> {
        let is_whole = self.finished.is_empty() && self.blob.size == 0;
        (is_whole && (1..=member_bytes).contains(&self.filling.len())).then(|| self.filling.split().freeze())
    }

    fn change_length(&mut self, stripe_bytes: u32) {
        let first_index = self.blob.first_index + stripe_count(&self.blob);
        let next = Blob { size: 0, stripe_bytes, first_index, ..self.blob.clone() };
        self.finished.extend(Some(std::mem::replace(&mut self.blob, next)).filter(|old| old.size > 0));
    }

    /// How much longer the client may keep a stripe waiting in the memory of prompt clients, if it has one there.
    pub(crate) fn patience(&self) -> Option<Duration> {
        self.room.as_ref().and(PATIENCE.checked_sub(self.waited)).filter(|left| !left.is_zero())
    }

    pub(crate) fn note_wait(&mut self, waited: Duration) {
        self.waited += waited;
    }

    /// For when [`patience`](Self::patience) has run out. It may cut a short stripe, to be rid of its bytes.
    pub(crate) fn give_way(&mut self, load: &Load) -> Option<Cut> {
        if let Some(room) = load.lingering.try_take(self.full_bytes()) {
            self.room = Some(room);
            return None;
        }
        let cut = self.cut();
        self.change_length(load.small_bytes as u32);
        cut
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::stripes::stripe_ids;

    #[test]
    fn every_full_stripe_of_a_named_coupled_profile_has_symbols_of_whole_blocks() {
        for (name, profile) in Profile::NAMED_COUPLED {
            for expected_bytes in (1..200).map(|it| Some(it * 777_777)).chain([None]) {
                let bytes = stripe_bytes(*profile, 512 << 10, expected_bytes) as usize;
                let layout = tamarack_code::Layout::new(*profile, bytes);
                assert!(layout.symbol_bytes().is_multiple_of(BLOCK_BYTES) && layout.padded_bytes() == bytes, "{name}");
                assert!(bytes <= LONGEST_STRIPE_BYTES, "{name}: {bytes}");
            }
        }
    }

    #[tokio::test]
    async fn however_the_client_dawdles_the_blobs_describe_the_stripes_that_were_cut() {
        let (load, mut most_blobs) = (Load::new(&Default::default()), 0);
        let _taken: Vec<_> = std::iter::from_fn(|| load.lingering.try_take(load.small_bytes + 1)).collect();
        for seed in 0..40 {
            let mut random = StdRng::seed_from_u64(seed);
            let size = random.random_range(0..40 << 20);
            let blob = Blob { stripe_bytes: 1 << 20, group_count: 60, ..Blob::default() };
            let (mut cutter, mut cuts) = (Cutter::new(blob, random.random::<bool>().then_some(size)), Vec::new());
            for mut chunk in vec![0; size as usize].chunks(random.random_range(50_000..600_000)) {
                if random.random_ratio(1, 25) {
                    cuts.extend(
                        cutter.patience().and_then(|_| cutter.give_way(&load)).map(|it| (it.id, it.data.len())),
                    );
                    cutter.note_wait(PATIENCE);
                    assert!(cutter.room.is_none(), "seed {seed}: a slow client holds memory");
                }
                while !chunk.is_empty() {
                    cuts.extend(cutter.fill(&load, &mut chunk).await.unwrap().map(|it| (it.id, it.data.len())));
                }
            }
            cuts.extend(cutter.cut().map(|it| (it.id, it.data.len())));
            let blobs = cutter.blobs();
            let described = blobs.iter().flat_map(|blob| {
                let length = |place: usize| {
                    (blob.size as usize - place * blob.stripe_bytes as usize).min(blob.stripe_bytes as usize)
                };
                stripe_ids(blob).enumerate().map(move |(place, id)| (id, length(place)))
            });
            assert_eq!(described.collect::<Vec<_>>(), cuts, "seed {seed}");
            assert!(cuts.iter().zip(0..).all(|(cut, index)| cut.0.index == index), "seed {seed}");
            assert_eq!(blobs.iter().map(|blob| blob.size).sum::<u64>(), size);
            most_blobs = most_blobs.max(blobs.len());
        }
        assert!((MOST_BLOBS..=MOST_BLOBS + 1).contains(&most_blobs), "{most_blobs}");
    }
}
