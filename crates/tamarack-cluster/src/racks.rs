//! Calls to relayers and, through them, to nodes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tamarack_code::SlotSet;
use tamarack_rpc::batch::Batcher;
use tamarack_rpc::calls::{Answer, Network, NodeCalls, RelayerCalls, in_time};
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::error::{ErrorKind, describe};
use tamarack_rpc::identity::{Identity, Role};
use tamarack_rpc::ids::{SLOT_PREFIX_BYTES, StripeId, parse_slot_prefix, prefix_end, successor};
use tamarack_rpc::internal::{
    AdoptRequest, AdoptResponse, CompactRequest, DeleteRequest, Fetch, FetchRequest, KeyRange, ListRequest,
    ListResponse, Purpose, RackReport, ReadRequest, RebuildRequest, RebuildResponse, ScrubRequest, ScrubResponse,
    ShardRead, ShardWrite, Share, StoreRequest, Stored, SurveyRequest, Target, WriteRequest,
};

use crate::Result;
use crate::map::Group;
use crate::membership::RelayerView;
use crate::roster::Roster;
use crate::topology::Topology;

const CALL_DEADLINE: Duration = Duration::from_secs(20);
/// A little more than a relayer waits for its nodes.
const SURVEY_DEADLINE: Duration = Duration::from_millis(1500);
const WRITE_DEADLINE: Duration = Duration::from_secs(10);
const ADOPT_DEADLINE: Duration = Duration::from_secs(60);
const REBUILD_DEADLINE: Duration = Duration::from_secs(90);
const COMPACT_DEADLINE: Duration = Duration::from_secs(100);
/// Where many nodes are asked what they hold, one that takes longer is left out, so that it cannot hold up the others.
pub(crate) const LIST_PATIENCE: Duration = Duration::from_secs(5);
/// Each store becomes a call to every node of the rack, so fuller batches are worth a wait. A small fetch goes to one.
const LONGEST_REST: Duration = Duration::from_millis(20);

/// For each run, its bytes and the checksum that their sender took.
pub type Fetched = Vec<(Bytes, u64)>;

/// Whom a stripe is written or read for. The meter keeps their bytes apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Errand {
    /// A put or a get.
    Client,
    /// A merge of packs, or a rescue.
    Repack,
    /// The move of a bucket to another pool.
    Recode,
}

impl Errand {
    /// Unspecified for a client, whose calls are metered as puts and gets.
    fn purpose(self) -> Purpose {
        match self {
            Self::Client => Purpose::Unspecified,
            Self::Repack => Purpose::Repack,
            Self::Recode => Purpose::Recode,
        }
    }
}

/// The calls of one errand to one relayer.
struct Line {
    address: String,
    stores: Batcher<(Share, Vec<Bytes>), Stored>,
    fetches: Batcher<Fetch, Fetched>,
}

/// The coordinator's calls. Each takes the topology under which it was planned, which names the disks
/// that it is meant for. All are safe to repeat.
pub struct Racks {
    network: Arc<dyn Network>,
    roster: Arc<Roster>,
    /// By errand and relayer.
    lines: Mutex<BTreeMap<Errand, BTreeMap<String, Arc<Line>>>>,
}

impl Racks {
    /// `roster` is told of relayers that fail a call.
    pub fn new(network: Arc<dyn Network>, roster: Arc<Roster>) -> Self {
        Self { network, roster, lines: Mutex::default() }
    }

    /// Sends a rack the leading shards of one stripe.
    pub async fn store(
        &self,
        topology: &Topology,
        rack: &str,
        errand: Errand,
        share: Share,
        shards: Vec<Bytes>,
    ) -> Result<Stored> {
        let bytes = shards.iter().map(Bytes::len).sum();
        let store = |name: &str, address: &str| {
            let (line, item) = (self.line(errand, rack, name, address)?, (share.clone(), shards.clone()));
            Ok(async move { line.stores.send(item, bytes).await })
        };
        self.through(topology, rack, store).await
    }

