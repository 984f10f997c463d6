//! Many objects at once. One that fails does not stop the others.

use anyhow::{Result, bail};
use futures::{Stream, TryStreamExt};
use serde::Serialize;
use tamarack_client::{Error, ErrorKind};

use crate::output::Output;
use crate::units::{counted, size};

const AT_ONCE: usize = 16;
/// After this many failures the rest would most likely fail too.
const MOST_FAILURES: usize = 1000;

#[derive(Default, Serialize)]
pub(super) struct Totals {
    pub(super) objects: u64,
    pub(super) bytes: u64,
    /// Each names its file or key.
    pub(super) failures: Vec<String>,
}

fn would_repeat(error: &anyhow::Error) -> bool {
    use ErrorKind::{NoSpace, NoSuchBucket, Unauthenticated, Unreachable};
    error
        .downcast_ref::<Error>()
        .is_some_and(|it| matches!(it.kind(), NoSpace | NoSuchBucket | Unauthenticated | Unreachable))
}

impl Totals {
    /// Runs the jobs. Each gives the bytes of its object, or `None` if it found nothing to do.
    pub(super) async fn run<F>(&mut self, jobs: impl Stream<Item = Result<F, Error>>) -> Result<()>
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

    pub(super) fn describe(&self) -> String {
        format!("{} ({})", counted(self.objects, "object"), size(self.bytes))
    }

    /// Fails if any job did.
    pub(super) fn check(&self, participle: &str) -> Result<()> {
        if !self.failures.is_empty() {
            bail!("{} could not be {participle}:\n{}", self.failures.len(), self.failures.join("\n"));
        }
        Ok(())
    }

    pub(super) fn report(&self, (verb, participle): (&str, &str), output: Output) -> Result<()> {
        output.report(self, || format!("{verb} {}", self.describe()));
        self.check(participle)
    }
}
