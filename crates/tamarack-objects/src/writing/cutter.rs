//! Cuts an upload into stripes, in a way that lets a slow client hold up nobody else.
//!
//! A stripe takes memory from its first byte to its last. A client that keeps one waiting moves to a
//! budget of its own kind, and if that is used up, to stripes so short that they need no budget.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::store::Extent;
use tokio::sync::OwnedSemaphorePermit;

use crate::Result;
use crate::load::Load;

/// A client is slow once it has kept one stripe waiting for this long, and prompt again once it has
/// sent this many bytes with less waiting than that.
const PATIENCE: Duration = Duration::from_millis(500);
const PROMPT_BYTES: usize = 8 << 20;
/// Each change of the stripes' length adds an extent to the object's record. To keep that small, an upload
/// with this many stays with short stripes.
const MOST_EXTENTS: usize = 4;

/// One stripe's bytes, and the share of a budget that pays for them.
pub(crate) struct Cut {
    pub(crate) id: StripeId,
    pub(crate) data: BytesMut,
    pub(crate) room: Option<OwnedSemaphorePermit>,
}

pub(crate) struct Cutter {
    finished: Vec<Extent>,
    /// Its length counts the bytes that have been cut.
    extent: Extent,
    long_stripe_bytes: u32,
    /// Of the announced size, what has not been cut.
    left_bytes: u64,
    filling: BytesMut,
    room: Option<OwnedSemaphorePermit>,
    waited: Duration,
    prompt_bytes: usize,
}

impl Cutter {
    /// `extent` is the empty start of a new blob.
    pub(crate) fn new(extent: Extent, expected_bytes: Option<u64>) -> Self {
        Self {
            finished: Vec::new(),
            long_stripe_bytes: extent.stripe_bytes,
            extent,
            left_bytes: expected_bytes.unwrap_or(u64::MAX),
            filling: BytesMut::new(),
            room: None,
            waited: Duration::ZERO,
            prompt_bytes: 0,
        }
    }

    /// What has been cut so far.
    pub(crate) fn extents(&self) -> Vec<Extent> {
        self.finished.iter().copied().chain(Some(self.extent).filter(|extent| extent.length > 0)).collect()
    }

    /// Takes some of `bytes`, and returns a stripe if they complete one.
    pub(crate) async fn fill(&mut self, load: &Load, bytes: &mut &[u8]) -> Result<Option<Cut>> {
        if self.room.is_none() && self.full_bytes().min(self.filling.len() + bytes.len()) > load.small_bytes {
            self.find_room(load).await?;
        }
        let (now, later) = bytes.split_at(bytes.len().min(self.full_bytes() - self.filling.len()));
        self.filling.extend_from_slice(now);
        *bytes = later;
        Ok(if self.filling.len() == self.extent.stripe_bytes as usize { self.cut() } else { None })
    }

    fn full_bytes(&self) -> usize {
        self.left_bytes.min(self.extent.stripe_bytes.into()) as usize
    }

    async fn find_room(&mut self, load: &Load) -> Result<()> {
        let full = self.full_bytes();
        let slow = self.waited >= PATIENCE;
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

    /// Ends the stripe here, if it has any bytes. Only an extent's last may be short.
    pub(crate) fn cut(&mut self) -> Option<Cut> {
        let data = Some(std::mem::take(&mut self.filling)).filter(|data| !data.is_empty())?;
        let id = self.extent.stripe(self.next_index());
        self.extent.length += data.len() as u64;
        self.left_bytes -= data.len() as u64;
        self.prompt_bytes += data.len();
        if self.extent.stripe_bytes == self.long_stripe_bytes || self.waited >= PATIENCE {
            (self.waited, self.prompt_bytes) = (Duration::ZERO, 0);
        } else if self.prompt_bytes >= PROMPT_BYTES && self.finished.len() + 1 < MOST_EXTENTS {
            self.change_length(self.long_stripe_bytes);
        }
        Some(Cut { id, data, room: self.room.take() })
    }

    /// The extent that is being cut.
    pub(crate) fn extent(&self) -> Extent {
        self.extent
    }

    /// The bytes that the present stripe still has room for.
    pub(crate) fn room_bytes(&self) -> usize {
        self.extent.stripe_bytes as usize - self.filling.len()
    }

    fn next_index(&self) -> u32 {
        self.extent.end().div_ceil(self.extent.stripe_bytes.into()) as u32
    }

    /// All the upload's bytes, if they are few enough for a pack and none has been cut.
    pub(crate) fn take_whole(&mut self, member_bytes: usize) -> Option<Bytes> {
        let is_whole = self.finished.is_empty() && self.extent.length == 0;
        (is_whole && (1..=member_bytes).contains(&self.filling.len())).then(|| self.filling.split().freeze())
    }

    fn change_length(&mut self, stripe_bytes: u32) {
        let offset = u64::from(self.next_index()) * u64::from(stripe_bytes);
        let next = Extent { offset, length: 0, stripe_bytes, ..self.extent };
        self.finished.extend(Some(std::mem::replace(&mut self.extent, next)).filter(|old| old.length > 0));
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
    use tamarack_rpc::extents::runs;

    use super::*;

    #[tokio::test]
    async fn however_the_client_dawdles_the_extents_describe_the_stripes_that_were_cut() {
        let (load, mut most_extents) = (Load::new(&Default::default()), 0);
        let _taken: Vec<_> = std::iter::from_fn(|| load.lingering.try_take(load.small_bytes + 1)).collect();
        for seed in 0..40 {
            let mut random = StdRng::seed_from_u64(seed);
            let size = random.random_range(0..40 << 20);
            let extent = Extent { stripe_bytes: 1 << 20, group_count: 60, ..Extent::default() };
            let (mut cutter, mut cuts) = (Cutter::new(extent, random.random::<bool>().then_some(size)), Vec::new());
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
            let extents = cutter.extents();
            let described = runs(extents.clone(), 0..size).map(|run| (run.stripe, run.bytes.end));
            assert_eq!(described.collect::<Vec<_>>(), cuts, "seed {seed}");
            assert!(cuts.iter().zip(0..).all(|(cut, index)| cut.0.index == index), "seed {seed}");
            assert_eq!(extents.iter().map(|extent| extent.length).sum::<u64>(), size);
            most_extents = most_extents.max(extents.len());
        }
        assert!((MOST_EXTENTS..=MOST_EXTENTS + 1).contains(&most_extents), "{most_extents}");
    }
}
