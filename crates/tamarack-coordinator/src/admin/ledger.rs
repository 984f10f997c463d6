//! Adds up the daemons' meters. Each reports its totals since it started, so a lost or repeated
//! report changes nothing.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tamarack_rpc::internal::{Counter, Purpose};
use tamarack_rpc::meter::total;
use tamarack_rpc::store::TrafficRecord;

use crate::metadata::{Transaction, keys};
use crate::{Coordinator, Result};

const SAVE_INTERVAL: Duration = Duration::from_secs(2);
/// Heartbeats alone are not worth a sync until they add up to this.
const CONTROL_SLACK_BYTES: u64 = 256 << 10;

#[derive(Debug, Clone)]
struct Reading {
    boot: u64,
    sequence: u64,
    counters: Vec<Counter>,
}

/// For each daemon, the last reading of each run that may not be stored yet, oldest first.
pub(crate) struct Ledger {
    readings: Mutex<BTreeMap<String, Vec<Reading>>>,
    boot: u64,
    sequence: AtomicU64,
}

impl Ledger {
    pub(crate) fn new() -> Self {
        Self { readings: Mutex::default(), boot: rand::random(), sequence: AtomicU64::new(1) }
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
}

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
    let bytes = |record: &TrafficRecord, control: bool| -> u64 {
        record.current.iter().filter(|it| (it.purpose() == Purpose::Control) == control).map(|it| it.wire_bytes).sum()
    };
    old.boot != new.boot
        || bytes(old, false) != bytes(new, false)
        || bytes(new, true) > bytes(old, true) + CONTROL_SLACK_BYTES
}

impl Coordinator {
    fn readings(&self) -> BTreeMap<String, Vec<Reading>> {
        let ledger = &self.ledger;
        ledger.note(
            self.name(),
            ledger.boot,
            ledger.sequence.fetch_add(1, Relaxed),
            self.racks.peers.meter().counters(),
        );
        ledger.readings.lock().clone()
    }

    /// Everything that has been metered, as of each daemon's last report.
    pub(crate) async fn metered(&self) -> Result<Vec<Counter>> {
        let readings = self.readings();
        let stored = self.metadata.all::<TrafficRecord>(keys::TRAFFIC).await?.into_iter();
        let mut records: BTreeMap<String, TrafficRecord> =
            stored.map(|(key, it)| (keys::parse_name(&key), it.record)).collect();
        for (daemon, runs) in readings {
            let record = records.entry(daemon).or_default();
            *record = fold(std::mem::take(record), &runs);
        }
        Ok(total(records.into_values().flat_map(|record| record.earlier.into_iter().chain(record.current))))
    }

    pub(crate) async fn save_traffic(&self) -> Result<Duration> {
        if self.racks.serving().is_err() {
            return Ok(SAVE_INTERVAL);
        }
        let (readings, mut transaction) = (self.readings(), Transaction::local());
        let places: Vec<_> = readings.keys().map(|daemon| keys::of(keys::TRAFFIC, daemon)).collect();
        let stored = self.metadata.get_many::<TrafficRecord>(places.clone()).await?;
        for ((place, stored), runs) in places.iter().zip(stored).zip(readings.values()) {
            let old = stored.as_ref().map(|it| it.record.clone()).unwrap_or_default();
            let new = fold(old.clone(), runs);
            if is_worth_saving(&old, &new) {
                transaction.check(place, stored.as_ref()).put(place, &new);
            }
        }
        if transaction.changes_nothing() || self.metadata.commit(transaction).await?.applied() {
            let mut held = self.ledger.readings.lock();
            for (daemon, saved) in readings {
                // By boot and not by count, since another save may have removed the same runs first.
                let ended = &saved[..saved.len().saturating_sub(1)];
                held.entry(daemon).or_default().retain(|run| ended.iter().all(|it| it.boot != run.boot));
            }
        }
        Ok(SAVE_INTERVAL)
    }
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
