//! Records what an audit, a repair or a copy has learnt about which shards are there.

use std::collections::BTreeMap;
use std::sync::Arc;

use tamarack_cluster::{Cluster, Lease, Reason, Topology, stripes};
use tamarack_code::SlotSet;
use tamarack_host::Host;
use tamarack_metadata::tables::EPOCH;
use tamarack_metadata::{Metadata, Plan, Transaction, Try};
use tamarack_objects::Foundation;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::StripeId;

use crate::Result;

/// What was learnt of one stripe's shards.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Finding {
    pub(crate) missing: SlotSet,
    pub(crate) present: SlotSet,
}

/// Keeps the debts.
#[derive(Clone)]
pub(crate) struct Bookkeeper {
    metadata: Metadata,
    cluster: Arc<Cluster>,
    host: Host,
    lease: Lease,
}

impl Bookkeeper {
    pub(crate) fn new(below: &Foundation, lease: Lease) -> Self {
        let Foundation { metadata, cluster, host, .. } = below.clone();
        Self { metadata, cluster, host, lease }
    }

    /// Updates debts from what was seen under `topology`, along with whatever `also` adds. It fails if
    /// the group has moved since. A slot whose node may have lost a shard since is put in doubt.
    pub(crate) async fn record(
        &self,
        topology: &Topology,
        group: u32,
        findings: &BTreeMap<StripeId, Finding>,
        also: impl Fn(&mut Transaction),
    ) -> Result<()> {
        if findings.is_empty() {
            return Ok(());
        }
        self.metadata.transact(|this_try| self.plan(topology, group, findings, &also, this_try)).await
    }

    async fn plan(
        &self,
        topology: &Topology,
        group: u32,
        findings: &BTreeMap<StripeId, Finding>,
        also: impl Fn(&mut Transaction),
        this_try: Try,
    ) -> Result<Plan<()>> {
        let map = match this_try {
            Try::First => self.cluster.roster().topology().map,
            Try::Again => self.cluster.refresh_map().await?.map,
        };
        let now = map.group(group)?;
        if now.epoch != topology.map.group(group)?.epoch {
            return Err(ErrorKind::Unavailable.because("the slots moved meanwhile"));
        }
        let stripes = stripes::read(&self.metadata, &Vec::from_iter(findings.keys().copied())).await?;
        let mut transaction = self.lease.transaction();
        for stripe in &stripes {
            let finding = findings[&stripe.id];
            stripe.set_owed(&mut transaction, (stripe.owed() | finding.missing) - finding.present);
        }
        let seen = findings.values().fold(SlotSet::EMPTY, |all, finding| all | finding.present | finding.missing);
        let has_changed =
            |slot: &usize| map.generation(&now.nodes[*slot]) != topology.map.generation(&now.nodes[*slot]);
        Reason::Doubt.mark(&mut transaction, &self.host, group, seen.iter().filter(has_changed).collect());
        if stripes.len() < findings.len() {
            // A shard may have been written after its stripe was collected.
            let written = findings.values().fold(SlotSet::EMPTY, |all, finding| all | finding.present);
            Reason::Sweep.mark(&mut transaction, &self.host, group, written);
        }
        also(transaction.check_number(&EPOCH, map.epoch));
        Ok(Plan::new(transaction, ()))
    }
}
