//! Encodes one stripe and sends it to its racks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures::stream::{FuturesUnordered, StreamExt};
use tamarack_cluster::{Cluster, Errand, Group, Racks, Shunned};
use tamarack_code::{Code, Layout, SlotSet};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::ids::StripeId;
use tamarack_rpc::internal::Share;
use tamarack_rpc::store::StripeRecord;

use crate::Result;
use crate::load::Load;
use crate::requester::Requester;
use crate::writing::safety::{Scattered, check_safe};

/// Once a stripe is safe, how long each further rack is waited for. It is above the time that a
/// relayer gives its own last node. What is not waited for is recorded as owed.
const STRAGGLER_WAIT: Duration = Duration::from_secs(2);
/// The same for racks whose heartbeats are overdue. A machine that has just died counts as up for seconds.
const OVERDUE_WAIT: Duration = Duration::from_millis(200);

/// A stripe that is not safe yet waits at least this long for racks that are silent, before it is tried elsewhere.
const LEAST_HOPE: Duration = Duration::from_secs(1);

/// A stripe that has not become safe.
pub(crate) struct Miss {
    pub(crate) failure: Failure,
    /// Its bytes, if it was the nodes that failed, so that others might do better.
    pub(crate) data: Option<Bytes>,
}

impl From<Failure> for Miss {
    fn from(failure: Failure) -> Self {
        Self { failure, data: None }
    }
}

#[derive(Clone)]
pub(crate) struct Scatterer {
    cluster: Arc<Cluster>,
    racks: Arc<Racks>,
    load: Arc<Load>,
}

impl Scatterer {
    pub(crate) fn new(cluster: Arc<Cluster>, racks: Arc<Racks>, load: Arc<Load>) -> Self {
        Self { cluster, racks, load }
    }

    /// Returns once the stripe is safe on the nodes. It records nothing, and adds to `shunned` whatever fails it.
    pub(crate) async fn scatter(
        &self,
        id: StripeId,
        mut record: StripeRecord,
        mut data: BytesMut,
        Requester { errand, request }: Requester,
        shunned: &mut Shunned,
    ) -> Result<Scattered, Miss> {
        self.load.activity.count_stripe(errand);
        let _room = self.load.sending.take(data.len()).await?;
        let topology = self.cluster.serving()?;
        let map = &topology.map;
        let group = map.group(id.group)?;
        let profile = group.profile();
        let reachable = topology.reachable(group);
        if let Err(failure) = check_safe(map, group, reachable) {
            return Err(Miss { failure, data: Some(data.freeze()) });
        }
        record.length = data.len() as u32;
        data.resize(Layout::new(profile, data.len()).padded_bytes(), 0);
        let data = data.freeze();
        let leading;
        (leading, record.checksums) = encode(&group.code, &data)?;

        let mut racks = BTreeSet::from_iter(
            (0..profile.racks()).filter(|&rack| !(reachable & profile.rack_slots(rack)).is_empty()),
        );
        let send = |rack: usize| {
            let share = Share { request: request.0, ..topology.share(group, rack, reachable, [(id, &record)]) };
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
                () = self.lose_patience(&awaited), if group.is_safe(stored) => break,
                with_the_silent = self.lose_hope(group, &awaited, shunned), if errand == Errand::Client => {
                    *shunned = with_the_silent;
                    break;
                }
            };
            racks.remove(&rack);
            match reply {
                Ok(reply) => {
                    stored = stored | SlotSet::from_bytes(&reply.slots).unwrap_or_default() & profile.rack_slots(rack);
                    full |= reply.full;
                    (profile.rack_slots(rack) - stored).iter().for_each(|slot| shunned.add(&group.nodes[slot]));
                }
                Err(failure) => {
                    tracing::debug!(%request, %failure, "a rack missed a stripe");
                    shunned.add(map.rack_name(group, rack));
                }
            }
        }
        drop(sends);
        let Err(mut failure) = check_safe(map, group, stored) else {
            return Ok(Scattered { id, record, stored, under: Arc::clone(map) });
        };
        if full {
            failure = ErrorKind::NoSpace
                .because(format!("nodes are out of space; delete objects or add nodes ({})", failure.message));
        }
        Err(Miss { failure, data: Some(data.slice(..record.length as usize)) })
    }

    /// Resolves once so many nodes have fallen silent that the stripe cannot become safe here, and yet could elsewhere. It
    /// gives `shunned` with the silent racks.
    async fn lose_hope(&self, group: &Group, awaited_racks: &[&str], shunned: &Shunned) -> Shunned {
        let began = tokio::time::Instant::now();
        tokio::time::sleep(LEAST_HOPE).await;
        loop {
            let roster = self.cluster.roster();
            let (topology, mut shunned) = (roster.topology(), shunned.clone());
            // Behind a one-way partition, a rack's heartbeats still arrive.
            let is_silent = |rack: &&&str| roster.is_overdue(rack) || began.elapsed() >= STRAGGLER_WAIT;
            awaited_racks.iter().filter(is_silent).for_each(|rack| shunned.add(rack));
            if !group.is_safe(shunned.usable(&topology, group))
                && shunned.stand_in(&topology, group.profile()).is_some()
            {
                return shunned;
            }
            tokio::time::sleep(OVERDUE_WAIT).await;
        }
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

/// For padded `data`: each rack's leading shards in order, and the checksum of every shard. The racks derive their
/// other shards themselves, and their nodes refuse one that does not match.
fn encode(code: &Code, data: &Bytes) -> Result<(Vec<Bytes>, Vec<u64>)> {
    let profile = code.profile();
    let shard_bytes = data.len() / profile.data_shards();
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
