//! Asks Porcupine whether the history of one key is linearizable. This file only says what one S3 key must do.
//!
//! It reads a JSON array of [`Call`] from standard input, and prints `linearizable`, `not linearizable` or `undecided`.

use std::time::Duration;

use porcupine_rs::{CheckResult, Model, Operation};
use serde::Deserialize;

const PATIENCE: Duration = Duration::from_secs(120);

/// An object's ETag, or `None` for a key that is absent.
type Value = Option<String>;

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    /// A get or a listing, and what it found.
    Read { found: Value },
    /// A put, or a delete.
    Write { new: Value },
    /// A put with `If-Match`, or with `If-None-Match: *` if it expects no object. `stored` is `None` if no answer said.
    Swap { expected: Value, new: Value, stored: Option<bool> },
}

#[derive(Deserialize)]
struct Call {
    action: Action,
    start_ns: i64,
    /// A call whose outcome is unknown has none. It may take effect at any later time, or after everything else.
    end_ns: Option<i64>,
}

#[derive(Clone)]
struct Key;

impl Model for Key {
    type State = Value;
    type Op = Action;
    type Metadata = ();

    fn init() -> Value {
        None
    }

    fn step(held: &Value, action: &Action) -> (bool, Value) {
        match action {
            Action::Read { found } => (found == held, held.clone()),
            Action::Write { new } => (true, new.clone()),
            Action::Swap { expected, new, stored } => {
                let matches = expected == held;
                (stored.is_none_or(|stored| stored == matches), if matches { new } else { held }.clone())
            }
        }
    }
}

fn main() -> serde_json::Result<()> {
    let calls: Vec<Call> = serde_json::from_reader(std::io::stdin().lock())?;
    let operation = |call: Call| Operation::<Key> {
        client_id: None,
        call_time: call.start_ns,
        return_time: call.end_ns.unwrap_or(i64::MAX),
        op: call.action,
        metadata: None,
    };
    let history: Vec<_> = calls.into_iter().map(operation).collect();
    let verdict = match porcupine_rs::check_operations_timeout(&history, PATIENCE) {
        CheckResult::Ok => "linearizable",
        CheckResult::Illegal => "not linearizable",
        CheckResult::Unknown => "undecided",
    };
    println!("{verdict}");
    Ok(())
}
