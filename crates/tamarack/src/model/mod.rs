//! What repairs would cost, worked out with the real planner and placement, and no cluster.
//!
//! | Module | Job |
//! |---|---|
//! | `schemes` | the cost of one repair under our two codes and the three that they are compared with |
//! | `plan`, `advice`, `explain` | profiles for a cluster's shape; which to take, and how; one repair, step by step |
//! | `simulate`, `timeline` | the command and its report; one scheme through a year of failures |

mod advice;
mod explain;
pub(crate) mod plan;
mod schemes;
pub(crate) mod simulate;
mod timeline;

use anyhow::{Result, bail};

/// The nodes that `r2n1` or `r2` stands for, as indexes into racks of `width` nodes.
fn parse_nodes(names: &[String], racks: usize, width: usize) -> Result<Vec<usize>> {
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

/// A figure without needless zeros.
pub(crate) fn figure(value: f64) -> String {
    format!("{}", (value * 100.0).round() / 100.0)
}
