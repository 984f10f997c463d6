//! Passes the nodes' heartbeats and the meter's figures on to every coordinator, and the answers
//! back to the nodes.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tamarack_host::Host;
use tamarack_rpc::calls::{Network, in_time};
use tamarack_rpc::identity::Role;
use tamarack_rpc::internal::{Contact, Counter, NodeReply, NodeReport, Purpose, RackReport, Stamp};
use tamarack_rpc::meter::total;
use tamarack_rpc::peers::{ContactLog, HEARTBEAT_INTERVAL, HEARTBEAT_TIMEOUT};
use tamarack_rpc::record::FORMAT;
use tamarack_rpc::server::Card;
use tokio::sync::Notify;
use tokio::time::Instant;
use tonic::Status;

use crate::address_book::AddressBook;
use crate::nodes::Claim;
use crate::rack::Rack;
use crate::tickets::Booth;

/// A node that is turned away stops, so the reason is repeated for this long, for `status` to show.
const CLASH_MEMORY: Duration = Duration::from_secs(600);

pub(crate) struct Reporter {
    /// The relayer's name, and where others reach it.
    name: String,
    address: String,
    book: AddressBook,
    rack: Arc<Rack>,
    network: Arc<dyn Network>,
    listening: Listening,
    boot: u64,
    host: Host,
    started: Instant,
    sequence: Mutex<u64>,
    stamp: Mutex<Option<Stamp>>,
    refusals: Mutex<Vec<Refusal>>,
    /// By the name that two nodes claim.
    clashes: Mutex<BTreeMap<String, Clash>>,
    /// The coordinators, by the address that this relayer has for each.
    contacts: Mutex<BTreeMap<String, Contact>>,
    news: Notify,
}

/// What only a relayer that runs as a daemon has to report. One in the simulation has neither.
#[derive(Default)]
pub(crate) struct Listening {
    pub(crate) card: Option<Card>,
    /// If it has a port that clients could call.
    pub(crate) booth: Option<Arc<Booth>>,
    /// If its nodes run in its process.
    pub(crate) node_count: Option<usize>,
}

/// A node's name, and the disk that it reported.
struct NodeDisk {
    name: String,
    disk: u64,
}

/// A coordinator has turned a node away. The node is told at its next heartbeat.
struct Refusal {
    node: NodeDisk,
    reason: String,
}

/// The last time that this relayer turned a node away because a running node had its name.
struct Clash {
    when: Instant,
    reason: String,
}

impl Reporter {
    pub(crate) fn new(
        name: String,
        address: &str,
        book: AddressBook,
        rack: Arc<Rack>,
        network: Arc<dyn Network>,
        listening: Listening,
        host: Host,
    ) -> Self {
        Self {
            name,
            address: address.to_owned(),
            book,
            rack,
            network,
            listening,
            boot: host.token(),
            host,
            started: Instant::now(),
            sequence: Mutex::new(0),
            stamp: Mutex::default(),
            refusals: Mutex::default(),
            clashes: Mutex::default(),
            contacts: Mutex::default(),
            news: Notify::new(),
        }
    }

    /// What the relayer has carried, for itself and for clients.
    pub(crate) fn counters(&self) -> Vec<Counter> {
        let for_clients = self.listening.booth.as_deref().map(Booth::counters);
        [self.network.counters(), for_clients.unwrap_or_default()].concat()
    }

    /// Takes a node's heartbeat.
    pub(crate) async fn hear_node(&self, report: NodeReport) -> NodeReply {
        match self.rack.nodes.claim(&report).await {
            Claim::Granted => {}
            Claim::Undecided => return NodeReply::default(),
            Claim::Taken(other) => {
                let refusal = format!(
                    "two nodes have the name {}: the one at {} with disk {} is running, so the one at {} with disk {} \
                     is refused. Nothing was deleted. To use the second, stop the first",
                    report.name, other.address, other.disk, report.address, report.disk
                );
                tracing::warn!("{refusal}");
                self.clashes.lock().insert(report.name, Clash { when: Instant::now(), reason: refusal.clone() });
                return NodeReply { stamp: None, refusal };
            }
        }
        let is_its = |it: &mut Refusal| it.node.name == report.name && it.node.disk == report.disk;
        let refusal = self.refusals.lock().extract_if(.., is_its).last().map(|it| it.reason);
        if self.rack.nodes.heard(report) {
            self.news.notify_waiters();
        }
        NodeReply { stamp: *self.stamp.lock(), refusal: refusal.unwrap_or_default() }
    }

