//! Encodes one stripe and sends it to its racks.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_code::{Code, Layout, SlotSet};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::Share;
use tamarack_rpc::store::StripeRecord;

use super::stripes::Stripe;
use crate::background::audit::mark;
use crate::cluster::map::{ClusterMap, Group};
use crate::metadata::Transaction;
use crate::metadata::keys::Reason;
use crate::{Coordinator, Result};

/// Once a stripe is safe, how long each further rack is waited for. It is above the time that a
/// relayer gives its own last node. What is not waited for is recorded as owed.
const STRAGGLER_WAIT: Duration = Duration::from_secs(2);

/// A stripe that is on the nodes and not yet in the metadata.
pub(super) struct Scattered {
    id: StripeId,
    record: StripeRecord,
    /// The disk that acknowledged each slot, and its generation on record at the time.
    disks: Vec<Option<(u64, u64)>>,
}

impl Scattered {
    /// Records the stripe. A shard counts only if the disk that took it still holds its slot in `map`.
    pub(super) fn insert(&self, transaction: &mut Transaction, map: &ClusterMap) -> Result<()> {
        let group = map.group(self.id.group)?;
        let mut stored = SlotSet::EMPTY;
        for (slot, (name, written)) in group.nodes.iter().zip(&self.disks).enumerate() {
            if let (Some(node), Some((disk, generation))) = (map.nodes.get(name), *written)
                && node.disk == disk
            {
                stored.insert(slot);
                // The audit that the change led to may have run before this stripe was recorded.
                if node.generation != generation {
                    mark(transaction, Reason::Doubt, group.id, slot);
                }
            }
        }
        check_safe(map, group, stored)?;
        Stripe::insert(transaction, self.id, &self.record, group.profile().all_slots() - stored);
        Ok(())
    }
}

/// A put is acknowledged only if it would survive the loss of one more rack.
pub(crate) fn is_safe(group: &Group, present: SlotSet) -> bool {
    group.profile().determined_racks(present).len() > group.profile().data_racks()
}

fn check_safe(map: &ClusterMap, group: &Group, stored: SlotSet) -> Result<()> {
    if is_safe(group, stored) {
        return Ok(());
    }
    let profile = group.profile();
    let counts =
        (0..profile.racks()).map(|rack| (map.rack_name(group, rack), (stored & profile.rack_slots(rack)).len()));
    let mut short: Vec<String> =
        counts.filter(|it| it.1 < profile.locality()).map(|(rack, count)| format!("{rack} has {count}")).collect();
    short.sort();
    Err(ErrorKind::Unavailable.because(format!(
        "cannot store safely: a put needs {} racks with {} working nodes each, and {}",
        profile.data_racks() + 1,
        profile.locality(),
        short.join(", ")
    )))
}

impl Coordinator {
    pub(super) async fn scatter(
        &self,
        id: StripeId,
        mut record: StripeRecord,
        data: BytesMut,
        request: RequestId,
    ) -> Result<Scattered> {
        self.load.count_stripe();
        let _room = self.load.sending.take(data.len()).await?;
        let topology = self.racks.serving()?;
        let (map, group) = (&topology.map, topology.map.group(id.group)?);
        let (profile, reachable) = (group.profile(), topology.reachable(group));
        check_safe(map, group, reachable)?;
        record.length = data.len() as u32;
        let leading;
        (leading, record.checksums) = encode(&group.code, data)?;

        let racks = (0..profile.racks()).filter(|&rack| !(reachable & profile.rack_slots(rack)).is_empty());
        let send = |rack: usize| {
            let share = Share { request: request.0, ..topology.share(group, rack, reachable, [(id, &record)]) };
            let shards = leading[rack * profile.locality()..][..profile.locality()].to_vec();
            let sent = self.racks.store(&topology, map.rack_name(group, rack), share, shards);
            async move { (rack, sent.await) }
        };
        let (mut sends, mut stored, mut full) =
            (racks.map(send).collect::<FuturesUnordered<_>>(), SlotSet::EMPTY, false);
        loop {
            let patience = if is_safe(group, stored) { STRAGGLER_WAIT } else { Duration::MAX };
            match tokio::time::timeout(patience, sends.next()).await {
                Ok(Some((rack, Ok(reply)))) => {
                    stored = stored | SlotSet::from_bytes(&reply.slots).unwrap_or_default() & profile.rack_slots(rack);
                    full |= reply.full;
                }
                Ok(Some((_, Err(failure)))) => tracing::debug!(%request, %failure, "a rack missed a stripe"),
                Ok(None) | Err(_) => break,
            }
        }
        drop(sends);
        let no_space = |Failure { message, .. }| {
            ErrorKind::NoSpace.because(format!("nodes are out of space; delete objects or add nodes ({message})"))
        };
        check_safe(map, group, stored).map_err(|failure| if full { no_space(failure) } else { failure })?;
        let on_record = |node: &String| map.nodes.get(node).map(|it| (it.disk, it.generation));
        let disks =
            group.nodes.iter().enumerate().map(|(slot, node)| on_record(node).filter(|_| stored.contains(slot)));
        Ok(Scattered { id, record, disks: disks.collect() })
    }
}

/// Each rack's leading shards in order, and the checksum of every shard. The racks derive their
/// other shards themselves, and their nodes refuse one that does not match.
fn encode(code: &Code, mut data: BytesMut) -> Result<(Vec<Bytes>, Vec<u64>)> {
    let profile = code.profile();
    let layout = Layout::new(profile, data.len());
    data.resize(layout.padded_bytes(), 0);
    let (data, shard_bytes) = (data.freeze(), layout.shard_bytes());
    let inputs: Vec<&[u8]> = data.chunks(shard_bytes).collect();
    let mut parity: Vec<Vec<u8>> = (inputs.len()..profile.shards()).map(|_| vec![0; shard_bytes]).collect();
    let mut outputs: Vec<&mut [u8]> = parity.iter_mut().map(Vec::as_mut_slice).collect();
    code.encode_parity(&inputs, &mut outputs).map_err(|error| ErrorKind::Internal.because(error.to_string()))?;

    let (data_slots, mut inputs, mut parity) = (profile.data_slots(), inputs.into_iter(), parity.into_iter());
    let (mut leading, mut checksums) = (Vec::new(), Vec::new());
    for slot in 0..profile.shards() {
        let shard = if data_slots.contains(slot) {
            inputs.next().map(|it| data.slice_ref(it))
        } else {
            parity.next().map(Bytes::from)
        };
        checksums.extend(shard.as_deref().map(crc64));
        leading.extend(shard.filter(|_| slot % profile.width() < profile.locality()));
    }
    Ok((leading, checksums))
}
