//! A storage node in memory. It keeps the promises of `node.proto`, and remembers what it has lost.

use std::collections::BTreeMap;

use bytes::Bytes;
use tamarack_code::Fold;
use tamarack_rpc::calls::Answer;
use tamarack_rpc::checksum::crc64;
use tamarack_rpc::ids::{BACKUP_GROUP, StripeId, successor};
use tamarack_rpc::internal::*;
use tamarack_rpc::record::FORMAT;
use tonic::Status;

/// Short, so that listings and deletes take several pages.
const PAGE_KEYS: usize = 16;
/// Generations only grow here, by this much at each start, so that the checks can tell which came first.
const RESTART_STEP: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Condition {
    Sound,
    /// It fails its checksum, which the node has yet to notice.
    Rotten,
    /// The node has noticed.
    Doubted,
}

#[derive(Clone)]
pub struct Shard {
    pub bytes: Bytes,
    checksum: u64,
    pub condition: Condition,
}

#[derive(Clone, Default)]
pub struct Disk {
    pub id: u64,
    pub stamp: Stamp,
    pub shards: BTreeMap<Bytes, Shard>,
}

#[derive(Clone)]
pub struct Node {
    name: String,
    pub disk: Disk,
    pub generation: u64,
    running: bool,
    pub ailment: Ailment,
    /// Its disk is not answering, and it has not said so yet.
    pub slow: bool,
    changed: Vec<Bytes>,
    /// For each shard that a fault has taken and nobody has written since, the last generation that had it.
    pub losses: BTreeMap<Bytes, u64>,
    /// A disk that it had before, or a copy of this one.
    pub old_disk: Option<Disk>,
    /// The sound shards that the last call deleted, and its epoch if it was for a range. The checks take it.
    pub deletion: Option<(Vec<Bytes>, Option<u64>)>,
}

fn name_of(key: &[u8]) -> Option<String> {
    StripeId::from_shard_key(key).map(|id| id.to_string())
}

impl Node {
    pub fn new(name: String, disk: u64) -> Self {
        let (disk, (ailment, slow, changed, losses, old_disk, deletion)) =
            (Disk { id: disk, ..Disk::default() }, Default::default());
        Self { name, disk, generation: RESTART_STEP, running: true, ailment, slow, changed, losses, old_disk, deletion }
    }

    /// Differs for each start; `None` while it is down.
    pub fn run(&self) -> Option<u64> {
        self.running.then_some(self.generation / RESTART_STEP)
    }

    pub fn is_hanging(&self) -> bool {
        self.running && (self.slow || self.ailment == Ailment::Stalled)
    }

    pub fn stop(&mut self) {
        self.running = false;
    }

    pub fn start(&mut self) {
        if !std::mem::replace(&mut self.running, true) {
            self.next_run();
        }
    }

    /// Restarts it on another disk, or on this one with other contents.
    pub fn swap_disk(&mut self, disk: Disk) -> Disk {
        let old = std::mem::replace(&mut self.disk, disk);
        for (key, _) in old.shards.iter().filter(|(_, shard)| shard.condition != Condition::Doubted) {
            if !self.vouches_for(key) {
                self.losses.insert(key.clone(), self.generation);
            }
        }
        self.next_run();
        old
    }

    fn next_run(&mut self) {
        self.generation = (self.generation / RESTART_STEP + 1) * RESTART_STEP;
        self.changed.clear();
    }

    pub fn condition(&self, key: &[u8]) -> Option<Condition> {
        self.disk.shards.get(key).map(|shard| shard.condition)
    }

    /// Whether it would list the shard.
    pub fn vouches_for(&self, key: &[u8]) -> bool {
        self.condition(key).is_some_and(|it| it != Condition::Doubted)
    }

    /// `None` while it is down.
    pub fn report(&self) -> Option<NodeReport> {
        let counted = |(key, shard): &(&Bytes, &Shard)| {
            !key.starts_with(&BACKUP_GROUP.to_be_bytes()) && shard.condition != Condition::Doubted
        };
        self.running.then(|| NodeReport {
            name: self.name.clone(),
            address: self.name.clone(),
            disk: self.disk.id,
            generation: self.generation,
            stamp: Some(self.disk.stamp),
            shards: self.disk.shards.iter().filter(counted).count() as u64,
            capacity_bytes: 1 << 30,
            free_bytes: if self.ailment == Ailment::Full { 0 } else { 1 << 29 },
            format: FORMAT,
            changed: self.changed.clone(),
            ailment: self.ailment.into(),
            ..NodeReport::default()
        })
    }

    /// A node joins a cluster with its first shard, and not before.
    pub fn note_stamp(&mut self, stamp: Stamp) {
        if self.running && !self.is_hanging() && self.disk.stamp.cluster == stamp.cluster && stamp.cluster != 0 {
            self.disk.stamp = self.disk.stamp.merge(stamp);
        }
    }

    fn accept(&self, target: Option<Target>) -> Answer<Stamp> {
        let Target { node, disk, stamp } = target.unwrap();
        let stamp = stamp.unwrap();
        if (&node, disk) != (&self.name, self.disk.id) || ![0, stamp.cluster].contains(&self.disk.stamp.cluster) {
            return Err(Status::failed_precondition("the call was meant for another node, disk or cluster"));
        }
        Ok(stamp)
    }

