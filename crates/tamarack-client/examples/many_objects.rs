//! Fills the bucket `many` to COUNT small objects, and times lookups and listings among them:
//! `cargo run --release -p tamarack-client --example many_objects -- COUNT`.

use std::error::Error;
use std::time::{Duration, Instant};

use futures::stream::{self, StreamExt, TryStreamExt};
use tamarack_client::{Client, ErrorKind, ListOptions};

const BUCKET: &str = "many";

/// Scattered, so that the newest keys are not next to each other.
fn key(number: u64) -> String {
    format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// The median time of `call`, each time on another key.
async fn median<T, E>(count: u64, call: impl AsyncFn(String) -> Result<T, E>) -> Result<Duration, E> {
    let mut times = Vec::new();
    for _ in 0..1001 {
        let (key, started) = (key(rand::random_range(0..count)), Instant::now());
        call(key).await?;
        times.push(started.elapsed());
    }
    times.sort();
    Ok(times[times.len() / 2])
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let (count, client) = (std::env::args().nth(1).ok_or("give a count")?.parse::<u64>()?, &Client::from_env()?);
    match client.create_bucket(BUCKET).await {
        Err(error) if error.kind() != ErrorKind::BucketExists => return Err(error.into()),
        _ => {}
    }
    let stored = client.list(BUCKET, "").try_fold(0, async |stored, _| Ok(stored + 1)).await?;
    let puts = stream::iter(stored..count).map(async |number| client.put(BUCKET, &key(number), vec![1; 100]).await);
    puts.buffer_unordered(250).try_for_each(async |_| Ok(())).await?;

    let lookup = median(count, async |key| client.stat(BUCKET, &key).await).await?;
    let page = median(count, async |key| client.list_page(BUCKET, &ListOptions::default().after(key)).await).await?;
    let [lookup, page] = [lookup, page].map(|time| time.as_secs_f64() * 1e3);
    println!(r#"{{"lookup_ms": {lookup:.3}, "page_of_1000_ms": {page:.3}}}"#);
    Ok(())
}
