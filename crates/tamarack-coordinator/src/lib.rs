//! The coordinator: it serves objects, places their stripes, and plans and drives repair.
//!
//! Applications should use `tamarack-client`. This crate's Rust API serves the workspace, and is
//! not stable.
//!
//! | Module | Job |
//! |---|---|
//! | `front`, `access` | gRPC, HTTP and the dashboard; access keys |
//! | `objects` | buckets, puts, gets and listings |
//! | `admin` | status, traffic, drain and recovery |
//! | `background`, `session` | audit, repair, moves, collection and scrub; who leads them |
//! | `cluster` | membership, placement, and calls to racks |
//! | `metadata` | sled with a journal on the nodes, or PostgreSQL |

mod access;
mod admin;
mod background;
mod cluster;
mod daemon;
mod front;
mod metadata;
pub mod objects;
mod session;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use tamarack_rpc::error::{ErrorKind, Failure};

pub use access::{Caller, EVERY_BUCKET, RootKey};
pub use cluster::membership::Grace;
pub use cluster::placement::{Site, Standing, TooFewRacks, place};
pub use daemon::{Config, CoordinatorError, MetadataStore, Starting, copy_metadata};
pub use front::http::HttpListener;

use metadata::embedded::Embedded;
use metadata::postgres::Postgres;

type Result<T, E = Failure> = std::result::Result<T, E>;

enum Backend {
    Embedded(Arc<Embedded>),
    Postgres(Arc<Postgres>),
}

/// One running coordinator.
pub struct Coordinator {
    config: Config,
    backend: Backend,
    metadata: metadata::Metadata,
    racks: Arc<cluster::racks::Racks>,
    session: session::Session,
    load: objects::limits::Load,
    ledger: admin::ledger::Ledger,
    pacer: background::pace::Pacer,
    /// Counts stripes, which take the groups in turn.
    group_turn: AtomicU64,
    /// Groups whose new nodes are catching up.
    moving_groups: parking_lot::Mutex<BTreeSet<u32>>,
    /// Held by the collector from removing stripes' records to removing their shards.
    collecting: tokio::sync::Mutex<()>,
    /// An operator wants failed repairs tried again now.
    retry_repairs: AtomicBool,
    map_turn: tokio::sync::Mutex<()>,
    recovery_turn: tokio::sync::Mutex<()>,
}

impl Coordinator {
    fn name(&self) -> &str {
        &self.config.daemon.identity.name
    }

    fn embedded(&self) -> Option<&Embedded> {
        match &self.backend {
            Backend::Embedded(embedded) => Some(embedded),
            Backend::Postgres(_) => None,
        }
    }
}

/// Bounds a loop that reads, commits on condition, and starts again if someone else came first.
struct Retries(Instant);

impl Retries {
    const DEADLINE: Duration = Duration::from_secs(20);

    fn new() -> Self {
        Self(Instant::now())
    }

    fn again(&mut self) -> Result<()> {
        if self.0.elapsed() < Self::DEADLINE {
            return Ok(());
        }
        Err(ErrorKind::Overloaded.because("other changes to the same records kept coming first; try again"))
    }
}

fn unix_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

fn joined<T>(outcome: Result<Result<T>, tokio::task::JoinError>) -> Result<T> {
    outcome
        .unwrap_or_else(|error| Err(ErrorKind::Internal.because(format!("a task of the coordinator failed: {error}"))))
}
