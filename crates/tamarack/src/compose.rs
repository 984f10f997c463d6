//! The compose file of a cluster.

use anyhow::{Result, ensure};
use tamarack_rpc::identity::Identity;

use crate::output::print;
use crate::shape::ShapeArgs;

const MOST_NODES: usize = 200;
const TEMPLATE: &str = include_str!("compose.yml");

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    shape: ShapeArgs,
}

impl Args {
    pub(crate) fn run(self) -> Result<()> {
        let profile = self.shape.profile();
        let shape = self.shape.resolve(profile, None, MOST_NODES)?;
        ensure!(
            shape.coordinators == 1,
            "this file has one coordinator; deploy/docker-compose.postgres.yml adds a second"
        );
        let (mut services, mut networks, mut volumes, mut mounts) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for rack in shape.rack_names() {
            let (relayers, secrets) = (shape.relayers(&rack), format!("{rack}-secrets"));
            let doors: Vec<String> = relayers.iter().map(|relayer| format!("{}:7420", relayer.name)).collect();
            services.push(String::new());
            for Identity { name, .. } in &relayers {
                services.push(format!(
                    "  {name}: {{<<: *relayer, command: \"relayer --name {name} --rack {rack}\", \
                     networks: [{rack}, spine], volumes: [\"{secrets}:/secrets:ro\"]}}"
                ));
            }
            for Identity { name, .. } in shape.nodes(&rack) {
                services.push(format!(
                    "  {name}: {{<<: *daemon, command: \"node --name {name} --rack {rack} --relayer {}\", \
                     networks: [{rack}], volumes: [\"{name}:/data\", \"{secrets}:/secrets:ro\"]}}",
                    doors.join(",")
                ));
                volumes.push(format!("  {name}:"));
            }
            networks.push(format!("  {rack}: {{internal: true}}"));
            volumes.push(format!("  {secrets}:"));
            mounts.push(format!("      - {secrets}:/secrets/{rack}"));
        }
        let options = format!(
            "--profile {profile} --racks {} --nodes-per-rack {} --relayers-per-rack {}",
            shape.racks, shape.nodes_per_rack, shape.relayers_per_rack
        );
        let fields = [
            ("@OPTIONS@", options),
            ("@PROFILE@", profile.to_string()),
            ("@MOUNTS@", mounts.join("\n")),
            ("@SERVICES@", services.join("\n")),
            ("@NETWORKS@", networks.join("\n")),
            ("@VOLUMES@", volumes.join("\n")),
        ];
        print(fields.iter().fold(TEMPLATE.to_owned(), |text, (field, value)| text.replace(field, value)).trim_end());
        Ok(())
    }
}
