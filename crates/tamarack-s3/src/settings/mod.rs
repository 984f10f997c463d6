//! The operations on the settings of a bucket or of a version.
//!
//! | Module | Job |
//! |---|---|
//! | this one | the function for each; the settings that no bucket can have |
//! | `lock` | versioning and object lock |
//! | `lifecycle`, `cors` | the documents of those rules |
//! | `policy`, `acl` | policies, and blocking public ones; the ACLs that ask for nothing new |
//! | `tags` | the tags of objects and buckets |

pub(crate) mod acl;
mod cors;
mod lifecycle;
pub(crate) mod lock;
mod policy;
pub(crate) mod tags;

use http::StatusCode;
use s3s::{HttpResponse, s3_error};
use tamarack_objects::access::{Action, Ask, Permit};
use tamarack_objects::{Configuration, Object, Store};
use tamarack_rpc::error::ErrorKind;
use tamarack_rpc::store::{Attributes, BucketSettings};

use crate::error::{Error, Result, coded};
use crate::response::{self, set};
use crate::rights::Rights;
use crate::route::Route;
use crate::versions;
use crate::xml::{self, Element};

/// One request, whose body has been read.
pub(crate) struct Call<'a> {
    pub(crate) store: &'a Store,
    pub(crate) rights: &'a Rights<'a>,
    pub(crate) ask: Ask<'a>,
    pub(crate) action: Action,
    /// Absent if it is judged by its body.
    pub(crate) permit: Option<Permit>,
    pub(crate) body: &'a [u8],
}

/// The longest body that an operation takes.
pub(crate) fn document_bytes(route: &Route) -> usize {
    if route.action == Action::PutLifecycleConfiguration { 512 << 10 } else { 128 << 10 }
}

fn absent(code: &'static str, what: &str) -> Error {
    coded(StatusCode::NOT_FOUND, code, format!("The bucket has no {what}.")).into()
}

pub(crate) async fn serve(operation: &str, call: &Call<'_>) -> Result<HttpResponse> {
    const OK: StatusCode = StatusCode::OK;
    const GONE: StatusCode = StatusCode::NO_CONTENT;
    match operation {
        "CreateBucket" => crate::buckets::create_bucket(call).await,
        "GetBucketVersioning" => lock::get_versioning(call).await,
        "PutBucketVersioning" => lock::put_versioning(call).await,
        "GetObjectLockConfiguration" => lock::get_configuration(call).await,
        "PutObjectLockConfiguration" => lock::put_configuration(call).await,
        "GetObjectRetention" => lock::get_retention(call).await,
        "PutObjectRetention" => lock::put_retention(call).await,
        "GetObjectLegalHold" => lock::get_legal_hold(call).await,
        "PutObjectLegalHold" => lock::put_legal_hold(call).await,
        "GetBucketLifecycleConfiguration" => lifecycle::get(call).await,
        "PutBucketLifecycleConfiguration" => lifecycle::put(call).await,
        "DeleteBucketLifecycle" => call.set(GONE, |it| &mut it.lifecycle, None).await,
        "GetBucketCors" => {
            let stored = call.configuration().await?.settings.cors;
            stored.map(|it| xml::respond(it.xml)).ok_or_else(|| absent("NoSuchCORSConfiguration", "CORS rules"))
        }
        "PutBucketCors" => call.set(OK, |it| &mut it.cors, Some(cors::parse(call.body)?)).await,
        "DeleteBucketCors" => call.set(GONE, |it| &mut it.cors, None).await,
        "GetBucketPolicy" => policy::get(call).await,
        "PutBucketPolicy" => policy::put(call).await,
        "DeleteBucketPolicy" => call.set(GONE, |it| &mut it.policy, String::new()).await,
        "GetBucketPolicyStatus" => policy::get_status(call).await,
        "GetPublicAccessBlock" => policy::get_block(call).await,
        "PutPublicAccessBlock" => {
            call.set(OK, |it| &mut it.public_access_block, Some(policy::parse_block(call.body)?)).await
        }
        "DeletePublicAccessBlock" => call.set(GONE, |it| &mut it.public_access_block, None).await,
        "GetBucketTagging" => tags::get_of_bucket(call).await,
        "PutBucketTagging" => call.set(GONE, |it| &mut it.tags, tags::of_bucket_document(call.body)?).await,
        "DeleteBucketTagging" => call.set(GONE, |it| &mut it.tags, Default::default()).await,
        "GetObjectTagging" => tags::get_of_object(call).await,
        "PutObjectTagging" => tags::set_on_object(call, OK, tags::of_object_document(call.body)?).await,
        "DeleteObjectTagging" => tags::set_on_object(call, GONE, Default::default()).await,
        "GetBucketAcl" | "GetObjectAcl" => acl::get(call).await,
        "PutBucketAcl" | "PutObjectAcl" => acl::put(call).await,
        "PutBucketOwnershipControls" => acl::put_ownership(call).await,
        _ => call.configuration().await.and_then(|_| constant(operation).map(Into::into)),
    }
}

