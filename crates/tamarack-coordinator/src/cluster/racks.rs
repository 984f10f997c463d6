//! Keeps the topology current, and makes calls to relayers and, through them, to nodes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tamarack_code::Profile;
use tamarack_rpc::batch::Batcher;
use tamarack_rpc::bulk;
use tamarack_rpc::error::{ErrorKind, describe};
use tamarack_rpc::identity::{Identity, Role};
use tamarack_rpc::ids::{SLOT_PREFIX_BYTES, parse_slot_prefix, prefix_end, successor};
use tamarack_rpc::internal::node_client::NodeClient;
use tamarack_rpc::internal::relayer_client::RelayerClient;
use tamarack_rpc::internal::{
    DeleteRequest, Fetch, FetchRequest, KeyRange, ListRequest, ListResponse, Purpose, Share, StoreRequest, Stored,
    Target,
};
use tamarack_rpc::peers::{Link, Peers, node_client, relayer_client, within};
use tokio::sync::watch;
use tonic::{Response, Status};

use super::admission::{Admission, Phase};
use super::map::ClusterMap;
use super::membership::{Grace, Membership, Moment, NodeView};
use super::topology::Topology;
use crate::Result;

pub(crate) const CALL_DEADLINE: Duration = Duration::from_secs(20);
/// Each call to a relayer becomes a call to each of its nodes, so fuller batches are worth a wait.
const LONGEST_REST: Duration = Duration::from_millis(20);

pub(crate) type NodeLink = NodeClient<Link>;
/// Bytes, and the checksum that their sender took.
pub(crate) type Fetched = Vec<(Bytes, u64)>;

/// The state machines that a topology is made from.
pub(crate) struct Inputs {
    pub(crate) membership: Membership,
    pub(crate) admission: Admission,
    pub(crate) position: u64,
    map: Arc<ClusterMap>,
}

/// Clients' calls to one relayer.
struct Line {
    stores: Batcher<(Share, Vec<Bytes>), Stored>,
    fetches: Batcher<Fetch, Fetched>,
}

pub(crate) struct Racks {
    pub(crate) peers: Peers,
    started: Instant,
    inputs: Mutex<Inputs>,
    topology: watch::Sender<Topology>,
    /// By relayer, with the address that the line leads to.
    lines: Mutex<HashMap<String, (String, Arc<Line>)>>,
}

impl Racks {
    pub(crate) fn new(peers: Peers, profile: Profile, grace: Grace) -> Self {
        let (membership, admission) = (Membership::new(grace), Admission::new(profile));
        let phase = Phase::Waiting("the coordinator is starting".into());
        Self {
            peers,
            started: Instant::now(),
            inputs: Mutex::new(Inputs { membership, admission, position: 0, map: Arc::default() }),
            topology: watch::Sender::new(Topology { map: Arc::default(), view: Arc::default(), phase, position: 0 }),
            lines: Mutex::default(),
        }
    }

    pub(crate) fn now(&self) -> Moment {
        self.started.elapsed()
    }

    pub(crate) fn topology(&self) -> Topology {
        self.topology.borrow().clone()
    }

    /// The topology, unless the coordinator may not serve.
    pub(crate) fn serving(&self) -> Result<Topology> {
        let topology = self.topology();
        match &topology.phase {
            Phase::Serving => Ok(topology),
            Phase::Forming => Err(ErrorKind::Unavailable.because("the cluster is forming")),
            Phase::Waiting(reason) | Phase::Halted(reason) => Err(ErrorKind::Unavailable.because(&**reason)),
        }
    }

