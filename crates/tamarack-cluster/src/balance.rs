//! The fewest moves that empty the nodes that are leaving and bring the rest to their fair share.

use std::collections::HashMap;

use tamarack_code::Profile;
use tamarack_rpc::store::PoolRole;

use crate::placement::{Loads, Site, Standing, lightest};
use crate::topology::Topology;

/// Moving one slot narrows a gap in load by two, so a gap of one is as even as it gets.
const UNEVEN: f64 = 1.0 + 1e-6;

/// New nodes for one of a group's racks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Move {
    /// The group.
    pub group: u32,
    /// Which of its racks.
    pub rack: usize,
    /// One for each of the rack's slots. Some may be as they were.
    pub nodes: Vec<String>,
    /// It takes slots off a node that is leaving, rather than only evening the load.
    pub urgent: bool,
}

/// Every move that the cluster needs, the urgent ones first. A group has at most one, since the
/// second could depend on the first.
pub fn moves(topology: &Topology) -> Vec<Move> {
    let sites = topology.sites();
    let index: HashMap<&str, usize> = sites.iter().enumerate().map(|(index, site)| (&*site.name, index)).collect();
    let mut moves = Vec::new();
    for (&first, pool) in &topology.map.pools {
        let (profile, groups) = (pool.code.profile(), topology.map.groups.range(first..first + pool.group_count));
        let before: Vec<Vec<usize>> =
            groups.map(|(_, group)| group.nodes.iter().map(|name| index[&**name]).collect()).collect();
        let after = rearrange(profile, &before, &sites);
        for (group, (before, after)) in (first..).zip(before.iter().zip(&after)) {
            let racks = before.chunks(profile.width()).zip(after.chunks(profile.width())).enumerate();
            let free = |new: &[usize], old: &[usize]| {
                let rack = &sites[new[0]].rack;
                *rack == sites[old[0]].rack || before.iter().all(|&site| sites[site].rack != *rack)
            };
            let changes = racks.filter(|(_, (old, new))| old != new && free(new, old)).map(|(rack, (old, new))| Move {
                group,
                rack,
                nodes: new.iter().map(|&site| sites[site].name.clone()).collect(),
                urgent: old.iter().zip(new).any(|(old, new)| old != new && !sites[*old].stays()),
            });
            // Evening the load is not worth a copy of stripes that are about to leave their pool, and a full node takes none.
            let is_worthwhile = |it: &Move| {
                let old = topology.map.groups[&group].rack_nodes(it.rack);
                pool.role == PoolRole::Home
                    && it.nodes.iter().all(|node| old.contains(node) || topology.takes_shards(node))
            };
            moves.extend(changes.filter(|it| it.urgent || is_worthwhile(it)).min_by_key(|it| !it.urgent));
        }
    }
    moves.sort_by_key(|it| !it.urgent);
    moves
}

/// Where the groups should end up.
pub(super) fn rearrange(profile: Profile, groups: &[Vec<usize>], sites: &[Site]) -> Vec<Vec<usize>> {
    let loads = Loads::empty(profile, groups.len(), sites);
    let rack_of =
        sites.iter().map(|site| loads.racks.iter().position(|rack| sites[rack[0]].rack == site.rack)).collect();
    let mut draft = Draft { width: profile.width(), sites, rack_of, loads, groups: groups.to_vec() };
    groups.iter().flat_map(|group| group.chunks(profile.width())).for_each(|share| draft.count(share, 1.0));
    draft.evacuate();
    while draft.even_racks() {}
    for rack in 0..draft.loads.racks.len() {
        while draft.even_nodes(rack) {}
    }
    draft.groups
}

struct Draft<'a> {
    width: usize,
    sites: &'a [Site],
    /// For each site, its rack's index in `loads`, if that rack has room for a repair set.
    rack_of: Vec<Option<usize>>,
    loads: Loads,
    groups: Vec<Vec<usize>>,
}

