//! What is set on a bucket, and changes of that and of locks in the words of the audit log.

use tamarack_metadata::{Author, Transaction};
use tamarack_rpc::api::Versioning;
use tamarack_rpc::certificate::date;
use tamarack_rpc::store::{BucketSettings, DefaultEncryption, Lock, LockMode, Locking, PublicAccessBlock};

/// All that a bucket's admin can set.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Configuration {
    /// Once it has been on, it can only be suspended.
    pub versioning: Versioning,
    /// It needs versioning enabled, and cannot be taken away.
    pub locking: Option<Locking>,
    /// The rest. Its tokens are not the caller's to set: new lifecycle rules have 0.
    pub settings: BucketSettings,
}

fn mode(mode: LockMode) -> String {
    mode.as_str_name().trim_start_matches("LOCK_MODE_").to_ascii_lowercase()
}

pub(crate) fn describe_lock(lock: Lock) -> String {
    let hold = if lock.legal_hold() { "legal hold" } else { "no legal hold" };
    match lock.mode() {
        LockMode::Unspecified => format!("no retention, {hold}"),
        other => format!("{} until {}, {hold}", mode(other), date(lock.until_unix_ms)),
    }
}

fn describe_locking(locking: Locking) -> String {
    match (locking.mode(), locking.years) {
        (LockMode::Unspecified, _) => "enabled, with no default retention".into(),
        (other, 0) => format!("enabled, by default {} for {} days", mode(other), locking.days),
        (other, years) => format!("enabled, by default {} for {years} years", mode(other)),
    }
}

fn describe_block(it: PublicAccessBlock) -> String {
    format!(
        "BlockPublicAcls={} IgnorePublicAcls={} BlockPublicPolicy={} RestrictPublicBuckets={}",
        it.block_public_acls, it.ignore_public_acls, it.block_public_policy, it.restrict_public_buckets
    )
}

fn describe_encryption(it: &DefaultEncryption) -> String {
    let default = if it.key.is_empty() { "AES256".into() } else { format!("aws:kms with key {}", it.key) };
    default + if it.blocks_customer_keys { ", and no SSE-C" } else { "" }
}

/// Each action, with the setting that it changes if that is set.
fn settings(Configuration { versioning, locking, settings }: &Configuration) -> [(&'static str, Option<String>); 7] {
    let word = if *versioning == Versioning::Enabled { "enabled" } else { "suspended" };
    [
        ("bucket.versioning", (*versioning != Versioning::Unspecified).then(|| word.into())),
        ("bucket.lock", locking.map(describe_locking)),
        ("bucket.policy", Some(settings.policy.clone()).filter(|it| !it.is_empty())),
        ("bucket.public-access-block", settings.public_access_block.map(describe_block)),
        ("bucket.lifecycle", settings.lifecycle.as_ref().map(|it| it.xml.clone())),
        ("bucket.encryption", settings.encryption.as_ref().map(describe_encryption)),
        ("bucket.cors", settings.cors.as_ref().map(|it| it.xml.clone())),
    ]
}

/// Notes each setting of a bucket that differs, its tags aside.
pub(crate) fn note_changes(
    transaction: &mut Transaction,
    bucket: &str,
    old: &Configuration,
    new: &Configuration,
    by: &Author,
) {
    for (_, (action, value)) in settings(old).into_iter().zip(settings(new)).filter(|(old, new)| old != new) {
        by.note(transaction, action, bucket, value.as_deref().unwrap_or("removed"));
    }
}
