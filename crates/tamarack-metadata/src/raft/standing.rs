//! Where this copy stands among the others and the nodes. It only looks; the keeper and a recovery act on it.

use std::collections::BTreeMap;
use std::sync::Arc;

use openraft::type_config::alias::StoredMembershipOf;
use tamarack_rpc::internal::{Greeting, GroupId};

use super::fellows::Fellow;
use super::member::Member;
use super::replica::{Replica, is_majority, is_majority_of};
use super::types::{LogId, Types, Wire};
use crate::Outlook;

/// What is known at one moment.
pub(super) struct Standing {
    pub(super) own: Greeting,
    pub(super) members: Arc<StoredMembershipOf<Types>>,
    pub(super) fellows: BTreeMap<String, Fellow>,
    pub(super) outlook: Outlook,
}

/// Orders copies from the one that has least to the one that has most.
pub(super) fn extent(copy: &Greeting) -> (u64, Option<LogId>) {
    let origin = copy.group.filter(|_| copy.last.is_some()).unwrap_or_default().origin;
    (origin, Wire::from_wire(copy.last))
}

pub(super) fn last_index(copy: &Greeting) -> u64 {
    copy.last.unwrap_or_default().index
}

/// Whether its group has committed anything that lasts.
fn has_progressed(copy: &Greeting) -> bool {
    copy.applied.unwrap_or_default().position > copy.group.unwrap_or_default().origin
}

impl Standing {
    pub(super) fn of(member: &Member, replica: &Replica) -> Self {
        let outlook = member.around.site.outlook();
        member.fellows.note_addresses(&outlook.coordinators);
        Self { own: replica.post.own_greeting(), members: replica.members(), fellows: member.fellows.all(), outlook }
    }

    /// What the others that are up have said.
    pub(super) fn others(&self) -> impl Iterator<Item = &Greeting> {
        self.fellows.values().filter(|fellow| fellow.is_up()).map(|fellow| &fellow.said)
    }

    pub(super) fn everyone(&self) -> impl Iterator<Item = &Greeting> {
        self.others().chain([&self.own])
    }

    /// The coordinators that relayers report to or that vote, and that this one does not hear.
    pub(super) fn silent(&self) -> Vec<String> {
        let voters = self.members.voter_ids().filter_map(|id| self.members.get_node(&id));
        let named = self.outlook.coordinators.keys().chain(voters);
        let mut silent = Vec::from_iter(named.filter(|name| self.everyone().all(|it| it.name != **name)).cloned());
        silent.sort();
        silent.dedup();
        // Relayers know one that has never answered them only by its address, and the voters know it only by its name.
        if self.outlook.unheard.len() > silent.iter().filter(|it| !self.outlook.coordinators.contains_key(*it)).count()
        {
            silent.extend(self.outlook.unheard.iter().cloned());
        }
        silent
    }

    pub(super) fn hears_everyone(&self) -> bool {
        !self.outlook.coordinators.is_empty() && self.silent().is_empty()
    }

    /// Whether a member's coordinator now goes by another id, so that the member is gone for good.
    pub(super) fn is_replaced(&self, id: u64) -> bool {
        self.members.get_node(&id).is_some_and(|name| self.everyone().any(|it| it.name == *name && it.member != id))
    }

    /// Whether the nodes have seen commits that this copy's log lacks. It must not be elected then: a majority that
    /// would elect it has forgotten them, and would undo them.
    pub(super) fn is_behind_the_nodes(&self) -> bool {
        [0, self.outlook.seen.cluster].contains(&self.own.cluster) && last_index(&self.own) < self.outlook.seen.position
    }

    /// A coordinator whose group has taken the place of this copy's.
    pub(super) fn successor(&self) -> Option<&Greeting> {
        let own = self.own.group?;
        self.others().find(|other| {
            let Some(GroupId { origin, token }) = other.group.filter(|group| *group != own) else { return false };
            let is_ours = other.last.is_some() && [0, other.cluster].contains(&self.own.cluster);
            // Two upgrades of one directory, or two tries at a recovery, begin at the same index.
            let wins_the_tie = !has_progressed(&self.own) && (has_progressed(other) || token > own.token);
            is_ours && (origin > own.origin || (origin == own.origin && wins_the_tie))
        })
    }

    /// The coordinators that have commits which this copy's history lacks, while it has some that theirs lacks.
    pub(super) fn diverged(&self) -> Vec<&str> {
        let is_rival = |other: &Greeting| match (other.group, self.own.group) {
            (Some(theirs), Some(own)) if theirs != own && theirs.origin == own.origin => {
                other.cluster == self.own.cluster && has_progressed(other) && has_progressed(&self.own)
            }
            (theirs, own) => theirs == own && other.diverged,
        };
        let diverged = self.fellows.iter().filter(|(_, it)| it.is_up() && (it.diverged || is_rival(&it.said)));
        diverged.map(|(name, _)| &**name).collect()
    }

    /// What to tell an operator, if there are such coordinators.
    pub(super) fn fork(&self) -> Option<String> {
        let (own, others) = (&self.own.name, self.diverged().join(" and "));
        (!others.is_empty()).then(|| {
            format!(
                "the metadata has two histories, one on {own} and one on {others}: a coordinator was restored from an old \
                 copy, and changes were made without the others"
            )
        })
    }

    /// Whether nobody has a leader, and no copy has more than this one. It then knows the latest voters.
    fn speaks_for_the_group(&self) -> bool {
        self.own.last.is_some() && self.others().all(|other| !other.led && extent(other) <= extent(&self.own))
    }

    /// Whether so many voters are gone for good that no leader can be elected.
    fn has_lost_its_majority(&self) -> bool {
        self.speaks_for_the_group() && !is_majority(self.members.membership(), |id| !self.is_replaced(id))
    }

    /// Whether that is so, and yet this copy is sure to have every commit. With two voters, each has them all.
    pub(super) fn can_go_on_alone(&self) -> bool {
        let sets = self.members.get_joint_config();
        let lacks_no_commit = !sets.iter().any(|voters| is_majority_of(voters, |id| self.is_replaced(id)));
        let is_first = self.others().all(|other| extent(other) < extent(&self.own) || other.name > self.own.name);
        self.hears_everyone()
            && self.has_lost_its_majority()
            && lacks_no_commit
            && is_first
            && !self.is_behind_the_nodes()
    }

    /// Why only a recovery can give this copy a leader, if it can tell that itself.
    pub(super) fn dead_end(&self) -> Option<&'static str> {
        if self.hears_everyone() && self.outlook.seen.cluster != 0 && self.everyone().all(|it| it.last.is_none()) {
            Some("the coordinators have no metadata, but the nodes hold data")
        } else if self.has_lost_its_majority() && !self.can_go_on_alone() && self.hears_everyone() {
            Some("most of the coordinators that vote have lost their copies of the metadata")
        } else if self.speaks_for_the_group() && self.hears_everyone() && self.is_behind_the_nodes() {
            Some("the coordinators' metadata is older than the data on the nodes")
        } else {
            None
        }
    }
}
