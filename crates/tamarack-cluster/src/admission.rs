//! Whether this coordinator may serve. With metadata that is empty, old or another cluster's, it
//! would take the nodes' shards for garbage.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tamarack_code::Profile;
use tamarack_metadata::Obstacle;
use tamarack_rpc::internal::{Mark, NodeReport};

use crate::map::ClusterMap;
use crate::membership::{Moment, View};

/// After a start, how long nodes that are known but silent are waited for.
const ROLL_CALL: Duration = Duration::from_secs(2);
/// How long a coordinator with no metadata listens before it forms a cluster. Relayers that are running try to
/// reach it five times a second. If empty racks happened to come first, it would turn away those that hold data.
const FIRST_ROLL_CALL: Duration = Duration::from_millis(500);

/// Whether the coordinator serves, and if not, why.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Phase {
    /// Too few nodes have reported to tell.
    Waiting(Arc<str>),
    /// Neither the metadata nor any node has a cluster yet, and there are enough nodes for one.
    Forming,
    /// The metadata agrees with the nodes.
    Serving,
    /// An operator must act.
    Halted(Arc<str>),
}

/// The cluster whose shards a node holds; 0 if it has never held any.
pub(crate) fn cluster_of(report: &NodeReport) -> u64 {
    report.stamp.unwrap_or_default().cluster
}

/// How far the metadata had come for those of the nodes that hold data of `cluster`.
pub(crate) fn marks_of<'a>(nodes: impl Iterator<Item = &'a NodeReport>, cluster: u64) -> Vec<Mark> {
    let stamps = nodes.filter_map(|node| node.stamp).filter(|stamp| stamp.cluster == cluster && stamp.position != 0);
    let points = BTreeSet::from_iter(stamps.map(|stamp| (stamp.position, stamp.lineage)));
    points.into_iter().map(|(position, lineage)| Mark { lineage, position }).collect()
}

/// What the nodes that have reported say of the metadata.
#[derive(Debug, Clone, Default)]
pub(crate) struct Verdict {
    /// It belongs with them.
    pub(crate) agrees: bool,
    /// There are enough of them to read from.
    pub(crate) is_readable: bool,
    /// There are enough for a new cluster, and none holds anything.
    pub(crate) is_blank: bool,
    /// The points that they have seen and that its history has not passed through.
    pub(crate) foreign: Vec<Mark>,
}

#[derive(Debug)]
pub(crate) struct Admission {
    /// `None` if the cluster takes whichever fits.
    pub(crate) profile: Option<Profile>,
    first_report: Option<Moment>,
    confirmed: bool,
    pub(crate) has_read_map: bool,
    pub(crate) obstacle: Option<Obstacle>,
    /// They are kept until the history passes through them, even if their nodes go on to other stamps.
    pub(crate) foreign: Vec<Mark>,
    /// A node has seen a point that the metadata has not been asked about.
    pub(crate) is_unsure: bool,
}

fn halt(why: &str) -> Phase {
    let advice = "Restart it on the right metadata, or run `tamarack recover`";
    Phase::Halted(format!("{why}. The coordinator serves and deletes nothing. {advice}").into())
}

impl Admission {
    pub(crate) fn new(profile: Option<Profile>) -> Self {
        Self {
            profile,
            first_report: None,
            confirmed: false,
            has_read_map: false,
            obstacle: None,
            foreign: Vec::new(),
            is_unsure: true,
        }
    }

    pub(crate) fn judge(&mut self, map: &ClusterMap, view: &View, now: Moment) -> (Phase, Verdict) {
        let racks = view.up().map(|(_, node)| &node.rack).collect::<BTreeSet<_>>().len();
        let listened = if racks > 0 { now - *self.first_report.get_or_insert(now) } else { Duration::ZERO };
        let is_readable = racks >= self.least_profile(map).data_racks() && self.has_called_the_roll(view, listened);
        let is_empty = view.nodes.values().all(|node| cluster_of(&node.report) == 0);
        let is_blank = is_empty && racks >= self.least_profile(map).safe_racks() && self.may_form(view, listened);

        let phase = self.phase(map, view, listened);
        let agrees = phase == Phase::Serving && self.obstacle.as_ref().is_none_or(|it| !it.needs_recovery);
        let has_too_few_racks = !is_readable || (is_empty && !is_blank);
        let phase = match (&self.obstacle, phase) {
            (Some(obstacle), _) if obstacle.needs_recovery => halt(&obstacle.reason),
            (_, phase @ Phase::Halted(_)) => phase,
            (_, phase @ Phase::Waiting(_)) if has_too_few_racks && !self.confirmed => phase,
            (Some(obstacle), _) => Phase::Waiting(obstacle.reason.as_str().into()),
            (None, phase) => phase,
        };
        (phase, Verdict { agrees, is_readable, is_blank, foreign: self.foreign.clone() })
    }

