//! How a bucket's new objects are encrypted if their writers do not say. Without the setting, that is AES256.

use http::StatusCode;
use tamarack_objects::key_name;
use tamarack_rpc::store::DefaultEncryption;

use crate::operations::call::Call;
use crate::operations::settings::change::configure;
use crate::protocol::error::{Result, s3_error};
use crate::protocol::xml::{Element, choose, malformed};
use crate::response::Response;

const ROOT: &str = "ServerSideEncryptionConfiguration";
const BY_DEFAULT: &str = "ApplyServerSideEncryptionByDefault";
const BLOCKED: &str = "BlockedEncryptionTypes";
const KEY_ID_BYTES: usize = 2048;

pub(crate) async fn get(call: &Call<'_>) -> Result<Response> {
    let unset = || {
        s3_error!(
            ServerSideEncryptionConfigurationNotFoundError,
            "The bucket has no such setting, so its objects get AES256."
        )
    };
    let it = call.configuration().await?.settings.encryption.ok_or_else(unset)?;
    let key = Some(&it.key).filter(|key| !key.is_empty());
    let by_default =
        Element::new(BY_DEFAULT).leaf("SSEAlgorithm", key.map_or("AES256", |_| "aws:kms")).maybe("KMSMasterKeyID", key);
    let blocked = it.blocks_customer_keys.then(|| Element::new(BLOCKED).leaf("EncryptionType", "SSE-C"));
    let rule = Element::new("Rule").with([by_default]).leaf("BucketKeyEnabled", it.bucket_key).with(blocked);
    Ok(Element::new(ROOT).with([rule]).into())
}

pub(crate) async fn put(call: &Call<'_>) -> Result<Response> {
    let setting = parse(call.document)?;
    if !setting.key.is_empty() {
        // Otherwise a slip would show only when every put is refused.
        call.store.keyring.current().await?.check_named(key_name(&setting.key))?;
    }
    configure(call, StatusCode::OK, &|it| it.settings.encryption = Some(setting.clone())).await
}

pub(crate) async fn delete(call: &Call<'_>) -> Result<Response> {
    configure(call, StatusCode::NO_CONTENT, &|it| it.settings.encryption = None).await
}

fn parse(body: &[u8]) -> Result<DefaultEncryption> {
    let root = Element::parse(body, ROOT)?;
    let rule = root.only("Rule")?.child("Rule")?.ok_or_else(|| root.lacks("Rule"))?;
    rule.only(&format!("{BY_DEFAULT} BucketKeyEnabled {BLOCKED}"))?;
    let mut setting = DefaultEncryption { bucket_key: rule.flag("BucketKeyEnabled")?, ..DefaultEncryption::default() };
    if let Some(by_default) = rule.child(BY_DEFAULT)? {
        setting.key = parse_key(by_default.only("SSEAlgorithm KMSMasterKeyID")?)?;
    }
    if let Some(blocked) = rule.child(BLOCKED)? {
        for kind in blocked.only("EncryptionType")?.all("EncryptionType") {
            let is_blocked = choose("EncryptionType", kind.word()?, &[("SSE-C", true), ("NONE", false)]);
            setting.blocks_customer_keys |= is_blocked.map_err(malformed)?;
        }
    }
    Ok(setting)
}

/// Empty for AES256.
fn parse_key(by_default: &Element) -> Result<String> {
    let is_named = by_default.choice("SSEAlgorithm", &[("AES256", false), ("aws:kms", true)])?;
    let key = by_default.word_of("KMSMasterKeyID")?.unwrap_or_default();
    match (is_named.ok_or_else(|| by_default.lacks("SSEAlgorithm"))?, key.len()) {
        (false, 0) | (true, 1..=KEY_ID_BYTES) => Ok(key.to_owned()),
        (false, _) => Err(s3_error!(InvalidArgument, "A KMSMasterKeyID needs the SSEAlgorithm aws:kms.")),
        (true, _) => Err(s3_error!(
            InvalidArgument,
            "aws:kms needs a KMSMasterKeyID, the name of a key from `tamarack encryption key ls`."
        )),
    }
}
