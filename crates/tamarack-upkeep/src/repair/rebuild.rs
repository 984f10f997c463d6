//! Runs one repair job. The coordinator sends instructions only; the bytes go from relayer to relayer.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::try_join_all;
use tamarack_cluster::stripes::{self, Stripe};
use tamarack_cluster::{Group, Racks, Topology};
use tamarack_code::{Damage, SlotSet};
use tamarack_host::{Host, Sizes};
use tamarack_metadata::tables::{
    BOUND_BYTES, CONVENTIONAL_BYTES, CONVENTIONAL_READ_BYTES, REBUILT_BYTES, REPAIRED_STRIPES,
};
use tamarack_metadata::{Metadata, Transaction};
use tamarack_objects::Foundation;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::{RebuildRequest, Route};
use tamarack_rpc::slots_to_wire;

use crate::Result;
use crate::frame::deference::Priority;
use crate::frame::pace::{Pacer, Setback};
use crate::frame::worker::Progress;
use crate::repair::schedule::{Job, Outcome};
use crate::shards::copy::{batches, shard_bytes};
use crate::shards::findings::{Bookkeeper, Finding};

const JOB_BATCHES: usize = 8;

/// What came of one stripe.
#[derive(Clone, Copy, Default)]
struct Rebuilt {
    slots: SlotSet,
    mismatch: bool,
}

/// What one batch adds to the totals. The bound is computed from the damage, and never from the meter.
#[derive(Default)]
struct Totals {
    stripes: usize,
    rebuilt_bytes: usize,
    bound_bytes: usize,
    conventional_bytes: usize,
    conventional_read_bytes: usize,
}

impl Totals {
    fn count(&mut self, group: &Group, stripe: &Stripe, mended: Damage) {
        let profile = group.profile();
        let shard_bytes = shard_bytes(group, stripe);
        let symbol_bytes = shard_bytes / profile.rows();
        self.stripes += usize::from(mended.wanted == stripe.owed());
        self.rebuilt_bytes += mended.wanted.len() * shard_bytes;
        self.bound_bytes += mended.bound_symbols(profile) * symbol_bytes;
        self.conventional_bytes += mended.conventional_symbols(profile) * symbol_bytes;
        self.conventional_read_bytes += mended.conventional_read_symbols(profile) * symbol_bytes;
    }

    fn add_to(&self, transaction: &mut Transaction) {
        transaction.add(&REPAIRED_STRIPES, self.stripes as i64).add(&REBUILT_BYTES, self.rebuilt_bytes as i64);
        transaction.add(&BOUND_BYTES, self.bound_bytes as i64).add(&CONVENTIONAL_BYTES, self.conventional_bytes as i64);
        transaction.add(&CONVENTIONAL_READ_BYTES, self.conventional_read_bytes as i64);
    }
}

pub(crate) struct Rebuilder {
    metadata: Metadata,
    racks: Arc<Racks>,
    host: Host,
    books: Bookkeeper,
    pacer: Arc<Pacer>,
}

impl Rebuilder {
    pub(crate) fn new(below: &Foundation, books: Bookkeeper, pacer: Arc<Pacer>) -> Self {
        let Foundation { metadata, racks, host, .. } = below.clone();
        Self { metadata, racks, host, books, pacer }
    }

