//! A damaged rack's side of a repair.
//!
//! The relayer plans from the damage, as the coordinator did. If several racks need help, the lead
//! rack fetches what they share, calls each of the others with the columns that it worked out for
//! it, and then takes its own turn. So no repair data passes through the coordinator, and nothing
//! is held between calls.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use tamarack_code::{CodeError, Columns, Damage, Plan, RackRepair, Request, SlotSet};
use tamarack_rpc::calls::in_time;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::describe;
use tamarack_rpc::internal::{HelpRequest, Purpose, RebuildRequest, RebuildResponse, Rebuilt, Route};
use tamarack_rpc::{slots_from_wire, slots_to_wire};
use tonic::Status;

use crate::help::buffers;
use crate::rack::{RACK_DEADLINE, Rack};
use crate::share::{Held, Part, Share, Stripe, borrow, invalid};

/// For another damaged rack's whole turn.
const TURN_DEADLINE: Duration = Duration::from_secs(45);

/// One stripe's buffers from each rack that was asked.
type Answers = Vec<Vec<Bytes>>;

/// How one stripe is getting on.
#[derive(Default)]
struct Progress {
    survivors: Held,
    columns: Columns,
    stored: SlotSet,
    mismatch: bool,
}

struct Rebuild<'a> {
    own_rack: &'a Rack,
    share: Share<'a>,
    routes: BTreeMap<usize, Route>,
    stripes: Vec<Progress>,
}

pub(crate) async fn rebuild_rack(rack: &Rack, request: RebuildRequest) -> Result<RebuildResponse, Status> {
    let by_rack = |route: Route| (route.share.as_ref().map_or(0, |share| share.rack as usize), route);
    let routes: BTreeMap<usize, Route> = request.routes.into_iter().map(by_rack).collect();
    let own = routes.get(&(request.rack as usize)).and_then(|route| route.share.clone());
    let share = Share::check(rack, own, Purpose::Repair)?;
    let damage = Damage { present: slots_from_wire(&request.present)?, wanted: slots_from_wire(&request.wanted)? };
    let plan = share.code.plan(&damage).map_err(invalid)?;
    let mut turn = match (plan.lead(), plan.local()) {
        (Some(turn), []) | (None, [turn]) if turn.rack == share.rack => turn.clone(),
        _ => return Err(Status::invalid_argument("this rack does not lead that repair")),
    };

    let mut rebuild = Rebuild { own_rack: rack, share, routes, stripes: Vec::new() };
    rebuild.read_survivors(turn.survivors).await;
    if request.forwarded.is_empty() {
        rebuild.lead(&plan, damage.present).await?;
    } else {
        let forwarded: Vec<usize> = request.forwarded.iter().map(|&column| column as usize).collect();
        for (stripe, buffers) in rebuild.stripes.iter_mut().zip(request.payload.chunks(forwarded.len())) {
            stripe.columns.extend(forwarded.iter().copied().zip(buffers.iter().map(|it| it.to_vec())));
        }
        turn.regenerated.retain(|column| !forwarded.contains(column));
    }
    rebuild.take_turn(&turn).await?;
    let outcome = |stripe: &Progress| Rebuilt { slots: slots_to_wire(stripe.stored), mismatch: stripe.mismatch };
    Ok(RebuildResponse { stripes: rebuild.stripes.iter().map(outcome).collect() })
}

