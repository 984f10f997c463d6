//! `tamarack plan`: the sensible profiles for a cluster's shape.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tamarack_cluster::{Hardware, MOST_RACKS, MOST_WIDTH};
use tamarack_code::{Code, Damage, Profile, SlotSet};
use tamarack_terminal::output::{Output, table};
use tamarack_terminal::units::{parse_size, size};

use super::advice::{Advice, RackDown};
use super::explain;
use super::notation::figure;
use super::schemes::{Cost, Scheme, Survival};

const PROFILES_SHOWN: usize = 6;
/// More racks or disks than these change no advice.
const MOST_PLANNED: usize = 1000;
/// What a node takes of its disk before it holds anything: its database, and its ballast.
const NODES_OWN_BYTES: u64 = 8 << 20;
const LOSSES: [&str; 4] = ["one_node", "two_nodes", "one_rack", "two_racks"];
const LEGEND: &str = "\
A rack is whatever fails as one, and a machine can be a rack: its disks are then its nodes.

OVERHEAD      bytes stored for each byte of an object
SURVIVES ANY  nodes, or else whole racks, that can be lost at once with no data lost; a cluster may stop writes sooner
ROWS          the parts that a shard is cut into, so that a repair can send less than all of it
1 NODE ...    the cost of repairing that loss, as shards that cross racks / shards read from disk, for each stripe;
              a dash marks a loss that is not survived

A stripe is a few MiB of an object, coded into one shard for each node. The rows below Tamarack's are other codes, to compare.
What is survived is proved, or counted in full. The coupled code survives nearly all larger losses that the paper's does,
and that is not promised.";

/// The flags of `tamarack plan`.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).multiple(true).args(["racks", "disks", "profile", "lost"]))]
pub struct Args {
    /// List the profiles for a cluster with this many racks; a machine can be a rack
    #[arg(long, value_name = "N", conflicts_with_all = ["profile", "lost"])]
    racks: Option<usize>,
    /// And this many nodes in each, such as a machine's disks
    #[arg(long, value_name = "N", requires = "racks")]
    nodes_per_rack: Option<usize>,
    /// The sizes of one rack's disks, such as 4TB,4TB,16TB, to be shown the usable space. Repeat it for racks that differ
    #[arg(long, value_name = "SIZES", value_parser = disk_sizes, conflicts_with_all = ["nodes_per_rack", "lost"])]
    disks: Vec<DiskSizes>,
    /// What each node keeps free
    #[arg(long, default_value = "64MiB", value_name = "SIZE", value_parser = parse_size)]
    reserve: u64,
    /// Show one profile [default with --lost: laptop]
    #[arg(long, value_name = "P")]
    profile: Option<Profile>,
    /// Explain the repair of these nodes or racks, such as r2n1,r2n2 or r3
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    lost: Vec<String>,
}

#[derive(Clone)]
struct DiskSizes(Vec<u64>);

fn disk_sizes(text: &str) -> Result<DiskSizes, String> {
    text.split(',').map(parse_size).collect::<Result<_, _>>().map(DiskSizes)
}

#[derive(Serialize)]
struct Row {
    scheme: Scheme,
    #[serde(skip)]
    name: &'static str,
    /// What to write to get it, if it is one of ours.
    #[serde(skip_serializing_if = "Option::is_none")]
    profile: Option<String>,
    overhead: f64,
    survives_nodes: usize,
    survives_racks: usize,
    rows: usize,
    /// `None` where the loss is not survived.
    repairs: BTreeMap<&'static str, Option<Cost>>,
}

#[derive(Serialize)]
struct Comparison {
    profile: String,
    parameters: String,
    schemes: Vec<Row>,
    with_a_rack_down: RackDown,
    /// The bytes of objects that the disks hold, if their sizes are given.
    usable_bytes: Option<u64>,
    /// Of the one that is recommended.
    recommended: Option<Advice>,
}