    fn least_profile(&self, map: &ClusterMap) -> Profile {
        self.profile.or(map.fitted).unwrap_or(Profile::SINGLE_COPY)
    }

    /// Where each machine is a rack with its coordinator, it is known when all of them have reported.
    fn has_called_the_roll(&self, view: &View, listened: Duration) -> bool {
        let is_all_machines = self.profile.is_none() && view.contacts().all(|it| !it.rack.is_empty());
        listened >= FIRST_ROLL_CALL || (is_all_machines && view.up().next().is_some() && !view.awaits_a_rack())
    }

    /// A cluster that fits its profile to its nodes must have heard them all, or its first puts would be on too few.
    fn may_form(&self, view: &View, listened: Duration) -> bool {
        self.has_called_the_roll(view, listened) && (self.profile.is_some() || !view.awaits_a_rack())
    }

    fn phase(&mut self, map: &ClusterMap, view: &View, listened: Duration) -> Phase {
        let holding = |cluster: &dyn Fn(u64) -> bool| view.nodes.iter().find(|(_, it)| cluster(cluster_of(&it.report)));
        let stranger = holding(&|cluster| cluster != 0 && cluster != map.cluster).map(|(name, _)| name);
        // Another coordinator may have formed that cluster since the map was read.
        match stranger.filter(|_| self.has_read_map && (map.cluster != 0 || !self.is_unsure)) {
            Some(node) if map.cluster == 0 => {
                return halt(&format!("the coordinator has no metadata, but {node} holds data"));
            }
            Some(node) if !self.confirmed && holding(&|cluster| cluster == map.cluster).is_none() => {
                return halt(&format!("the coordinator's metadata is of another cluster than the data on {node}"));
            }
            _ if !self.foreign.is_empty() => {
                return halt("the coordinator's metadata is older than the data on the nodes");
            }
            _ => {}
        }
        let is_ours = |cluster: u64| !self.has_read_map || [0, map.cluster].contains(&cluster);
        let ours = view.up().filter(|(_, node)| is_ours(cluster_of(&node.report)));
        let racks = ours.map(|(_, node)| &node.rack).collect::<BTreeSet<_>>().len();
        let profile = self.least_profile(map);
        let needed = if map.cluster == 0 && stranger.is_none() { profile.safe_racks() } else { profile.data_racks() };
        if !self.confirmed && racks < needed {
            return Phase::Waiting(
                format!("profile {profile} needs nodes in {needed} racks to start, and {racks} have reported").into(),
            );
        }
        if self.has_read_map && map.cluster == 0 && stranger.is_none() && self.may_form(view, listened) {
            return Phase::Forming;
        }
        let all_heard = map.nodes.keys().all(|name| view.report(name).is_some());
        self.confirmed |= map.cluster != 0 && (all_heard || listened >= ROLL_CALL);
        if !self.has_read_map || self.is_unsure {
            Phase::Waiting("the coordinator is catching up with the metadata".into())
        } else if self.confirmed {
            Phase::Serving
        } else {
            Phase::Waiting("the coordinator is still hearing from the nodes".into())
        }
    }
}

#[cfg(test)]
mod tests {
    use tamarack_rpc::internal::{RackReport, Stamp};

    use super::*;
    use crate::membership::{Grace, Membership};

    /// The phase of a coordinator with no metadata, after one rack for each of `clusters` has reported at 0.
    fn phases(clusters: &[u64], at: Moment) -> Vec<Phase> {
        let (mut admission, map) = (Admission::new(Some(Profile::LAPTOP)), ClusterMap::default());
        (admission.has_read_map, admission.is_unsure) = (true, false);
        let (mut membership, mut phases) = (Membership::new(Grace { node: ROLL_CALL, rack: ROLL_CALL }), Vec::new());
        for (rack, &cluster) in clusters.iter().enumerate() {
            let (rack, stamp) = (format!("r{rack}"), Some(Stamp { cluster, ..Stamp::default() }));
            let nodes = vec![NodeReport { name: format!("{rack}n1"), disk: 1, stamp, ..NodeReport::default() }];
            membership.hear(&RackReport { relayer: rack.clone(), rack, nodes, ..RackReport::default() }, Moment::ZERO);
            phases.push(admission.judge(&map, membership.view(), Moment::ZERO).0);
        }
        phases.push(admission.judge(&map, membership.view(), at).0);
        phases
    }

    #[test]
    fn empty_racks_that_report_just_before_one_with_data_do_not_form_a_new_cluster() {
        let lost = phases(&[0, 0, 0, 0, 7], ROLL_CALL);
        assert!(!lost.contains(&Phase::Forming) && matches!(lost.last(), Some(Phase::Halted(_))), "{lost:?}");
        assert_eq!(phases(&[0; 4], ROLL_CALL).last(), Some(&Phase::Forming));
    }
}
