//! What the metadata is told of a topology.

use std::collections::BTreeSet;

use tamarack_metadata::Outlook;

use crate::topology::Topology;

pub(crate) fn outlook(topology: &Topology) -> Outlook {
    let profile = topology.profile();
    let (verdict, cluster) = (&topology.verdict, topology.commonest_cluster());
    let (named, unnamed): (Vec<_>, Vec<_>) = topology.view.contacts().partition(|it| !it.name.is_empty());
    let unheard = unnamed.iter().filter(|contact| named.iter().all(|it| it.address != contact.address));
    let mut marks = topology.marks_of(cluster);
    marks.extend(verdict.foreign.iter());
    Outlook {
        // An address that answers comes last, and so is the one that is kept.
        coordinators: (named.iter().chain(named.iter().filter(|it| it.answers)))
            .map(|it| (it.name.clone(), it.address.clone()))
            .collect(),
        answering: named.iter().filter(|it| it.answers).map(|it| it.name.clone()).collect(),
        unheard: unheard.map(|it| it.address.clone()).collect::<BTreeSet<_>>(),
        seen: topology.highest_stamp(cluster),
        marks,
        is_readable: verdict.is_readable,
        is_blank: verdict.is_blank,
        is_serving: verdict.agrees,
        tolerated_losses: if profile.racks() == 1 { profile.survives_any() } else { profile.spare_racks() },
        is_one_rack: profile.racks() == 1,
        drained_racks: topology.drained_racks(),
        version: topology.view.version + topology.map.epoch,
    }
}
