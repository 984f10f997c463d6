//! A coordinator's flags, and its S3 port.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use futures::future::OptionFuture;
use ipnet::IpNet;
use parking_lot::Mutex;
use tamarack_cluster::{Grace, ProfileChoice};
use tamarack_code::Profile;
use tamarack_coordinator::{Config, CoordinatorError, Exposure, HttpListener, Intervals, MetadataStore, Starting};
use tamarack_objects::RootKeys;
use tamarack_rpc::credentials;
use tamarack_rpc::identity::Identity;
use tamarack_rpc::origin::{Proxies, parse_network};
use tamarack_rpc::port::Protocol;
use tamarack_rpc::reload::Reloading;
use tamarack_rpc::server::DaemonOptions;
use tamarack_rpc::web::Https;
use tamarack_site::model::DEFAULT_PORT;
use tamarack_terminal::text_file::read;
use tamarack_terminal::units::parse_duration;
use tokio_util::sync::CancellationToken;

use super::key_holders::KeyHolderArgs;
use super::process::{ProcessArgs, Started, name};

#[derive(clap::Args)]
pub(super) struct DatabaseArgs {
    /// Keep the metadata in PostgreSQL. If the URL has a password, give it by variable or by file
    #[arg(long, env = "TAMARACK_METADATA", hide_env_values = true, value_name = "URL")]
    metadata: Option<String>,
    /// A file that holds that URL
    #[arg(long, env = "TAMARACK_METADATA_FILE", value_name = "FILE")]
    metadata_file: Option<PathBuf>,
}

impl DatabaseArgs {
    pub(super) fn url(&self) -> Result<Option<String>> {
        let from_file = self.metadata_file.as_deref().map(read).transpose()?;
        Ok(self.metadata.clone().or(from_file).map(|url| url.trim().to_owned()))
    }
}

#[derive(clap::Args)]
pub(crate) struct CoordinatorArgs {
    /// Its name, unique in the cluster
    #[arg(long, env = "TAMARACK_NAME", default_value = "coordinator", value_parser = name)]
    pub(super) name: String,
    /// Its data directory, which it needs unless the metadata is in PostgreSQL
    #[arg(long, env = "TAMARACK_DATA", value_name = "DIR")]
    pub(super) data: Option<PathBuf>,
    #[command(flatten)]
    pub(super) sources: Sources,
    #[command(flatten)]
    pub(super) settings: Settings,
    #[command(flatten)]
    pub(super) process: ProcessArgs,
}

/// Where a coordinator finds what an operator keeps for it.
#[derive(clap::Args)]
pub(super) struct Sources {
    #[command(flatten)]
    database: DatabaseArgs,
    /// Require access keys, with the root key in this file, which is loaded again when it changes
    #[arg(long, env = "TAMARACK_ROOT_KEY", value_name = "FILE")]
    pub(super) root_key: Option<PathBuf>,
}

/// What a coordinator shows to its clients, and checks them by.
pub(super) struct Secrets {
    pub(super) root_keys: Option<Reloading<RootKeys>>,
    pub(super) https: Option<Reloading<Https>>,
}