    /// Reads runs of one stripe's shards from a rack.
    pub async fn fetch(&self, topology: &Topology, rack: &str, errand: Errand, fetch: Fetch) -> Result<Fetched> {
        let bytes = fetch.runs.iter().map(|run| run.length as usize).sum();
        let fetch = |name: &str, address: &str| {
            let (line, item) = (self.line(errand, rack, name, address)?, fetch.clone());
            Ok(async move { line.fetches.send(item, bytes).await })
        };
        self.through(topology, rack, fetch).await
    }

    /// Has a rack rebuild shards, and lead any other racks of the plan.
    pub async fn rebuild(&self, topology: &Topology, rack: &str, request: RebuildRequest) -> Result<RebuildResponse> {
        let request = &request;
        self.instruct(topology, rack, REBUILD_DEADLINE, |it| async move { it.rebuild(request.clone()).await }).await
    }

    /// Has a rack copy shards to its nodes.
    pub async fn adopt(&self, topology: &Topology, rack: &str, request: AdoptRequest) -> Result<AdoptResponse> {
        let request = &request;
        self.instruct(topology, rack, ADOPT_DEADLINE, |it| async move { it.adopt(request.clone()).await }).await
    }

    pub(crate) async fn survey(&self, RelayerView { rack, address, .. }: &RelayerView) -> Answer<RackReport> {
        in_time(SURVEY_DEADLINE, self.network.relayer(address, rack, Purpose::Control)?.survey(SurveyRequest {})).await
    }

    /// All of a node's keys that `request` asks for, unless they match its digest.
    pub async fn list(&self, topology: &Topology, node: &str, mut request: ListRequest) -> Result<ListResponse> {
        let mut all = ListResponse::default();
        loop {
            let asked = &request;
            let list =
                |it: Arc<dyn NodeCalls>, target| async move { it.list(ListRequest { target, ..asked.clone() }).await };
            let page = self.call_node(topology, node, Purpose::Control, CALL_DEADLINE, list).await?;
            all.keys.extend(page.keys);
            all.doubted.extend(page.doubted);
            let after = if request.prefix_bytes == 0 { successor } else { prefix_end };
            match all.keys.last() {
                Some(last) if page.more => request.range.get_or_insert_default().start = after(last).into(),
                _ => return Ok(ListResponse { matches: page.matches, ..all }),
            }
            request.digest = None;
        }
    }

    /// The keys in `range` of the shards that a node vouches for.
    pub(crate) async fn keys(&self, topology: &Topology, node: &str, range: KeyRange) -> Result<Vec<Bytes>> {
        Ok(self.list(topology, node, ListRequest { range: Some(range), ..ListRequest::default() }).await?.keys)
    }

    /// The groups and slots in `range` for which a node holds any shard.
    pub async fn slots(&self, topology: &Topology, node: &str, range: KeyRange) -> Result<Vec<(u32, usize)>> {
        let request =
            ListRequest { range: Some(range), prefix_bytes: SLOT_PREFIX_BYTES as u32, ..ListRequest::default() };
        Ok(self.list(topology, node, request).await?.keys.iter().filter_map(|key| parse_slot_prefix(key)).collect())
    }

    /// Whether a node says that it holds a shard. One that does not answer does not.
    pub async fn holds(&self, topology: &Topology, node: &str, id: StripeId, slot: usize) -> bool {
        let key = id.shard_key(slot);
        let keys = self.keys(topology, node, KeyRange { end: successor(&key).into(), start: key });
        matches!(tokio::time::timeout(LIST_PATIENCE, keys).await, Ok(Ok(keys)) if !keys.is_empty())
    }

    /// Those of `slots` whose node in `group` says that it holds the shard of stripe `id`.
    pub async fn confirm(&self, topology: &Topology, group: &Group, id: StripeId, slots: SlotSet) -> SlotSet {
        let ask = |slot: usize| async move { self.holds(topology, &group.nodes[slot], id, slot).await.then_some(slot) };
        futures::future::join_all(slots.iter().map(ask)).await.into_iter().flatten().collect()
    }