/// What S3 says of a bucket that has not been given such a setting.
fn constant(operation: &str) -> Result<Element> {
    match operation {
        "GetBucketEncryption" => Err(absent("ServerSideEncryptionConfigurationNotFoundError", "encryption")),
        "GetBucketWebsite" => Err(absent("NoSuchWebsiteConfiguration", "website")),
        "GetBucketReplication" => Err(absent("ReplicationConfigurationNotFoundError", "replication")),
        "GetBucketNotificationConfiguration" => Ok(Element::new("NotificationConfiguration")),
        "GetBucketLogging" => Ok(Element::new("BucketLoggingStatus")),
        "GetBucketAccelerateConfiguration" => Ok(Element::new("AccelerateConfiguration")),
        "GetBucketRequestPayment" => Ok(Element::new("RequestPaymentConfiguration").leaf("Payer", "BucketOwner")),
        "GetBucketOwnershipControls" => {
            Ok(Element::new("OwnershipControls").with([Element::new("Rule").leaf("ObjectOwnership", acl::OWNERSHIP)]))
        }
        _ => Err(s3_error!(NotImplemented, "{operation} is not supported.").into()),
    }
}

impl Call<'_> {
    async fn configuration(&self) -> Result<Configuration> {
        Ok(self.store.buckets.configuration(self.ask.bucket).await?)
    }

    async fn configure(
        &self,
        status: StatusCode,
        change: &(dyn Fn(&mut Configuration) + Sync),
    ) -> Result<HttpResponse> {
        match self.store.buckets.configure(self.ask.bucket, &self.rights.author(), change).await {
            Err(it) if it.kind == ErrorKind::ConditionFailed => {
                Err(coded(StatusCode::CONFLICT, "InvalidBucketState", it.message).into())
            }
            outcome => Ok(outcome.map(|()| response::empty(status))?),
        }
    }

    /// Gives one `field` of the bucket's settings a `value`.
    async fn set<T: Clone + Sync>(
        &self,
        status: StatusCode,
        field: fn(&mut BucketSettings) -> &mut T,
        value: T,
    ) -> Result<HttpResponse> {
        self.configure(status, &|it| *field(&mut it.settings) = value.clone()).await
    }

    /// The version that the request is about.
    async fn object(&self) -> Result<Object> {
        versions::find(self.rights, self.permit.as_ref().ok_or_else(|| s3_error!(AccessDenied))?, &self.ask).await
    }

    fn about(&self, object: &Object, mut response: HttpResponse) -> HttpResponse {
        versions::shown_id(object, &self.ask)
            .into_iter()
            .for_each(|id| set(response.headers_mut(), "x-amz-version-id", id));
        response
    }

    /// Applies `change` to that version's attributes, if a request that sets those in `requested` is allowed.
    async fn amend(
        &self,
        status: StatusCode,
        requested: &Attributes,
        change: &(dyn Fn(&mut Attributes) + Sync),
    ) -> Result<HttpResponse> {
        let ask = Ask { attributes: Some(requested), ..self.ask };
        let permit = self.rights.permit(self.action, &ask).await?;
        if requested.lock.is_some() {
            lock::require_locking(self.store, ask.bucket).await?;
        }
        // For the errors that S3 has for a version that is missing, or is a delete marker.
        versions::find(self.rights, &permit, &ask).await?;
        let (version, bypass) = (versions::parse(ask.version)?, self.rights.bypasses_governance(&ask).await?);
        let amended = |object: &Object| {
            let mut attributes = object.attributes();
            change(&mut attributes);
            permit.covers(object).map(|()| attributes)
        };
        let object = self
            .store
            .catalog
            .amend((ask.bucket, ask.key), (version.as_ref(), bypass), &self.rights.author(), amended)
            .await?;
        Ok(self.about(&object, response::empty(status)))
    }
}
