//! The rack's nodes, as their heartbeats describe them, and calls to them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tamarack_rpc::batch::Batcher;
use tamarack_rpc::calls::{Network, NodeCalls, in_time};
use tamarack_rpc::identity::{Identity, Role};
use tamarack_rpc::internal::{
    Counter, NodeRef, NodeReport, ProbeRequest, Purpose, ReadRequest, ShardRead, ShardWrite, Stamp, Target,
    WriteRequest,
};
use tamarack_rpc::peers::HEARTBEAT_TIMEOUT;
use tokio::time::Instant;
use tonic::Status;

pub(crate) const NODE_DEADLINE: Duration = Duration::from_secs(15);
const PROBE_DEADLINE: Duration = Duration::from_secs(1);

/// Bytes that have passed a check where they were read or decoded, and their checksum then.
#[derive(Debug, Clone)]
pub(crate) struct Checked {
    pub(crate) bytes: Bytes,
    pub(crate) checksum: u64,
}

struct Entry {
    report: NodeReport,
    /// `None` once a probe has found the node down.
    heard: Option<Instant>,
    /// By purpose and cluster.
    lines: BTreeMap<(Purpose, u64), Arc<Line>>,
}

/// Calls to one disk for one purpose.
struct Line {
    reads: Batcher<(Stamp, ShardRead), Option<Checked>>,
    writes: Batcher<(Stamp, ShardWrite, Bytes), ()>,
}

/// Whether a node may have the name under which it reports.
pub(crate) enum Claim {
    Granted,
    /// The last holder may be frozen or may be dead, which its heartbeats will soon tell.
    Undecided,
    /// This other node has it, and is running.
    Taken(Box<NodeReport>),
}

pub(crate) struct Nodes {
    rack: String,
    network: Arc<dyn Network>,
    entries: Mutex<BTreeMap<String, Entry>>,
    read_bytes: ReadBytes,
}

/// What the nodes have said that they read from their disks.
type ReadBytes = Arc<Mutex<BTreeMap<Purpose, u64>>>;

impl Nodes {
    pub(crate) fn new(rack: &str, network: Arc<dyn Network>) -> Self {
        Self { rack: rack.to_owned(), network, entries: Mutex::default(), read_bytes: Arc::default() }
    }

    /// The meter's figures for the disks.
    pub(crate) fn counters(&self) -> Vec<Counter> {
        let counter = |(&purpose, &read_bytes): (&Purpose, &u64)| {
            let (from, to) = (self.rack.clone(), self.rack.clone());
            Counter { from, to, purpose: purpose.into(), read_bytes, ..Counter::default() }
        };
        self.read_bytes.lock().iter().map(counter).collect()
    }

    /// Takes a heartbeat, and returns whether the coordinators should hear of it at once.
    pub(crate) fn heard(&self, report: NodeReport) -> bool {
        let mut entries = self.entries.lock();
        let old = entries.remove(&report.name);
        let state = |it: &NodeReport| (it.generation, it.ailment);
        let news = old.as_ref().is_none_or(|old| !old.is_up() || state(&old.report) != state(&report));
        let lines = old.filter(|old| is_same_node(&old.report, &report)).map(|old| old.lines).unwrap_or_default();
        entries.insert(report.name.clone(), Entry { report, heard: Some(Instant::now()), lines });
        news
    }

    /// A new disk or address under a known name is a replacement only if the old node has stopped.
    pub(crate) async fn claim(&self, report: &NodeReport) -> Claim {
        let is_rival = |other: &NodeReport| other.name == report.name && !is_same_node(other, report);
        if !self.entries.lock().get(&report.name).is_some_and(|old| old.is_up() && is_rival(&old.report)) {
            return Claim::Granted;
        }
        match self.probe(&report.name).await {
            Ok(other) if is_rival(&other) && other.generation != report.generation => Claim::Taken(other.into()),
            Err(status) if status.code() == tonic::Code::DeadlineExceeded => Claim::Undecided,
            _ => Claim::Granted,
        }
    }

    async fn probe(&self, name: &str) -> Result<NodeReport, Status> {
        in_time(PROBE_DEADLINE, self.client(name, Purpose::Control)?.probe(ProbeRequest {})).await
    }

    /// The latest report of each node that is up.
    pub(crate) fn up(&self) -> Vec<NodeReport> {
        self.entries.lock().values().filter(|entry| entry.is_up()).map(|entry| entry.report.clone()).collect()
    }

    /// Asks each node now, rather than waiting for its heartbeat to be missed.
    pub(crate) async fn probe_all(&self) {
        let probe = |NodeReport { name, .. }| async move {
            let asked = Instant::now();
            match self.probe(&name).await {
                Ok(report) if report.name == name => drop(self.heard(report)),
                // A busy node is not a dead one. If it is frozen, its heartbeats will tell.
                Err(status) if status.code() == tonic::Code::DeadlineExceeded => {}
                _ => drop(self.entries.lock().get_mut(&name).map(|it| it.heard.take_if(|heard| *heard < asked))),
            }
        };
        futures::future::join_all(self.up().into_iter().map(probe)).await;
    }