    /// Wakes for a change of phase, placement or membership, and not for every heartbeat.
    pub(crate) fn watch(&self) -> watch::Receiver<Topology> {
        self.topology.subscribe()
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Inputs, Moment)) {
        let (inputs, now) = (&mut *self.inputs.lock(), self.now());
        change(inputs, now);
        let (map, view) = (Arc::clone(&inputs.map), Arc::new(inputs.membership.view().clone()));
        let new = Topology { phase: inputs.admission.phase(&map, &view, now), map, view, position: inputs.position };
        self.topology.send_if_modified(|old| {
            match &new.phase {
                Phase::Halted(reason) if old.phase != new.phase => tracing::error!("{reason}"),
                Phase::Serving if old.phase != new.phase => tracing::info!("serving"),
                _ => {}
            }
            for (name, node) in new.view.nodes.iter().filter(|(name, node)| old.view.state(name) != node.state) {
                tracing::info!(node = name, state = node.state.word(), "a node changed state");
            }
            for (name, NodeView { report, .. }) in new.view.nodes.iter().filter(|(_, it)| it.report.ailment != 0) {
                if old.view.nodes.get(name).is_none_or(|old| old.report.ailment != report.ailment) {
                    tracing::warn!("node {name} {}", report.complaint);
                }
            }
            let news =
                old.phase != new.phase || old.view.version != new.view.version || !Arc::ptr_eq(&old.map, &new.map);
            *old = new;
            news
        });
    }

    pub(crate) fn set_map(&self, map: ClusterMap) {
        self.update(|inputs, now| {
            for (name, node) in &map.nodes {
                inputs.membership.expect(name, &node.rack, now);
            }
            inputs.map = Arc::new(map);
        });
    }

    pub(crate) fn link(&self, rack: &str, address: &str, purpose: Purpose) -> Result<Link, Status> {
        self.peers.link(address, &Identity::new(Role::Relayer, rack, ""), purpose)
    }

    /// Tries each of a rack's relayers in turn. Every call that goes through here is idempotent.
    async fn through<T, F>(
        &self,
        topology: &Topology,
        rack: &str,
        call: impl Fn(&str, &str) -> Result<F, Status>,
    ) -> Result<T>
    where
        F: Future<Output = Result<T, Status>>,
    {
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
                self.update(|inputs, _| inputs.membership.suspect(name));
            }
        }
        Err(ErrorKind::Unavailable.because(format!("rack {rack}: {reason}")))
    }

    /// Gives a relayer an instruction that carries no payload.
    pub(crate) async fn instruct<T, F>(
        &self,
        topology: &Topology,
        rack: &str,
        deadline: Duration,
        call: impl Fn(RelayerClient<Link>) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let call = |_: &str, address: &str| {
            Ok(within(deadline, call(relayer_client(self.link(rack, address, Purpose::Control)?))))
        };
        self.through(topology, rack, call).await
    }

    pub(crate) async fn call_node<T, F>(
        &self,
        topology: &Topology,
        node: &str,
        purpose: Purpose,
        deadline: Duration,
        call: impl Fn(NodeLink, Target) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let down = || ErrorKind::Unavailable.because(format!("node {node} is not up"));
        let disk = topology.view.report(node).ok_or_else(down)?.disk;
        let (rack, target) =
            (&topology.view.nodes[node].rack, Target { node: node.to_owned(), disk, stamp: Some(topology.stamp()) });
        let call = |_: &str, address: &str| {
            Ok(within(deadline, call(node_client(self.link(rack, address, purpose)?), target.clone())))
        };
        self.through(topology, rack, call).await
    }

    /// All of a node's keys that `request` asks for, unless they match its digest.
    pub(crate) async fn list(&self, topology: &Topology, node: &str, mut request: ListRequest) -> Result<ListResponse> {
        let mut all = ListResponse::default();
        loop {
            let page = self.list_page(topology, node, &request).await?;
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
    pub(crate) async fn slots(&self, topology: &Topology, node: &str, range: KeyRange) -> Result<Vec<(u32, usize)>> {
        let request =
            ListRequest { range: Some(range), prefix_bytes: SLOT_PREFIX_BYTES as u32, ..ListRequest::default() };
        Ok(self.list(topology, node, request).await?.keys.iter().filter_map(|key| parse_slot_prefix(key)).collect())
    }

    async fn list_page(&self, topology: &Topology, node: &str, request: &ListRequest) -> Result<ListResponse> {
        let list = |mut client: NodeLink, target| async move {
            client.list(ListRequest { target: Some(target), ..request.clone() }).await
        };
        self.call_node(topology, node, Purpose::Control, CALL_DEADLINE, list).await
    }

    pub(crate) async fn delete_keys(&self, topology: &Topology, node: &str, keys: Vec<Bytes>) -> Result<()> {
        self.delete(topology, node, DeleteRequest { keys, ..DeleteRequest::default() }).await
    }

    pub(crate) async fn delete_range(&self, topology: &Topology, node: &str, range: KeyRange) -> Result<()> {
        self.delete(topology, node, DeleteRequest { range: Some(range), ..DeleteRequest::default() }).await
    }

    async fn delete(&self, topology: &Topology, node: &str, request: DeleteRequest) -> Result<()> {
        let request = &request;
        let delete = |mut client: NodeLink, target| async move {
            client.delete(DeleteRequest { target: Some(target), ..request.clone() }).await
        };
        while self.call_node(topology, node, Purpose::Control, CALL_DEADLINE, delete).await?.more {}
        Ok(())
    }

    /// Sends a rack the leading shards of one stripe.
    pub(crate) async fn store(
        &self,
        topology: &Topology,
        rack: &str,
        share: Share,
        shards: Vec<Bytes>,
    ) -> Result<Stored> {
        let bytes = shards.iter().map(Bytes::len).sum();
        let store = |name: &str, address: &str| {
            let (line, item) = (self.line(rack, name, address)?, (share.clone(), shards.clone()));
            Ok(async move { line.stores.send(item, bytes).await })
        };
        self.through(topology, rack, store).await
    }

    /// Reads runs of one stripe's shards from a rack.
    pub(crate) async fn fetch(&self, topology: &Topology, rack: &str, fetch: Fetch) -> Result<Fetched> {
        let bytes = fetch.runs.iter().map(|run| run.length as usize).sum();
        let fetch = |name: &str, address: &str| {
            let (line, item) = (self.line(rack, name, address)?, fetch.clone());
            Ok(async move { line.fetches.send(item, bytes).await })
        };
        self.through(topology, rack, fetch).await
    }

    fn line(&self, rack: &str, relayer: &str, address: &str) -> Result<Arc<Line>, Status> {
        let mut lines = self.lines.lock();
        if let Some((_, line)) = lines.get(relayer).filter(|(known, _)| known == address) {
            return Ok(Arc::clone(line));
        }
        let client = |purpose| self.link(rack, address, purpose).map(relayer_client);
        let (storer, fetcher) = (client(Purpose::Put)?, client(Purpose::Get)?);
        let line = Arc::new(Line {
            stores: Batcher::new(LONGEST_REST, move |items| store_batch(storer.clone(), items)),
            fetches: Batcher::new(LONGEST_REST, move |items| fetch_batch(fetcher.clone(), items)),
        });
        lines.insert(relayer.to_owned(), (address.to_owned(), Arc::clone(&line)));
        Ok(line)
    }
}

async fn store_batch(mut client: RelayerClient<Link>, items: Vec<(Share, Vec<Bytes>)>) -> Result<Vec<Stored>, Status> {
    let (shares, payload): (Vec<_>, Vec<_>) = items.into_iter().unzip();
    let request = bulk::request(StoreRequest { shares, payload: payload.concat() });
    Ok(within(CALL_DEADLINE, client.store(request)).await?.stored)
}

async fn fetch_batch(mut client: RelayerClient<Link>, fetches: Vec<Fetch>) -> Result<Vec<Fetched>, Status> {
    let counts: Vec<usize> = fetches.iter().map(|fetch| fetch.runs.len()).collect();
    let fetch = bulk::call(FetchRequest { fetches, moving: false }, |it| client.fetch(it));
    let response = within(CALL_DEADLINE, fetch).await?;
    let mut runs = response.payload.into_iter().zip(response.checksums);
    Ok(counts.into_iter().map(|count| runs.by_ref().take(count).collect()).collect())
}