    /// A whole shard, if a node has it and it passes the checksum that it was written with.
    pub async fn read_whole(&self, topology: &Topology, node: &str, key: Bytes) -> Option<Bytes> {
        let read = |it: Arc<dyn NodeCalls>, target| {
            let shards = vec![ShardRead { key: key.clone(), ..ShardRead::default() }];
            async move { it.read(ReadRequest { target, shards }).await }
        };
        let mut response = self.call_node(topology, node, Purpose::Metadata, CALL_DEADLINE, read).await.ok()?;
        response.payload.pop().filter(|bytes| !bytes.is_empty() && response.checksums == [crc64(bytes)])
    }

    /// Gives a node one record to keep. With `use_reserve` it may take the space that nodes keep for deletes.
    pub(crate) async fn write_whole(
        &self,
        topology: &Topology,
        node: &str,
        key: Bytes,
        bytes: Bytes,
        use_reserve: bool,
    ) -> Result<()> {
        let write = |calls: Arc<dyn NodeCalls>, target| {
            let shards = vec![ShardWrite { key: key.clone(), checksum: crc64(&bytes), ..ShardWrite::default() }];
            let request =
                WriteRequest { target, shards, use_reserve, use_half_reserve: false, payload: vec![bytes.clone()] };
            async move { calls.write(request).await }
        };
        self.call_node(topology, node, Purpose::Metadata, WRITE_DEADLINE, write).await.map(drop)
    }

    pub(crate) async fn delete_keys(&self, topology: &Topology, node: &str, keys: Vec<Bytes>) -> Result<()> {
        self.delete(topology, node, &DeleteRequest { keys, ..DeleteRequest::default() }).await
    }

    pub(crate) async fn delete_range(&self, topology: &Topology, node: &str, range: KeyRange) -> Result<()> {
        self.delete(topology, node, &DeleteRequest { range: Some(range), ..DeleteRequest::default() }).await
    }

    async fn delete(&self, topology: &Topology, node: &str, request: &DeleteRequest) -> Result<()> {
        let delete = |it: Arc<dyn NodeCalls>, target| async move {
            it.delete(DeleteRequest { target, ..request.clone() }).await
        };
        while self.call_node(topology, node, Purpose::Control, CALL_DEADLINE, delete).await?.more {}
        Ok(())
    }

    /// Has a node check about `max_bytes` of its shards, from the key `start` on.
    pub async fn scrub(&self, topology: &Topology, node: &str, start: &Bytes, max_bytes: u64) -> Result<ScrubResponse> {
        let scrub = |it: Arc<dyn NodeCalls>, target| async move {
            it.scrub(ScrubRequest { target, start: start.clone(), max_bytes }).await
        };
        self.call_node(topology, node, Purpose::Control, CALL_DEADLINE, scrub).await
    }

    /// Has a node rewrite all its segment files that have dead space.
    pub async fn compact_segments(&self, topology: &Topology, node: &str) -> Result<()> {
        self.compact(topology, node, false).await
    }

    /// Has a node copy its sled database to fresh files.
    pub async fn compact_sled(&self, topology: &Topology, node: &str) -> Result<()> {
        self.compact(topology, node, true).await
    }

    async fn compact(&self, topology: &Topology, node: &str, sled: bool) -> Result<()> {
        let step = |continuing| {
            let compact = move |it: Arc<dyn NodeCalls>, target| async move {
                it.compact(CompactRequest { target, sled, continuing }).await
            };
            self.call_node(topology, node, Purpose::Control, COMPACT_DEADLINE, compact)
        };
        let mut more = step(false).await?.more;
        while more {
            more = step(true).await?.more;
        }
        Ok(())
    }

