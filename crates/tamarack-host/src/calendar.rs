//! The cluster's date, as one coordinator knows it. This takes readings and the time that has passed, and makes no calls.
//!
//! The cluster keeps a date of its own, which goes on with elapsed time. The machines' clocks can only pull it forward, and
//! only once most of them have been ahead of it for a while. While the two disagree, the true date is taken to lie between
//! them, and each use of a [`Date`] takes the end at which a mistake does no harm.

use std::collections::BTreeMap;
use std::time::Duration;

/// Readings that are no further apart than this are the same date.
const AGREEMENT_MS: u64 = 5_000;
/// A larger difference is reported, and is not put down to drift.
pub const DRIFT_MS: u64 = 5 * 60_000;
/// Clocks that are ahead by some time are believed once that has lasted as long again, or at most this long.
const LONGEST_DOUBT_MS: u64 = 24 * 3_600_000;
/// A date that has drifted ahead of the clocks loses one part in this many, so that it never runs backwards.
const SLOWING: u64 = 100;
/// A rack that has been silent for this long has no say.
const WITNESS_LIFE_MS: u64 = 10 * 60_000;

/// The date at one moment, in Unix milliseconds. While all clocks are right, its three readings are the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Date {
    /// This much has surely passed. Whatever destroys something, or ends a lock, goes by it.
    pub earliest: u64,
    /// It is surely no later. New records are stamped with it, so that no age or lock counts from too early a start, and
    /// keys and signatures end by it.
    pub latest: u64,
    /// The cluster's own date, which no clock can stop or turn back. Periodic work goes by it.
    pub steady: u64,
}

impl Date {
    /// The date when nothing is in doubt.
    pub fn exactly(unix_ms: u64) -> Self {
        Self { earliest: unix_ms, latest: unix_ms, steady: unix_ms }
    }

    /// Whether periodic work that was last done at `since` is due. A date that is still to come was written under a wrong
    /// clock, and must not be waited for.
    pub fn is_due(self, since: u64, interval: Duration) -> bool {
        since > self.steady + 2 * AGREEMENT_MS || Duration::from_millis(self.steady.saturating_sub(since)) >= interval
    }
}

/// The cluster's own date, and how far the clocks have come towards moving it. This is what is stored.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Reckoning {
    /// The date that was last set, from which this has gone on.
    pub set_unix_ms: u64,
    /// The date.
    pub unix_ms: u64,
    /// The least by which the clocks have been ahead of it, for `lead_lasted_ms`.
    pub lead_ms: u64,
    /// How long the cluster has run with that lead.
    pub lead_lasted_ms: u64,
}

/// How the clocks compare with the cluster's date.
#[derive(Debug, Clone)]
pub struct Comparison {
    /// The cluster's date.
    pub unix_ms: u64,
    /// Most clocks say at least the first, and most say at most the second.
    pub shared: (u64, u64),
    /// What each says, by the name of its rack. The coordinator's own has an empty name, unless it is a rack's.
    pub clocks: BTreeMap<String, u64>,
    /// How much longer the clocks must stay ahead before they are believed.
    pub doubt_left: Duration,
}

/// What something said at a time since the process started. It is taken to have gone on with that time.
#[derive(Debug, Clone, Copy, Default)]
struct Reading {
    unix_ms: u64,
    at_ms: u64,
}

impl Reading {
    fn at(self, uptime_ms: u64) -> u64 {
        self.unix_ms.saturating_add(uptime_ms.saturating_sub(self.at_ms))
    }
}

/// This machine's clock, and the time since the process started, read together.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) clock_unix_ms: u64,
    pub(crate) uptime_ms: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Calendar {
    /// The rack on whose machine this coordinator runs; empty if none.
    own_rack: String,
    witnesses: BTreeMap<String, Reading>,
    /// The two middle readings of those, which are one unless the clocks are split evenly.
    shared: Option<(Reading, Reading)>,
    /// With the uptime at which it held. Absent until the cluster has a date, and this coordinator has read it.
    kept: Option<(Reckoning, u64)>,
}

impl Calendar {
    pub(crate) fn place_in(&mut self, rack: &str) {
        rack.clone_into(&mut self.own_rack);
    }

    pub(crate) fn hear(&mut self, rack: &str, unix_ms: u64, now: Moment) {
        self.witnesses.insert(rack.to_owned(), Reading { unix_ms, at_ms: now.uptime_ms });
        self.poll(now);
    }

