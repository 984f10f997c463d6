//! Calls to the other coordinators, and the greeting that goes with every call and every answer.
//!
//! Raft assumes that a member never forgets a vote or an entry, and a disk that is restored from a copy has. So each
//! member counts the syncs of its log, the others remember the count that they last heard, and they say it back. A member
//! that is told of a sync which its disk has not made is *exposed*, and takes a new id.
//!
//! If nobody who knew was running, the old copy may have voted, and the history may have forked. Greetings show that too,
//! as soon as the two sides meet.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tamarack_rpc::calls::in_time;
use tamarack_rpc::error::describe;
use tamarack_rpc::internal::replica_request::Call;
use tamarack_rpc::internal::replica_response::Answer;
use tamarack_rpc::internal::{Greeting, Mark, Purpose, ReplicaRequest};
use tokio::time::Instant;

use super::fellows::{Fellows, Own};
use super::store::{Disk, Log, Machine};
use super::types::{Wire, unavailable};
use crate::{Result, Surroundings};

const GREETING_DEADLINE: Duration = Duration::from_secs(1);

/// A call, and whom it is for.
pub(super) struct Letter<'a> {
    pub(super) name: &'a str,
    pub(super) member: u64,
    pub(super) call: Option<Call>,
    pub(super) payload: Vec<Bytes>,
    pub(super) deadline: Duration,
}

pub(super) struct Post {
    pub(super) around: Surroundings,
    pub(super) disk: Arc<dyn Disk>,
    fellows: Arc<Fellows>,
    log: Log,
    machine: Machine,
    is_exposed: AtomicBool,
    /// After a crash in a cluster's first seconds, its id may be only in the log.
    pub(super) logged_cluster: u64,
    /// When a part of a snapshot was last sent.
    pub(super) snapshot_sent: Mutex<Option<Instant>>,
}

impl Post {
    pub(super) fn new(
        around: &Surroundings,
        disk: &Arc<dyn Disk>,
        fellows: &Arc<Fellows>,
        log: &Log,
        machine: &Machine,
    ) -> Self {
        Self {
            around: around.clone(),
            disk: Arc::clone(disk),
            fellows: Arc::clone(fellows),
            log: log.clone(),
            machine: machine.clone(),
            is_exposed: false.into(),
            logged_cluster: 0,
            snapshot_sent: Mutex::default(),
        }
    }

    pub(super) fn is_exposed(&self) -> bool {
        self.is_exposed.load(SeqCst)
    }

    /// What this coordinator says of itself to anyone.
    pub(super) fn own_greeting(&self) -> Greeting {
        let (Own { led, closing, stuck, backup }, progress) = (self.fellows.own(), self.machine.progress());
        Greeting {
            name: self.around.name.clone(),
            rack: self.around.rack.clone(),
            disk: self.around.disk.clone(),
            member: self.log.member(),
            group: self.log.group(),
            cluster: if progress.cluster == 0 { self.logged_cluster } else { progress.cluster },
            applied: Some(progress.mark),
            last: self.log.last().to_wire(),
            // The others must go on remembering the count that has exposed it.
            syncs: Some(self.log.syncs()).filter(|_| !self.is_exposed()),
            full: self.disk.is_full(),
            led,
            closing,
            backup,
            stuck,
            ..Greeting::default()
        }
    }

    pub(super) fn greeting_for(&self, name: &str, member: u64) -> Greeting {
        let diverged = self.fellows.with(name, |fellow| fellow.diverged);
        Greeting { your_syncs: self.log.witnessed(member), diverged, ..self.own_greeting() }
    }