    pub(crate) fn client(&self, name: &str, purpose: Purpose) -> Result<Arc<dyn NodeCalls>, Status> {
        let entries = self.entries.lock();
        self.connect(&entries.get(name).ok_or_else(|| self.unknown(name))?.report, purpose)
    }

    /// Reads a run that is about `bytes` long. `None` if the node lacks a good copy.
    pub(crate) async fn read(
        &self,
        node: &NodeRef,
        purpose: Purpose,
        stamp: Stamp,
        read: ShardRead,
        bytes: usize,
    ) -> Result<Option<Checked>, Status> {
        self.line(node, purpose, stamp)?.reads.send((stamp, read), bytes).await
    }

    /// Returns once the shard is on stable storage.
    pub(crate) async fn write(
        &self,
        node: &NodeRef,
        purpose: Purpose,
        stamp: Stamp,
        write: ShardWrite,
        shard: Bytes,
    ) -> Result<(), Status> {
        let bytes = shard.len();
        self.line(node, purpose, stamp)?.writes.send((stamp, write, shard), bytes).await
    }

    fn line(&self, node: &NodeRef, purpose: Purpose, stamp: Stamp) -> Result<Arc<Line>, Status> {
        let mut entries = self.entries.lock();
        let entry = entries.get_mut(&node.name).filter(|entry| entry.report.disk == node.disk);
        let entry = entry.ok_or_else(|| self.unknown(&node.name))?;
        if let Some(line) = entry.lines.get(&(purpose, stamp.cluster)) {
            return Ok(Arc::clone(line));
        }
        let line = Arc::new(Line::new(self.connect(&entry.report, purpose)?, node, purpose, self.read_bytes.clone()));
        entry.lines.insert((purpose, stamp.cluster), Arc::clone(&line));
        Ok(line)
    }

    fn connect(&self, node: &NodeReport, purpose: Purpose) -> Result<Arc<dyn NodeCalls>, Status> {
        let peer = Identity::new(Role::Node, &self.rack, &node.name);
        self.network.node(&node.address, &peer, purpose)
    }

    fn unknown(&self, name: &str) -> Status {
        Status::unavailable(format!("rack {} has not heard from node {name:?} with that disk", self.rack))
    }
}

fn is_same_node(one: &NodeReport, other: &NodeReport) -> bool {
    (&one.address, one.disk) == (&other.address, other.disk)
}

impl Entry {
    fn is_up(&self) -> bool {
        self.heard.is_some_and(|heard| heard.elapsed() < HEARTBEAT_TIMEOUT)
    }
}

impl Line {
    fn new(client: Arc<dyn NodeCalls>, node: &NodeRef, purpose: Purpose, read_bytes: ReadBytes) -> Self {
        let (reader, read_node, node) = (client.clone(), node.clone(), node.clone());
        Self {
            reads: Batcher::new(Duration::ZERO, move |items| {
                read_batch(reader.clone(), read_node.clone(), (read_bytes.clone(), purpose), items)
            }),
            writes: Batcher::new(Duration::ZERO, move |items| {
                write_batch(client.clone(), node.clone(), purpose, items)
            }),
        }
    }
}

fn target(node: NodeRef, stamps: impl Iterator<Item = Stamp>) -> Option<Target> {
    Some(Target { node: node.name, disk: node.disk, stamp: stamps.reduce(Stamp::merge) })
}

async fn read_batch(
    client: Arc<dyn NodeCalls>,
    node: NodeRef,
    (read_bytes, purpose): (ReadBytes, Purpose),
    items: Vec<(Stamp, ShardRead)>,
) -> Result<Vec<Option<Checked>>, Status> {
    let target = target(node, items.iter().map(|item| item.0));
    let request = ReadRequest { target, shards: items.into_iter().map(|item| item.1).collect() };
    let response = in_time(NODE_DEADLINE, client.read(request)).await?;
    *read_bytes.lock().entry(purpose).or_default() += response.read_bytes;
    let found = |(bytes, checksum): (Bytes, u64)| (!bytes.is_empty()).then_some(Checked { bytes, checksum });
    Ok(response.payload.into_iter().zip(response.checksums).map(found).collect())
}

async fn write_batch(
    client: Arc<dyn NodeCalls>,
    node: NodeRef,
    purpose: Purpose,
    items: Vec<(Stamp, ShardWrite, Bytes)>,
) -> Result<Vec<()>, Status> {
    let (target, count) = (target(node, items.iter().map(|item| item.0)), items.len());
    let (shards, payload) = items.into_iter().map(|(_, write, shard)| (write, shard)).unzip();
    let request =
        WriteRequest { target, shards, use_reserve: false, use_half_reserve: purpose == Purpose::Repack, payload };
    in_time(NODE_DEADLINE, client.write(request)).await?;
    Ok(vec![(); count])
}
