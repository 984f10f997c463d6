//! The compose file of a cluster. Its volumes are the same whichever daemons share a container.

use anyhow::{Result, anyhow, ensure};
use tamarack_objects::WriteQuorum;
use tamarack_rpc::identity::{Identity, Role};

use crate::output::print;
use crate::processes::{Processes, Unit};
use crate::shape::{Shape, ShapeArgs};

const MOST_NODES: usize = 200;
const TEMPLATE: &str = include_str!("compose.yml");

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    shape: ShapeArgs,
    /// Which daemons share a container
    #[arg(long, value_name = "HOW", default_value = "per-daemon")]
    processes: Processes,
    /// The racks that a put needs; see `tamarack coordinator --help` [default: data-racks + 1]
    #[arg(long, value_name = "N")]
    write_racks: Option<usize>,
}

fn lines(lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().fold(String::new(), |text, line| text + "\n" + &line)
}

/// The volumes of a process's daemons, as they are mounted in its container.
fn mounts(unit: &Unit) -> String {
    let mount = |Identity { name, .. }: &Identity| match unit.is_shared() {
        true => format!("\"{name}:/data/{name}\""),
        false => format!("\"{name}:/data\""),
    };
    unit.daemons.iter().filter(|it| it.role != Role::Relayer).map(mount).collect::<Vec<_>>().join(", ")
}

/// A rack's relayer or node, or all of it.
fn service(shape: Shape, unit: &Unit) -> String {
    let (name, Identity { rack, role, .. }) = (&unit.name, &unit.daemons[0]);
    let (secrets, mounts) = (format!("\"{rack}-secrets:/secrets:ro\""), mounts(unit));
    let (base, command, networks, volumes) = if unit.is_shared() {
        let data: Vec<String> = unit.nodes().map(|node| format!("/data/{}", node.name)).collect();
        (
            "relayer",
            format!("rack --rack {rack} --data {}", data.join(" ")),
            "spine".into(),
            format!("{mounts}, {secrets}"),
        )
    } else if *role == Role::Relayer {
        ("relayer", format!("relayer --name {name} --rack {rack}"), format!("{rack}, spine"), secrets)
    } else {
        let doors: Vec<String> = shape.relayers(rack).iter().map(|relayer| format!("{}:7420", relayer.name)).collect();
        let command = format!("node --name {name} --rack {rack} --relayer {}", doors.join(","));
        ("daemon", command, rack.clone(), format!("{mounts}, {secrets}"))
    };
    format!("  {name}: {{<<: *{base}, command: \"{command}\", networks: [{networks}], volumes: [{volumes}]}}")
}

impl Args {
    pub(crate) fn run(self) -> Result<()> {
        let profile = self.shape.profile();
        let shape = self.shape.resolve(profile, None, MOST_NODES)?;
        ensure!(
            shape.coordinators == 1,
            "this file has one coordinator; deploy/docker-compose.postgres.yml adds a second"
        );
        WriteQuorum::new(self.write_racks, profile).map_err(|reason| anyhow!(reason))?;
        let (units, racks) = (self.processes.units(shape), shape.rack_names());
        let size = format!("--racks {} --nodes-per-rack {}", shape.racks, shape.nodes_per_rack);
        let (flag, layout, command) = match self.processes {
            Processes::PerDaemon => (
                "",
                "Each rack has a network of its own. Only the relayers and the coordinator join the spine.",
                "coordinator".to_owned(),
            ),
            Processes::PerRack => (" --processes per-rack", "Each rack is one container.", "coordinator".to_owned()),
            Processes::One => {
                (" --processes one", "The coordinator's container runs the racks too.", format!("standalone {size}"))
            }
        };
        let services = racks.iter().flat_map(|rack| {
            let own: Vec<&Unit> = units.iter().filter(|unit| unit.daemons[0].rack == *rack).collect();
            own.first().map(|_| String::new()).into_iter().chain(own.into_iter().map(|unit| service(shape, unit)))
        });
        // A new volume is root's, unless the image has a folder where it is mounted.
        let shared = units.iter().filter(|unit| unit.is_shared()).flat_map(|unit| &unit.daemons);
        let given = shared.filter(|it| it.role != Role::Relayer).map(|it| format!("      - {0}:/volumes/{0}", it.name));
        let (given, secrets) = (lines(given), racks.iter().map(|it| format!("      - {it}-secrets:/secrets/{it}")));
        let networks = racks.iter().filter(|_| self.processes == Processes::PerDaemon);
        let volumes = racks.iter().flat_map(|rack| {
            shape.nodes(rack).into_iter().map(|it| format!("  {}:", it.name)).chain([format!("  {rack}-secrets:")])
        });
        let write_racks = |lead: &str| self.write_racks.map(|racks| format!("{lead}{racks}")).unwrap_or_default();
        let fields = [
            ("@OPTIONS@", format!("--profile {profile} {size} --relayers-per-rack {}", shape.relayers_per_rack)),
            ("@SETTINGS@", format!("{flag}{}", write_racks(" --write-racks "))),
            ("@LAYOUT@", layout.to_owned()),
            ("@GIVEN@", if given.is_empty() { "" } else { " --volumes /volumes" }.to_owned()),
            ("@MOUNTS@", lines(secrets) + &given),
            ("@COMMAND@", command),
            ("@PROFILE@", profile.to_string()),
            ("@WRITE_RACKS@", write_racks("\n      TAMARACK_WRITE_RACKS: ")),
            ("@DATA@", mounts(&units[0])),
            ("@SERVICES@", lines(services)),
            ("@NETWORKS@", lines(networks.map(|rack| format!("  {rack}: {{internal: true}}")))),
            ("@VOLUMES@", lines(volumes)),
        ];
        print(fields.iter().fold(TEMPLATE.to_owned(), |text, (field, value)| text.replace(field, value)).trim_end());
        Ok(())
    }
}
