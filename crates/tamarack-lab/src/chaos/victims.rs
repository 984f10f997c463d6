//! Which daemons may be away together without giving the cluster a reason to refuse a request.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use tamarack_client::admin::ClusterStatus;
use tamarack_code::{Profile, SlotSet};
use tamarack_rpc::identity::{Identity, Role};

pub(super) const MOST_DOWN: usize = 3;

/// A container or a daemon that can be killed by name.
#[derive(Debug, Clone)]
pub(super) struct Victim {
    pub(super) name: String,
    /// All that stop when it is killed.
    pub(super) daemons: Vec<Identity>,
}

/// What a cluster can bear.
pub(super) struct Tolerance {
    profile: Profile,
    daemons: Vec<Identity>,
}

impl Tolerance {
    /// Of a cluster that has these `daemons`, for a bucket with its default profile.
    pub(super) fn new(status: &ClusterStatus, daemons: Vec<Identity>) -> Result<Self> {
        let profile = status.default_profile.parse()?;
        Ok(Self { profile, daemons })
    }

    pub(super) fn bears(&self, victims: &[Victim]) -> bool {
        let away: BTreeSet<&Identity> = victims.iter().flat_map(|it| &it.daemons).collect();
        let of_role = |role: Role| self.daemons.iter().filter(move |it| it.role == role);
        // Perhaps only three of the coordinators vote, so one is all that can surely be spared.
        let spare_coordinators = usize::from(of_role(Role::Coordinator).count() >= 3);
        if of_role(Role::Coordinator).filter(|it| away.contains(it)).count() > spare_coordinators {
            return false;
        }
        let mut lost_by_rack = BTreeMap::<&str, usize>::new();
        for node in of_role(Role::Node) {
            let is_reached = of_role(Role::Relayer).any(|it| it.rack == node.rack && !away.contains(it));
            *lost_by_rack.entry(&node.rack).or_default() += usize::from(away.contains(node) || !is_reached);
        }
        // The worst stripe is on the racks that have lost the most, and on the very nodes that they have lost.
        let mut lost = Vec::from_iter(lost_by_rack.into_values());
        lost.sort_by(|a, b| b.cmp(a));
        let left = |rack: usize| self.profile.rack_slots(rack).iter().skip(lost.get(rack).copied().unwrap_or(0));
        self.profile.is_safe((0..self.profile.racks()).flat_map(left).collect::<SlotSet>())
    }

    /// As many of `candidates` as may be away together. The first is a coordinator, if one can be spared.
    pub(super) fn draw(&self, candidates: &[Victim], random: &mut StdRng) -> Vec<Victim> {
        let mut candidates = candidates.to_vec();
        candidates.shuffle(random);
        candidates.sort_by_key(|victim| victim.daemons.iter().all(|it| it.role != Role::Coordinator));
        let mut drawn = Vec::new();
        for candidate in candidates {
            drawn.push(candidate);
            if drawn.len() > MOST_DOWN || !self.bears(&drawn) {
                drawn.pop();
            }
        }
        drawn
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tamarack_site::model::{Shape, Site};

    fn bears(coordinators: usize, names: &str) -> bool {
        let shape = Shape { racks: 6, nodes_per_rack: 3, relayers_per_rack: 1, coordinators };
        let daemons = Site::of_shape(Profile::LAPTOP, shape).daemons();
        let named = daemons.iter().filter(|it| names.split(' ').any(|name| name == it.name)).cloned().collect();
        Tolerance { profile: Profile::LAPTOP, daemons }.bears(&[Victim { name: names.into(), daemons: named }])
    }

    #[test]
    fn most_coordinators_and_the_racks_of_a_put_are_spared() {
        assert!(bears(3, "coordinator2 r1-relayer r2n1 r3n1"));
        assert!(!bears(3, "coordinator coordinator3") && !bears(2, "coordinator"));
        assert!(!bears(3, "r1-relayer r6-relayer") && !bears(3, "r1-relayer r6n1 r6n2"));
    }
}
