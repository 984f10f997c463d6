//! Drives repair. The coordinator sends instructions only; the bytes go from relayer to relayer.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::stream::{self, StreamExt};
use parking_lot::Mutex;
use tamarack_code::{Damage, Layout, SlotSet};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::ids::{StripeId, successor};
use tamarack_rpc::internal::{KeyRange, RebuildRequest, Route};
use tamarack_rpc::slots_to_wire;

use super::REST;
use super::audit::{Finding, mark};
use super::reclaim::Reclaiming;
use super::schedule::{Job, Outcome, Scheduler, Verdict};
use crate::cluster::map::Group;
use crate::cluster::topology::Topology;
use crate::metadata::Transaction;
use crate::metadata::keys::{self, Reason};
use crate::objects::stripes::Stripe;
use crate::{Coordinator, Result};

const JOBS_AT_ONCE: usize = 4;
/// No job starts after this long, so that a more urgent one is never far behind.
pub(super) const ROUND: Duration = Duration::from_secs(5);
const JOB_STRIPES: usize = 256;
const JOB_BATCHES: usize = 8;
/// Of one slot's shards.
const BATCH_BYTES: usize = 1 << 20;
const REBUILD_DEADLINE: Duration = Duration::from_secs(90);

pub(super) fn shard_bytes(group: &Group, stripe: &Stripe) -> usize {
    Layout::new(group.profile(), stripe.record().length as usize).shard_bytes()
}

/// Runs of stripes that are small enough for one call.
pub(super) fn batches<'a>(group: &Group, mut stripes: &'a [Stripe]) -> Vec<&'a [Stripe]> {
    let mut batches = Vec::new();
    while !stripes.is_empty() {
        let totals = stripes.iter().scan(0, |total, stripe| {
            *total += shard_bytes(group, stripe);
            Some(*total)
        });
        let (batch, rest) =
            stripes.split_at(totals.take_while(|total| *total <= BATCH_BYTES).count().clamp(1, JOB_STRIPES));
        batches.push(batch);
        stripes = rest;
    }
    batches
}

/// What came of one stripe.
#[derive(Clone, Copy, Default)]
struct Rebuilt {
    slots: SlotSet,
    mismatch: bool,
}

impl Coordinator {
    pub(super) async fn repair(
        &self,
        scheduler: &Mutex<Scheduler>,
        reclaiming: &tokio::sync::Mutex<Reclaiming>,
    ) -> Result<Duration> {
        if self.retry_repairs.swap(false, Relaxed) {
            scheduler.lock().retry_now();
        }
        // In this order, so that damage is always in at least one of the three.
        let (topology, doubts, census) =
            (self.racks.serving()?, self.marks(Reason::Doubt).await?, self.census().await?);
        let recounts = scheduler.lock().recounts(&topology, &census);
        if !recounts.is_empty() {
            let mut transaction = Transaction::local();
            for class in recounts {
                class.owed.iter().for_each(|slot| mark(&mut transaction, Reason::Doubt, class.group, slot));
            }
            return self.metadata.require(transaction).await.map(|()| Duration::ZERO);
        }
        let now = self.racks.now();
        let verdict = scheduler.lock().next(&topology, &doubts, &census, now);
        let settling = scheduler.lock().is_settling(now);
        let reclaimed = if settling {
            Default::default()
        } else {
            self.reclaim(&mut *reclaiming.lock().await, &topology, (&doubts, &census)).await
        };
        let mut jobs = match verdict {
            Verdict::Run(jobs) => jobs,
            Verdict::Idle if !reclaimed.is_empty() => return Ok(REST / 5),
            Verdict::Wait => return Ok(REST / 5),
            Verdict::Idle => {
                self.end_episode().await?;
                return Ok(if self.auditable(&topology, &doubts).is_empty() { REST } else { REST / 5 });
            }
        };
        jobs.retain(|job| {
            !self.moving_groups.lock().contains(&job.class.group) && !reclaimed.contains(&job.class.group)
        });
        if jobs.is_empty() {
            return Ok(REST / 5);
        }
        let nodes = |job: &Job| {
            let group = &topology.map.groups[&job.class.group];
            job.damage.wanted.iter().map(|slot| group.nodes[slot].clone())
        };
        self.extend_episode(jobs.iter().flat_map(nodes).collect()).await?;

        let started = Instant::now();
        let run = |job: Job| {
            let topology = &topology;
            async move {
                let outcome = self.run_job(topology, &job).await;
                if outcome.as_ref().is_err_and(|failure| failure.kind == ErrorKind::Overloaded) {
                    return Ok(());
                }
                let next = outcome.as_ref().copied().unwrap_or(Outcome { last: None, failed: true });
                scheduler.lock().finished(&job, next, self.racks.now());
                outcome.map(drop)
            }
        };
        let round = stream::iter(jobs).take_while(|_| std::future::ready(started.elapsed() < ROUND));
        let round = round.map(run).buffer_unordered(JOBS_AT_ONCE).collect::<Vec<_>>();
        let outcome: Result<()> = self.unless_nodes_change(&topology, round).await.into_iter().flatten().collect();
        if let Err(failure) = outcome {
            tracing::warn!(%failure, "a repair failed, and will be planned again");
            self.survey().await;
        }
        Ok(Duration::ZERO)
    }

