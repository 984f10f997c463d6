//! Walks a group's stripes a page at a time, and asks nodes which of each page they hold.

use std::collections::BTreeSet;

use bytes::Bytes;
use tamarack_cluster::stripes::Stripe;
use tamarack_cluster::{Racks, Topology};
use tamarack_metadata::tables::STRIPES;
use tamarack_metadata::{Metadata, Scan};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::ids::{StripeId, slot_prefix, successor};
use tamarack_rpc::internal::{KeyRange, ListRequest};
use tamarack_rpc::store::StripeRecord;

use crate::Result;

pub(crate) struct Pages {
    group: u32,
    scan: Scan<StripeId, StripeRecord>,
    after: Option<StripeId>,
    done: bool,
}

/// Some stripes, which are all that there are in a range of ids.
pub(crate) struct Page {
    pub(crate) stripes: Vec<Stripe>,
    group: u32,
    after: Option<StripeId>,
    through: Option<StripeId>,
}

/// The stripes in a page's range of which one node has the shard for one slot, recorded or not.
#[derive(Default)]
pub(crate) struct Held {
    pub(crate) sound: BTreeSet<StripeId>,
    pub(crate) doubted: BTreeSet<StripeId>,
}

impl Pages {
    pub(crate) fn of(group: u32) -> Self {
        Self { group, scan: STRIPES.under(&group), after: None, done: false }
    }

    pub(crate) async fn next(&mut self, metadata: &Metadata) -> Result<Option<Page>> {
        if self.done {
            return Ok(None);
        }
        let records = metadata.page(&mut self.scan, metadata.page_records()).await?.into_iter();
        let stripes: Vec<Stripe> = records.map(|(id, stored)| Stripe::new(id, stored)).collect::<Result<_>>()?;
        self.done = stripes.len() < metadata.page_records();
        let through = stripes.last().map(|stripe| stripe.id).filter(|_| !self.done);
        Ok(Some(Page { stripes, group: self.group, after: std::mem::replace(&mut self.after, through), through }))
    }
}

impl Page {
    /// The node is sent a checksum of the keys expected, and answers with its own only if they differ.
    pub(crate) async fn held_by(&self, racks: &Racks, topology: &Topology, node: &str, slot: usize) -> Result<Held> {
        let whole = KeyRange::of_prefix(&slot_prefix(self.group, slot));
        let past = |id: StripeId| Bytes::from(successor(&id.shard_key(slot)));
        let range = KeyRange { start: self.after.map_or(whole.start, past), end: self.through.map_or(whole.end, past) };
        let expected = self.stripes.iter().filter(|stripe| !stripe.owed().contains(slot)).map(|stripe| stripe.id);
        let digest = crc64(&expected.clone().map(|id| id.shard_key(slot)).collect::<Vec<_>>().concat());
        let request = ListRequest { range: Some(range), digest: Some(digest), ..ListRequest::default() };
        let listed = racks.list(topology, node, request).await?;
        let ids = |keys: &[Bytes]| keys.iter().filter_map(|key| StripeId::from_shard_key(key)).collect();
        Ok(Held {
            sound: if listed.matches { expected.collect() } else { ids(&listed.keys) },
            doubted: ids(&listed.doubted),
        })
    }
}