    pub(crate) fn report(&self) -> RackReport {
        // Held throughout, so that a higher sequence number always means later figures.
        let mut sequence = self.sequence.lock();
        *sequence += 1;
        let mut clashes = self.clashes.lock();
        clashes.retain(|_, clash| clash.when.elapsed() < CLASH_MEMORY);
        let nodes = self.rack.nodes.up();
        let has_heard_all = self.listening.node_count.is_some_and(|count| nodes.len() >= count);
        RackReport {
            rack: self.rack.name.clone(),
            relayer: self.name.clone(),
            address: self.address.clone(),
            boot: self.boot,
            sequence: *sequence,
            nodes,
            counters: total([self.counters(), self.rack.nodes.counters()].concat()),
            warming: !has_heard_all && self.started.elapsed() < 2 * HEARTBEAT_INTERVAL,
            roll_epoch: self.book.roll_epoch(),
            format: FORMAT,
            clock_unix_ms: self.host.clock_unix_ms(),
            daemon: self.listening.card.as_ref().map(|card| card()),
            ticket_key: self.listening.booth.as_ref().map(|booth| booth.keys.current()).unwrap_or_default(),
            coordinators: self.contacts.lock().values().cloned().collect(),
            clashes: clashes.iter().map(|(name, clash)| (name.clone(), clash.reason.clone())).collect(),
        }
    }

    /// Sends heartbeats to the coordinators, as they come and go. It never returns.
    pub(crate) async fn report_forever(&self) {
        let mut reporting = FuturesUnordered::new();
        loop {
            let changed = self.book.changed();
            for address in self.book.all() {
                if let Entry::Vacant(unheard) = self.contacts.lock().entry(address.clone()) {
                    unheard.insert(Contact { address: address.clone(), ..Contact::default() });
                    reporting.push(async move {
                        self.keep_reporting(&address).await;
                        self.contacts.lock().remove(&address);
                    });
                }
            }
            tokio::select! {
                biased;
                Some(()) = reporting.next() => {}
                () = changed => {}
            }
        }
    }

    pub(crate) async fn report_once(&self) {
        let addresses = self.book.all();
        let beats = join_all(addresses.iter().map(|address| self.beat(address)));
        if tokio::time::timeout(HEARTBEAT_INTERVAL, beats).await.is_err() {
            tracing::debug!("a coordinator missed the last report");
        }
    }

    /// A coordinator whose address was given may advertise another, and need not hear each report twice.
    fn learn(&self, coordinators: Vec<Contact>) {
        let contacts = self.contacts.lock();
        let given =
            BTreeSet::from_iter(self.book.given().iter().filter_map(|address| Some(&contacts.get(address)?.name)));
        self.book.learn(
            coordinators.into_iter().filter(|it| !given.contains(&it.name)).map(|it| (it.name, it.address)).collect(),
        );
        self.book.note_served();
    }

    async fn keep_reporting(&self, address: &str) {
        let mut log = ContactLog::default();
        while self.book.has(address) {
            let news = self.news.notified();
            let result = self.beat(address).await;
            if let Some(contact) = self.contacts.lock().get_mut(address) {
                contact.answers = result.is_ok();
            }
            log.note(Role::Coordinator, address, &result);
            let pause = if result.is_ok() { HEARTBEAT_INTERVAL } else { HEARTBEAT_INTERVAL / 5 };
            tokio::select! {
                biased;
                () = tokio::time::sleep(pause) => {}
                () = news => {}
            }
        }
    }

    async fn beat(&self, address: &str) -> Result<(), Status> {
        let coordinator = self.network.coordinator(address, Purpose::Control)?;
        let report = self.report();
        // The reply names only nodes. Keeping their disks stops a refusal from reaching a node that has a new disk by then.
        let reported: Vec<_> =
            report.nodes.iter().map(|node| NodeDisk { name: node.name.clone(), disk: node.disk }).collect();
        let mut reply = in_time(HEARTBEAT_TIMEOUT, coordinator.beat(report)).await?;
        *self.stamp.lock() = reply.stamp;
        self.book.note_answered();
        let contact = Contact { name: reply.name, address: reply.address, rack: reply.rack, answers: true };
        let before = self.contacts.lock().insert(address.to_owned(), contact.clone());
        if before.is_none_or(|before| (before.name, before.address) != (contact.name, contact.address)) {
            // The other coordinators may be waiting to hear of this one.
            self.news.notify_waiters();
        }
        reply.roll.into_iter().for_each(|roll| self.book.take_roll(roll));
        if !reply.coordinators.is_empty() {
            self.learn(reply.coordinators);
        }
        let refused = |node: NodeDisk| reply.refusals.remove(&node.name).map(|reason| Refusal { node, reason });
        *self.refusals.lock() = reported.into_iter().filter_map(refused).collect();
        Ok(())
    }
}
