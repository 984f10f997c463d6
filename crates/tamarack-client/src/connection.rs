//! Endpoints, credentials, deadlines and retries.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tamarack_api::bulk::Bulk;
use tamarack_api::channel::{Tls, in_time, within};
use tamarack_api::identity::COORDINATOR_SERVER_NAME;
use tamarack_api::limits::DAEMON_MESSAGE_BYTES;
use tamarack_api::request_id::{REQUEST_ID_HEADER, RequestId};
use tamarack_api::trust::Trust;
use tamarack_api::v1::objects_client::ObjectsClient;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Request, Response, Status};

use crate::direct::Relayers;
use crate::endpoint::Endpoint;
use crate::settle::Writers;
use crate::{Error, ErrorKind};

const DEFAULT_ENDPOINT: &str = "127.0.0.1:7420";
/// How long a coordinator may be silent before a call leaves it for one that answers.
const PATIENCE: Duration = Duration::from_secs(1);

/// Settings for a [`Client`].
#[derive(Clone)]
pub struct Builder {
    endpoints: String,
    access_key: Option<String>,
    authority: Option<String>,
    timeout: Duration,
    retry_for: Duration,
    direct_reads: bool,
}

impl Default for Builder {
    fn default() -> Self {
        let (timeout, retry_for) = (Duration::from_secs(90), Duration::from_secs(4));
        Self {
            endpoints: DEFAULT_ENDPOINT.into(),
            access_key: None,
            authority: None,
            timeout,
            retry_for,
            direct_reads: false,
        }
    }
}

impl Builder {
    /// Settings from `TAMARACK_ENDPOINT`, `TAMARACK_ACCESS_KEY`, `TAMARACK_CA` and `TAMARACK_DIRECT_READS`, where they are set.
    pub fn from_env() -> Self {
        let variable = |name: &str| std::env::var(name).ok().filter(|value| !value.trim().is_empty());
        let is_yes = |value: String| ["1", "true", "yes", "on"].contains(&&*value.trim().to_ascii_lowercase());
        Self {
            endpoints: variable("TAMARACK_ENDPOINT").unwrap_or(DEFAULT_ENDPOINT.into()),
            access_key: variable("TAMARACK_ACCESS_KEY"),
            authority: variable("TAMARACK_CA"),
            direct_reads: variable("TAMARACK_DIRECT_READS").is_some_and(is_yes),
            ..Self::default()
        }
    }

    /// The coordinators, as URLs or `HOST:PORT`, separated by commas. The default is `127.0.0.1:7420`.
    pub fn endpoints(self, endpoints: impl Into<String>) -> Self {
        Self { endpoints: endpoints.into(), ..self }
    }

    /// The access key, as `ID:SECRET`.
    pub fn access_key(self, key: impl Into<String>) -> Self {
        Self { access_key: Some(key.into()), ..self }
    }

    /// The cluster's certificate authority, as PEM text or the path of a file. It turns TLS on.
    /// A file is read again for each new connection, so the authority can be replaced while the client runs.
    pub fn authority(self, pem_or_path: impl Into<String>) -> Self {
        Self { authority: Some(pem_or_path.into()), ..self }
    }

    /// How long one try may go without progress. The default is 90 seconds.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// How long a failing call is tried again. The default is 4 seconds. Each endpoint always gets one try.
    pub fn retry_for(self, retry_for: Duration) -> Self {
        Self { retry_for, ..self }
    }

    /// Reads large objects from the racks, which spares them a hop through the coordinator. It pays only if this machine
    /// can reach the relayers; whatever cannot be read from them comes through the coordinator. The default is off.
    pub fn direct_reads(self, direct_reads: bool) -> Self {
        Self { direct_reads, ..self }
    }

