//! A list that is printed as it arrives, since a bucket can have more keys than memory holds.

use anyhow::Result;
use futures::{Stream, TryStreamExt};
use serde_json::Value;
use tamarack_client::Error;
use tamarack_terminal::output::{Output, print};

/// Prints a `line` for each entry under `heading`, or else an array of their `json`.
pub(super) async fn print_all<T>(
    mut entries: impl Stream<Item = Result<T, Error>> + Unpin,
    output: Output,
    heading: &str,
    line: impl Fn(&T) -> String,
    json: impl Fn(&T) -> Value,
) -> Result<()> {
    let mut next = entries.try_next().await?;
    print(if output.json { "[" } else { heading });
    while let Some(entry) = next {
        next = entries.try_next().await?;
        print(&if output.json {
            format!("  {}{}", json(&entry), if next.is_some() { "," } else { "" })
        } else {
            line(&entry)
        });
    }
    if output.json {
        print("]");
    }
    Ok(())
}
