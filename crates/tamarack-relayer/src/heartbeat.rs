//! Passes the nodes' heartbeats and the meter's figures on to every coordinator, and the answers
//! back to the nodes.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use tamarack_host::Host;
use tamarack_rpc::calls::in_time;
use tamarack_rpc::identity::Role;
use tamarack_rpc::internal::{Contact, NodeReply, NodeReport, Purpose, RackReport, Stamp};
use tamarack_rpc::meter::total;
use tamarack_rpc::peers::{ContactLog, HEARTBEAT_INTERVAL, HEARTBEAT_TIMEOUT};
use tamarack_rpc::record::FORMAT;
use tokio::sync::Notify;
use tokio::time::Instant;
use tonic::Status;

use crate::Relayer;
use crate::nodes::Claim;

/// A node that is turned away stops, so the reason is repeated for this long, for `status` to show.
const CLASH_MEMORY: Duration = Duration::from_secs(600);

pub(crate) struct Reporter {
    address: String,
    boot: u64,
    host: Host,
    started: Instant,
    sequence: Mutex<u64>,
    stamp: Mutex<Option<Stamp>>,
    /// The node and disk that a coordinator turned away, and why.
    refusals: Mutex<Vec<(String, u64, String)>>,
    /// By name, when this relayer last turned a second node away, and why.
    clashes: Mutex<BTreeMap<String, (Instant, String)>>,
    /// The coordinators, by the address that this relayer was given for each.
    contacts: Mutex<BTreeMap<String, Contact>>,
    news: Notify,
}

impl Reporter {
    pub(crate) fn new(address: &str, host: Host) -> Self {
        Self {
            address: address.to_owned(),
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
}

impl Relayer {
    /// Takes a node's heartbeat.
    pub async fn hear_node(&self, report: NodeReport) -> NodeReply {
        match self.nodes.claim(&report).await {
            Claim::Granted => {}
            Claim::Undecided => return NodeReply::default(),
            Claim::Taken(other) => {
                let refusal = format!(
                    "two nodes have the name {}: the one at {} with disk {} is running, so the one at {} with disk {} \
                     is refused. Nothing was deleted. To use the second, stop the first",
                    report.name, other.address, other.disk, report.address, report.disk
                );
                tracing::warn!("{refusal}");
                self.reporter.clashes.lock().insert(report.name, (Instant::now(), refusal.clone()));
                return NodeReply { stamp: None, refusal };
            }
        }
        let is_its = |it: &mut (String, u64, String)| (&it.0, it.1) == (&report.name, report.disk);
        let refusal = self.reporter.refusals.lock().extract_if(.., is_its).last().map(|it| it.2);
        if self.nodes.heard(report) {
            self.reporter.news.notify_waiters();
        }
        NodeReply { stamp: *self.reporter.stamp.lock(), refusal: refusal.unwrap_or_default() }
    }

    pub(crate) fn report(&self) -> RackReport {
        // Held throughout, so that a higher sequence number always means later figures.
        let mut sequence = self.reporter.sequence.lock();
        *sequence += 1;
        let mut clashes = self.reporter.clashes.lock();
        clashes.retain(|_, (when, _)| when.elapsed() < CLASH_MEMORY);
        RackReport {
            rack: self.identity.rack.clone(),
            relayer: self.identity.name.clone(),
            address: self.reporter.address.clone(),
            boot: self.reporter.boot,
            sequence: *sequence,
            nodes: self.nodes.up(),
            counters: total([self.counters(), self.nodes.counters()].concat()),
            warming: self.reporter.started.elapsed() < 2 * HEARTBEAT_INTERVAL,
            format: FORMAT,
            clock_unix_ms: self.reporter.host.clock_unix_ms(),
            daemon: self.card.as_ref().map(|card| card()),
            ticket_key: self.booth.as_ref().map(|booth| booth.keys.current()).unwrap_or_default(),
            coordinators: self.reporter.contacts.lock().values().cloned().collect(),
            clashes: clashes.iter().map(|(name, (_, reason))| (name.clone(), reason.clone())).collect(),
        }
    }

    /// Sends heartbeats to the coordinators at these addresses. It never returns.
    pub async fn report_forever(&self, coordinators: &[String]) {
        let unheard = |address: &String| (address.clone(), Contact { address: address.clone(), ..Contact::default() });
        *self.reporter.contacts.lock() = coordinators.iter().map(unheard).collect();
        join_all(coordinators.iter().map(|address| self.keep_reporting(address))).await;
        std::future::pending().await
    }

    pub(crate) async fn report_once(&self, coordinators: &[String]) {
        let beats = join_all(coordinators.iter().map(|address| self.beat(address)));
        if tokio::time::timeout(HEARTBEAT_INTERVAL, beats).await.is_err() {
            tracing::debug!("a coordinator missed the last report");
        }
    }

    async fn keep_reporting(&self, address: &str) {
        let mut log = ContactLog::default();
        loop {
            let news = self.reporter.news.notified();
            let result = self.beat(address).await;
            if let Some(contact) = self.reporter.contacts.lock().get_mut(address) {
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
        let disks: Vec<(String, u64)> = report.nodes.iter().map(|node| (node.name.clone(), node.disk)).collect();
        let mut reply = in_time(HEARTBEAT_TIMEOUT, coordinator.beat(report)).await?;
        *self.reporter.stamp.lock() = reply.stamp;
        let contact = Contact { name: reply.name, address: reply.address, answers: true };
        let before = self.reporter.contacts.lock().insert(address.to_owned(), contact.clone());
        if before.is_none_or(|before| (before.name, before.address) != (contact.name, contact.address)) {
            // The other coordinators may be waiting to hear of this one.
            self.reporter.news.notify_waiters();
        }
        let refused = |(name, disk): (String, u64)| reply.refusals.remove(&name).map(|reason| (name, disk, reason));
        *self.reporter.refusals.lock() = disks.into_iter().filter_map(refused).collect();
        Ok(())
    }
}
