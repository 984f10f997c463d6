//! Decides each request on a bucket, for gRPC and S3 alike.
//!
//! A request goes ahead if its key has the action's access or the bucket's policy allows it, unless the policy denies it.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::BoxFuture;
use tamarack_host::Host;
use tamarack_metadata::ObjectName;
use tamarack_rpc::error::{ErrorKind, Failure};

use crate::Result;
use crate::access::keys::Caller;
use crate::bucket::buckets::Buckets;
use crate::bucket::settings::Settings;
use crate::catalog::objects::Catalog;
use crate::policy::action::Action;
use crate::policy::ask::Ask;
use crate::policy::condition::Facts;
use crate::policy::document::Effect;
use crate::version::id::VersionId;
use crate::version::object::Object;

/// What is known of a request that has been allowed.
#[derive(Debug, Clone)]
pub struct Permit {
    /// Those of its bucket.
    pub settings: Arc<Settings>,
    /// The object's tags, if the decision rests on them.
    tags: Option<BTreeMap<String, String>>,
}

/// The one place that says who may do which action.
pub struct Gate {
    buckets: Arc<Buckets>,
    catalog: Arc<Catalog>,
    host: Host,
}

impl Permit {
    /// Fails if the object that the request goes on to use has other tags than those that it was allowed for.
    pub fn covers(&self, object: &Object) -> Result<()> {
        let changed = || ErrorKind::Unavailable.because("the object's tags have just changed; try again");
        self.tags.as_ref().is_none_or(|tags| *tags == object.attributes().tags).then_some(()).ok_or_else(changed)
    }
}

fn refusal(caller: &Caller, action: Action, bucket: &str) -> Failure {
    let access = action.access().word();
    match caller.is_anonymous() {
        true => ErrorKind::Unauthenticated.because(format!(
            "this request needs an access key, and none was given: bucket {bucket:?} does not allow {action} to anyone"
        )),
        false => ErrorKind::Denied
            .because(format!("this key has no {access} access to bucket {bucket:?}, which {action} needs")),
    }
}

impl Gate {
    pub(crate) fn new(buckets: Arc<Buckets>, catalog: Arc<Catalog>, host: Host) -> Self {
        Self { buckets, catalog, host }
    }

    /// Fails unless `caller` may do `action`.
    pub fn permit<'a>(&'a self, caller: &'a Caller, action: Action, ask: &'a Ask<'a>) -> BoxFuture<'a, Result<Permit>> {
        Box::pin(async move {
            let plain = action;
            let action = if ask.version.is_some() { action.on_version() } else { action };
            let settings = self.settings(caller, action, ask.bucket).await?;
            let by_key = caller.may(action.access(), ask.bucket);
            // The root key can always mend a policy, as the root user can in AWS.
            let mends =
                matches!(action, Action::GetBucketPolicy | Action::PutBucketPolicy | Action::DeleteBucketPolicy);
            let Some(policy) = settings.policy.as_ref().filter(|_| !(caller.is_root && mends)) else {
                return if by_key {
                    Ok(Permit { settings, tags: None })
                } else {
                    Err(refusal(caller, action, ask.bucket))
                };
            };
            let version = ask.version.map(str::parse::<VersionId>).transpose()?;
            let reads_tags = policy.reads_tags(action) || policy.reads_tags(plain);
            let mut object = None;
            if reads_tags || version.is_some() {
                object = self.catalog.look_up(ObjectName::new(ask.bucket, ask.key), version.as_ref()).await?;
            }
            let stored = object.as_ref().and_then(|it| it.record.attributes.as_ref());
            let attributes = ask.attributes.filter(|_| action == Action::GetObject).or(stored);
            let tags = reads_tags.then(|| attributes.map(|it| it.tags.clone()).unwrap_or_default());
            let version_ids = ask.version.map(|named| object.map_or_else(|| vec![named.to_owned()], |it| it.ids()));
            let key_id = caller.key_id.as_deref();
            let date = self.host.date();
            let version_ids = version_ids.unwrap_or_default();
            let facts = Facts { ask, key_id, date, version_ids: &version_ids, existing_tags: tags.as_ref() };
            // Without versioning every object can be named as a version too, and that must be no way round a denial.
            let is_plain_too = version_ids.iter().any(|it| it == VersionId::NULL);
            for action in [action].into_iter().chain(is_plain_too.then_some(plain)) {
                if let Some(number) = policy.find(Effect::Deny, action, &facts, false) {
                    let message =
                        format!("statement {number} of the policy of bucket {:?} denies {action}", ask.bucket);
                    return Err(ErrorKind::Denied.because(message));
                }
            }
            if !by_key && policy.find(Effect::Allow, action, &facts, settings.is_restricted()).is_none() {
                return Err(refusal(caller, action, ask.bucket));
            }
            Ok(Permit { settings, tags })
        })
    }

    /// Whether they may. It fails only if that cannot be told.
    pub async fn allows(&self, caller: &Caller, action: Action, ask: &Ask<'_>) -> Result<bool> {
        match self.permit(caller, action, ask).await {
            Err(failure) if [ErrorKind::Denied, ErrorKind::Unauthenticated].contains(&failure.kind) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }

    /// Fails if nothing in a request's body could make `action` allowed, on an object or on a version. So that is not read in vain.
    pub async fn screen(&self, caller: &Caller, action: Action, bucket: &str) -> Result<()> {
        let settings = self.settings(caller, action, bucket).await?;
        let key_id = caller.key_id.as_deref();
        let by_policy =
            settings.policy.iter().any(|it| it.may_allow(key_id, action) || it.may_allow(key_id, action.on_version()));
        if by_policy || caller.may(action.access(), bucket) { Ok(()) } else { Err(refusal(caller, action, bucket)) }
    }

    /// For a read that has found nothing. As in S3, only a caller who may list the key is told that.
    pub async fn reveal_absence(&self, caller: &Caller, ask: &Ask<'_>) -> Result<()> {
        let listing = Ask { version: None, ..*ask };
        if caller.may(Action::ListBucket.access(), ask.bucket) {
            return self.permit(caller, Action::ListBucket, &listing).await.map(drop);
        }
        let may_list = self.allows(caller, Action::ListBucket, &listing).await?;
        if may_list { Ok(()) } else { Err(refusal(caller, Action::GetObject, ask.bucket)) }
    }

    /// A caller whose key has no access learns nothing of why the settings could not be read.
    async fn settings(&self, caller: &Caller, action: Action, bucket: &str) -> Result<Arc<Settings>> {
        self.buckets.settings(bucket).await.map_err(|failure| match caller.may(action.access(), bucket) {
            true => failure,
            false => failure.kind.because("the bucket's policy cannot be read just now; try again"),
        })
    }
}
