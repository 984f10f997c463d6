//! Begins a recode for each bucket that follows the cluster, when nodes have been added or drained.

use std::sync::Arc;
use std::time::Duration;

use tamarack_cluster::{Cluster, ProfileChoice};
use tamarack_metadata::Author;
use tamarack_objects::Foundation;
use tamarack_objects::moving::recodes::Recodes;
use tamarack_rpc::error::Failure;
use tokio::time::Instant;

use crate::Result;
use crate::frame::worker::{Progress, REST, Worker};

/// Nodes come in batches, so the map must have stayed as it is for this long.
const SETTLE: Duration = Duration::from_secs(2);
/// A try reads the record of every version in the bucket, so after a failure it rests this many times as long as it took.
const RESTS: u32 = 20;

pub(crate) struct Refitter {
    cluster: Arc<Cluster>,
    recodes: Arc<Recodes>,
    author: Author,
    /// The nodes that stayed at the last look.
    nodes: Vec<String>,
    next_try: Instant,
    /// Why some bucket has not been given its new pool.
    failure: Option<Failure>,
}

impl Refitter {
    pub(crate) fn new(below: &Foundation, recodes: Arc<Recodes>) -> Self {
        let author = Author::of_the_cluster(&below.host);
        Self {
            cluster: below.cluster.clone(),
            recodes,
            author,
            nodes: Vec::new(),
            next_try: Instant::now(),
            failure: None,
        }
    }
}

impl Worker for Refitter {
    const NAME: &str = "fitting profiles";
    const UNIT: &str = "bucket";

    async fn step(&mut self, progress: &Progress) -> Result<Duration> {
        let topology = self.cluster.serving()?;
        let nodes = Vec::from_iter(topology.map.nodes.keys().filter(|name| !topology.is_draining(name)).cloned());
        if nodes != self.nodes {
            (self.nodes, self.next_try, self.failure) = (nodes, Instant::now() + SETTLE, None);
        }
        if Instant::now() >= self.next_try {
            let started = Instant::now();
            self.failure = None;
            for (name, bucket) in self.recodes.due(&topology).await? {
                match self.recodes.start_from(&name, &bucket, Some(ProfileChoice::Auto), &self.author).await {
                    Ok(_) => progress.add_done(1),
                    Err(it) => {
                        self.failure =
                            Some(Failure { message: format!("bucket {name:?} keeps its profile: {it}"), ..it })
                    }
                }
            }
            self.next_try =
                Instant::now() + if self.failure.is_some() { SETTLE.max(RESTS * started.elapsed()) } else { SETTLE };
        }
        self.failure.clone().map_or(Ok(REST), Err)
    }
}
