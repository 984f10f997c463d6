//! Encodes one stripe and sends it to its racks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_cluster::{Cluster, Racks};
use tamarack_code::{Code, Layout, SlotSet};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::Share;
use tamarack_rpc::store::StripeRecord;

use crate::Result;
use crate::load::Load;
use crate::requester::Requester;
use crate::writing::safety::Scattered;
use crate::writing::write_quorum::{WriteQuorum, is_safe};

/// Once a stripe is safe, how long each further rack is waited for. It is above the time that a
/// relayer gives its own last node. What is not waited for is recorded as owed.
const STRAGGLER_WAIT: Duration = Duration::from_secs(2);
/// The same for racks whose heartbeats are overdue. A machine that has just died counts as up for seconds.
const OVERDUE_WAIT: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub(crate) struct Scatterer {
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    load: Arc<Load>,
    rule: WriteQuorum,
}

impl Scatterer {
    pub(crate) fn new(cluster: Arc<Cluster>, racks: Arc<Racks>, load: Arc<Load>, rule: WriteQuorum) -> Self {
        Self { cluster, racks, load, rule }
    }

    /// Returns once the stripe is safe on the nodes. It records nothing.
    pub(crate) async fn scatter(
        &self,
        id: StripeId,
        mut record: StripeRecord,
        data: BytesMut,
        Requester { errand, request }: Requester,
    ) -> Result<Scattered> {
        self.load.activity.count_stripe(errand);
        let _room = self.load.sending.take(data.len()).await?;
        let topology = self.cluster.serving()?;
        let map = &topology.map;
        let group = topology.map.group(id.group)?;
        let profile = group.profile();
        let reachable = topology.reachable(group);
        let rule = self.rule.on(errand);
        let whole = !is_safe(group, reachable);
        rule.check(map, group, reachable)?;
        record.length = data.len() as u32;
        let leading;
        (leading, record.checksums) = encode(&group.code, data)?;

        let mut racks = BTreeSet::from_iter(
            (0..profile.racks()).filter(|&rack| !(reachable & profile.rack_slots(rack)).is_empty()),
        );
        let send = |rack: usize| {
            let share = Share { request: request.0, whole, ..topology.share(group, rack, reachable, [(id, &record)]) };
            let shards = leading[rack * profile.locality()..][..profile.locality()].to_vec();
            let sent = self.racks.store(&topology, map.rack_name(group, rack), errand, share, shards);
            async move { (rack, sent.await) }
        };
        let mut sends = racks.iter().copied().map(send).collect::<FuturesUnordered<_>>();
        let mut stored = SlotSet::EMPTY;
        let mut full = false;
        loop {
            let awaited = Vec::from_iter(racks.iter().map(|&rack| map.rack_name(group, rack)));
            let (rack, reply) = tokio::select! {
                biased;
                sent = sends.next() => if let Some(sent) = sent { sent } else { break },
                () = self.lose_patience(&awaited), if rule.is_met(profile, stored) => break,
            };
            racks.remove(&rack);
            match reply {
                Ok(reply) => {
                    stored = stored | SlotSet::from_bytes(&reply.slots).unwrap_or_default() & profile.rack_slots(rack);
                    full |= reply.full;
                }
                Err(failure) => tracing::debug!(%request, %failure, "a rack missed a stripe"),
            }
        }
        drop(sends);
        let no_space = |Failure { message, .. }| {
            ErrorKind::NoSpace.because(format!("nodes are out of space; delete objects or add nodes ({message})"))
        };
        rule.check(map, group, stored).map_err(|failure| if full { no_space(failure) } else { failure })?;
        Ok(Scattered { id, record, stored, under: Arc::clone(map), rule })
    }

    async fn lose_patience(&self, awaited_racks: &[&str]) {
        for _ in 0..STRAGGLER_WAIT.div_duration_f32(OVERDUE_WAIT) as u32 {
            tokio::time::sleep(OVERDUE_WAIT).await;
            if awaited_racks.iter().all(|rack| self.cluster.roster().is_overdue(rack)) {
                return;
            }
        }
    }
}

/// Each rack's leading shards in order, and the checksum of every shard. The racks derive their
/// other shards themselves, and their nodes refuse one that does not match.
fn encode(code: &Code, mut data: BytesMut) -> Result<(Vec<Bytes>, Vec<u64>)> {
    let profile = code.profile();
    let layout = Layout::new(profile, data.len());
    data.resize(layout.padded_bytes(), 0);
    let data = data.freeze();
    let shard_bytes = layout.shard_bytes();
    let inputs: Vec<&[u8]> = data.chunks(shard_bytes).collect();
    let mut parity: Vec<Vec<u8>> = (inputs.len()..profile.shards()).map(|_| vec![0; shard_bytes]).collect();
    let mut outputs: Vec<&mut [u8]> = parity.iter_mut().map(Vec::as_mut_slice).collect();
    code.encode_parity(&inputs, &mut outputs).map_err(|error| ErrorKind::Internal.because(error.to_string()))?;

    let data_slots = profile.data_slots();
    let mut inputs = inputs.into_iter();
    let mut parity = parity.into_iter();
    let mut leading = Vec::new();
    let mut checksums = Vec::new();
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
