//! The ports and the certificate of each of a machine's daemons, and what its clients need to know of them.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};

use anyhow::Result;
use tamarack_cluster::Sponsor;
use tamarack_coordinator::MetadataStore;
use tamarack_objects::RootKey;
use tamarack_relayer::AddressBook;
use tamarack_rpc::credentials::{self, Credentials};
use tamarack_rpc::identity::COORDINATOR;
use tamarack_rpc::reload::Reloading;
use tamarack_rpc::server::DaemonOptions;
use tamarack_rpc::signer::Signed;
use tamarack_rpc::web::Https;
use tamarack_site::environment::{Endpoint, Environment, Web};
use tamarack_site::member::{Keys, Reach};
use tamarack_site::model::values::own_domains;
use tamarack_site::model::{Ports, names};
use tokio_util::sync::CancellationToken;

use crate::daemon::coordinator::{Coordinator, Secrets, Settings};

/// The coordinators of a lone machine that survives the loss of two disks.
pub(super) const MOST_SEATS: usize = 5;
/// How far after the first port these are. The four before them are the first coordinator's, and the further coordinators
/// have those after them.
const RELAYER_PORT: u16 = 4;
const RELAYER_METRICS_PORT: u16 = 5;

/// What a machine tells its clients.
#[derive(Clone)]
pub(super) struct Directions {
    own: Endpoint,
    /// As PEM.
    pub(super) authority: String,
    key: RootKey,
    has_https: bool,
    has_own_https: bool,
}

impl Directions {
    /// The text of an `env` file. `authority_file` has the authority's certificate, and `peers` are the other machines'
    /// coordinators.
    pub(super) fn exports(&self, authority_file: &Path, peers: &BTreeMap<String, String>) -> String {
        let with_clients = peers.iter().filter(|(name, _)| name.ends_with(COORDINATOR));
        let others = with_clients.filter_map(|(_, address)| {
            let (host, port) = address.rsplit_once(':')?;
            Some(Endpoint::new(host, Ports(port.parse().ok()?)))
        });
        let web = match (self.has_own_https, self.has_https) {
            (true, _) => Web::OwnHttps(authority_file.to_owned()),
            (false, true) => Web::Https,
            (false, false) => Web::Plain,
        };
        let coordinators = [self.own.clone()].into_iter().chain(others).collect();
        Environment { coordinators, authority: Some(self.authority.clone()), key: self.key.clone(), web }.exports()
    }
}

/// A machine's daemons, ready to run.
pub(super) struct Daemons {
    pub(super) machine: String,
    pub(super) relayer: DaemonOptions,
    /// The coordinator that serves clients, apart from where its metadata is.
    pub(super) first: Coordinator,
    pub(super) directions: Directions,
    /// The URLs of S3 and of the dashboard.
    pub(super) urls: [String; 2],
    /// Where each of the further coordinators would listen.
    further_ports: Vec<SocketAddr>,
    host: String,
}

/// On loopback no firewall needs to know the ports that only daemons call, so any that are free will do. Test suites can
/// then run many stores side by side.
fn inner_ports(listen: SocketAddr) -> Result<Vec<SocketAddr>> {
    let offsets = RELAYER_PORT..=Reach::LAST_PORT;
    if !listen.ip().is_loopback() {
        return Ok(offsets.map(|offset| SocketAddr::new(listen.ip(), listen.port() + offset)).collect());
    }
    let held = offsets.map(|_| TcpListener::bind((listen.ip(), 0))).collect::<Result<Vec<_>, _>>()?;
    Ok(held.iter().map(TcpListener::local_addr).collect::<Result<_, _>>()?)
}

/// A machine trusts the issuers on the roll, and its own, which is not there until a second machine has joined.
fn credentials(own: Signed, keys: &Keys, book: &AddressBook) -> Result<Credentials> {
    let (book, anchor) = (book.clone(), keys.anchor.clone());
    let trust = move || book.roll().issuers.into_values().filter(|it| *it != anchor).chain([anchor.clone()]).collect();
    Ok(credentials::in_memory(own, trust)?)
}

