//! The compose file of a site. Its volumes are the same whichever daemons share a container.

use tamarack_rpc::identity::{Identity, Role};

use crate::model::{DEFAULT_COORDINATORS, DEFAULT_PORT, Kind, Layout, Ports, Process, Shape, Sharing, Site, names};

const TEMPLATE: &str = include_str!("template.yml");
/// The template gives these to the services as variables, so their commands leave them out.
const FLAGS_IN_TEMPLATE: [&str; 2] = ["coordinator", "profile"];

/// Each process is a container, which the others reach by its name.
struct Containers;

impl Layout for Containers {
    fn address(&self, daemon: &Identity) -> String {
        format!("{}:{DEFAULT_PORT}", daemon.name)
    }

    /// In a container that several daemons share. One that runs alone has all of `/data`, which the template says.
    fn data(&self, daemon: &Identity) -> Option<String> {
        Some(format!("/data/{}", daemon.name))
    }
}

/// The ports that a coordinator has on the host, as variables with defaults.
struct HostPorts {
    first: String,
    last: String,
}

impl HostPorts {
    fn of_coordinator(index: usize) -> Self {
        let ports = Ports(DEFAULT_PORT + Ports::COUNT * index as u16);
        let number = if index == 0 { String::new() } else { (index + 1).to_string() };
        Self {
            first: format!("${{TAMARACK_PORT{number}:-{}}}", ports.grpc()),
            last: format!("${{TAMARACK_LAST_PORT{number}:-{}}}", ports.metrics()),
        }
    }
}

/// Puts a line break before each, so that a field with no lines leaves no empty one in the template.
fn lines(lines: impl IntoIterator<Item = String>) -> String {
    lines.into_iter().fold(String::new(), |text, line| text + "\n" + &line)
}

pub(super) struct ComposeFile {
    pub(super) site: Site,
    /// The site's, which the file repeats as flags.
    pub(super) shape: Shape,
    pub(super) sharing: Sharing,
}

impl ComposeFile {
    pub(super) fn text(&self) -> String {
        let Self { site, shape, sharing } = self;
        let processes = site.processes(*sharing);
        let (coordinators, others): (Vec<&Process>, Vec<&Process>) =
            processes.iter().partition(|process| process.coordinator().is_some());
        let options = format!(
            "--profile {} --racks {} --nodes-per-rack {} --relayers-per-rack {} --coordinators {}",
            site.profile, shape.racks, shape.nodes_per_rack, shape.relayers_per_rack, shape.coordinators
        );
        let (flag, layout) = match sharing {
            Sharing::PerDaemon => {
                ("", "Each rack has a network of its own. Only the relayers and the coordinators join the spine.")
            }
            Sharing::PerRack => (" --processes per-rack", "Each rack is one container."),
            Sharing::One => (" --processes one", "The coordinator's container runs the racks too."),
        };

        // A new volume belongs to root, unless the image has a folder where it is mounted. The image has only `/data`,
        // so the `secrets` service gives the volumes of shared containers to the daemons' user.
        let shared = processes.iter().filter(|process| process.is_shared()).flat_map(|it| self.volumes_of(it));
        let given = lines(shared.map(|name| format!("      - {name}:/volumes/{name}")));
        let secrets = lines(site.racks.iter().map(|rack| format!("      - {0}-secrets:/secrets/{0}", rack.name)));

        let addresses = Vec::from_iter(coordinators.iter().map(|it| Containers.address(it.main_daemon())));
        let first_ports = Vec::from_iter((0..coordinators.len()).map(|index| HostPorts::of_coordinator(index).first));
        let dependencies = others.iter().map(|it| format!("    {}: {{condition: service_started}}", it.name));
        let coordinator_services =
            coordinators.iter().enumerate().map(|(index, it)| self.coordinator_service(index, it));
        let by_rack = others.chunk_by(|one, other| one.main_daemon().rack == other.main_daemon().rack);
        let rack_services = by_rack.map(|rack| lines(rack.iter().map(|it| self.rack_service(it))));
        let networks = site.racks.iter().filter(|_| *sharing == Sharing::PerDaemon);
        let volumes = site.racks.iter().flat_map(|rack| {
            rack.nodes.iter().map(|node| format!("  {}:", node.name)).chain([format!("  {}-secrets:", rack.name)])
        });
        let fields = [
            ("@OPTIONS@", options),
            ("@SETTINGS@", flag.to_owned()),
            ("@LAYOUT@", layout.to_owned()),
            ("@GIVEN@", if given.is_empty() { "" } else { " --volumes /volumes" }.to_owned()),
            ("@MOUNTS@", secrets + &given),
            ("@ADDRESSES@", addresses.join(",")),
            ("@HOST_PORTS@", first_ports.join(",")),
            ("@RACK_SERVICES@", lines(dependencies)),
            ("@COORDINATORS@", lines(coordinator_services)),
            ("@COORDINATOR_VOLUMES@", lines(self.coordinator_volumes().map(|name| format!("  {name}:")))),
            ("@PROFILE@", site.profile.to_string()),
            ("@SERVICES@", lines(rack_services)),
            ("@NETWORKS@", lines(networks.map(|rack| format!("  {}: {{internal: true}}", rack.name)))),
            ("@VOLUMES@", lines(volumes)),
        ];
        fields.iter().fold(TEMPLATE.to_owned(), |text, (field, value)| text.replace(field, value))
    }