/// The flags of a coordinator that are the same whichever process it runs in.
#[derive(clap::Args)]
pub(super) struct Settings {
    /// The erasure code of buckets that name none. With auto, they take whichever fits the cluster [default: laptop]
    #[arg(long, env = "TAMARACK_PROFILE", value_name = "P")]
    pub(super) profile: Option<ProfileChoice>,
    /// Serve S3 here. Its requests are signed, so it needs --root-key
    #[arg(long, env = "TAMARACK_S3_LISTEN", value_name = "IP:PORT")]
    pub(super) s3_listen: Option<SocketAddr>,
    /// The names under which S3 is reached. Below them, BUCKET.DOMAIN names a bucket. Separate several by commas
    #[arg(long, env = "TAMARACK_S3_DOMAIN", default_value = "localhost", value_name = "DOMAIN", value_delimiter = ',')]
    pub(super) s3_domain: Vec<String>,
    /// Serve the dashboard here
    #[arg(long, env = "TAMARACK_DASHBOARD_LISTEN", value_name = "IP:PORT")]
    pub(super) dashboard_listen: Option<SocketAddr>,
    /// Serve S3 and the dashboard over TLS, with the certificate in --credentials
    #[arg(long, env = "TAMARACK_HTTPS", value_parser = clap::builder::BoolishValueParser::new())]
    https: bool,
    /// Serve them over TLS with this certificate and its chain, as PEM. It is loaded again when it changes
    #[arg(long, env = "TAMARACK_HTTPS_CERT", value_name = "FILE")]
    https_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, env = "TAMARACK_HTTPS_KEY", value_name = "FILE")]
    https_key: Option<PathBuf>,
    /// Plain HTTP beyond loopback is meant, since a proxy or the network protects it
    #[arg(long, env = "TAMARACK_PLAIN_HTTP", value_parser = clap::builder::BoolishValueParser::new())]
    plain_http: bool,
    /// The addresses or networks of proxies whose X-Forwarded-For and X-Forwarded-Proto count, separated by commas
    #[arg(long, env = "TAMARACK_TRUSTED_PROXY", value_name = "IP[/BITS]", value_delimiter = ',', value_parser = parse_network)]
    trusted_proxy: Vec<IpNet>,
    #[command(flatten)]
    key_holders: KeyHolderArgs,
    /// How long a node may be silent before its slots move to a spare
    #[arg(long, env = "TAMARACK_GRACE", default_value = "10m", value_name = "TIME", value_parser = parse_duration)]
    grace: Duration,
    /// How long a rack may have no relayer before it is rebuilt on another
    #[arg(long, env = "TAMARACK_RACK_GRACE", default_value = "6h", value_name = "TIME", value_parser = parse_duration)]
    rack_grace: Duration,
    /// The time from one scrub to the next
    #[arg(long, env = "TAMARACK_SCRUB_INTERVAL", default_value = "7d", value_name = "TIME", value_parser = parse_duration)]
    scrub_interval: Duration,
    /// The time from one compaction to the next, which takes all deleted bytes off the nodes' disks
    #[arg(long, env = "TAMARACK_COMPACT_INTERVAL", default_value = "1d", value_name = "TIME", value_parser = parse_duration)]
    compact_interval: Duration,
    /// The age at which an unfinished multipart upload is aborted, unless a lifecycle rule covers it
    #[arg(long, env = "TAMARACK_UPLOAD_EXPIRY", default_value = "7d", value_name = "TIME", value_parser = parse_duration)]
    upload_expiry: Duration,
    /// What lifecycle rules count as a day; shorten it only to try rules out on data that you can lose
    #[arg(long, env = "TAMARACK_LIFECYCLE_DAY", default_value = "1d", value_name = "TIME", value_parser = parse_duration)]
    lifecycle_day: Duration,
    /// How long the audit log keeps an entry
    #[arg(long, env = "TAMARACK_AUDIT_RETENTION", default_value = "400d", value_name = "TIME", value_parser = parse_duration)]
    audit_retention: Duration,
}

impl CoordinatorArgs {
    pub(super) async fn run(self) -> Result<()> {
        let Started { daemon, stop } = self.start()?;
        Ok(self.load(daemon)?.serve(stop).await?)
    }

    pub(super) fn start(&self) -> Result<Started> {
        self.process.start(Identity::coordinator(&self.name), DEFAULT_PORT)
    }

    pub(super) fn load(&self, daemon: DaemonOptions) -> Result<Coordinator> {
        let metadata = self.sources.metadata(self.data.as_deref())?;
        let metadata =
            metadata.context("give the coordinator a directory with --data, or a database with --metadata")?;
        let secrets = self.sources.secrets(&self.settings, &self.name, self.process.credentials.as_deref())?;
        self.settings.load(daemon, metadata, secrets)
    }
}

impl Sources {
    /// The database if there is one, and otherwise the directory `data`.
    pub(super) fn metadata(&self, data: Option<&Path>) -> Result<Option<MetadataStore>> {
        let embedded = data.map(|data| MetadataStore::Embedded(data.to_owned()));
        Ok(self.database.url()?.map(MetadataStore::Postgres).or(embedded))
    }

    /// Reads those of the coordinator `name`, and follows their files.
    pub(super) fn secrets(&self, settings: &Settings, name: &str, credentials: Option<&Path>) -> Result<Secrets> {
        let follow = |file| {
            Reloading::start("root keys", [file], |[file], [text]| {
                RootKeys::parse(text).map_err(|reason| format!("{} {reason}", file.display()))
            })
        };
        Ok(Secrets {
            https: settings.https_files(name, credentials)?.map(Https::load).transpose()?,
            root_keys: self.root_key.clone().map(follow).transpose()?,
        })
    }
}

impl Settings {
    pub(super) fn profile(&self) -> ProfileChoice {
        self.profile.unwrap_or(ProfileChoice::Fixed(Profile::LAPTOP))
    }

    /// Has S3 and the dashboard speak TLS beyond loopback, unless the operator has chosen otherwise.
    pub(super) fn prefer_https(&mut self) {
        self.https |= self.exposure(false) == Exposure::Overlooked;
    }

    /// The certificate and the key of S3 and the dashboard, if the coordinator `name` serves them over TLS.
    pub(super) fn https_files(&self, name: &str, credentials: Option<&Path>) -> Result<Option<[PathBuf; 2]>> {
        match (&self.https_cert, &self.https_key) {
            (Some(certificate), Some(key)) => Ok(Some([certificate.clone(), key.clone()])),
            (None, None) if self.https => {
                let directory = credentials.context("--https needs --credentials, or --https-cert and --https-key")?;
                Ok(Some(credentials::files(directory, name)))
            }
            (None, None) => Ok(None),
            _ => Err(anyhow!("give both --https-cert and --https-key; they may be the same file")),
        }
    }

