//! Clusters that fit their profile to their nodes: disks are added and machines join while the faults go on.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_cluster::{Hardware, Sponsor, is_weaker};
use tamarack_metadata::tables::{BUCKETS, NODES, POOLS};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::{JoinRequest, Token};
use tamarack_rpc::store::PoolRole;

use crate::daemons::{self, author};
use crate::node::Node;
use crate::operator;
use crate::truth::{Truth, all};
use crate::world::World;

/// No connection is made, so one certificate can stand for every machine's.
const ISSUER: &str = include_str!("issuer.crt");

pub fn sponsor() -> Sponsor {
    Sponsor {
        issuer: ISSUER.into(),
        authority: Default::default(),
        heritage: "heritage".into(),
        root_key_id: String::new(),
    }
}

/// Gives the first machines their other disks, and then has the other machines join, as far as that gets before `end`.
pub async fn grow(world: Arc<World>, end: Duration) {
    let Some((first_racks, _)) = world.plan.beginning else { return };
    for (rack, &(disks, _)) in (1..).zip(&world.plan.racks) {
        world.pause(1..2 * end.as_millis() as u64 / (world.plan.racks.len() as u64 + 1)).await;
        if world.now() >= end {
            return;
        }
        let peers = if rack > first_racks { Some(join(&world, &format!("r{rack}")).await) } else { None };
        for name in (1..=disks).map(|node| format!("r{rack}n{node}")) {
            let disk = world.draw(1..u64::MAX);
            world.nodes.lock().entry(name.clone()).or_insert_with(|| Node::new(name, disk));
        }
        if let Some(peers) = peers {
            let own = daemons::add_coordinator(&world, Some(rack));
            daemons::add_relayer(&world, &format!("r{rack}-1"), [vec![own], peers].concat());
            world.count("machine joined");
        }
    }
}

/// Asks until it has an answer, as a machine that is started again and again would. Returns the coordinators that it is told of.
async fn join(world: &World, name: &str) -> Vec<String> {
    let (request, peers) = (&Mutex::new(None), &Mutex::new(Vec::new()));
    operator::until(world, "a join", |it| async move {
        let (machines, by) = (&it.daemon.machines, author(&it.daemon.store));
        if request.lock().is_none() {
            let secret = Token::from_text(&machines.invite(Duration::ZERO, &by).await?.token).unwrap().secret;
            *request.lock() =
                Some(JoinRequest { secret, claim: "first".into(), name: name.into(), issuer: ISSUER.into() });
        }
        let first = request.lock().clone().unwrap();
        let answer = match machines.join(&first, &by).await {
            // The clocks have jumped past the token's end. It may have been used first, so the name must be freed.
            Err(failure) if matches!(failure.kind, ErrorKind::Denied | ErrorKind::Invalid) => {
                assert!(!failure.message.contains("has been used"), "{failure}");
                request.lock().take();
                return machines.revoke(name, &by).await.and(Err(failure));
            }
            answer => answer?,
        };
        assert!(answer.name == name && answer.roll.unwrap().issuers.contains_key(name));
        let second = JoinRequest { claim: "second".into(), name: String::new(), ..first };
        assert!(machines.join(&second, &by).await.is_err(), "a token has let two machines in");
        *peers.lock() = answer.coordinators.into_iter().map(|it| it.address).collect();
        Ok(())
    })
    .await;
    peers.lock().clone()
}

/// A bucket that should have followed the cluster, or a pool that should have been retired.
pub fn discrepancy(truth: &Truth<'_>) -> Option<String> {
    let staying = all(truth.records, NODES.scan()).into_iter().map(|(_, it)| it.record).filter(|it| !it.draining);
    let hardware = Hardware::of(staying.map(|it| (it.rack, it.capacity_bytes)));
    let (fitted, buckets) = (hardware.fitted()?, all(truth.records, BUCKETS.scan()));
    let mut spare_pools = 0;
    for (id, pool) in
        all(truth.records, POOLS.scan()).into_iter().filter(|(_, it)| it.record.role() != PoolRole::Retired)
    {
        let profile = pool.record.profile.unwrap().try_into().unwrap();
        let mut users = buckets.iter().filter(|(_, it)| it.record.pool == id).peekable();
        // The cluster keeps one for its next bucket.
        spare_pools += usize::from(users.peek().is_none());
        let is_due = profile != fitted && !(hardware.holds(profile) && is_weaker(fitted, profile));
        if pool.record.role() != PoolRole::Home || spare_pools > 1 {
            return Some(format!("pool {id} is not retired"));
        } else if let Some((name, _)) = users.find(|(_, it)| it.record.follows_cluster && is_due) {
            return Some(format!("bucket {name} has profile {profile}, and not {fitted}"));
        }
    }
    None
}