    /// A shard, if it passes its checksum.
    fn check(&mut self, key: &Bytes) -> Option<Shard> {
        let shard = self.disk.shards.get_mut(key)?;
        if shard.condition == Condition::Rotten {
            shard.condition = Condition::Doubted;
            self.losses.insert(key.clone(), self.generation);
            self.generation += 1;
            self.changed.push(key.clone());
        }
        (shard.condition == Condition::Sound).then(|| shard.clone())
    }

    fn range(&self, range: KeyRange) -> impl Iterator<Item = (&Bytes, &Shard)> {
        self.disk.shards.range(range.start.clone()..).take_while(move |(key, _)| range.admits(key))
    }

    pub fn write(&mut self, request: WriteRequest) -> Answer<WriteResponse> {
        let stamp = self.accept(request.target)?;
        if request.shards.iter().zip(&request.payload).any(|(shard, bytes)| crc64(bytes) != shard.checksum) {
            return Err(Status::invalid_argument("a shard does not match its checksum"));
        }
        match self.ailment {
            Ailment::Full if !request.use_reserve => return Err(Status::resource_exhausted("the node is full")),
            Ailment::Unwritable => return Err(Status::unavailable("the node cannot write")),
            _ => {}
        }
        self.disk.stamp = self.disk.stamp.merge(stamp);
        for (ShardWrite { key, checksum, .. }, bytes) in request.shards.into_iter().zip(request.payload) {
            tracing::debug!(node = self.name, stripe = name_of(&key), slot = key[4], "write");
            self.losses.remove(&key);
            self.disk.shards.insert(key, Shard { bytes, checksum, condition: Condition::Sound });
        }
        Ok(WriteResponse {})
    }

    pub fn read(&mut self, request: ReadRequest) -> Answer<ReadResponse> {
        self.accept(request.target)?;
        let mut read = |read: &ShardRead| {
            let shard = self.check(&read.key).filter(|shard| read.checksum.is_none_or(|it| it == shard.checksum))?;
            let bytes = match (&read.fold, read.offset as usize, read.length as usize) {
                (Some(fold), ..) => Fold::from(fold).apply(&shard.bytes).unwrap().into(),
                (None, _, 0) => shard.bytes,
                (None, offset, length) => shard.bytes.slice(offset..offset + length),
            };
            Some((crc64(&bytes), bytes))
        };
        let (checksums, payload) = request.shards.iter().map(|it| read(it).unwrap_or_default()).unzip();
        Ok(ReadResponse { checksums, payload, ..ReadResponse::default() })
    }

    pub fn list(&mut self, request: ListRequest) -> Answer<ListResponse> {
        self.note_stamp(self.accept(request.target)?);
        let mut page = ListResponse::default();
        for (key, shard) in self.range(request.range.unwrap()) {
            if page.keys.len() == PAGE_KEYS {
                page.more = true;
                break;
            }
            match request.prefix_bytes as usize {
                0 if shard.condition == Condition::Doubted => page.doubted.push(key.clone()),
                0 => page.keys.push(key.clone()),
                bytes if page.keys.last().is_some_and(|last| *last == key[..bytes]) => {}
                bytes => page.keys.push(key.slice(..bytes)),
            }
        }
        page.matches = !page.more && request.digest == Some(crc64(&page.keys.concat()));
        Ok(ListResponse { keys: if page.matches { Vec::new() } else { page.keys }, ..page })
    }

    pub fn delete(&mut self, DeleteRequest { target, mut keys, range }: DeleteRequest) -> Answer<DeleteResponse> {
        let (stamp, mut more) = (self.accept(target)?, false);
        if stamp.era() < self.disk.stamp.era() {
            return Err(Status::failed_precondition(
                "a recovery has replaced the coordinator that planned this delete",
            ));
        }
        let epoch = range.is_some().then_some(stamp.epoch);
        if let Some(range) = range {
            if stamp.epoch < self.disk.stamp.epoch {
                return Err(Status::failed_precondition("placement has changed since this delete was planned"));
            }
            let mut listed = self.range(range).map(|(key, _)| key.clone());
            keys.extend(listed.by_ref().take(PAGE_KEYS));
            more = listed.next().is_some();
        }
        self.note_stamp(stamp);
        keys.retain(|key| self.disk.shards.remove(key).is_some_and(|shard| shard.condition == Condition::Sound));
        for key in &keys {
            tracing::debug!(node = self.name, stripe = name_of(key), slot = key[4], "delete");
        }
        self.deletion = Some((keys, epoch));
        Ok(DeleteResponse { more })
    }

    pub fn scrub(&mut self, request: ScrubRequest) -> Answer<ScrubResponse> {
        self.accept(request.target)?;
        let range = KeyRange { start: request.start, end: Bytes::new() };
        let keys: Vec<Bytes> = self.range(range).map(|(key, _)| key.clone()).take(4 * PAGE_KEYS).collect();
        let damaged = keys.iter().filter(|key| self.check(key).is_none()).count() as u64;
        let next = keys.get(4 * PAGE_KEYS - 1).map(|last| successor(last).into());
        Ok(ScrubResponse { next, shards: keys.len() as u64, bytes: 0, damaged })
    }

    pub fn compact(&mut self, request: CompactRequest) -> Answer<CompactResponse> {
        self.accept(request.target).map(|_| CompactResponse { more: false })
    }

    pub fn probe(&mut self, _: ProbeRequest) -> Answer<NodeReport> {
        Ok(self.report().unwrap())
    }
}
