//! Keeps the topology current. It takes what it is told, and makes no calls.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tamarack_host::Stopwatch;
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::internal::Mark;
use tamarack_rpc::peers::HEARTBEAT_INTERVAL;
use tokio::sync::Notify;

use crate::Result;
use crate::admission::{Admission, Phase};
use crate::hardware::ProfileChoice;
use crate::map::ClusterMap;
use crate::membership::{Grace, Membership, Moment, NodeView, View};
use crate::topology::Topology;

/// How long work that is under way waits for a coordinator that has stopped serving to go on.
const INTERRUPTION: Duration = Duration::from_secs(4);

/// The state machines that a topology is made from.
pub(crate) struct Inputs {
    pub(crate) membership: Membership,
    pub(crate) admission: Admission,
    pub(crate) mark: Mark,
    map: Arc<ClusterMap>,
}

/// The current topology.
pub struct Roster {
    uptime: Stopwatch,
    inputs: Mutex<Inputs>,
    topology: RwLock<Topology>,
    news: Notify,
}

impl Roster {
    /// The coordinator waits for enough racks for `profile` before it serves.
    pub fn new(profile: ProfileChoice, grace: Grace) -> Self {
        let (membership, admission) = (Membership::new(grace), Admission::new(profile.fixed()));
        Self {
            uptime: Stopwatch::start(),
            inputs: Mutex::new(Inputs { membership, admission, mark: Mark::default(), map: Arc::default() }),
            topology: RwLock::new(Topology::new(ClusterMap::default(), View::default())),
            news: Notify::new(),
        }
    }

    /// The time, as the topology counts it.
    pub fn now(&self) -> Moment {
        self.uptime.elapsed()
    }

    /// The topology.
    pub fn topology(&self) -> Topology {
        self.topology.read().clone()
    }

    /// The topology, unless the coordinator may not serve.
    pub fn serving(&self) -> Result<Topology> {
        let topology = self.topology();
        match &topology.phase {
            Phase::Serving => Ok(topology),
            Phase::Forming => Err(ErrorKind::Unavailable.because("the cluster is forming")),
            Phase::Waiting(reason) | Phase::Halted(reason) => Err(ErrorKind::Unavailable.because(&**reason)),
        }
    }

    /// As [`serving`](Self::serving), for work that a client could not simply ask for again. It waits a little for a
    /// coordinator that is only catching up.
    pub async fn serving_soon(&self) -> Result<Topology> {
        let waited = Stopwatch::start();
        loop {
            let changed = self.changed();
            match self.serving() {
                Err(failure) if matches!(self.topology().phase, Phase::Halted(_)) => return Err(failure),
                Err(failure) => tokio::select! {
                    biased;
                    () = changed => {}
                    () = waited.reach(INTERRUPTION) => return Err(failure),
                },
                serving => return serving,
            }
        }
    }

    /// The topology, if the metadata belongs with the nodes, even though it may have no leader just now.
    pub(crate) fn agreeing(&self) -> Result<Topology> {
        Some(self.topology()).filter(|it| it.verdict.agrees).map_or_else(|| self.serving(), Ok)
    }

    /// Whether every relayer of a rack has missed a heartbeat, though it may not count as down yet.
    pub fn is_overdue(&self, rack: &str) -> bool {
        let overdue_since = self.now().saturating_sub(HEARTBEAT_INTERVAL * 13 / 10);
        self.topology().view.doors(rack).iter().all(|(_, relayer)| relayer.heard < overdue_since)
    }

    /// Resolves once the phase, placement or membership has changed since this call, and not for every heartbeat.
    pub fn changed(&self) -> impl Future<Output = ()> {
        self.news.notified()
    }

    /// Gives up on `work` as soon as a daemon that was up under `topology` is not, rather than at
    /// the deadline of a call to it.
    pub async fn unless_daemons_leave<T>(&self, topology: &Topology, work: impl Future<Output = T>) -> Option<T> {
        let departure = async {
            loop {
                let changed = self.changed();
                if has_lost_a_daemon(topology, &self.topology()) {
                    return;
                }
                changed.await;
            }
        };
        tokio::select! {
            biased;
            () = departure => None,
            done = work => Some(done),
        }
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Inputs, Moment)) {
        let (inputs, now) = (&mut *self.inputs.lock(), self.now());
        change(inputs, now);
        let (map, view) = (Arc::clone(&inputs.map), Arc::new(inputs.membership.view().clone()));
        let (phase, verdict) = inputs.admission.judge(&map, &view, now);
        let new = Topology { map, view, phase, chosen: inputs.admission.profile, verdict, mark: inputs.mark };
        let old = std::mem::replace(&mut *self.topology.write(), new.clone());
        if old.phase != new.phase || old.view.version != new.view.version || !Arc::ptr_eq(&old.map, &new.map) {
            log_changes(&old, &new);
            self.news.notify_waiters();
        }
    }

    pub(crate) fn set_map(&self, map: ClusterMap) {
        self.update(|inputs, now| {
            for (name, node) in &map.nodes {
                inputs.membership.expect(name, &node.rack, now);
            }
            inputs.map = Arc::new(map);
            inputs.admission.has_read_map = true;
        });
    }
}

fn has_lost_a_daemon(then: &Topology, now: &Topology) -> bool {
    let mut relayers = then.view.relayers.iter().filter(|(_, relayer)| relayer.up);
    relayers.any(|(name, _)| now.view.relayers.get(name).is_none_or(|relayer| !relayer.up))
        || then.view.up().any(|(name, _)| now.view.report(name).is_none())
}

fn log_changes(old: &Topology, new: &Topology) {
    match &new.phase {
        Phase::Halted(reason) if old.phase != new.phase => tracing::error!("{reason}"),
        Phase::Serving if old.phase != new.phase => tracing::info!("serving"),
        _ => {}
    }
    for (name, node) in new.view.nodes.iter().filter(|(name, node)| old.view.state(name) != node.state) {
        tracing::info!(node = name, state = node.state.word(), "a node changed state");
    }
    for (name, NodeView { report, .. }) in new.view.nodes.iter().filter(|(_, it)| it.report.ailment != 0) {
        if old.view.nodes.get(name).is_none_or(|old| old.report.ailment != report.ailment) {
            tracing::warn!("node {name} {}", report.complaint);
        }
    }
}