    /// Checks the settings. It must run inside a Tokio runtime, and connects only on the first call.
    pub fn build(self) -> Result<Client, Error> {
        let invalid = |message: String| Error::new(ErrorKind::Invalid, message);
        let tls = self.authority.map(trust).transpose()?;
        let connect = |address: &str| Endpoint::new(address, &tls, COORDINATOR_SERVER_NAME);
        let addresses = self.endpoints.split(',').map(str::trim).filter(|address| !address.is_empty());
        let endpoints: Vec<_> = addresses.map(connect).collect::<Result<_, String>>().map_err(invalid)?;
        if endpoints.is_empty() {
            return Err(invalid("no endpoint is given".into()));
        }
        let header = |key: String| {
            let header =
                format!("Bearer {}", key.trim()).parse::<AsciiMetadataValue>().ok().filter(|_| key.contains(':'));
            let mut header = header.ok_or_else(|| invalid("an access key has the form ID:SECRET".into()))?;
            header.set_sensitive(true);
            Ok::<_, Error>(header)
        };
        let (authorization, current) = (self.access_key.map(header).transpose()?, AtomicUsize::new(0));
        Ok(Client(Arc::new(Shared {
            endpoints,
            writers: Writers::default(),
            current,
            authorization,
            timeout: self.timeout,
            retry_for: self.retry_for,
            relayers: self.direct_reads.then(|| Arc::new(Relayers::new(tls))),
        })))
    }
}

fn trust(pem_or_path: String) -> Result<Tls, Error> {
    let load = move || {
        let (name, pem) = match pem_or_path.contains("-----BEGIN") {
            true => ("the authority", pem_or_path.clone()),
            false => (
                &*pem_or_path,
                std::fs::read_to_string(&pem_or_path).map_err(Error::file("read", pem_or_path.as_ref()))?,
            ),
        };
        let config = Trust::parse(&pem).and_then(|it| Arc::new(it).client_config(None).map_err(|it| it.to_string()));
        config.map_err(|reason| Error::new(ErrorKind::Invalid, format!("{name} {reason}")))
    };
    let last_good = parking_lot::Mutex::new(load()?);
    Ok(Arc::new(move || {
        let mut config = last_good.lock();
        *config = load().unwrap_or_else(|_| Arc::clone(&config));
        Arc::clone(&config)
    }))
}

/// It leaves out the access key.
impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("endpoints", &self.endpoints).finish_non_exhaustive()
    }
}

#[derive(Debug)]
struct Shared {
    endpoints: Vec<Endpoint>,
    writers: Writers,
    current: AtomicUsize,
    authorization: Option<AsciiMetadataValue>,
    timeout: Duration,
    retry_for: Duration,
    relayers: Option<Arc<Relayers>>,
}

/// A connection to a cluster. Clones share it.
#[derive(Debug, Clone)]
pub struct Client(Arc<Shared>);

/// Whether a call changes anything.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Effect {
    /// Doing it twice is the same as doing it once.
    Repeatable,
    /// It can be neither repeated nor settled, so it is sent only to a coordinator that has just answered, and then awaited.
    Write,
}

/// The tries of one call.
pub(crate) struct Tries {
    client: Client,
    id: RequestId,
    index: usize,
    failures: usize,
    first_failure: Option<Instant>,
    /// The last failure that a coordinator itself reported, with the count of failures at that time.
    refusal: Option<(usize, Error)>,
}

impl Client {
    /// A client with [`Builder::from_env`]'s settings.
    pub fn from_env() -> Result<Self, Error> {
        Builder::from_env().build()
    }

    /// Settings that start from the defaults.
    pub fn builder() -> Builder {
        Builder::default()
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.0.timeout
    }

    pub(crate) fn writers(&self) -> &Writers {
        &self.0.writers
    }

    /// If reads from them are worth a try now.
    pub(crate) fn relayers(&self) -> Option<Arc<Relayers>> {
        self.0.relayers.clone().filter(|relayers| !relayers.have_lately_failed())
    }

    pub(crate) fn tries(&self) -> Tries {
        Tries {
            client: self.clone(),
            id: RequestId(rand::random()),
            index: self.0.current.load(Relaxed),
            failures: 0,
            first_failure: None,
            refusal: None,
        }
    }