    fn poll(&mut self, now: Moment) {
        self.witnesses.insert(self.own_rack.clone(), Reading { unix_ms: now.clock_unix_ms, at_ms: now.uptime_ms });
        self.witnesses.retain(|_, it| now.uptime_ms - it.at_ms < WITNESS_LIFE_MS);
        let mut readings = Vec::from_iter(self.witnesses.values().copied());
        readings.sort_by_key(|it| it.at(now.uptime_ms));
        self.shared = Some((readings[(readings.len() - 1) / 2], readings[readings.len() / 2]));
    }

    fn shared(&self, now: Moment) -> (u64, u64) {
        let own = (now.clock_unix_ms, now.clock_unix_ms);
        self.shared.map_or(own, |(low, high)| (low.at(now.uptime_ms), high.at(now.uptime_ms)))
    }

    pub(crate) fn reckoning(&self, now: Moment) -> Option<Reckoning> {
        let (kept, at_ms) = self.kept?;
        Some(Reckoning { unix_ms: kept.unix_ms + (now.uptime_ms - at_ms), ..kept })
    }

    pub(crate) fn date(&self, now: Moment) -> Date {
        let (low, high) = self.shared(now);
        let steady = self.reckoning(now).map_or(low, |it| it.unix_ms);
        // Every reading but this machine's own is a little old, so its clock stands in for any that it agrees with.
        let refined = |unix_ms: u64| match now.clock_unix_ms.abs_diff(unix_ms) <= AGREEMENT_MS {
            true => now.clock_unix_ms,
            false => unix_ms,
        };
        Date { earliest: refined(low.min(steady)), latest: refined(high.max(steady)), steady: refined(steady) }
    }

    /// Takes in the date that is `stored`, and moves towards the clocks. Too few racks must not move it, so a lead counts
    /// only while `has_witnesses`.
    pub(crate) fn follow(&mut self, stored: Reckoning, has_witnesses: bool, now: Moment) {
        self.poll(now);
        let (low, high) = self.shared(now);
        let elapsed_ms = self.kept.map_or(0, |(_, at_ms)| now.uptime_ms - at_ms);
        let own = self.reckoning(now).filter(|it| it.set_unix_ms == stored.set_unix_ms && it.unix_ms >= stored.unix_ms);
        let mut kept = own.unwrap_or(stored);
        if let drift_ms @ 1..=DRIFT_MS = kept.unix_ms.saturating_sub(high) {
            kept.unix_ms -= drift_ms.min(elapsed_ms / SLOWING);
        }
        match low.saturating_sub(kept.unix_ms) {
            _ if !has_witnesses => {}
            // A lead that is new must last from now, however long the last one did.
            lead_ms if lead_ms == 0 || kept.lead_ms == 0 => (kept.lead_ms, kept.lead_lasted_ms) = (lead_ms, 0),
            lead_ms => {
                kept.lead_ms = kept.lead_ms.min(lead_ms);
                kept.lead_lasted_ms += elapsed_ms;
                if kept.lead_lasted_ms >= kept.lead_ms.min(LONGEST_DOUBT_MS) {
                    kept = Reckoning { unix_ms: kept.unix_ms + kept.lead_ms, lead_ms: 0, lead_lasted_ms: 0, ..kept };
                }
            }
        }
        self.kept = Some((kept, now.uptime_ms));
    }