impl Args {
    /// Prints the profiles that fit, or the steps of one repair.
    pub fn run(self, output: Output) -> Result<()> {
        if !self.lost.is_empty() {
            return explain::run(self.profile.unwrap_or(Profile::LAPTOP), &self.lost, output);
        }
        let racks = self.racks()?;
        let hardware = Hardware::of(
            racks.iter().enumerate().flat_map(|(rack, disks)| disks.iter().map(move |bytes| (rack, *bytes))),
        );
        let width = racks.iter().map(Vec::len).max().unwrap_or(0);
        let fitted = hardware.fitted().filter(|_| self.profile.is_none());
        let profiles = match fitted {
            Some(_) => listed(&hardware, racks.len(), width),
            None => vec![self.profile.context("give --racks and --nodes-per-rack, or --disks, or --profile")?],
        };
        let mut advice = fitted.map(|fitted| Advice::new(fitted, hardware.cheaper(), racks.len(), width));
        let ending = advice.as_ref().zip(fitted).map(|(advice, fitted)| advice.describe(fitted));
        let advised = |profile| Comparison {
            recommended: advice.take_if(|_| Some(profile) == fitted),
            usable_bytes: (!self.disks.is_empty()).then(|| hardware.usable_bytes(profile)),
            ..compare(profile)
        };
        let comparisons: Vec<Comparison> = profiles.into_iter().map(advised).collect();
        output.report(&comparisons, || {
            comparisons.iter().map(describe).chain([LEGEND.to_owned()]).chain(ending).collect::<Vec<_>>().join("\n\n")
        });
        Ok(())
    }

    /// What each disk of each rack can hold. There are none if only a profile is asked about.
    fn racks(&self) -> Result<Vec<Vec<u64>>> {
        let holds = |DiskSizes(sizes): &DiskSizes| {
            let kept = self.reserve.saturating_add(NODES_OWN_BYTES);
            ensure!(
                sizes.iter().all(|bytes| *bytes > kept),
                "a disk must be larger than the {} that its node keeps; write sizes such as 4TB",
                size(kept)
            );
            Ok(Vec::from_iter(sizes.iter().map(|bytes| bytes - kept)))
        };
        let Some(count) = self.racks else { return self.disks.iter().map(holds).collect() };
        let width = self.nodes_per_rack.unwrap_or(1);
        ensure!(
            [count, width].iter().all(|it| (1..=MOST_PLANNED).contains(it)),
            "no profile fits: give from 1 to {MOST_PLANNED} racks, and as many nodes in each"
        );
        match (&self.disks[..], self.nodes_per_rack) {
            ([], Some(width)) => Ok(vec![vec![1 << 40; width]; count]),
            ([], None) => anyhow::bail!("--racks needs --nodes-per-rack, or --disks"),
            ([alike], _) => Ok(vec![holds(alike)?; count]),
            (each, _) => {
                ensure!(each.len() == count, "give --disks once for all the racks, or once for each of the {count}");
                each.iter().map(holds).collect()
            }
        }
    }
}

/// The fitted profile with the cheaper one beside it, and then the other sensible ones.
fn listed(hardware: &Hardware, racks: usize, width: usize) -> Vec<Profile> {
    let mut profiles = Vec::from_iter(hardware.fitted().into_iter().chain(hardware.cheaper()));
    let others = if racks > 1 { sensible(racks, width) } else { Vec::new() };
    profiles.extend(Vec::from_iter(others.into_iter().filter(|it| hardware.holds(*it) && !profiles.contains(it))));
    profiles
}

/// The named profiles that fit, and the widest others, by overhead. Where there are racks enough,
/// each survives the loss of two, and so takes writes with one down. Those that only the coupled code can build come last.
fn sensible(racks: usize, nodes_per_rack: usize) -> Vec<Profile> {
    let fits = |profile: &Profile| profile.racks() <= racks && profile.width() <= nodes_per_rack;
    let mut profiles: Vec<Profile> = Profile::NAMED.iter().map(|(_, profile)| *profile).filter(fits).collect();
    let widths: Vec<usize> = (2..=nodes_per_rack.min(MOST_WIDTH))
        .rev()
        .filter(|&width| Profile::new(2, width, 1, 1, 1).is_ok())
        .take(2)
        .collect();
    let racks = racks.min(MOST_RACKS);
    // Parity racks, parity nodes in a rack, and racks left over as spares.
    for (parity_racks, local_parity, spare) in [(2, 1, 0), (2, 1, 1), (3, 1, 0), (2, 2, 0), (1, 1, 0)] {
        for &width in &widths {
            let racks = racks - spare;
            let data_racks = racks.saturating_sub(parity_racks);
            let mut by_helpers = (data_racks..racks)
                .rev()
                .map(|helpers| Profile::new(racks, width, width - local_parity, data_racks, helpers));
            let worthwhile = |it: &Profile| {
                it.overhead() <= 3.0 && (parity_racks > 1 || racks <= 4) || profiles.is_empty() && parity_racks == 1
            };
            let found = by_helpers.find_map(Result::ok).filter(|it| worthwhile(it) && !profiles.contains(it));
            profiles.extend(found);
        }
    }
    profiles.truncate(PROFILES_SHOWN);
    profiles.sort_by(|a, b| a.overhead().total_cmp(&b.overhead()));
    // The other coupled profiles are shown beside the paper's of the same shape.
    let beyond_the_papers =
        |it: &Profile| Profile::new(it.racks(), it.width(), it.locality(), it.data_racks(), it.helpers()).is_err();
    profiles.extend(Profile::NAMED_COUPLED.iter().map(|(_, profile)| *profile).filter(fits).filter(beyond_the_papers));
    profiles
}