    pub(crate) async fn unary<M: Clone, T, F>(
        &self,
        (effect, deadline): (Effect, Duration),
        message: M,
        call: impl Fn(Channel, Request<M>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let mut tries = self.tries();
        loop {
            if effect == Effect::Write
                && self.0.endpoints.len() > 1
                && let Err(status) = tries.unless_silent(in_time(deadline, tries.endpoint().ping())).await
            {
                tries.again(tries.error(&status, false)).await?;
                continue;
            }
            let answer = within(deadline, call(tries.channel(), tries.request(message.clone())));
            let answer = if effect == Effect::Write { answer.await } else { tries.unless_silent(answer).await };
            let error = match answer {
                Ok(answer) => return Ok(answer),
                Err(status) => tries.error(&status, effect == Effect::Write),
            };
            tries.again(if effect == Effect::Write { error } else { error.of_repeatable_call() }).await?;
        }
    }
}

pub(crate) fn objects(channel: Channel) -> ObjectsClient<Bulk<Channel>> {
    ObjectsClient::new(Bulk(channel)).max_decoding_message_size(DAEMON_MESSAGE_BYTES)
}

impl Tries {
    pub(crate) fn channel(&self) -> Channel {
        self.endpoint().channel.clone()
    }

    pub(crate) fn address(&self) -> &str {
        &self.endpoint().address
    }

    fn endpoint(&self) -> &Endpoint {
        &self.client.0.endpoints[self.index]
    }

    /// Resolves once this try should be given up for another coordinator.
    pub(crate) async fn silence(&self) -> Status {
        let all = &self.client.0.endpoints;
        if all.len() == 1 {
            return std::future::pending().await;
        }
        // On a slow link every coordinator seems silent while it is being sent to, so each round waits twice as long.
        let rounds = (self.failures / all.len()).min(4);
        // Boxed, so that the many calls that never wait this long do not carry its state.
        Box::pin(self.endpoint().silence(all, PATIENCE * (1 << rounds))).await
    }

    /// Runs a call that it is safe to abandon.
    pub(crate) async fn unless_silent<T>(&self, call: impl Future<Output = Result<T, Status>>) -> Result<T, Status> {
        tokio::select! {
            biased;
            answer = call => answer,
            status = self.silence() => Err(status),
        }
    }

    /// Makes the client's new calls begin at the next coordinator, unless they have already left this one.
    pub(crate) fn pass_over(&self) {
        let Shared { current, endpoints, .. } = &*self.client.0;
        _ = current.compare_exchange(self.index, (self.index + 1) % endpoints.len(), Relaxed, Relaxed);
    }

    pub(crate) fn request<M>(&self, message: M) -> Request<M> {
        let mut request = Request::new(message);
        let headers = [
            ("authorization", self.client.0.authorization.clone()),
            (REQUEST_ID_HEADER, self.id.to_string().parse().ok()),
        ];
        for (name, value) in headers.into_iter().filter_map(|(name, value)| Some((name, value?))) {
            request.metadata_mut().insert(name, value);
        }
        request
    }

    pub(crate) fn error(&self, status: &Status, may_have_applied: bool) -> Error {
        Error::from_status(status, self.address(), may_have_applied)
    }

    /// Waits for the next try, or gives the error back if there should be none.
    pub(crate) async fn again(&mut self, error: Error) -> Result<(), Error> {
        let shared = &self.client.0;
        if error.is_retryable() || error.kind() == ErrorKind::OutcomeUnknown {
            self.pass_over();
            self.index = (self.index + 1) % shared.endpoints.len();
        }
        self.failures += 1;
        let (rounds, spent) =
            (self.failures / shared.endpoints.len(), self.first_failure.get_or_insert_with(Instant::now).elapsed());
        if !error.is_retryable() {
            return Err(error);
        } else if rounds > 0 && spent >= shared.retry_for {
            // One that has answered in the last round knows more of the cause than one that cannot be reached.
            let is_recent = |(failures, _): &(usize, Error)| self.failures - failures < shared.endpoints.len();
            let refusal = self.refusal.take().filter(is_recent).filter(|_| error.kind() == ErrorKind::Unreachable);
            return Err(refusal.map_or(error, |(_, refusal)| refusal));
        } else if error.kind() != ErrorKind::Unreachable {
            self.refusal = Some((self.failures, error));
        }
        if rounds > 0 {
            tokio::time::sleep(Duration::from_millis(25 << rounds.min(5)).mul_f64(rand::random_range(0.5..1.0))).await;
        }
        Ok(())
    }

    /// Progress has been made, so the next failure gets the whole time again.
    pub(crate) fn reset(&mut self) {
        (self.failures, self.first_failure, self.refusal) = (0, None, None);
    }
}
