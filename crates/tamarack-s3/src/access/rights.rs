//! A request in the terms of the [`Gate`](tamarack_objects::access::Gate), which decides.

use http::HeaderMap;
use tamarack_objects::access::{Action, Ask, Permit};
use tamarack_objects::{Author, Caller, ObjectName, Store};
use tamarack_rpc::limits::PAGE_ENTRIES;
use tamarack_rpc::store::Attributes;

use crate::access::acl;
use crate::access::sender::Sender;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::headers::text;
use crate::request::copy_source::CopySource;
use crate::request::query::Query;

pub(crate) const BYPASS_HEADER: &str = "x-amz-bypass-governance-retention";

pub(crate) struct Rights<'a> {
    pub(crate) store: &'a Store,
    pub(crate) headers: &'a HeaderMap,
    sender: &'a Sender,
    said: Box<Said<'a>>,
}

type Said<'a> = dyn Fn(&str) -> Option<String> + Send + Sync + 'a;

impl<'a> Rights<'a> {
    pub(crate) fn new(store: &'a Store, sender: &'a Sender, query: &'a Query, headers: &'a HeaderMap) -> Self {
        // Each value is given in the one spelling that the operation goes by, so that no other gets round a denial.
        let said = |name: &str| match name {
            "delimiter" => query.get(name).map(str::to_owned),
            "max-keys" => query.get(name).map(|it| it.parse().unwrap_or(PAGE_ENTRIES).to_string()),
            // Without its version, or naming one would get round a policy that denies the key.
            "x-amz-copy-source" => match CopySource::of(headers) {
                Ok(CopySource { bucket, key, .. }) => Some(format!("{bucket}/{key}")),
                _ => text(headers, name).map(str::to_owned),
            },
            "x-amz-storage-class" => text(headers, name).map(str::to_ascii_uppercase),
            "x-amz-acl" => text(headers, name).map(str::to_ascii_lowercase),
            _ => text(headers, name).map(str::to_owned),
        };
        Self { store, headers, sender, said: Box::new(said) }
    }

    pub(crate) fn caller(&self) -> &Caller {
        &self.sender.caller
    }

    pub(crate) fn author(&self) -> Author {
        self.store.keys.author(self.caller(), self.sender.connection)
    }

    pub(crate) fn ask(&'a self, name: ObjectName<'a>, version: Option<&'a str>) -> Ask<'a> {
        Ask { version, said: &*self.said, ..Ask::new(name.bucket, name.key, self.sender.connection) }
    }

    pub(crate) async fn permit(&self, action: Action, ask: &Ask<'_>) -> Result<Permit> {
        Ok(self.store.gate.permit(self.caller(), action, ask).await?)
    }

    pub(crate) async fn allows(&self, action: Action, ask: &Ask<'_>) -> Result<bool> {
        Ok(self.store.gate.allows(self.caller(), action, ask).await?)
    }

    /// For a new object. Its tags, its lock and its ACL each take a right of their own.
    pub(crate) async fn permit_put(&self, name: ObjectName<'_>, attributes: &Attributes) -> Result<Permit> {
        let ask = Ask { attributes: Some(attributes), ..self.ask(name, None) };
        let lock = attributes.lock.unwrap_or_default();
        let permit = self.permit(Action::PutObject, &ask).await?;
        for (action, is_needed) in [
            (Action::PutObjectTagging, !attributes.tags.is_empty()),
            (Action::PutObjectRetention, lock.until_unix_ms != 0),
            (Action::PutObjectLegalHold, lock.legal_hold()),
        ] {
            if is_needed {
                self.permit(action, &ask).await?;
            }
        }
        if attributes.lock.is_some() {
            require_locking(self.store, name.bucket).await?;
        }
        acl::check_headers(self.store, &ask, self.headers).await.map(|()| permit)
    }

    /// Whether the request asks to bypass governance, and may.
    pub(crate) async fn bypasses_governance(&self, ask: &Ask<'_>) -> Result<bool> {
        let asks = text(self.headers, BYPASS_HEADER).is_some_and(|it| it.eq_ignore_ascii_case("true"));
        Ok(asks && self.allows(Action::BypassGovernanceRetention, ask).await?)
    }
}

/// A version can be locked only in a bucket with object lock.
pub(crate) async fn require_locking(store: &Store, bucket: &str) -> Result<()> {
    let missing =
        || s3_error!(InvalidRequest, "The bucket has no object lock; enable versioning, and then object lock.");
    store.buckets.configuration(bucket).await?.locking.map(drop).ok_or_else(missing)
}
