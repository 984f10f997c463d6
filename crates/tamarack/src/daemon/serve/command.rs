//! The flags of `tamarack serve`, and its daemons put together.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tamarack_objects::{RootKey, check_bucket_name};
use tamarack_relayer::AddressBook;
use tamarack_rpc::identity::{Identity, Role, check_name};
use tamarack_rpc::internal::Token;
use tamarack_site::member::{Member, Wishes};
use tamarack_site::model::names;
use tamarack_site::model::values::{data_directory, domain};
use tamarack_terminal::output::Output;

use super::daemons::{Daemons, MOST_SEATS};
use super::homes::Homes;
use super::seats::Seats;
use super::welcome::Welcome;
use crate::daemon::coordinator::Settings;
use crate::daemon::machine::{Disk, NodesArgs, Rack};
use crate::daemon::process::{Life, LifeArgs, rack_name};

#[derive(clap::Args)]
#[command(
    mut_arg("profile", |it| it.help("The erasure code of buckets that name none [default: auto, which fits the cluster as it changes]")),
    mut_arg("s3_listen", |it| it.help("Serve S3 here [default: the port after --listen]")),
    mut_arg("dashboard_listen", |it| it.help("Serve the dashboard here [default: the second port after --listen]")),
    mut_arg("https", |it| it.help("Serve S3 and the dashboard over TLS, as they are by default beyond loopback")),
)]
pub(crate) struct Args {
    /// A data directory on each disk, in any order. To add a disk, start it again with one more
    #[arg(required = true, value_name = "DIR", value_parser = data_directory())]
    directories: Vec<PathBuf>,
    /// A folder for its secrets, its `env` file and a copy of the metadata [default: they go on the disks]
    #[arg(long, env = "TAMARACK_STATE", value_name = "DIR")]
    state: Option<PathBuf>,
    /// The gRPC address. S3, the dashboard and the rest take the nine ports after it [default: 127.0.0.1:7420, and in a
    /// cluster of several computers 0.0.0.0:7420]
    #[arg(long, env = "TAMARACK_LISTEN", value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// The name or address at which other machines and clients reach this one [default: its own address]
    #[arg(long, env = "TAMARACK_ADVERTISE", value_name = "HOST", value_parser = host)]
    advertise: Option<String>,
    /// Join the cluster whose `tamarack invite` printed this. It may stay here once it has been used
    #[arg(long, env = "TAMARACK_JOIN", hide_env_values = true, value_name = "TOKEN")]
    join: Option<String>,
    /// The name of a new machine, which is that of its rack [default: m1, m2 and so on]
    #[arg(long, env = "TAMARACK_NAME", value_parser = machine_name)]
    name: Option<String>,
    /// Make this bucket unless it exists; repeat it for several
    #[arg(long, env = "TAMARACK_BUCKET", value_name = "NAME", value_delimiter = ',', value_parser = bucket_name)]
    bucket: Vec<String>,
    /// The root key, in place of a random one. Its secret needs 16 characters, or 8 on loopback. Give it by variable,
    /// since other users can read a command line
    #[arg(long, env = "TAMARACK_ROOT_KEY", hide_env_values = true, value_name = "ID:SECRET")]
    root_key: Option<String>,
    #[command(flatten, next_help_heading = "As for a coordinator")]
    settings: Settings,
    #[command(flatten, next_help_heading = "As for a rack")]
    nodes: NodesArgs,
    #[command(flatten)]
    life: LifeArgs,
}

fn host(text: &str) -> Result<String, String> {
    let address = text.trim().parse::<std::net::Ipv4Addr>().map(|it| it.to_string());
    address
        .or_else(|_| domain(text))
        .map_err(|_| format!("{text:?} is not a host name or an IPv4 address; leave out any port"))
}

fn machine_name(text: &str) -> Result<String, String> {
    let name = rack_name(text)?;
    check_name(&names::machines_coordinator(&name, MOST_SEATS).name).map(|()| name).map_err(|_| "it is too long".into())
}

fn bucket_name(text: &str) -> Result<String, String> {
    check_bucket_name(text).map(|()| text.to_owned()).map_err(|failure| failure.message)
}

/// It is checked here and not by clap, which would repeat the secret in its error.
fn root_key(text: &str) -> Result<RootKey> {
    let key =
        RootKey::parse_local(text).context("the root key must be ID:SECRET, with a secret of at least 8 characters")?;
    let is_plain = key.id.chars().all(|c| c.is_ascii_alphanumeric() || "-_.@+".contains(c));
    ensure!(is_plain, "the root key's id may have only letters, digits and - _ . @ +");
    ensure!(
        key.secret.chars().all(|c| c.is_ascii_graphic()),
        "the root key's secret may have only ASCII letters, digits and punctuation"
    );
    Ok(key)
}

impl Args {
    fn wishes(&self) -> Result<Wishes> {
        let token =
            |text| Token::from_text(text).context("--join needs the whole token that `tamarack invite` printed");
        Ok(Wishes {
            directories: self.directories.clone(),
            state: self.state.clone(),
            name: self.name.clone(),
            token: self.join.as_deref().map(token).transpose()?,
            root_key: self.root_key.as_deref().map(root_key).transpose()?,
            profile: self.settings.profile.map(|it| it.to_string()),
            listen: self.listen,
            advertise: self.advertise.clone(),
        })
    }

    pub(in crate::daemon) async fn run(self, output: Output) -> Result<()> {
        let Life { ready, stop } = self.life.start()?;
        let Some(member) = stop.run_until_cancelled(Member::open(self.wishes()?)).await else { return Ok(()) };
        let Member { record, disks, keys, reach, is_new, state_lock: _lock } = member?;
        let book = AddressBook::default();
        book.learn(record.peers.clone());
        book.take_roll(record.roll());
        let mut daemons = Daemons::new(&record.name, &keys, reach, self.settings, &book)?;
        let welcome = Welcome::new(record.clone(), self.bucket, ready, &mut daemons);

        let homes = Homes::watch(record.state.as_deref(), &disks, |node| self.nodes.offline_file(node));
        let node = |disk: tamarack_site::member::Disk| Disk {
            node: Identity::new(Role::Node, &record.name, &disk.node),
            data: disk.path,
            mount_point: disk.mount_point,
        };
        let rack = Rack {
            relayer: daemons.relayer.clone(),
            coordinators: book.clone(),
            disks: disks.into_iter().map(node).collect(),
        };
        let seats = Seats::open(record, is_new, &homes, &daemons, book).await;
        let greet = async { stop.run_until_cancelled(welcome.greet(&daemons, &homes, output)).await.transpose() };
        self.nodes.run_beside(rack, async { tokio::try_join!(seats.keep(&stop), greet).map(drop) }).await
    }
}
