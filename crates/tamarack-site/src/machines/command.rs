//! `tamarack setup`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;
use tamarack_cluster::protection;
use tamarack_code::Profile;
use tamarack_rpc::identity::{AUTHORITY_FILE, COORDINATOR, Role};
use tamarack_terminal::output::Output;
use tamarack_terminal::shell::{path_word, source_command};
use tamarack_terminal::text_file::{read, write_private};

use super::args::Args;
use super::inventory::{Inventory, Scheme};
use super::script::Script;
use crate::environment::{Endpoint, Environment, Web};
use crate::model::{DEFAULT_PORT, Ports};
use crate::secrets::{ROOT_KEY_FILE, issue, read_root_key};

/// Writes the secrets, the clients' `env` file and each machine's script.
pub fn run(args: Args, output: Output) -> Result<()> {
    let directory = args.directory.clone();
    let inventory = Inventory::new(args)?;
    let site = inventory.site()?;
    let secrets = directory.join("secrets");
    // Nodes share the process of their relayer, and so need no certificates.
    let certified = Vec::from_iter(site.daemons().into_iter().filter(|daemon| daemon.role != Role::Node));
    issue(&secrets, &certified, &inventory.certified_names())?;
    inventory.save(&directory)?;
    let env = directory.join("env");
    write_private(&env, &environment(&inventory, &secrets.join(COORDINATOR))?.exports())?;
    let mut scripts = Vec::new();
    for (machine, process) in inventory.machines.iter().zip(&site.processes_of_machines()) {
        let path = directory.join(format!("{}.sh", machine.name));
        write_private(&path, &Script { inventory: &inventory, site: &site, machine, process }.text(&secrets)?)?;
        scripts.push(path);
    }

    let profile = inventory.expected_profile()?;
    let value = json!({ "profile": profile.to_string(), "scripts": scripts, "env": env });
    output.report(value, || advice(&inventory, profile, &scripts, &env));
    Ok(())
}

/// `secrets` is the coordinators' folder.
fn environment(inventory: &Inventory, secrets: &Path) -> Result<Environment> {
    let authority_file = secrets.join(AUTHORITY_FILE);
    Ok(Environment {
        coordinators: inventory.machines.iter().map(|it| Endpoint::new(&it.host, Ports(DEFAULT_PORT))).collect(),
        authority: Some(read(&authority_file)?),
        key: read_root_key(&secrets.join(ROOT_KEY_FILE))?,
        web: match (&inventory.https, inventory.scheme) {
            (Some(_), _) => Web::Https,
            (None, Scheme::Https) => Web::OwnHttps(std::path::absolute(authority_file)?),
            (None, Scheme::Plain | Scheme::Unchosen) => Web::Plain,
        },
    })
}

fn advice(inventory: &Inventory, profile: Profile, scripts: &[PathBuf], env: &Path) -> String {
    let mut lines = vec![
        format!("Profile {profile} stores {:.2} bytes for each byte.", profile.overhead()),
        format!("It {}. Each machine is a rack.", protection(profile)),
    ];
    lines.push("Every machine runs a coordinator, and serves S3, gRPC and the dashboard.".into());
    if inventory.metadata.is_none() && inventory.machines.len() == 2 {
        lines.push(
            "Both machines are needed to serve, since most copies of the metadata must be up. With a third, any one may be down."
                .into(),
        );
    }
    match (&inventory.https, inventory.scheme) {
        (None, Scheme::Https) => lines.push("Those speak HTTPS, and the env file has clients trust the cluster's authority.".into()),
        (None, Scheme::Unchosen) => lines.push(
            "S3 and the dashboard still speak plain HTTP, which the network can read. Add --https, or --plain-http to keep that.".into(),
        ),
        _ => {}
    }
    lines.push("\nWith tamarack in /usr/local/bin on each machine, run:".into());

    lines.extend(
        inventory
            .machines
            .iter()
            .zip(scripts)
            .map(|(it, script)| format!("  ssh {} sudo sh < {}", it.host, path_word(script))),
    );
    lines.push(format!("  {} && tamarack status", source_command(env)));
    lines.push("If only the secrets have changed, write `sudo sh -s secrets`, which restarts nothing.".into());
    lines.join("\n")
}
