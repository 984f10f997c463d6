//! Many objects at once. One that fails does not stop the others.

use anyhow::{Context, Result, bail};
use futures::{Stream, TryStreamExt};
use serde::Serialize;
use tamarack_client::{Client, Error, ErrorKind, Object};

use crate::output::progress;
use crate::units::{counted, size};

const AT_ONCE: usize = 16;
/// After this many failures the rest would most likely fail too.
const MOST_FAILURES: usize = 1000;

/// What a batch has done so far.
#[derive(Default, Serialize)]
pub struct Totals {
    /// How many jobs did something.
    pub objects: u64,
    /// The sizes of their objects, added up.
    pub bytes: u64,
    /// The error of each job that failed, which names its file or key.
    pub failures: Vec<String>,
}

fn would_repeat(error: &anyhow::Error) -> bool {
    use ErrorKind::{NoSpace, NoSuchBucket, Unauthenticated, Unreachable};
    error
        .downcast_ref::<Error>()
        .is_some_and(|it| matches!(it.kind(), NoSpace | NoSuchBucket | Unauthenticated | Unreachable))
}

impl Totals {
    /// Runs the jobs. Each gives the bytes of its object, or `None` if it found nothing to do.
    pub async fn run<F>(&mut self, jobs: impl Stream<Item = Result<F, Error>>) -> Result<()>
    where
        F: Future<Output = Result<Option<u64>>>,
    {
        let mut outcomes = std::pin::pin!(jobs.map_ok(async |job| Ok(job.await)).try_buffer_unordered(AT_ONCE));
        while let Some(outcome) = outcomes.try_next().await? {
            match outcome {
                Ok(None) => {}
                Ok(Some(bytes)) => {
                    self.objects += 1;
                    self.bytes += bytes;
                }
                Err(error) if would_repeat(&error) || self.failures.len() >= MOST_FAILURES => {
                    return Err(error.context(format!("stopped after {}", counted(self.objects, "object"))));
                }
                Err(error) => self.failures.push(format!("{error:#}")),
            }
        }
        Ok(())
    }

    /// Such as "2 objects (1.5 GiB)".
    pub fn describe(&self) -> String {
        format!("{} ({})", counted(self.objects, "object"), size(self.bytes))
    }

    /// Fails if any job did.
    pub fn check(&self, participle: &str) -> Result<()> {
        if !self.failures.is_empty() {
            bail!("{} could not be {participle}:\n{}", self.failures.len(), self.failures.join("\n"));
        }
        Ok(())
    }
}

/// Deletes every version of every object in a bucket, and then the bucket.
pub async fn empty_and_remove(client: &Client, bucket: &str) -> Result<()> {
    let mut totals = Totals::default();
    let bar = progress(None, "{pos} deleted");
    let remove = async |Object { key, version, size, .. }| {
        let existed = client.delete_version(bucket, &key, &version).await.with_context(|| format!("{key:?}"))?;
        bar.inc(1);
        Ok(existed.then_some(size))
    };
    totals.run(client.list_versions(bucket, "").map_ok(|it| remove(it.object))).await?;
    totals.check("deleted, so the bucket stays")?;
    Ok(client.delete_bucket(bucket).await?)
}
