//! Walks a group's stripes a page at a time, and asks nodes which of each page they hold.

use std::collections::BTreeSet;

use bytes::Bytes;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::ids::{StripeId, slot_prefix, successor};
use tamarack_rpc::internal::{KeyRange, ListRequest};
use tamarack_rpc::record::RecordError;

use crate::cluster::topology::Topology;
use crate::metadata::{PAGE, keys};
use crate::objects::stripes::Stripe;
use crate::{Coordinator, Result};

pub(super) struct Pages {
    group: u32,
    range: KeyRange,
    after: Option<StripeId>,
    done: bool,
}

/// Some stripes, which are all that there are in a range of ids.
pub(super) struct Page {
    pub(super) stripes: Vec<Stripe>,
    group: u32,
    after: Option<StripeId>,
    through: Option<StripeId>,
}

/// The stripes in a page's range of which one node has the shard for one slot, recorded or not.
#[derive(Default)]
pub(super) struct Held {
    pub(super) sound: BTreeSet<StripeId>,
    pub(super) doubted: BTreeSet<StripeId>,
}

impl Pages {
    pub(super) fn of(group: u32) -> Self {
        let range = KeyRange::of_prefix(&keys::of(keys::STRIPES, group.to_be_bytes()));
        Self { group, range, after: None, done: false }
    }

    pub(super) async fn next(&mut self, coordinator: &Coordinator) -> Result<Option<Page>> {
        if self.done {
            return Ok(None);
        }
        let records = coordinator.metadata.page(&mut self.range, PAGE).await?.into_iter();
        let stripe =
            |(key, stored): (Bytes, _)| Stripe::new(keys::parse_stripe(&key).ok_or(RecordError::Damaged)?, stored);
        let stripes: Vec<Stripe> = records.map(stripe).collect::<Result<_>>()?;
        self.done = stripes.len() < PAGE;
        let through = stripes.last().map(|stripe| stripe.id).filter(|_| !self.done);
        Ok(Some(Page { stripes, group: self.group, after: std::mem::replace(&mut self.after, through), through }))
    }
}

impl Page {
    /// The node is sent a checksum of the keys expected, and answers with its own only if they differ.
    pub(super) async fn held_by(
        &self,
        coordinator: &Coordinator,
        topology: &Topology,
        node: &str,
        slot: usize,
    ) -> Result<Held> {
        let whole = KeyRange::of_prefix(&slot_prefix(self.group, slot));
        let past = |id: StripeId| Bytes::from(successor(&id.shard_key(slot)));
        let range = KeyRange { start: self.after.map_or(whole.start, past), end: self.through.map_or(whole.end, past) };
        let expected = self.stripes.iter().filter(|stripe| !stripe.owed().contains(slot)).map(|stripe| stripe.id);
        let digest = crc64(&expected.clone().map(|id| id.shard_key(slot)).collect::<Vec<_>>().concat());
        let request = ListRequest { range: Some(range), digest: Some(digest), ..ListRequest::default() };
        let listed = coordinator.racks.list(topology, node, request).await?;
        let ids = |keys: &[Bytes]| keys.iter().filter_map(|key| StripeId::from_shard_key(key)).collect();
        Ok(Held {
            sound: if listed.matches { expected.collect() } else { ids(&listed.keys) },
            doubted: ids(&listed.doubted),
        })
    }
}