    pub(crate) async fn run(&self, topology: &Topology, job: &Job, progress: &Progress) -> Result<Outcome, Setback> {
        let group = topology.map.group(job.class.group)?;
        let sizes = self.host.sizes();
        let ids = stripes::debtors(&self.metadata, &job.class, job.after, sizes.job_stripes).await?;
        let mut stripes = stripes::read(&self.metadata, &ids).await?;
        stripes.retain(|stripe| stripe.owed() == job.class.owed);
        let mut batches = batches(&Sizes { batch_bytes: sizes.rebuild_batch_bytes, ..*sizes }, group, &stripes);
        let mut outcome =
            Outcome { last: ids.last().copied().filter(|_| ids.len() == sizes.job_stripes), failed: false };
        if batches.len() > JOB_BATCHES {
            batches.truncate(JOB_BATCHES);
            outcome.last = batches[JOB_BATCHES - 1].last().map(|stripe| stripe.id);
        }
        for batch in batches {
            let mut findings = BTreeMap::new();
            let mut totals = Totals::default();
            for (stripe, mut rebuilt) in batch.iter().zip(self.rebuild(topology, group, job.damage, batch).await?) {
                if rebuilt.mismatch {
                    rebuilt.slots =
                        self.retry_without_each_rack(topology, group, job.damage, stripe, rebuilt.slots).await;
                }
                let mended = rebuilt.slots & job.damage.wanted;
                totals.count(group, stripe, Damage { wanted: mended, ..job.damage });
                outcome.failed |= mended != job.damage.wanted;
                if !mended.is_empty() {
                    findings.insert(stripe.id, Finding { present: mended, missing: SlotSet::EMPTY });
                }
            }
            self.books.record(topology, group.id, &findings, |transaction| totals.add_to(transaction)).await?;
            progress.add_done(totals.stripes as u64);
        }
        Ok(outcome)
    }

    /// The checksum shows that some helper was wrong, but not which, so each is left out in turn.
    async fn retry_without_each_rack(
        &self,
        topology: &Topology,
        group: &Group,
        damage: Damage,
        stripe: &Stripe,
        mut stored: SlotSet,
    ) -> SlotSet {
        for rack in 0..group.profile().racks() {
            let without = Damage {
                present: (damage.present | stored) - group.profile().rack_slots(rack),
                wanted: damage.wanted - stored,
            };
            // This waits out the rate limit, since planning again would begin with the bad helper once more.
            let outcome = loop {
                match self.rebuild(topology, group, without, std::slice::from_ref(stripe)).await {
                    Err(Setback::Postponed) => {}
                    outcome => break outcome,
                }
            };
            if let Ok(rebuilt) = outcome {
                stored = rebuilt.iter().fold(stored, |all, it| all | it.slots);
            }
            if stored == damage.wanted {
                tracing::warn!(rack = topology.map.rack_name(group, rack), stripe = %stripe.id, "repaired without a rack that sent wrong sums");
                break;
            }
        }
        stored
    }

    /// Runs one plan on a batch: a call to each rack that mends itself, and one to the lead of the rest.
    async fn rebuild(
        &self,
        topology: &Topology,
        group: &Group,
        damage: Damage,
        batch: &[Stripe],
    ) -> Result<Vec<Rebuilt>, Setback> {
        let plan = group.code.plan(&damage).map_err(|error| ErrorKind::Unavailable.because(error.to_string()))?;
        let helped = plan.turns().iter().fold(SlotSet::EMPTY, |all, turn| all | turn.targets);
        let local = plan.local().iter().map(|repair| (repair.rack, repair.targets, repair.rack..repair.rack + 1));
        let calls = local.chain(plan.lead().map(|lead| (lead.rack, helped, 0..group.profile().racks())));
        let calls = calls.map(|(rack, wanted, racks)| async move {
            let route = |rack: usize| {
                topology
                    .route(group, topology.share(group, rack, damage.present | wanted, batch.iter().map(Stripe::entry)))
            };
            let routes: Vec<Route> = racks.map(route).collect();
            let present = slots_to_wire(damage.present);
            let wanted = slots_to_wire(wanted);
            let request = RebuildRequest { routes, rack: rack as u32, present, wanted, ..RebuildRequest::default() };
            self.racks.rebuild(topology, topology.map.rack_name(group, rack), request).await
        });
        let symbol_bytes =
            batch.iter().map(|stripe| shard_bytes(group, stripe)).sum::<usize>() / group.profile().rows();
        let priority = Priority::of_repair(group, damage.present);
        let responses = self
            .pacer
            .run(priority, plan.cross_rack_symbols() * symbol_bytes, try_join_all(calls.collect::<Vec<_>>()))
            .await?;
        let mut rebuilt = vec![Rebuilt::default(); batch.len()];
        for response in responses {
            for (all, one) in rebuilt.iter_mut().zip(response.stripes) {
                all.slots = all.slots | SlotSet::from_bytes(&one.slots).unwrap_or_default();
                all.mismatch |= one.mismatch;
            }
        }
        Ok(rebuilt)
    }
}