    pub(crate) async fn call_node<T, F: Future<Output = Answer<T>>>(
        &self,
        topology: &Topology,
        node: &str,
        purpose: Purpose,
        deadline: Duration,
        call: impl Fn(Arc<dyn NodeCalls>, Option<Target>) -> F,
    ) -> Result<T> {
        let down = || ErrorKind::Unavailable.because(format!("node {node} is not up"));
        let (disk, rack) = (topology.view.report(node).ok_or_else(down)?.disk, &topology.view.nodes[node].rack);
        let call = |_: &str, address: &str| {
            let relayer = self.network.node(address, &Identity::new(Role::Relayer, rack, ""), purpose)?;
            let target = Target { node: node.to_owned(), disk, stamp: Some(topology.stamp()) };
            Ok(in_time(deadline, call(relayer, Some(target))))
        };
        self.through(topology, rack, call).await
    }

    /// Gives a relayer an instruction that carries no payload.
    async fn instruct<T, F: Future<Output = Answer<T>>>(
        &self,
        topology: &Topology,
        rack: &str,
        deadline: Duration,
        call: impl Fn(Arc<dyn RelayerCalls>) -> F,
    ) -> Result<T> {
        let call = |_: &str, address: &str| {
            Ok(in_time(deadline, call(self.network.relayer(address, rack, Purpose::Control)?)))
        };
        self.through(topology, rack, call).await
    }

    /// Tries each of a rack's relayers in turn. `call` is given the name and address of each.
    async fn through<T, F: Future<Output = Answer<T>>>(
        &self,
        topology: &Topology,
        rack: &str,
        call: impl Fn(&str, &str) -> Answer<F>,
    ) -> Result<T> {
        let mut reason = "no relayer is up".to_owned();
        for (name, relayer) in topology.view.doors(rack) {
            let status = match call(name, &relayer.address) {
                Ok(call) => match call.await {
                    Ok(answer) => return Ok(answer),
                    Err(status) => status,
                },
                Err(status) => status,
            };
            reason = describe(&status);
            if !relayer.suspect {
                self.roster.update(|inputs, _| inputs.membership.suspect(name));
            }
        }
        Err(ErrorKind::Unavailable.because(format!("rack {rack}: {reason}")))
    }

    fn line(&self, errand: Errand, rack: &str, relayer: &str, address: &str) -> Answer<Arc<Line>> {
        let mut by_errand = self.lines.lock();
        let (lines, purpose) = (by_errand.entry(errand).or_default(), errand.purpose());
        if let Some(line) = lines.get(relayer).filter(|line| line.address == address) {
            return Ok(Arc::clone(line));
        }
        let connect = |usual| self.network.relayer(address, rack, purpose.or(usual));
        let (storer, fetcher) = (connect(Purpose::Put)?, connect(Purpose::Get)?);
        let line = Arc::new(Line {
            address: address.to_owned(),
            stores: Batcher::new(LONGEST_REST, move |items| store_batch(Arc::clone(&storer), purpose, items)),
            fetches: Batcher::new(Duration::ZERO, move |items| fetch_batch(Arc::clone(&fetcher), purpose, items)),
        });
        lines.insert(relayer.to_owned(), Arc::clone(&line));
        Ok(line)
    }
}

async fn store_batch(
    relayer: Arc<dyn RelayerCalls>,
    purpose: Purpose,
    items: Vec<(Share, Vec<Bytes>)>,
) -> Answer<Vec<Stored>> {
    let (shares, payload): (Vec<_>, Vec<_>) = items.into_iter().unzip();
    Ok(in_time(
        CALL_DEADLINE,
        relayer.store(StoreRequest { shares, purpose: purpose.into(), payload: payload.concat() }),
    )
    .await?
    .stored)
}

async fn fetch_batch(relayer: Arc<dyn RelayerCalls>, purpose: Purpose, fetches: Vec<Fetch>) -> Answer<Vec<Fetched>> {
    let counts: Vec<usize> = fetches.iter().map(|fetch| fetch.runs.len()).collect();
    let response =
        in_time(CALL_DEADLINE, relayer.fetch(FetchRequest { fetches, moving: false, purpose: purpose.into() })).await?;
    let mut runs = response.payload.into_iter().zip(response.checksums);
    Ok(counts.into_iter().map(|count| runs.by_ref().take(count).collect()).collect())
}