impl Daemons {
    pub(super) fn new(
        machine: &str,
        keys: &Keys,
        reach: Reach,
        mut settings: Settings,
        book: &AddressBook,
    ) -> Result<Self> {
        let Reach { listen, host, mut names } = reach;
        let (ports, at) = (Ports(listen.port()), |port| SocketAddr::new(listen.ip(), port));
        let s3 = *settings.s3_listen.get_or_insert(at(ports.s3()));
        let dashboard = *settings.dashboard_listen.get_or_insert(at(ports.dashboard()));
        settings.profile = Some(keys.profile.parse()?);
        settings.prefer_https();
        let own_names = Vec::from_iter(own_domains(names.iter()));
        names.extend(
            settings
                .s3_domain
                .iter()
                .flat_map(|domain| [domain.clone(), format!("*.{domain}")])
                .filter(|it| it != "*.localhost"),
        );
        settings.s3_domain.extend(own_names);
        let mut inner_ports = inner_ports(listen)?;
        let further_ports = inner_ports.split_off(usize::from(RELAYER_METRICS_PORT - RELAYER_PORT) + 1);

        let identity = names::relayer(machine, 1);
        let relayer = DaemonOptions {
            listen: Some(inner_ports[0]),
            advertise: Some(format!("{host}:{}", inner_ports[0].port())),
            metrics_listen: Some(inner_ports[1]),
            credentials: Some(credentials(keys.certify(&identity, &[])?, keys, book)?),
            insecure: false,
            host_rack: None,
            neighbours: Default::default(),
            ready: CancellationToken::new(),
            identity,
        };
        let identity = names::machines_coordinator(machine, 1);
        let certified = keys.certify(&identity, &names)?;
        let https = match settings.has_own_https() {
            true => Some(Https::in_memory(certified.clone())?),
            false => settings.https_files(&identity.name, None)?.map(Https::load).transpose()?,
        };
        let coordinator = DaemonOptions {
            listen: Some(listen),
            advertise: Some(format!("{host}:{}", listen.port())),
            metrics_listen: Some(at(ports.metrics())),
            credentials: Some(credentials(certified, keys, book)?),
            host_rack: Some(machine.to_owned()),
            ..relayer.neighbour(identity)
        };
        let directions = Directions {
            own: Endpoint::new(&host, ports),
            authority: keys.authority.to_text().certificate,
            key: keys.root_keys.newest().clone(),
            has_https: https.is_some(),
            has_own_https: settings.has_own_https(),
        };
        let scheme = if https.is_some() { "https" } else { "http" };
        let urls = [s3, dashboard].map(|address| format!("{scheme}://{host}:{}", address.port()));
        let secrets = Secrets { root_keys: Some(Reloading::fixed(keys.root_keys.clone())), https };
        let mut first = settings.load(coordinator, MetadataStore::Embedded(PathBuf::new()), secrets)?;
        let authority = keys.authority.certificate.to_vec().into();
        first.config.sponsor = Some(Sponsor {
            issuer: keys.anchor.clone(),
            authority,
            heritage: keys.heritage.clone().into(),
            root_key_id: keys.root_keys.newest().id.clone(),
        });
        Ok(Self { machine: machine.to_owned(), relayer, first, directions, urls, further_ports, host })
    }

    /// The name of the coordinator with this `number`, which starts at 1.
    pub(super) fn name(&self, number: usize) -> String {
        names::machines_coordinator(&self.machine, number).name
    }

    /// Where that coordinator is called.
    pub(super) fn address(&self, number: usize) -> String {
        match number {
            1 => self.first.config.daemon.advertise.clone().unwrap_or_default(),
            _ => format!("{}:{}", self.host, self.further_ports[number - 2].port()),
        }
    }

    /// That coordinator, with its metadata in `data`, which is on `disk`. Only the first serves S3 and the dashboard.
    pub(super) fn coordinator(&self, number: usize, data: PathBuf, disk: String) -> Coordinator {
        let mut coordinator = self.first.clone();
        if number > 1 {
            coordinator = self.first.neighbour(names::machines_coordinator(&self.machine, number), data.clone());
            let daemon = &mut coordinator.config.daemon;
            daemon.listen = Some(self.further_ports[number - 2]);
            daemon.advertise = Some(self.address(number));
            daemon.credentials.clone_from(&self.first.config.daemon.credentials);
            daemon.host_rack = Some(self.machine.clone());
        }
        coordinator.config.metadata = MetadataStore::Embedded(data);
        coordinator.config.disk = disk;
        coordinator
    }
}
