//! Destroys a named key, unless a locked version needs it.
//!
//! A commit cannot depend on there being no such version. So a token is written first, which every commit that places a
//! locked version under the key removes. The key is destroyed only if none was found after that, and the token is still there.

use std::sync::Arc;

use tamarack_host::Host;
use tamarack_keyring::{Keyring, NamedKeys};
use tamarack_metadata::tables::{BUCKETS, CLOSING_KEYS, HOLD};
use tamarack_metadata::{Author, Metadata, Transaction};
use tamarack_rpc::error::{ErrorKind, Failure};
use tamarack_rpc::store::Cursor;

use crate::Result;
use crate::catalog::history;
use crate::foundation::Foundation;
use crate::version::lock::{check_removal, lock_of};

const TRIES: usize = 3;

/// Destroys named keys.
pub struct KeyDestroyer {
    metadata: Metadata,
    keyring: Arc<Keyring>,
    host: Host,
}

impl KeyDestroyer {
    pub(crate) fn new(below: &Foundation) -> Self {
        let Foundation { metadata, keyring, host, .. } = below.clone();
        Self { metadata, keyring, host }
    }

    /// `confirmation` must be the name once more. It reads the record of every version in the buckets with object lock.
    pub async fn destroy(&self, name: &str, confirmation: &str, by: &Author) -> Result<()> {
        self.keyring.latest().await?.check_named(name)?;
        if confirmation != name {
            let message =
                format!("the objects under key {name:?} could never be read again; confirm that with its name");
            return Err(ErrorKind::Invalid.because(message));
        } else if self.metadata.number(&HOLD).await? != 0 {
            let message = "recovered metadata may lack a lock, so no key is destroyed until `tamarack purge`";
            return Err(ErrorKind::ConditionFailed.because(message));
        }
        for _ in 0..TRIES {
            let token = self.host.token();
            let mut closing = Transaction::new();
            closing.put_number(&CLOSING_KEYS.at(&name.to_owned()), token);
            self.metadata.require(closing).await?;
            self.check_locks(name).await?;
            if NamedKeys::new(Arc::clone(&self.keyring)).destroy(name, token, by).await? {
                return Ok(());
            }
        }
        Err(ErrorKind::Unavailable.because(format!("locked versions under key {name:?} keep changing; try again")))
    }

    async fn check_locks(&self, name: &str) -> Result<()> {
        for (bucket, _) in self.metadata.all(BUCKETS.scan()).await?.iter().filter(|(_, it)| it.record.locking.is_some())
        {
            let mut next = Some(Cursor::default());
            while let Some(cursor) = next {
                let page = history::walk(&self.metadata, bucket, "", &cursor).await?;
                for (version, record) in
                    page.versions.iter().filter(|(_, it)| it.key_name().is_some_and(|it| it == name))
                {
                    check_removal(&version.name().to_string(), lock_of(record), self.host.date(), false).map_err(
                        |locked| Failure {
                            message: format!("a locked version needs key {name:?}: {locked}"),
                            ..locked
                        },
                    )?;
                }
                next = page.next;
            }
        }
        Ok(())
    }
}