    pub(crate) fn compare(&self, now: Moment) -> Comparison {
        let shared = self.shared(now);
        let kept = self.reckoning(now).unwrap_or(Reckoning { unix_ms: shared.0, ..Reckoning::default() });
        let doubt_ms = shared.0.saturating_sub(kept.unix_ms).min(LONGEST_DOUBT_MS);
        Comparison {
            unix_ms: kept.unix_ms,
            shared,
            clocks: self.witnesses.iter().map(|(rack, it)| (rack.clone(), it.at(now.uptime_ms))).collect(),
            doubt_left: Duration::from_millis(doubt_ms.saturating_sub(kept.lead_lasted_ms)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: u64 = 1_800_000_000_000;
    const MINUTE: i64 = 60_000;
    const DAY: i64 = 24 * 60 * MINUTE;

    /// A coordinator on the first of some machines.
    struct Watch {
        calendar: Calendar,
        stored: Reckoning,
        uptime_ms: u64,
        /// The true date at its start.
        started: u64,
    }

    impl Watch {
        fn new() -> Self {
            let stored = Reckoning { set_unix_ms: START, unix_ms: START, ..Reckoning::default() };
            Self { calendar: Calendar::default(), stored, uptime_ms: 0, started: START }.after_being_off(0)
        }

        fn after_being_off(self, off_ms: i64) -> Self {
            let mut calendar = Calendar::default();
            calendar.place_in("m0");
            let started = self.started + self.uptime_ms + off_ms as u64;
            let mut it = Self { calendar, uptime_ms: 0, started, ..self };
            it.step(&[0]);
            it
        }

        /// Returns by how much the earliest, the latest and the steady date are out.
        fn step(&mut self, errors: &[i64]) -> [i64; 3] {
            let (truth, uptime_ms) = (self.started + self.uptime_ms, self.uptime_ms);
            let now = Moment { clock_unix_ms: truth.strict_add_signed(errors[0]), uptime_ms };
            for (index, error) in errors.iter().enumerate() {
                self.calendar.hear(&format!("m{index}"), truth.strict_add_signed(*error), now);
            }
            self.calendar.follow(self.stored, true, now);
            self.stored = self.calendar.reckoning(now).unwrap();
            let Date { earliest, latest, steady } = self.calendar.date(now);
            [earliest, latest, steady].map(|it| it as i64 - truth as i64)
        }

        fn run(&mut self, minutes: i64, errors: &[i64]) -> [i64; 3] {
            let mut step = |_| {
                self.uptime_ms += MINUTE as u64;
                self.step(errors)
            };
            (0..minutes).map(&mut step).last().unwrap()
        }
    }

    #[test]
    fn one_machine_of_three_never_moves_the_date() {
        for errors in [[365 * DAY, 0, 0], [-40 * DAY, 0, 0], [0, 365 * DAY, 0], [0, DAY, -DAY]] {
            assert_eq!(Watch::new().run(3 * 24 * 60, &errors), [0; 3]);
        }
        assert_eq!(Watch::new().run(3 * 24 * 60, &[DAY, 0]), [0, DAY, 0]);
    }

    #[test]
    fn a_jump_of_every_clock_is_believed_only_once_it_has_lasted() {
        for (jump, minutes) in [(10 * MINUTE, 10), (365 * DAY, 24 * 60)] {
            let mut watch = Watch::new();
            assert_eq!(watch.run(minutes, &[jump; 3]), [0, jump, 0]);
            assert_eq!(watch.run(1, &[0; 3]), [0; 3]);
            assert_eq!(watch.run(minutes, &[jump; 3]), [0, jump, 0]);
            assert_eq!(watch.run(1, &[jump; 3]), [jump; 3]);
        }
    }

    #[test]
    fn clocks_that_go_back_take_neither_stamps_nor_periodic_work_with_them() {
        assert_eq!(Watch::new().run(3 * 24 * 60, &[-40 * DAY; 3]), [-40 * DAY, 0, 0]);
        assert_eq!(Watch::new().run(120, &[-MINUTE; 3]), [-MINUTE; 3], "drift is made up by slowing down");
    }

    #[test]
    fn a_cluster_that_runs_for_a_few_hours_a_day_still_catches_up() {
        let mut watch = Watch::new().after_being_off(3 * DAY);
        assert_eq!(watch.run(13 * 60, &[0]), [-3 * DAY, 0, -3 * DAY]);
        let mut watch = watch.after_being_off(DAY / 2);
        assert_eq!(watch.run(12 * 60, &[0]), [-DAY / 2, 0, -DAY / 2]);
    }

    #[test]
    fn a_jump_cannot_ride_on_the_time_that_a_smaller_lead_has_lasted() {
        let mut watch = Watch::new().after_being_off(DAY);
        watch.run(24 * 60 - 1, &[0]);
        assert_eq!(watch.run(5, &[365 * DAY]), [0, 365 * DAY, 0]);
    }

    #[test]
    fn periodic_work_does_not_wait_for_a_stored_date_that_is_yet_to_come() {
        let is_due = |since: u64| Date::exactly(START).is_due(since, Duration::from_secs(3600));
        assert_eq!([START - 3_600_000, START - 1000, START + 60_000].map(is_due), [true, false, true]);
    }
}