    /// Takes a greeting that was meant for the member `addressee`. In an answer, `told` is what its sender has just been
    /// told of its own syncs.
    pub(super) fn hear(&self, theirs: &Greeting, addressee: u64, told: Option<Mark>) {
        let is_for_us = addressee == self.log.member();
        if is_for_us && theirs.your_syncs.is_some_and(|syncs| !self.log.has_synced(syncs)) {
            self.is_exposed.store(true, SeqCst);
        }
        let is_our_group = theirs.group.is_some() && theirs.group == self.log.group();
        let diverged = is_our_group && theirs.applied.is_some_and(|mark| self.machine.has_passed(mark) == Some(false));
        let known = self.log.witnessed(theirs.member);
        // A new run is believed only once it has seen what we remember of the last, and has not been exposed by that.
        let is_believed = |syncs: &Mark| known.is_none_or(|known| known.lineage == syncs.lineage) || known == told;
        if let Some(syncs) = theirs.syncs.filter(|syncs| is_believed(syncs) && !diverged) {
            self.log.witness(theirs.member, syncs);
        }
        if let Some(state) = theirs.backup.as_ref().filter(|_| is_our_group && theirs.led && !diverged) {
            self.fellows.hear_of_backup(state);
        }
        self.fellows.with(&theirs.name, |fellow| {
            fellow.said = Greeting { diverged: theirs.diverged && is_for_us, ..theirs.clone() };
            fellow.heard = Some(Instant::now());
            fellow.diverged = diverged;
        });
    }

    /// Returns the answer, if the call has one.
    pub(super) async fn send(
        &self,
        Letter { name, member, call, payload, deadline }: Letter<'_>,
    ) -> Result<Option<Answer>> {
        let (address, diverged) = self.fellows.with(name, |fellow| (fellow.address.clone(), fellow.diverged));
        if address.is_empty() {
            return Err(unavailable(format!("no relayer has said where {name} is")));
        } else if call.is_some() && !matches!(call, Some(Call::Recover(_))) && (diverged || self.is_exposed()) {
            return Err(unavailable(format!("this copy and that of {name} do not share one history")));
        }
        let greeting = self.greeting_for(name, member);
        let (told, purpose) =
            (greeting.your_syncs, if payload.is_empty() { Purpose::Control } else { Purpose::Metadata });
        let request = ReplicaRequest { greeting: Some(greeting), member, call, payload };
        let exchange = async { self.around.network.coordinator(&address, purpose)?.replica(request).await };
        let response = in_time(deadline, exchange).await.map_err(|status| describe(&status));
        let response = response.and_then(|response| match &response.greeting {
            Some(theirs) if theirs.name == name => Ok(response),
            theirs => Err(format!("{address} is {}", theirs.as_ref().map_or("nobody", |it| &it.name))),
        });
        self.fellows.with(name, |fellow| fellow.note_call(response.as_ref().err().cloned()));
        let response = response.map_err(|reason| unavailable(format!("{name}: {reason}")))?;
        let theirs = response.greeting.unwrap_or_default();
        self.hear(&theirs, self.log.member(), told.filter(|_| theirs.member == member));
        self.fellows.with(name, |fellow| fellow.answered = Some(Instant::now()));
        match response.answer {
            Some(Answer::Refusal(reason)) => Err(unavailable(reason)),
            answer => Ok(answer),
        }
    }

    /// Calls the member with this id, whichever coordinator that is.
    pub(super) async fn call(
        &self,
        member: u64,
        call: Call,
        payload: Vec<Bytes>,
        deadline: Duration,
    ) -> Result<Option<Answer>> {
        let name = self.fellows.name_of(member).ok_or_else(|| unavailable("the leader has not been heard from"))?;
        self.send(Letter { name: &name, member, call: Some(call), payload, deadline }).await
    }

    /// What comes of it is noted among the fellows.
    pub(super) async fn greet(&self, name: &str) {
        let member = self.fellows.with(name, |fellow| fellow.said.member);
        drop(self.send(Letter { name, member, call: None, payload: Vec::new(), deadline: GREETING_DEADLINE }).await);
    }

    /// Brings what is known of every other coordinator up to date.
    pub(super) async fn greet_everyone(&self) {
        self.fellows.note_addresses(&self.around.site.outlook().coordinators);
        futures::future::join_all(self.fellows.all().keys().map(|name| self.greet(name))).await;
    }
}