    /// The one container of a whole site mounts the volumes of the default coordinators, even if it is to run fewer.
    /// If the site has run with another `--processes`, those volumes hold votes on its metadata, which it still needs.
    fn coordinator_volumes(&self) -> impl Iterator<Item = String> {
        let least = if self.sharing == Sharing::One { DEFAULT_COORDINATORS } else { 0 };
        (1..=self.site.coordinators.len().max(least)).map(|number| names::coordinator(number).name)
    }

    /// The data volumes that a process mounts. Each has the name of its daemon.
    fn volumes_of(&self, process: &Process) -> Vec<String> {
        match process.kind {
            Kind::Standalone => self.coordinator_volumes().chain(process.nodes().map(|it| it.name.clone())).collect(),
            _ => process.daemons.iter().filter(|it| it.role != Role::Relayer).map(|it| it.name.clone()).collect(),
        }
    }

    /// Its data volumes, and the secrets of its rack or of the coordinators.
    fn mounts(&self, process: &Process) -> String {
        let data = |name: String| match process.is_shared() {
            true => format!("\"{name}:/data/{name}\""),
            false => format!("\"{name}:/data\""),
        };
        let secrets = format!("\"{}-secrets:/secrets:ro\"", process.main_daemon().rack);
        Vec::from_iter(self.volumes_of(process).into_iter().map(data).chain([secrets])).join(", ")
    }

    fn command(&self, process: &Process) -> String {
        let mut flags = self.site.flags(process, &Containers);
        FLAGS_IN_TEMPLATE.iter().for_each(|name| flags.remove(name));
        if !process.is_shared() {
            flags.remove("data");
        }
        // Without this flag, `standalone` runs one coordinator, or as many as have data in their volumes.
        if self.site.coordinators.len() == 1 {
            flags.remove("coordinators");
        }
        format!("{} {}", process.kind.subcommand(), flags.to_command_line())
    }

    /// A rack's relayer or node, or all of the rack.
    fn rack_service(&self, process: &Process) -> String {
        let rack = &process.main_daemon().rack;
        let base = if process.kind == Kind::Node { "daemon" } else { "relayer" };
        let networks = match process.kind {
            Kind::Node => rack.clone(),
            Kind::Relayer => format!("{rack}, spine"),
            _ => "spine".to_owned(),
        };
        format!(
            "  {}: {{<<: *{base}, command: \"{}\", networks: [{networks}], volumes: [{}]}}",
            process.name,
            self.command(process),
            self.mounts(process)
        )
    }

    fn coordinator_service(&self, index: usize, process: &Process) -> String {
        let HostPorts { first, last } = HostPorts::of_coordinator(index);
        [
            format!("  {}:", process.main_daemon().name),
            "    <<: *coordinator".to_owned(),
            format!("    command: {}", self.command(process)),
            format!("    ports: [\"127.0.0.1:{first}-{last}:7420-7423\"]"),
            format!("    volumes: [{}]", self.mounts(process)),
        ]
        .join("\n")
    }
}
