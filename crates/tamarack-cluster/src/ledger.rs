//! Adds up the daemons' meters. Each reports its totals since it started, so a lost or repeated
//! report changes nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tamarack_host::Host;
use tamarack_metadata::tables::TRAFFIC;
use tamarack_metadata::{Metadata, Transaction};
use tamarack_rpc::calls::Network;
use tamarack_rpc::internal::{Counter, Purpose};
use tamarack_rpc::meter::total;
use tamarack_rpc::store::TrafficRecord;

use crate::Result;

/// Heartbeats and the metadata's own traffic, which a save adds to, are not worth a sync until they add up to this.
const CONTROL_SLACK_BYTES: u64 = 256 << 10;

#[derive(Debug, Clone)]
struct Reading {
    boot: u64,
    sequence: u64,
    counters: Vec<Counter>,
}

/// Every daemon's meter, across restarts.
pub struct Ledger {
    /// For each daemon, the last reading of each run that may not be stored yet, oldest first.
    readings: Mutex<BTreeMap<String, Vec<Reading>>>,
    metadata: Metadata,
    name: String,
    network: Arc<dyn Network>,
    boot: u64,
    sequence: AtomicU64,
}

impl Ledger {
    /// The meter of `network` is that of this coordinator, `name`.
    pub fn new(metadata: Metadata, name: &str, network: Arc<dyn Network>, host: &Host) -> Self {
        let (name, boot) = (name.to_owned(), host.token());
        Self { readings: Mutex::default(), metadata, name, network, boot, sequence: AtomicU64::new(1) }
    }

    pub(crate) fn note(&self, daemon: &str, boot: u64, sequence: u64, counters: Vec<Counter>) {
        let (mut readings, new) = (self.readings.lock(), Reading { boot, sequence, counters });
        let runs = readings.entry(daemon.to_owned()).or_default();
        match runs.iter_mut().find(|run| run.boot == boot) {
            Some(run) if run.sequence < sequence => *run = new,
            Some(_) => {}
            None => runs.push(new),
        }
    }

    fn readings(&self) -> BTreeMap<String, Vec<Reading>> {
        self.note(&self.name, self.boot, self.sequence.fetch_add(1, Relaxed), self.network.counters());
        self.readings.lock().clone()
    }

    /// Everything that has been metered, as of each daemon's last report.
    pub async fn metered(&self) -> Result<Vec<Counter>> {
        let readings = self.readings();
        let stored = self.metadata.all(TRAFFIC.scan()).await?.into_iter();
        let mut records: BTreeMap<String, TrafficRecord> = stored.map(|(daemon, it)| (daemon, it.record)).collect();
        for (daemon, runs) in readings {
            let record = records.entry(daemon).or_default();
            *record = fold(std::mem::take(record), &runs);
        }
        Ok(total(records.into_values().flat_map(|record| record.earlier.into_iter().chain(record.current))))
    }

    /// Stores the meters that have changed. Only a coordinator that is serving may.
    pub async fn save(&self) -> Result<()> {
        let (readings, mut transaction) = (self.readings(), Transaction::new());
        let places: Vec<_> = readings.keys().map(|daemon| TRAFFIC.at(daemon)).collect();
        let stored = self.metadata.get_many(&places).await?;
        for ((place, stored), runs) in places.iter().zip(stored).zip(readings.values()) {
            let old = stored.as_ref().map(|it| it.record.clone()).unwrap_or_default();
            let new = fold(old.clone(), runs);
            if is_worth_saving(&old, &new) {
                transaction.check(place, stored.as_ref()).put(place, &new);
            }
        }
        if transaction.changes_nothing() || self.metadata.commit(transaction).await?.applied() {
            let mut held = self.readings.lock();
            for (daemon, saved) in readings {
                // By boot and not by count, since another save may have removed the same runs first.
                let ended = &saved[..saved.len().saturating_sub(1)];
                held.entry(daemon).or_default().retain(|run| ended.iter().all(|it| it.boot != run.boot));
            }
        }
        Ok(())
    }
}

/// Brings a stored meter up to date. A run that the record has moved on from is passed over.
fn fold(mut record: TrafficRecord, runs: &[Reading]) -> TrafficRecord {
    let first = runs.iter().position(|run| run.boot == record.boot).unwrap_or(0);
    for run in &runs[first..] {
        if run.boot == record.previous_boot || (run.boot == record.boot && run.sequence <= record.sequence) {
            continue;
        }
        if run.boot != record.boot {
            record.earlier = total(record.earlier.into_iter().chain(record.current));
            record.previous_boot = record.boot;
        }
        (record.boot, record.sequence, record.current) = (run.boot, run.sequence, run.counters.clone());
    }
    record
}

fn is_worth_saving(old: &TrafficRecord, new: &TrafficRecord) -> bool {
    let is_control = |counter: &Counter| matches!(counter.purpose(), Purpose::Control | Purpose::Metadata);
    let bytes = |record: &TrafficRecord, control: bool| -> u64 {
        record.current.iter().filter(|it| is_control(it) == control).map(|it| it.wire_bytes).sum()
    };
    old.boot != new.boot
        || bytes(old, false) != bytes(new, false)
        || bytes(new, true) > bytes(old, true) + CONTROL_SLACK_BYTES
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn restarts_add_up_and_late_or_repeated_reports_count_once() {
        let reading = |boot, sequence, wire_bytes| Reading {
            boot,
            sequence,
            counters: vec![Counter { wire_bytes, ..Counter::default() }],
        };
        let mut record = fold(TrafficRecord::default(), &[reading(7, 2, 100), reading(8, 1, 10)]);
        for runs in [[reading(7, 2, 100), reading(8, 3, 30)], [reading(8, 2, 20), reading(7, 1, 50)]] {
            record = fold(record, &runs);
        }
        assert_eq!(total(record.earlier.into_iter().chain(record.current))[0].wire_bytes, 130);
    }
}
