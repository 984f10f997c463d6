//! Nodes and figures, as these commands read and write them.

use anyhow::{Result, bail};
use tamarack_code::Profile;

/// The nodes that `r2n1` or `r2` stands for, as indexes into racks of `width` nodes.
pub(super) fn parse_nodes(names: &[String], racks: usize, width: usize) -> Result<Vec<usize>> {
    let mut nodes = Vec::new();
    for name in names {
        let number =
            |text: &str, most: usize| text.parse::<usize>().ok().filter(|it| (1..=most).contains(it)).map(|it| it - 1);
        let lower = name.trim().to_ascii_lowercase();
        let rest = lower.strip_prefix('r').unwrap_or("?");
        let (rack, node) = rest.split_once('n').map_or((rest, None), |(rack, node)| (rack, Some(node)));
        match (number(rack, racks), node.map(|node| number(node, width))) {
            (Some(rack), None) => nodes.extend(rack * width..(rack + 1) * width),
            (Some(rack), Some(Some(node))) => nodes.push(rack * width + node),
            _ => bail!("there is no {name:?}: the racks are r1 to r{racks}, and the nodes r1n1 to r{racks}n{width}"),
        }
    }
    nodes.sort_unstable();
    nodes.dedup();
    Ok(nodes)
}

/// The node that holds `slot`, in a cluster that is just large enough for the profile.
pub(crate) fn node_name(profile: Profile, slot: usize) -> String {
    format!("r{}n{}", profile.rack_of(slot) + 1, slot % profile.width() + 1)
}

/// A figure without needless zeros.
pub(crate) fn figure(value: f64) -> String {
    format!("{}", (value * 100.0).round() / 100.0)
}