impl Draft<'_> {
    fn count(&mut self, share: &[usize], amount: f64) {
        if let Some(rack) = self.rack_of[share[0]] {
            self.loads.rack_excess[rack] += amount;
        }
        share.iter().for_each(|&site| self.loads.site_excess[site] += amount);
    }

    fn share(&self, group: usize, start: usize) -> &[usize] {
        &self.groups[group][start..start + self.width]
    }

    /// The group and first slot of every rack's share.
    fn shares(&self) -> Vec<(usize, usize)> {
        let starts = |(group, slots): (usize, &Vec<usize>)| {
            (0..slots.len()).step_by(self.width).map(move |start| (group, start))
        };
        self.groups.iter().enumerate().flat_map(starts).collect()
    }

    fn up_in(&self, rack: usize) -> impl Iterator<Item = usize> {
        self.loads.racks[rack].iter().copied().filter(|&site| self.sites[site].standing == Standing::Up)
    }

    fn can_take(&self, rack: usize, group: usize) -> bool {
        self.up_in(rack).count() >= self.width
            && self.groups[group].iter().all(|&site| self.rack_of[site] != Some(rack))
    }

    fn move_slot(&mut self, group: usize, slot: usize, to: usize) {
        self.loads.site_excess[std::mem::replace(&mut self.groups[group][slot], to)] -= 1.0;
        self.loads.site_excess[to] += 1.0;
    }

    fn move_share(&mut self, group: usize, start: usize, rack: usize) {
        let new = lightest(self.up_in(rack), self.width, group, |site| self.loads.site_excess[site]);
        let old: Vec<usize> = self.groups[group].splice(start..start + self.width, new.iter().copied()).collect();
        self.count(&old, -1.0);
        self.count(&new, 1.0);
    }

    /// Uses a spare in the same rack where there is one. A rack that is short of one node keeps its
    /// share, since a replacement will be rebuilt without crossing racks.
    fn evacuate(&mut self) {
        for (group, start) in self.shares() {
            let standings: Vec<Standing> =
                self.share(group, start).iter().map(|&site| self.sites[site].standing).collect();
            if let Some(rack) = self.rack_of[self.groups[group][start]] {
                for slot in start..start + self.width {
                    let spares = self.up_in(rack).filter(|site| !self.groups[group].contains(site));
                    if !self.sites[self.groups[group][slot]].stays()
                        && let [spare] = lightest(spares, 1, group, |site| self.loads.site_excess[site])[..]
                    {
                        self.move_slot(group, slot, spare);
                    }
                }
            } else if standings.contains(&Standing::Draining) || standings.iter().all(|it| *it == Standing::Gone) {
                let racks = (0..self.loads.racks.len()).filter(|&rack| self.can_take(rack, group));
                if let [rack] = lightest(racks, 1, group, |rack| self.loads.rack_excess[rack])[..] {
                    self.move_share(group, start, rack);
                }
            }
        }
    }

    /// Moves one share from a heavy rack to a light one, if that narrows the gap.
    fn even_racks(&mut self) -> bool {
        let excess = &self.loads.rack_excess;
        let order = lightest(0..excess.len(), excess.len(), 0, |rack| excess[rack]);
        let pairs = order.iter().rev().flat_map(|&from| order.iter().map(move |&to| (from, to)));
        let shares = self.shares();
        let choice = pairs.filter(|&(from, to)| excess[from] - excess[to] > UNEVEN).find_map(|(from, to)| {
            let movable = shares.iter().filter(|&&(group, start)| {
                let share = self.share(group, start);
                let up = || share.iter().all(|&site| self.sites[site].standing == Standing::Up);
                self.rack_of[share[0]] == Some(from) && up() && self.can_take(to, group)
            });
            let load = |&&(group, start): &&(usize, usize)| {
                self.share(group, start).iter().map(|&site| self.loads.site_excess[site]).sum::<f64>()
            };
            movable.max_by(|a, b| load(a).total_cmp(&load(b))).map(|&(group, start)| (group, start, to))
        });
        choice.map(|(group, start, to)| self.move_share(group, start, to)).is_some()
    }

    /// Moves one slot from a heavy node of `rack` to a light one, if that narrows the gap.
    fn even_nodes(&mut self, rack: usize) -> bool {
        let excess = &self.loads.site_excess;
        let order = lightest(self.up_in(rack), usize::MAX, 0, |site| excess[site]);
        let pairs = order.iter().rev().flat_map(|&from| order.iter().map(move |&to| (from, to)));
        let choice = pairs.filter(|&(from, to)| excess[from] - excess[to] > UNEVEN).find_map(|(from, to)| {
            let mut groups = self.groups.iter().enumerate().filter(|(_, slots)| !slots.contains(&to));
            groups.find_map(|(group, slots)| Some((group, slots.iter().position(|&site| site == from)?, to)))
        });
        choice.map(|(group, slot, to)| self.move_slot(group, slot, to)).is_some()
    }
}

#[cfg(test)]
mod tests;
