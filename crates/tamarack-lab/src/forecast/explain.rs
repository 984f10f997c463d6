//! `tamarack plan --lost`: one repair, step by step.

use anyhow::{Result, anyhow};
use serde_json::json;
use tamarack_code::{Code, Damage, Plan, Profile, RackRepair, Shared, SlotSet};
use tamarack_terminal::output::Output;
use tamarack_terminal::units::counted;

use super::notation::{figure, node_name, parse_nodes};
use super::schemes::Scheme;

pub(super) fn run(profile: Profile, lost: &[String], output: Output) -> Result<()> {
    let lost: SlotSet = parse_nodes(lost, profile.racks(), profile.width())?.into_iter().collect();
    let code = Code::new(profile);
    let damage = Damage::new(profile, lost);
    let unrecoverable = || {
        anyhow!(
            "that loss is unrecoverable: profile {profile} survives any {} nodes, and only some larger losses",
            profile.survives_any()
        )
    };
    let (plan, cost) = code.plan(&damage).ok().zip(Scheme::Tamarack.cost(&code, damage)).ok_or_else(unrecoverable)?;
    let [bound, conventional] = [damage.bound_symbols(profile), damage.conventional_symbols(profile)]
        .map(|it| it as f64 / profile.rows() as f64);
    let steps = steps(profile, &plan);
    let value = json!({
        "profile": profile.to_string(),
        "lost": lost.iter().map(|slot| node_name(profile, slot)).collect::<Vec<_>>(),
        "steps": steps,
        "cross_rack_shards": cost.cross_rack_shards,
        "read_shards": cost.read_shards,
        "rebuilt_shards": cost.rebuilt_shards,
        "bound_shards": bound,
        "conventional_shards": conventional,
    });
    output.report(value, || {
        let steps: String = steps.iter().zip(1..).map(|(step, number)| format!("{number}. {step}\n")).collect();
        format!(
            "Profile {profile}, with {} lost. A column is one coefficient of a rack's residue polynomial, as long as a shard.\n\n{steps}\n\
             Shards of each stripe that cross racks: {}. The bound is {}, and conventional repair moves {}.\nShards read from disk: {}.",
            nodes(profile, lost),
            figure(cost.cross_rack_shards),
            figure(bound),
            figure(conventional),
            figure(cost.read_shards)
        )
    });
    Ok(())
}

fn nodes(profile: Profile, slots: SlotSet) -> String {
    slots.iter().map(|slot| node_name(profile, slot)).collect::<Vec<_>>().join(", ")
}

fn racks(racks: &[usize]) -> String {
    racks.iter().map(|rack| format!("r{}", rack + 1)).collect::<Vec<_>>().join(", ")
}

fn columns(count: usize) -> String {
    counted(count as u64, "column")
}

fn steps(profile: Profile, plan: &Plan) -> Vec<String> {
    let local = |it: &RackRepair| {
        let sources = nodes(profile, it.survivors.iter().take(profile.locality()).collect());
        format!(
            "r{} reads {sources} and rebuilds {}. Nothing leaves the rack.",
            it.rack + 1,
            nodes(profile, it.targets)
        )
    };
    let mut steps: Vec<String> = plan.local().iter().map(local).collect();
    let Some(lead) = plan.lead().map(|lead| lead.rack + 1) else { return steps };
    steps.extend(plan.shared().map(|shared| match shared {
        Shared::Columns { racks: from, columns: wanted, .. } => {
            format!(
                "{} each send r{lead} {}, from which it works out those of every damaged rack.",
                racks(from),
                columns(wanted.len())
            )
        }
        Shared::Symbols { sources, .. } => format!(
            "Fewer than {} racks can help, so r{lead} solves for the lost symbols from single ones of {}.",
            profile.data_racks(),
            nodes(profile, sources.iter().copied().collect())
        ),
        _ => format!("r{lead} fetches what the damaged racks share."),
    }));
    for turn in plan.turns() {
        let rack = turn.rack + 1;
        if !turn.forwarded.is_empty() && rack != lead {
            steps.push(format!("r{lead} forwards {} to r{rack}.", columns(turn.forwarded.len())));
        }
        if !turn.regenerated.is_empty() {
            let helpers = racks(&turn.helpers);
            let nodes = counted(profile.locality() as u64, "node");
            let count = columns(turn.regenerated.len());
            steps.extend(match profile.is_coupled() {
                true => [
                    format!(
                        "In {helpers}, {nodes} each read only {} of a shard's {} rows.",
                        profile.rows() / profile.base(),
                        profile.rows()
                    ),
                    format!("Each of those racks turns them into those rows of {count}, and sends them to r{rack}."),
                    format!("r{rack} uncouples and completes those rows, which gives every row of {count} of its own."),
                ],
                false => [
                    format!(
                        "In {helpers}, {nodes} each read a shard, and fold up to {} rows into one weighted sum.",
                        profile.base()
                    ),
                    format!(
                        "Each of those racks turns its nodes' sums into the sums of {count}, and sends them to r{rack}."
                    ),
                    format!("r{rack} solves the parity checks for {count} of its own."),
                ],
            });
        }
        let survivors =
            if turn.survivors.is_empty() { String::new() } else { format!(" and {}", nodes(profile, turn.survivors)) };
        let count = columns(turn.forwarded.len() + turn.regenerated.len());
        steps.push(format!(
            "r{rack} rebuilds {} from {count}{survivors}, and checks the put's checksums.",
            nodes(profile, turn.targets)
        ));
    }
    steps
}
