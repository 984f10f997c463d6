//! `tamarack simulate`: a seeded year of failures, under each code.

use std::time::Duration;

use anyhow::{Result, ensure};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;
use tamarack_cluster::{Site, Standing, place};
use tamarack_code::{Code, Profile};
use tamarack_terminal::output::{Output, table};
use tamarack_terminal::units::{parse_duration, parse_rate, parse_size, rate, size};

use super::notation::{figure, parse_nodes};
use super::schemes::Scheme;
use super::timeline::{Failure, Holding, Totals, World};

const MOST_RACKS: usize = 1000;
const MOST_NODES: usize = 50_000;
const YEAR_HOURS: f64 = 365.0 * 24.0;
const DATA_BYTES_PER_NODE: u64 = 4 << 40;

/// The flags of `tamarack simulate`.
#[derive(clap::Args)]
pub struct Args {
    /// The erasure code
    #[arg(long, default_value = "laptop", value_name = "P")]
    profile: Profile,
    /// Racks, up to 1,000 [default: 20, or with --lost, what the profile needs]
    #[arg(long, value_name = "N")]
    racks: Option<usize>,
    /// Nodes in each rack, up to 50,000 in all [default: what the profile needs]
    #[arg(long, value_name = "N")]
    nodes_per_rack: Option<usize>,
    /// The objects stored, before coding [default: 4 TiB for each node]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    data: Option<u64>,
    /// Disks lost by each node in a year
    #[arg(long, default_value = "4%", value_name = "RATE", value_parser = yearly)]
    node_failures: f64,
    /// Times in a year that each rack is lost with all its disks
    #[arg(long, default_value = "0.5%", value_name = "RATE", value_parser = yearly)]
    rack_failures: f64,
    /// The time until empty disks are in place
    #[arg(long, default_value = "12h", value_name = "TIME", value_parser = parse_duration)]
    replace_after: Duration,
    /// The part of a rack's uplink that repair may use
    #[arg(long, default_value = "256MiB/s", value_name = "RATE", value_parser = parse_rate)]
    uplink: u64,
    /// How fast a new disk is written
    #[arg(long, default_value = "150MiB/s", value_name = "RATE", value_parser = parse_rate)]
    disk: u64,
    /// The same seed gives the same year
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Instead of a random year, lose these nodes or racks together; repeat it for later losses
    #[arg(long, value_name = "NAMES")]
    lost: Vec<String>,
}

fn yearly(text: &str) -> Result<f64, String> {
    let (number, scale) = text.trim().strip_suffix('%').map_or((text, 1.0), |number| (number, 0.01));
    let rate = number.trim().parse::<f64>().ok().map(|number| number * scale).filter(|rate| (0.0..=1.0).contains(rate));
    rate.ok_or_else(|| "write a rate from 0 to 100%, such as 4% or 0.04".into())
}

impl Args {
    /// Prints what the failures would cost under each code.
    pub fn run(self, output: Output) -> Result<()> {
        let profile = self.profile;
        let racks = self.racks.unwrap_or(if self.lost.is_empty() { profile.racks().max(20) } else { profile.racks() });
        let width = self.nodes_per_rack.unwrap_or(profile.width());
        ensure!(
            racks <= MOST_RACKS && racks.saturating_mul(width) <= MOST_NODES,
            "the limits are {MOST_RACKS} racks and {MOST_NODES} nodes"
        );
        let site = |node: usize| Site {
            name: node.to_string(),
            rack: format!("{:04}", node / width),
            weight: 1.0,
            standing: Standing::Up,
        };
        let groups = place(profile, &(0..racks * width).map(site).collect::<Vec<_>>())?;
        let mut holdings = vec![Vec::new(); racks * width];
        for (group, nodes) in groups.iter().enumerate() {
            nodes.iter().enumerate().for_each(|(slot, &node)| holdings[node].push(Holding { group, slot }));
        }
        let data = self.data.unwrap_or((racks * width) as u64 * DATA_BYTES_PER_NODE);
        let hourly = |bytes_per_s: u64| if bytes_per_s == 0 { f64::INFINITY } else { bytes_per_s as f64 * 3600.0 };
        let world = World {
            holdings,
            groups: groups.len(),
            nodes_per_rack: width,
            slot_bytes: data as f64 / (groups.len() * profile.data_shards()) as f64,
            replace_hours: self.replace_after.as_secs_f64() / 3600.0,
            uplink_bytes_per_hour: hourly(self.uplink),
            disk_bytes_per_hour: hourly(self.disk),
        };
        let failures = self.failures(racks, width)?;
        let run = |(scheme, profile)| (scheme, world.run(scheme, &Code::new(profile), &failures));
        let results: Vec<_> = Scheme::all(profile).into_iter().map(run).collect();

        let [ours, local, conventional] = [0, 1, 2].map(|index| results[index].1.cross_rack_bytes as f64);
        let locality_share = (conventional > ours).then(|| (conventional - local) / (conventional - ours));
        let single = failures.iter().filter(|failure| failure.nodes.len() == 1).count();
        let assumptions = self.assumptions(racks, width, data, groups.len());
        let schemes: serde_json::Map<_, _> = results
            .iter()
            .map(|(scheme, totals)| (json!(scheme).as_str().unwrap_or_default().to_owned(), json!(totals)))
            .collect();
        let value = json!({
            "simulated": true,
            "assumptions": assumptions,
            "single_node_failures": single,
            "larger_failures": failures.len() - single,
            "schemes": schemes,
            "share_of_saving_from_locality": locality_share,
        });
        output.report(value, || {
            let saving = locality_share.map_or("Nothing was saved over Reed-Solomon.".into(), |share| {
                format!("Of the traffic saved over Reed-Solomon, {:.0}% comes from locality alone, and {:.0}% from repair at the bound.", share * 100.0, 100.0 - share * 100.0)
            });
            format!(
                "SIMULATED, not measured. Assumptions:\n{}\n\nFailures: {single} of one node, and {} larger.\n\n{}\n\n{saving}\n\
                 Hours are the mean over stripes. A stripe is at risk while one more lost rack could lose it.",
                assumptions.iter().map(|line| format!("  - {line}")).collect::<Vec<_>>().join("\n"),
                failures.len() - single,
                describe(profile, &results)
            )
        });
        Ok(())
    }

