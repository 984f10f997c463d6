//! How many coordinators a machine needs.
//!
//! The metadata must survive whatever the data does. So a lone machine runs *deputies* beside its first coordinator, each on
//! another disk. Once other machines have coordinators, those take over the votes, and the deputies go.

use tamarack_cluster::Topology;
use tamarack_coordinator::Coordinator;
use tamarack_metadata::Report;
use tamarack_objects::Author;
use tamarack_rpc::error::Failure;

use super::daemons::{Daemons, MOST_SEATS};
use super::seating::Seating;

/// The names of the coordinators that vote.
pub(super) fn voters(report: &Report) -> Vec<&String> {
    let copies = report.status.copies.iter();
    copies.filter(|copy| ["leader", "voter"].contains(&&*copy.role)).map(|copy| &copy.name).collect()
}

/// Takes one step towards the deputies that the machine needs, and returns whether it has them already. `first` is its first
/// coordinator.
pub(super) async fn adjust(first: &Coordinator, daemons: &Daemons, seating: &mut Seating<'_>) -> Result<bool, Failure> {
    let below = &first.below;
    let topology = below.cluster.serving()?;
    let by = Author::of_the_cluster(&below.host);
    let is_alone = topology.map.nodes.values().all(|node| node.draining || node.rack == daemons.machine);
    if let Some((number, home)) = vacancy(&topology, seating).filter(|_| is_alone) {
        below.coordinators.drain(&daemons.name(number), false, &by).await?;
        seating.seat(number, home);
        return Ok(false);
    }
    let is_needless = |&number: &usize| {
        let has_no_disk_to_go_to = seating.shares_its_disk(number) && seating.improvement(false).is_none();
        number > 1 && (!is_alone || seating.is_leaving(number) || has_no_disk_to_go_to)
    };
    let Some(number) = seating.numbers().into_iter().filter(is_needless).max() else { return Ok(true) };
    let report = below.metadata.custody().report().await;
    let (voters, name) = (voters(&report), daemons.name(number));
    let is_own = |voter: &&String| seating.numbers().into_iter().any(|number| daemons.name(number) == **voter);
    // Until the coordinators that take its place have their copies, it may be all that keeps the metadata off a single disk.
    let is_needed = if is_alone { !report.faults.is_empty() } else { voters.iter().all(is_own) };
    if is_needed {
        return Ok(true);
    }
    below.coordinators.drain(&name, true, &by).await?;
    if !voters.contains(&&name) {
        seating.unseat(number);
    }
    Ok(false)
}

/// A deputy that a lone machine lacks, and its home.
fn vacancy(topology: &Topology, seating: &Seating<'_>) -> Option<(usize, usize)> {
    let wanted = (2 * topology.profile().survives_any().max(1) + 1).min(seating.disk_count());
    let seated = seating.numbers();
    let staying = seated.iter().filter(|number| !seating.is_leaving(**number)).count();
    let number = (1..=MOST_SEATS).find(|number| staying < wanted && !seated.contains(number))?;
    Some((number, seating.best_home(number)?))
}
