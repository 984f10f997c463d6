//! A whole store in one process: a coordinator, and racks and further coordinators that have no ports.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use futures::future::{join_all, try_join_all};
use tamarack_relayer::AddressBook;
use tamarack_rpc::identity::{AUTHORITY_FILE, Identity};
use tamarack_rpc::meter::COORDINATOR;
use tamarack_rpc::neighbours;
use tamarack_site::environment::{Endpoint, Environment, Web};
use tamarack_site::model::{DEFAULT_PORT, MOST_COORDINATORS, Ports, Rack, ShapeArgs, Site, coordinator_count, names};
use tamarack_site::secrets::{ROOT_KEY_FILE, issue, read_root_key};
use tamarack_terminal::text_file::write_private;
use tokio_util::sync::CancellationToken;

use super::coordinator::CoordinatorArgs;
use super::machine::{self, Disk, NodesArgs};
use super::process::Started;

const MOST_NODES: usize = 400;

#[derive(clap::Args)]
#[group(id = "standalone")]
#[command(mut_arg("data", |data| data.help(
    "The store's directory, which has one for each daemon. Without --credentials, --root-key or --insecure, it also gets \
     secrets and an `env` file for clients, and S3 and the dashboard are served on the two ports after gRPC's"
)))]
pub(crate) struct Args {
    /// Racks [default: as many as the profile needs]
    #[arg(long, value_name = "N")]
    racks: Option<usize>,
    /// Nodes in each rack [default: as many as the profile needs]
    #[arg(long, value_name = "N")]
    nodes_per_rack: Option<usize>,
    /// Coordinators, of which only the first has ports [default: 1, or as many as have data in the directory]
    #[arg(long, value_name = "N", value_parser = coordinator_count())]
    coordinators: Option<u8>,
    #[command(flatten)]
    coordinator: CoordinatorArgs,
    #[command(flatten)]
    nodes: NodesArgs,
}

impl Args {
    pub(super) async fn run(self) -> Result<()> {
        let Self { racks, nodes_per_rack, coordinators, mut coordinator, nodes } = self;
        let directory = coordinator.data.take().context("give the store a directory with --data")?;
        let profile = coordinator
            .settings
            .profile()
            .fixed()
            .context("`standalone` needs a profile for its shape; `tamarack serve` chooses one by itself")?;
        let site = Site::of_shape(profile, ShapeArgs::sized(racks, nodes_per_rack).resolve(profile, None, MOST_NODES)?);
        ensure!(
            !directory.join("identity.json").exists(),
            "{} is one daemon's data directory; give the folder that holds those of them all",
            directory.display()
        );
        coordinator.data = Some(directory.join(&coordinator.name));
        let others = other_coordinators(&directory, &coordinator.name, coordinators)?;
        if coordinator.sources.root_key.is_none()
            && coordinator.process.credentials.is_none()
            && !coordinator.process.insecure
        {
            provide_for_clients(&mut coordinator, &directory)?;
        }
        let Started { mut daemon, stop } = coordinator.start()?;
        let ready = std::mem::take(&mut daemon.ready);
        let first = coordinator.load(daemon.clone())?;
        let neighbour = |identity: Identity| first.neighbour(identity.clone(), directory.join(identity.name));
        let coordinators = Vec::from_iter([first.clone()].into_iter().chain(others.into_iter().map(neighbour)));
        let options = || coordinators.iter().map(|it| &it.config.daemon);
        let addresses = Vec::from_iter(options().map(|it| neighbours::address(&it.identity.name)));
        let listening = join_all(options().map(|it| it.ready.clone().cancelled_owned()));
        let serve = |rack: &Rack| {
            let relayer = daemon.neighbour(rack.first_relayer().clone());
            let disks = rack
                .nodes
                .iter()
                .map(|node| Disk { node: node.clone(), data: directory.join(&node.name), mount_point: None })
                .collect();
            let tried = relayer.ready.clone();
            let rack = machine::Rack { relayer, coordinators: AddressBook::new(addresses.clone()), disks };
            (tried.cancelled_owned(), nodes.run(rack, CancellationToken::new()))
        };
        let (tried, racks): (Vec<_>, Vec<_>) = site.racks.iter().map(serve).unzip();
        let run_racks = async {
            listening.await;
            tokio::join!(try_join_all(racks), async {
                join_all(tried).await;
                ready.cancel()
            })
            .0
            .map(drop)
        };
        // The racks outlast the coordinators, whose last requests need them.
        tokio::select! {
            outcome = try_join_all(coordinators.into_iter().map(|it| it.serve(stop.clone()))) => Ok(outcome.map(drop)?),
            outcome = run_racks => outcome,
        }
    }
}

/// The coordinators after the one named `first`. A store that has had several needs them still, since each holds a vote
/// on its metadata.
fn other_coordinators(directory: &Path, first: &str, wanted: Option<u8>) -> Result<Vec<Identity>> {
    let has_data =
        |number: &u8| directory.join(names::coordinator((*number).into()).name).join("identity.json").exists();
    let found = (2..=MOST_COORDINATORS).rfind(has_data).unwrap_or(1);
    let count = wanted.unwrap_or(found);
    ensure!(
        count >= found,
        "{} has the data of {found} coordinators, and its metadata needs most of them; leave out --coordinators",
        directory.display()
    );
    let others = Vec::from_iter((2..=count.into()).map(names::coordinator));
    ensure!(others.iter().all(|it| it.name != first), "--name {first} is the name of another of its coordinators");
    Ok(others)
}

/// Makes the secrets and the `env` file where `cluster up` keeps them.
fn provide_for_clients(coordinator: &mut CoordinatorArgs, directory: &Path) -> Result<()> {
    let listen = coordinator.process.listen.unwrap_or(SocketAddr::from(([127, 0, 0, 1], DEFAULT_PORT)));
    ensure!((1..=65_532).contains(&listen.port()), "--listen needs a port from 1 to 65532, since others follow it");
    let secrets = std::path::absolute(directory)?.join("secrets");
    issue(&secrets, &[Identity::coordinator(&coordinator.name)], &[])?;
    let own = secrets.join(COORDINATOR);
    let ports = Ports(listen.port());
    let host = if listen.ip().is_unspecified() { "127.0.0.1".to_owned() } else { listen.ip().to_string() };
    let authority = own.join(AUTHORITY_FILE);
    let key = read_root_key(&own.join(ROOT_KEY_FILE))?;
    let web = match coordinator.settings.https_files(&coordinator.name, Some(&own))? {
        None => Web::Plain,
        Some(_) if coordinator.settings.has_own_https() => Web::OwnHttps(authority.clone()),
        Some(_) => Web::Https,
    };
    coordinator.sources.root_key = Some(own.join(ROOT_KEY_FILE));
    coordinator.process.credentials = Some(own);
    let authority = Some(authority.to_string_lossy().into_owned());
    let environment = Environment { coordinators: vec![Endpoint::new(&host, ports)], authority, key, web };
    write_private(&directory.join("env"), &environment.exports())?;
    coordinator.settings.s3_listen.get_or_insert(SocketAddr::new(listen.ip(), ports.s3()));
    coordinator.settings.dashboard_listen.get_or_insert(SocketAddr::new(listen.ip(), ports.dashboard()));
    Ok(())
}
