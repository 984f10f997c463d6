//! The machines' clocks beside the cluster's date, and what is wrong with them in words.

use std::time::Duration;

use tamarack_host::{Comparison, DRIFT_MS};
use tamarack_rpc::api::DateStatus;
use tamarack_rpc::certificate::date;

pub(crate) fn status(comparison: &Comparison) -> DateStatus {
    DateStatus { unix_ms: comparison.unix_ms, clocks_unix_ms: comparison.shared.0 }
}

/// As the coordinator `own` sees them.
pub(super) fn problems(
    Comparison { unix_ms, shared: (low, high), clocks, doubt_left }: &Comparison,
    own: &str,
) -> Vec<String> {
    let (mut problems, kept) = (Vec::new(), date(*unix_ms));
    if *low > unix_ms + DRIFT_MS {
        let left = humantime::format_duration(Duration::from_mins(doubt_left.as_secs().div_ceil(60).max(1)));
        problems.push(format!(
            "the clocks say {}, and the cluster's date is {kept}: they have jumped, or the cluster has been off. Expiry and \
             the end of locks go by the earlier date for {left} more. If the clocks are right, `tamarack confirm-date` ends that wait",
            date(*low)
        ));
    } else if high + DRIFT_MS < *unix_ms {
        problems.push(format!(
            "the clocks have gone back to {}, and the cluster's date is {kept}. Expiry and the end of locks go by the earlier \
             date, and new objects by the later. Set the clocks right, or if they are, run `tamarack confirm-date`",
            date(*high)
        ));
    }
    // Where the clocks are split evenly, the cluster's date decides between the halves.
    let usual = unix_ms.clamp(low, high);
    for (rack, clock) in clocks.iter().filter(|(_, clock)| clock.abs_diff(*usual) > DRIFT_MS) {
        let whose = if rack.is_empty() { format!("coordinator {own}") } else { format!("rack {rack}") };
        problems.push(format!(
            "the clock of {whose} says {}, and the others {}; set it right",
            date(*clock),
            date(*usual)
        ));
    }
    problems
}