    fn failures(&self, racks: usize, width: usize) -> Result<Vec<Failure>> {
        let scripted = |(index, names): (usize, &String)| {
            let nodes = parse_nodes(&names.split(',').map(str::to_owned).collect::<Vec<_>>(), racks, width)?;
            Ok(Failure { hour: index as f64 * 1000.0 * YEAR_HOURS, nodes })
        };
        if !self.lost.is_empty() {
            return self.lost.iter().enumerate().map(scripted).collect();
        }
        let mut random = StdRng::seed_from_u64(self.seed);
        let mut failures = Vec::new();
        for (units, nodes_each, rate) in [(racks * width, 1, self.node_failures), (racks, width, self.rack_failures)] {
            let mut hour = 0.0;
            loop {
                hour -= (1.0 - random.random::<f64>()).ln() * YEAR_HOURS / (rate * units as f64);
                if !(0.0..YEAR_HOURS).contains(&hour) {
                    break;
                }
                let first = random.random_range(0..units) * nodes_each;
                failures.push(Failure { hour, nodes: (first..first + nodes_each).collect() });
            }
        }
        Ok(failures)
    }

    fn assumptions(&self, racks: usize, width: usize, data: u64, groups: usize) -> Vec<String> {
        let [node, rack] = [self.node_failures, self.rack_failures].map(|rate| figure(rate * 100.0));
        vec![
            format!(
                "{racks} racks of {width} nodes hold {} of objects, in {groups} groups of profile {}",
                size(data),
                self.profile
            ),
            match self.lost.is_empty() {
                true => format!(
                    "one year, seed {}: {node}% of nodes and {rack}% of racks lose their disks, independently",
                    self.seed
                ),
                false => format!("these losses, each repaired before the next: {}", self.lost.join("; ")),
            },
            format!(
                "empty disks are in place after {}, and shards are rebuilt where they were",
                humantime::format_duration(self.replace_after)
            ),
            format!(
                "a repair gets {} of its rack's uplink and {} of each new disk, and repairs do not compete",
                rate(self.uplink),
                rate(self.disk)
            ),
            "the other codes have the same placement, and decode in the damaged rack from its own survivors first"
                .into(),
        ]
    }
}

fn describe(profile: Profile, results: &[(Scheme, Totals)]) -> String {
    let mut results: Vec<_> = results.iter().zip(Scheme::all(profile)).collect();
    results.sort_by_key(|((scheme, _), _)| !scheme.is_ours());
    let rows = results.into_iter().map(|((scheme, it), (_, profile))| {
        let [degraded, at_risk] = [it.degraded_hours, it.at_risk_hours].map(|hours| format!("{hours:.3}"));
        [
            scheme.name(profile).into(),
            format!("{:.2}", scheme.overhead(profile)),
            size(it.cross_rack_bytes),
            size(it.read_bytes),
            degraded,
            at_risk,
            it.lost_groups.to_string(),
        ]
    });
    table(
        ["CODE", ">OVERHEAD", ">CROSS-RACK", ">DISK READS", ">HOURS DEGRADED", ">HOURS AT RISK", ">GROUPS LOST"],
        rows,
    )
}
