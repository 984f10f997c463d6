//! Whether this coordinator may serve. With metadata that is empty, old or another cluster's, it
//! would take the nodes' shards for garbage.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tamarack_code::Profile;
use tamarack_rpc::internal::NodeReport;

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

#[derive(Debug)]
pub(crate) struct Admission {
    profile: Profile,
    first_report: Option<Moment>,
    confirmed: bool,
    /// A position that a node has seen and the metadata has not reached, or 0.
    ahead: u64,
}

impl Admission {
    pub(crate) fn new(profile: Profile) -> Self {
        Self { profile, first_report: None, confirmed: false, ahead: 0 }
    }

    /// Notes that a node has `seen` a position, and that the metadata has reached `latest`. That must be
    /// read afterwards, or a commit in between would make the metadata look old.
    pub(crate) fn compare(&mut self, seen: u64, latest: u64) {
        self.ahead = Some(self.ahead.max(seen)).filter(|ahead| *ahead > latest).unwrap_or(0);
    }

    pub(crate) fn phase(&mut self, map: &ClusterMap, view: &View, now: Moment) -> Phase {
        let holding = |cluster: &dyn Fn(u64) -> bool| view.nodes.iter().find(|(_, it)| cluster(cluster_of(&it.report)));
        let stranger = holding(&|cluster| cluster != 0 && cluster != map.cluster).map(|(name, _)| name);
        let halt = |what: String| Phase::Halted(format!("{what}. It serves and deletes nothing. {RECOVER}").into());
        match stranger {
            Some(node) if map.cluster == 0 => {
                return halt(format!("the coordinator has no metadata, but {node} holds data"));
            }
            Some(node) if !self.confirmed && holding(&|cluster| cluster == map.cluster).is_none() => {
                return halt(format!("the coordinator's metadata is of another cluster than the data on {node}"));
            }
            _ if self.ahead != 0 => {
                return halt("the coordinator's metadata is older than the data on the nodes".into());
            }
            _ => {}
        }
        let ours = view.up().filter(|(_, node)| [0, map.cluster].contains(&cluster_of(&node.report)));
        let racks = ours.map(|(_, node)| &node.rack).collect::<BTreeSet<_>>().len();
        let listened = if racks > 0 { now - *self.first_report.get_or_insert(now) } else { Duration::ZERO };
        let needed = self.profile.data_racks() + usize::from(map.cluster == 0);
        if !self.confirmed && racks < needed {
            let profile = self.profile;
            return Phase::Waiting(
                format!("profile {profile} needs nodes in {needed} racks to start, and {racks} have reported").into(),
            );
        }
        if map.cluster == 0 && listened >= FIRST_ROLL_CALL {
            return Phase::Forming;
        }
        let all_heard = map.nodes.keys().all(|name| view.report(name).is_some());
        self.confirmed |= map.cluster != 0 && (all_heard || listened >= ROLL_CALL);
        if self.confirmed {
            Phase::Serving
        } else {
            Phase::Waiting("the coordinator is still hearing from the nodes".into())
        }
    }
}

const RECOVER: &str = "Restart it on the right metadata, or run `tamarack recover` to rebuild that from the nodes";

#[cfg(test)]
mod tests {
    use tamarack_rpc::internal::{RackReport, Stamp};

    use super::*;
    use crate::membership::{Grace, Membership};

    /// The phase of a coordinator with no metadata, after one rack for each of `clusters` has reported at 0.
    fn phases(clusters: &[u64], at: Moment) -> Vec<Phase> {
        let (mut admission, map) = (Admission::new(Profile::LAPTOP), ClusterMap::default());
        let (mut membership, mut phases) = (Membership::new(Grace { node: ROLL_CALL, rack: ROLL_CALL }), Vec::new());
        for (rack, &cluster) in clusters.iter().enumerate() {
            let (rack, stamp) = (format!("r{rack}"), Some(Stamp { cluster, ..Stamp::default() }));
            let nodes = vec![NodeReport { name: format!("{rack}n1"), disk: 1, stamp, ..NodeReport::default() }];
            membership.hear(&RackReport { relayer: rack.clone(), rack, nodes, ..RackReport::default() }, Moment::ZERO);
            phases.push(admission.phase(&map, membership.view(), Moment::ZERO));
        }
        phases.push(admission.phase(&map, membership.view(), at));
        phases
    }

    #[test]
    fn empty_racks_that_report_just_before_one_with_data_do_not_form_a_new_cluster() {
        let lost = phases(&[0, 0, 0, 0, 7], ROLL_CALL);
        assert!(!lost.contains(&Phase::Forming) && matches!(lost.last(), Some(Phase::Halted(_))), "{lost:?}");
        assert_eq!(phases(&[0; 4], ROLL_CALL).last(), Some(&Phase::Forming));
    }
}