fn compare(profile: Profile) -> Comparison {
    let rack = |rack: usize| profile.rack_slots(rack);
    let nodes = |count: usize| Some(rack(0).iter().take(count).collect()).filter(|_| count <= profile.width());
    let losses: [Option<SlotSet>; 4] = [nodes(1), nodes(2), Some(rack(0)), Some(rack(0) | rack(1))];
    let row = |(scheme, profile): (Scheme, Profile)| {
        let code = Code::new(profile);
        let held = scheme.slots(profile, 0);
        let Survival { nodes: survives_nodes, racks: survives_racks } = scheme.survives(profile);
        let costs = losses.map(|lost| scheme.cost(&code, Damage { present: held - lost?, wanted: held & lost? }));
        let rows = if scheme.is_ours() { profile.rows() } else { 1 };
        Row {
            scheme,
            name: scheme.name(profile),
            profile: scheme.is_ours().then(|| profile.to_string()),
            overhead: scheme.overhead(profile),
            survives_nodes,
            survives_racks,
            rows,
            repairs: LOSSES.into_iter().zip(costs).collect(),
        }
    };
    Comparison {
        profile: profile.to_string(),
        parameters: format!("{profile:#}"),
        schemes: Scheme::all(profile).into_iter().map(row).collect(),
        with_a_rack_down: RackDown::of(profile),
        usable_bytes: None,
        recommended: None,
    }
}

fn describe(comparison: &Comparison) -> String {
    let (ours, others): (Vec<_>, Vec<_>) = comparison.schemes.iter().partition(|it| it.scheme.is_ours());
    let rows = ours.iter().chain(&others).map(|it| {
        let cost = |cost: Cost| format!("{} / {}", figure(cost.cross_rack_shards), figure(cost.read_shards));
        let [node, nodes, rack, racks] = LOSSES.map(|loss| it.repairs[loss].map_or("-".into(), cost));
        let survives =
            format!("{} nodes, {} racks", it.survives_nodes, it.survives_racks).replace(" 1 racks", " 1 rack");
        [it.name.into(), format!("{:.2}", it.overhead), survives, it.rows.to_string(), node, nodes, rack, racks]
    });
    let name =
        if comparison.profile == comparison.parameters { String::new() } else { format!("{}: ", comparison.profile) };
    let headings = ["CODE", ">OVERHEAD", "SURVIVES ANY", ">ROWS", ">1 NODE", ">2 IN A RACK", ">1 RACK", ">2 RACKS"];
    let other = ours.get(1).and_then(|it| it.profile.as_ref()).map(|it| format!("\nThe second row is --profile {it}"));
    let usable = comparison.usable_bytes.map(|bytes| format!("Usable: {}. ", size(bytes)));
    let down = usable.unwrap_or_default() + comparison.with_a_rack_down.describe();
    format!("{name}{}\n{down}\n{}{}", comparison.parameters, table(headings, rows), other.unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_has_a_profile_and_every_profile_fits() {
        for (racks, width) in (1..14).flat_map(|racks| (1..14).map(move |width| (racks, width))) {
            let hardware = Hardware::of((0..racks * width).map(|node| (node / width, 1 << 40)));
            let profiles = listed(&hardware, racks, width);
            assert!(
                racks < 3 || RackDown::of(profiles[0]).describe().contains("writes go on"),
                "{} stops writes",
                profiles[0]
            );
            assert!(!profiles.is_empty(), "{racks} racks of {width}");
            assert!(profiles.iter().all(|it| it.racks() <= racks && it.width() <= width));
        }
    }
}
