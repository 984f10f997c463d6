//! Which profile to take, why, and what to run next.

use serde::Serialize;
use tamarack_code::Profile;
use tamarack_objects::WriteQuorum;

/// What goes on while one rack is down, with the default `--write-racks`.
#[derive(Clone, Copy, Serialize)]
pub(super) struct RackDown {
    reads: bool,
    writes: bool,
}

impl RackDown {
    pub(super) fn of(profile: Profile) -> Self {
        let left = profile.racks() - 1;
        Self { reads: left >= profile.data_racks(), writes: left >= WriteQuorum::default().racks(profile) }
    }

    pub(super) fn describe(self, profile: Profile) -> String {
        let reads = if self.reads { "reads go on" } else { "reads stop" };
        match self.writes {
            true => format!("With a rack down: {reads}, and writes go on."),
            false => format!(
                "With a rack down: {reads}, and writes STOP, unless you choose --write-racks {}.",
                profile.data_racks()
            ),
        }
    }
}

#[derive(Serialize)]
pub(super) struct Advice {
    reason: String,
    /// A command that tries it on this machine, and one that begins the real cluster.
    commands: Vec<String>,
}

/// A laptop runs this many nodes with ease.
const MOST_NODES_TO_TRY: usize = 100;
/// Beyond this, a rack is most likely several machines.
const MOST_MACHINES: usize = 12;

/// Of the profiles that use the paper's code, which is the default, the cheapest that takes writes with a rack down.
/// If none does, the cheapest. The cluster has `racks` racks of `width` nodes.
pub(super) fn recommend(profiles: &[Profile], racks: usize, width: usize) -> Option<(Profile, Advice)> {
    let papers = profiles.iter().copied().filter(|it| !it.is_coupled());
    let profile = papers.min_by_key(|it| (!RackDown::of(*it).writes, it.shards() * 1000 / it.data_shards()))?;
    let cost = format!("It stores {:.2} bytes for each byte", profile.overhead());
    let (reason, flag) = match RackDown::of(profile).writes {
        true => (
            format!("{cost}, the least of those here that take both reads and writes with a rack down."),
            String::new(),
        ),
        false => (
            format!(
                "{cost}, the least of those here. With so few racks, writes stop while one is down. The commands below\n\
                 add --write-racks {0}, with which they go on. An object that is written then is lost if a second rack is lost\n\
                 before the first is back and repaired. Leave the flag out if you would rather have such writes refused.",
                profile.data_racks()
            ),
            format!(" --write-racks {}", profile.data_racks()),
        ),
    };
    let list =
        |name: &str, count: usize| (1..=count).map(|number| format!("{name}{number}")).collect::<Vec<_>>().join(" ");
    let (tried_racks, tried_width) = if racks.saturating_mul(width) <= MOST_NODES_TO_TRY {
        (racks, width)
    } else {
        (profile.racks(), profile.width())
    };
    let trial = format!(
        "tamarack cluster up ./cluster --detach --processes per-rack --racks {tried_racks} --nodes-per-rack {tried_width} --profile {profile}{flag}"
    );
    let real = match racks <= MOST_MACHINES && width <= 2 * MOST_MACHINES {
        true => format!(
            "tamarack setup ./site --machine {} --data {} --profile {profile}{flag}",
            list("m", racks),
            list("/mnt/d", width)
        ),
        false => format!("tamarack certs ./secrets --racks {racks} --nodes-per-rack {width} --profile {profile}"),
    };
    Some((profile, Advice { reason, commands: vec![trial, real] }))
}

impl Advice {
    pub(super) fn describe(&self, profile: Profile) -> String {
        format!(
            "Recommended: {profile}\n{}\n\nTo try it on this machine:\n  {}\nTo begin on real machines, with your own names and disks:\n  {}",
            self.reason, self.commands[0], self.commands[1]
        )
    }
}
