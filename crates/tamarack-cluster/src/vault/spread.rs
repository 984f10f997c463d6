//! Where the shards of one piece should be. Those that are well placed stay, so the backup moves only to fill gaps.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use tamarack_code::{Code, Profile, SlotSet};
use tamarack_metadata::Strength;
use tamarack_rpc::internal::Ailment;

use crate::topology::Topology;

/// The slots that each node holds.
pub(super) type Holdings = BTreeMap<String, SlotSet>;

struct Candidate<'a> {
    name: &'a str,
    takes_shards: bool,
}

pub(super) struct Ground<'a> {
    /// The nodes that are up and stay, by rack.
    racks: Vec<Vec<Candidate<'a>>>,
    /// The cluster's.
    pub(super) profile: Profile,
}

impl<'a> Ground<'a> {
    /// With `use_reserve`, full nodes take shards too.
    pub(super) fn of(topology: &'a Topology, use_reserve: bool) -> Self {
        let mut racks = BTreeMap::<&str, Vec<Candidate>>::new();
        for (name, node) in topology.view.up().filter(|(name, it)| !topology.is_draining(name) && topology.is_ours(it))
        {
            let ailment = node.report.ailment();
            let takes_shards = ailment == Ailment::Unspecified || (use_reserve && ailment == Ailment::Full);
            racks.entry(&node.rack).or_default().push(Candidate { name, takes_shards });
        }
        Self { racks: racks.into_values().collect(), profile: topology.profile() }
    }

    pub(super) fn strength(&self, code: &Code, held: &Holdings) -> Strength {
        let losses = match self.profile.racks() {
            1 => Vec::from_iter(self.racks.iter().flat_map(|rack| rack.chunks(1)).map(|node| held_in(node, held))),
            _ => Vec::from_iter(self.racks.iter().map(|rack| held_in(rack, held))),
        };
        let without = |lost: Option<usize>| {
            union(losses.iter().enumerate().filter(|(it, _)| Some(*it) != lost).map(|(_, it)| *it))
        };
        let survives = |lost: usize| self.profile == Profile::SINGLE_COPY || code.decodable(without(Some(lost)));
        if code.decodable(without(None)) && (0..losses.len()).all(survives) {
            Strength::Safe
        } else if code.decodable(union(held.values().copied())) {
            Strength::Bare
        } else {
            Strength::Unreadable
        }
    }

    /// The slots to write, each with its node. Each of the code's racks lies in a physical rack of its own. `turn`
    /// chooses among equals, so that pieces go to different nodes.
    pub(super) fn gaps(&self, profile: Profile, held: &Holdings, turn: usize) -> Vec<(usize, &'a str)> {
        let mut pairs = Vec::new();
        for (index, nodes) in self.racks.iter().enumerate() {
            let usable = nodes.iter().filter(|it| it.takes_shards || held.contains_key(it.name)).count();
            let (usable, here) = (usable.min(profile.width()), held_in(nodes, held));
            for rack in 0..profile.racks() {
                let kept = (here & profile.rack_slots(rack)).len();
                pairs.push((Reverse((usable, kept)), rack, (index + turn) % self.racks.len(), index));
            }
        }
        // A rack that has shards of the piece goes on with those, however well another would do.
        pairs.sort_by_key(|&(Reverse((usable, kept)), rack, order, _)| {
            (kept == 0, Reverse((usable, kept)), rack, order)
        });
        let (mut placed, mut taken, mut gaps) = (BTreeSet::new(), BTreeSet::new(), Vec::new());
        for (_, rack, _, index) in pairs {
            if !placed.contains(&rack) && taken.insert(index) {
                placed.insert(rack);
                gaps.extend(gaps_in(&self.racks[index], (profile, rack), held, turn));
            }
        }
        gaps
    }
}

fn union(sets: impl Iterator<Item = SlotSet>) -> SlotSet {
    sets.fold(SlotSet::EMPTY, |all, it| all | it)
}

fn held_in(nodes: &[Candidate], held: &Holdings) -> SlotSet {
    union(nodes.iter().filter_map(|it| held.get(it.name).copied()))
}

/// Each node has one slot, unless the rack would then have too few to count.
fn gaps_in<'a>(
    nodes: &[Candidate<'a>],
    (profile, rack): (Profile, usize),
    held: &Holdings,
    turn: usize,
) -> Vec<(usize, &'a str)> {
    let (slots, mut kept, mut idle) = (profile.rack_slots(rack), SlotSet::EMPTY, Vec::new());
    let in_turn = || nodes.iter().cycle().skip(turn % nodes.len()).take(nodes.len());
    let own = |node: &Candidate| held.get(node.name).map_or(SlotSet::EMPTY, |it| *it & slots);
    let mut fewest_first = Vec::from_iter(in_turn());
    fewest_first.sort_by_key(|node| own(node).len());
    for node in fewest_first {
        match (own(node) - kept).iter().next() {
            Some(slot) => kept.insert(slot),
            None if node.takes_shards => idle.push(node.name),
            None => {}
        }
    }
    let absent = slots - held_in(nodes, held);
    let mut gaps = Vec::from_iter(absent.iter().chain((slots - kept - absent).iter()).zip(idle));
    let left = absent - gaps.iter().map(|(slot, _)| *slot).collect();
    let short = profile.locality().saturating_sub(profile.width() - left.len());
    gaps.extend(left.iter().take(short).zip(in_turn().filter(|it| it.takes_shards).map(|it| it.name).cycle()));
    gaps
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAMES: [[&str; 3]; 5] =
        [["a1", "a2", "a3"], ["b1", "b2", "b3"], ["c1", "c2", "c3"], ["d1", "d2", "d3"], ["e1", "e2", "e3"]];

    /// Fills the gaps while the nodes that start with one of `down` are down, and returns how many there were.
    fn fill(held: &mut Holdings, down: &[&str]) -> (usize, Strength) {
        let is_up = |name: &&str| !down.iter().any(|it| name.starts_with(it));
        let racks = NAMES
            .map(|it| Vec::from_iter(it.into_iter().filter(is_up).map(|name| Candidate { name, takes_shards: true })));
        let ground =
            Ground { racks: racks.into_iter().filter(|it| !it.is_empty()).collect(), profile: Profile::LAPTOP };
        let gaps = ground.gaps(Profile::LAPTOP, held, 7);
        gaps.iter().for_each(|(slot, node)| held.entry(node.to_string()).or_default().insert(*slot));
        assert_eq!(ground.gaps(Profile::LAPTOP, held, 7), []);
        (gaps.len(), ground.strength(&Code::new(Profile::LAPTOP), held))
    }

    #[test]
    fn a_piece_that_was_written_while_nodes_were_down_ends_up_on_every_node_and_then_stays() {
        let mut held = Holdings::new();
        assert_eq!(fill(&mut held, &["a", "c", "d1", "d2"]), (8, Strength::Bare));
        assert_eq!(fill(&mut held, &[]), (8, Strength::Safe));
        assert_eq!((held.len(), union(held.values().copied())), (15, Profile::LAPTOP.all_slots()));
        assert_eq!(fill(&mut held, &["b", "e1"]).0, 0);
    }
}