    async fn run_job(&self, topology: &Topology, job: &Job) -> Result<Outcome> {
        let (group, Damage { present, wanted }) = (topology.map.group(job.class.group)?, job.damage);
        let mut range = KeyRange::of_prefix(&keys::class(keys::DEBTS, group.id, job.class.owed));
        if let Some(after) = job.after {
            range.start = successor(&keys::debt(after, job.class.owed)).into();
        }
        let debts = self.metadata.backend.scan(range, JOB_STRIPES).await?;
        let ids: Vec<StripeId> = debts.iter().filter_map(|(key, _)| keys::parse_stripe(key)).collect();
        let mut stripes = self.stripes(&ids).await?;
        stripes.retain(|stripe| stripe.owed() == job.class.owed);
        let (profile, batches) = (group.profile(), batches(group, &stripes));
        let mut outcome = Outcome { last: ids.last().copied().filter(|_| ids.len() == JOB_STRIPES), failed: false };
        if let Some(cut) = batches.get(JOB_BATCHES - 1).filter(|_| batches.len() > JOB_BATCHES) {
            outcome.last = cut.last().map(|stripe| stripe.id);
        }
        for batch in batches.into_iter().take(JOB_BATCHES) {
            let (mut findings, mut totals) = (BTreeMap::new(), [0; 4]);
            for (stripe, mut rebuilt) in batch.iter().zip(self.rebuild(topology, group, job.damage, batch).await?) {
                if rebuilt.mismatch {
                    rebuilt.slots =
                        self.go_round_a_bad_helper(topology, group, job.damage, stripe, rebuilt.slots).await;
                }
                let (done, shard_bytes) =
                    (Damage { present, wanted: rebuilt.slots & wanted }, shard_bytes(group, stripe));
                let symbol_bytes = shard_bytes / profile.rows();
                let amounts = [
                    usize::from(done.wanted == job.class.owed),
                    done.wanted.len() * shard_bytes,
                    done.bound_symbols(profile) * symbol_bytes,
                    done.conventional_symbols(profile) * symbol_bytes,
                ];
                totals.iter_mut().zip(amounts).for_each(|(total, amount)| *total += amount as i64);
                outcome.failed |= done.wanted != wanted;
                if !done.wanted.is_empty() {
                    findings.insert(stripe.id, Finding { present: done.wanted, missing: SlotSet::EMPTY });
                }
            }
            let counters = [keys::REPAIRED_STRIPES, keys::REBUILT_BYTES, keys::BOUND_BYTES, keys::CONVENTIONAL_BYTES];
            self.record_findings(topology, group.id, &findings, |transaction| {
                for (key, total) in counters.into_iter().zip(totals) {
                    transaction.add(key, total);
                }
            })
            .await?;
        }
        Ok(outcome)
    }

    /// The checksum shows that some helper was wrong, but not which, so each is left out in turn.
    async fn go_round_a_bad_helper(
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
                    Err(failure) if failure.kind == ErrorKind::Overloaded => {}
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
    ) -> Result<Vec<Rebuilt>> {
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
            let (present, wanted) = (slots_to_wire(damage.present), slots_to_wire(wanted));
            let request = &RebuildRequest { routes, rack: rack as u32, present, wanted, ..RebuildRequest::default() };
            let rack = topology.map.rack_name(group, rack);
            self.racks
                .instruct(topology, rack, REBUILD_DEADLINE, |mut client| async move {
                    client.rebuild(request.clone()).await
                })
                .await
        });
        let symbol_bytes =
            batch.iter().map(|stripe| shard_bytes(group, stripe)).sum::<usize>() / group.profile().rows();
        let responses = self
            .paced(plan.cross_rack_symbols() * symbol_bytes, futures::future::try_join_all(calls.collect::<Vec<_>>()))
            .await??;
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