impl Rebuild<'_> {
    async fn read_survivors(&mut self, survivors: SlotSet) {
        let count = survivors.len().min(self.share.profile().locality());
        let reads = self.share.stripes.iter().map(|it| self.share.read_any(it, survivors, count, Part::Whole));
        let progress = |survivors| Progress { survivors, ..Progress::default() };
        self.stripes = join_all(reads).await.into_iter().map(progress).collect();
    }

    /// Works out every rack's forwarded columns, and has the racks before this one take their turns.
    async fn lead(&mut self, plan: &Plan, mut present: SlotSet) -> Result<(), Status> {
        let Some((_, followers)) = plan.turns().split_last() else { return Ok(()) };
        let answers = self.ask(self.share.code.shared_requests(plan).map_err(invalid)?).await?;
        let mut by_turn = vec![Vec::new(); followers.len()];
        for (stripe, answers) in self.stripes.iter_mut().zip(answers) {
            // A stripe that fails here has no columns, so every rack skips it.
            let columns = self.share.code.forwarded_columns(plan, &borrow(&stripe.survivors), &slices(&answers));
            let mut columns = columns.unwrap_or_else(|_| vec![Columns::new(); plan.turns().len()]);
            stripe.columns = columns.pop().unwrap_or_default();
            by_turn.iter_mut().zip(columns).for_each(|(turn, columns)| turn.push(columns));
        }
        for (turn, columns) in followers.iter().zip(by_turn) {
            self.call_follower(turn, present, columns).await?;
            present = present | turn.targets;
        }
        Ok(())
    }

    async fn call_follower(
        &mut self,
        turn: &RackRepair,
        present: SlotSet,
        columns: Vec<Columns>,
    ) -> Result<(), Status> {
        let buffers =
            |mut columns: Columns| turn.forwarded.iter().map(move |it| columns.remove(it).unwrap_or_default().into());
        let request = RebuildRequest {
            routes: self.routes.values().cloned().collect(),
            rack: turn.rack as u32,
            present: slots_to_wire(present),
            wanted: slots_to_wire(turn.targets),
            forwarded: turn.forwarded.iter().map(|&column| column as u32).collect(),
            payload: columns.into_iter().flat_map(buffers).collect(),
        };
        let route = self.route(turn.rack)?;
        let client = self.own_rack.remote(route, Purpose::Repair)?;
        let response = in_time(TURN_DEADLINE, client.rebuild(request)).await.map_err(blame(route))?;
        for (stripe, rebuilt) in self.stripes.iter_mut().zip(response.stripes) {
            stripe.stored = stripe.stored | slots_from_wire(&rebuilt.slots)?;
            stripe.mismatch |= rebuilt.mismatch;
        }
        Ok(())
    }

    /// Gets this rack's remaining columns from the helpers, and rebuilds its shards. A shard is stored only if it matches the checksum of the put.
    async fn take_turn(&mut self, turn: &RackRepair) -> Result<(), Status> {
        let requests = if turn.regenerated.is_empty() { Vec::new() } else { turn.requests() };
        let answers = self.ask(requests).await?;
        let share = &self.share;
        let finish = async |(stripe, progress): (&Stripe, &mut Progress), answers: Answers| {
            let Ok(shards) = rebuilt_shards(share, turn, progress, &answers) else { return };
            if shards.iter().all(|(slot, shard)| crc64(shard) == share.checksum(stripe, *slot)) {
                progress.stored = progress.stored | share.write_all(stripe, shards).await;
            } else {
                tracing::warn!(stripe = %stripe.id, "a rebuilt shard does not match its checksum");
                progress.mismatch = true;
            }
        };
        let stripes = share.stripes.iter().zip(&mut self.stripes).zip(answers);
        let writes: Vec<_> = stripes.map(|(stripe, answers)| finish(stripe, answers)).collect();
        join_all(writes).await;
        Ok(())
    }

    /// Puts each request to its rack, and sorts the answers by stripe.
    async fn ask(&self, requests: Vec<Request>) -> Result<Vec<Answers>, Status> {
        let count = self.stripes.len();
        let calls = requests.into_iter().map(|Request { rack, ask }| async move {
            let (route, buffers) = (self.route(rack)?, buffers(&ask));
            let request = HelpRequest { share: route.share.clone(), ask: Some(ask.into()) };
            let client = self.own_rack.remote(route, Purpose::Repair)?;
            let payload = in_time(RACK_DEADLINE, client.help(request)).await.map_err(blame(route))?.payload;
            if payload.len() != buffers * count {
                return Err(Status::data_loss(format!("rack {} sent a malformed answer", route.rack_name)));
            }
            Ok((payload, buffers))
        });
        let by_rack = try_join_all(calls).await?;
        let of_stripe = |i: usize| by_rack.iter().map(|(all, each)| all[i * each..][..*each].to_vec()).collect();
        Ok((0..count).map(of_stripe).collect())
    }

    fn route(&self, rack: usize) -> Result<&Route, Status> {
        self.routes.get(&rack).ok_or_else(|| Status::invalid_argument(format!("no route to rack {rack} of the stripe")))
    }
}

fn rebuilt_shards(
    share: &Share<'_>,
    turn: &RackRepair,
    progress: &mut Progress,
    answers: &Answers,
) -> Result<Held, CodeError> {
    let columns = std::mem::take(&mut progress.columns);
    let shards = share.code.rebuild_turn(turn, &borrow(&progress.survivors), &columns, &slices(answers))?;
    Ok(turn.targets.iter().zip(shards.into_iter().map(Bytes::from)).collect())
}

fn slices(answers: &Answers) -> Vec<Vec<&[u8]>> {
    answers.iter().map(|buffers| buffers.iter().map(|buffer| &buffer[..]).collect()).collect()
}

fn blame(route: &Route) -> impl FnOnce(Status) -> Status {
    |status| Status::new(status.code(), format!("rack {}: {}", route.rack_name, describe(&status)))
}
