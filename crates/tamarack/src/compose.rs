//! The compose file of a cluster. Its volumes are the same whichever daemons share a container.

use anyhow::{Result, anyhow};
use tamarack_objects::WriteQuorum;
use tamarack_rpc::identity::{Identity, Role};

use crate::exports::{DEFAULT_PORT, Ports};
use crate::output::print;
use crate::processes::{Processes, Unit};
use crate::shape::{DEFAULT_COORDINATORS, Shape, ShapeArgs};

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
    let name = &unit.name;
    let Identity { rack, role, .. } = &unit.daemons[0];
    let secrets = format!("\"{rack}-secrets:/secrets:ro\"");
    let mounts = mounts(unit);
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

/// The first and the last of the ports on the host of the coordinator at `index`, each a variable with a default.
fn host_ports(index: usize) -> [String; 2] {
    let ports = Ports(DEFAULT_PORT + Ports::COUNT * index as u16);
    let number = if index == 0 { String::new() } else { (index + 1).to_string() };
    [
        format!("${{TAMARACK_PORT{number}:-{}}}", ports.0),
        format!("${{TAMARACK_LAST_PORT{number}:-{}}}", ports.metrics()),
    ]
}

fn coordinator_service(index: usize, unit: &Unit, command: &str) -> String {
    let name = &unit.daemons[0].name;
    let [first, last] = host_ports(index);
    [
        format!("  {name}:"),
        "    <<: *coordinator".to_owned(),
        format!("    command: {command}"),
        format!("    ports: [\"127.0.0.1:{first}-{last}:7420-7423\"]"),
        format!("    volumes: [{}, \"coordinator-secrets:/secrets:ro\"]", mounts(unit)),
    ]
    .join("\n")
}

impl Args {
    pub(crate) fn run(self) -> Result<()> {
        let profile = self.shape.profile();
        let count = self.shape.coordinators.map_or(self.processes.default_coordinators(), usize::from);
        let mut shape = self.shape.resolve(profile, None, MOST_NODES)?;
        // One container mounts the volumes of the default coordinators too, and runs those that another layout has used.
        shape.coordinators = if self.processes == Processes::One { count.max(DEFAULT_COORDINATORS) } else { count };
        WriteQuorum::new(self.write_racks, profile).map_err(|reason| anyhow!(reason))?;
        let units = self.processes.units(shape);
        let racks = shape.rack_names();
        let size = format!("--racks {} --nodes-per-rack {}", shape.racks, shape.nodes_per_rack);
        let (flag, layout) = match self.processes {
            Processes::PerDaemon => {
                ("", "Each rack has a network of its own. Only the relayers and the coordinators join the spine.")
            }
            Processes::PerRack => (" --processes per-rack", "Each rack is one container."),
            Processes::One => (" --processes one", "The coordinator's container runs the racks too."),
        };
        let (coordinators, others): (Vec<&Unit>, Vec<&Unit>) =
            units.iter().partition(|unit| unit.daemons[0].role == Role::Coordinator);
        let command = |unit: &Unit| match self.processes {
            Processes::One if count == 1 => format!("standalone {size}"),
            Processes::One => format!("standalone {size} --coordinators {count}"),
            _ => format!("coordinator --name {}", unit.name),
        };
        let coordinator_services =
            coordinators.iter().enumerate().map(|(index, unit)| coordinator_service(index, unit, &command(unit)));
        let addresses = Vec::from_iter(coordinators.iter().map(|unit| format!("{}:7420", unit.daemons[0].name)));
        let first_ports = Vec::from_iter((0..coordinators.len()).map(|index| host_ports(index)[0].clone()));
        let services = racks.iter().flat_map(|rack| {
            let own: Vec<&Unit> = units.iter().filter(|unit| unit.daemons[0].rack == *rack).collect();
            own.first().map(|_| String::new()).into_iter().chain(own.into_iter().map(|unit| service(shape, unit)))
        });
        // A new volume is root's, unless the image has a folder where it is mounted.
        let shared = units.iter().filter(|unit| unit.is_shared()).flat_map(|unit| &unit.daemons);
        let given = shared.filter(|it| it.role != Role::Relayer).map(|it| format!("      - {0}:/volumes/{0}", it.name));
        let given = lines(given);
        let secrets = racks.iter().map(|it| format!("      - {it}-secrets:/secrets/{it}"));
        let networks = racks.iter().filter(|_| self.processes == Processes::PerDaemon);
        let volumes = racks.iter().flat_map(|rack| {
            shape.nodes(rack).into_iter().map(|it| format!("  {}:", it.name)).chain([format!("  {rack}-secrets:")])
        });
        let write_racks = |lead: &str| self.write_racks.map(|racks| format!("{lead}{racks}")).unwrap_or_default();
        let fields = [
            (
                "@OPTIONS@",
                format!(
                    "--profile {profile} {size} --relayers-per-rack {} --coordinators {count}",
                    shape.relayers_per_rack
                ),
            ),
            ("@SETTINGS@", format!("{flag}{}", write_racks(" --write-racks "))),
            ("@LAYOUT@", layout.to_owned()),
            ("@GIVEN@", if given.is_empty() { "" } else { " --volumes /volumes" }.to_owned()),
            ("@MOUNTS@", lines(secrets) + &given),
            ("@ADDRESSES@", addresses.join(",")),
            ("@HOST_PORTS@", first_ports.join(",")),
            (
                "@RACK_SERVICES@",
                lines(others.iter().map(|it| format!("    {}: {{condition: service_started}}", it.name))),
            ),
            ("@COORDINATORS@", lines(coordinator_services)),
            ("@COORDINATOR_VOLUMES@", lines(shape.coordinators().iter().map(|it| format!("  {}:", it.name)))),
            ("@PROFILE@", profile.to_string()),
            ("@WRITE_RACKS@", write_racks("\n    TAMARACK_WRITE_RACKS: ")),
            ("@SERVICES@", lines(services)),
            ("@NETWORKS@", lines(networks.map(|rack| format!("  {rack}: {{internal: true}}")))),
            ("@VOLUMES@", lines(volumes)),
        ];
        print(fields.iter().fold(TEMPLATE.to_owned(), |text, (field, value)| text.replace(field, value)).trim_end());
        Ok(())
    }
}