    /// Whether the certificate of S3 and the dashboard is from the cluster's own authority, which clients must be given.
    pub(super) fn has_own_https(&self) -> bool {
        self.https && self.https_cert.is_none()
    }

    fn exposure(&self, has_tls: bool) -> Exposure {
        let is_on_network = self.s3_listen.iter().chain(&self.dashboard_listen).any(|it| !it.ip().is_loopback());
        match (is_on_network && !has_tls, self.plain_http) {
            (false, _) => Exposure::None,
            (true, true) => Exposure::Chosen,
            (true, false) => Exposure::Overlooked,
        }
    }

    /// Checks the flags. It touches neither a port nor the metadata.
    pub(super) fn load(&self, daemon: DaemonOptions, metadata: MetadataStore, secrets: Secrets) -> Result<Coordinator> {
        let Secrets { root_keys, https } = secrets;
        ensure!(
            self.s3_listen.is_none() || root_keys.is_some(),
            "--s3-listen needs --root-key, since S3 requests are signed"
        );
        let config = Config {
            daemon,
            metadata,
            profile: self.profile(),
            root_keys,
            key_holders: self.key_holders.load()?,
            sponsor: None,
            disk: String::new(),
            grace: Grace { node: self.grace, rack: self.rack_grace },
            intervals: Intervals {
                scrub: self.scrub_interval,
                compact: self.compact_interval,
                upload_expiry: self.upload_expiry,
                lifecycle_day: self.lifecycle_day,
                audit_retention: self.audit_retention,
            },
            dashboard_listen: self.dashboard_listen,
            exposure: self.exposure(https.is_some()),
            proxies: Proxies::new(&self.trusted_proxy),
            https,
        };
        Ok(Coordinator {
            config,
            s3_listen: self.s3_listen,
            s3_domains: self.s3_domain.clone(),
            s3_opening: None,
            running: Arc::default(),
        })
    }
}

/// All that one run of a coordinator needs.
#[derive(Clone)]
pub(super) struct Coordinator {
    pub(super) config: Config,
    s3_listen: Option<SocketAddr>,
    s3_domains: Vec<String>,
    /// Until this is cancelled, S3's clients wait.
    pub(super) s3_opening: Option<CancellationToken>,
    /// The layers of its latest run. Clones share them.
    running: Arc<Mutex<Weak<tamarack_coordinator::Coordinator>>>,
}

impl Coordinator {
    /// Another coordinator in the same process, which has no ports. It keeps its copy of the metadata in `data`, unless
    /// there is a database.
    pub(super) fn neighbour(&self, identity: Identity, data: PathBuf) -> Self {
        let metadata = match &self.config.metadata {
            MetadataStore::Embedded(_) => MetadataStore::Embedded(data),
            database => database.clone(),
        };
        let daemon = self.config.daemon.neighbour(identity);
        let config = Config {
            daemon,
            metadata,
            dashboard_listen: None,
            https: None,
            exposure: Exposure::None,
            ..self.config.clone()
        };
        Self { config, s3_listen: None, s3_domains: Vec::new(), s3_opening: None, running: Arc::default() }
    }

    /// Its layers, if it is running and serves. They hold its directory, so they must not be kept for long.
    pub(super) fn serving(&self) -> Option<Arc<tamarack_coordinator::Coordinator>> {
        self.running.lock().upgrade().filter(|it| it.below.cluster.serving().is_ok())
    }

    /// Runs until `stop`. If it fails, its HTTP ports stay open until `stop` is cancelled.
    pub(super) async fn serve(self, stop: CancellationToken) -> Result<(), CoordinatorError> {
        // Every port is bound before the metadata is opened, so that a bad disk cannot hide a port that is taken.
        let s3 = self.s3_listen.map(|address| HttpListener::bind(address, Protocol::S3, &self.config));
        let s3 = OptionFuture::from(s3).await.transpose()?;
        let starting = Starting::new(self.config).await?;
        *self.running.lock() = Arc::downgrade(starting.coordinator());
        let serve_s3 = |port: HttpListener| {
            let service = tamarack_s3::service(starting.coordinator().store.clone(), self.s3_domains);
            let stop = stop.clone();
            tokio::spawn(async move {
                stop.run_until_cancelled(OptionFuture::from(self.s3_opening.map(CancellationToken::cancelled_owned)))
                    .await;
                port.serve(service, stop).await;
            })
        };
        let s3 = s3.map(serve_s3);
        starting.run(stop).await?;
        OptionFuture::from(s3).await.transpose().map_err(std::io::Error::other)?;
        Ok(())
    }
}
