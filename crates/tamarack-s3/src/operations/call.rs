//! What an operation is given.

use http::HeaderMap;
use http::request::Parts;
use tamarack_objects::access::{Ask, Permit};
use tamarack_objects::{Condition, Configuration, CustomerKey, Encrypted, Object, ObjectName, Protection, Store};
use tamarack_rpc::guard::RequestId;
use tamarack_rpc::origin::BaseUrl;

use crate::access::admission::Admitted;
use crate::access::rights::Rights;
use crate::operations::intake::Destination;
use crate::operations::versions;
use crate::protocol::error::{Result, s3_error};
use crate::request::encryption;
use crate::request::operation::Operation;
use crate::request::query::Query;
use crate::response::patience::Forecast;

/// One admitted request.
pub(crate) struct Call<'a> {
    pub(crate) store: &'a Store,
    pub(crate) id: RequestId,
    pub(crate) operation: Operation,
    pub(crate) name: ObjectName<'a>,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) query: &'a Query,
    /// The body, if the operation takes a document.
    pub(crate) document: &'a [u8],
    /// For any action beyond its own.
    pub(crate) rights: &'a Rights<'a>,
    /// Its name and version, as a policy sees them.
    pub(crate) ask: Ask<'a>,
    /// Where a long operation leaves the headers that must be sent before it ends.
    pub(crate) forecast: &'a Forecast,
    permit: Option<&'a Permit>,
    request: &'a Parts,
}

impl<'a> Call<'a> {
    pub(crate) fn new(admitted: &'a Admitted, rights: &'a Rights<'a>, forecast: &'a Forecast) -> Self {
        let name = admitted.address.name();
        Self {
            store: rights.store,
            id: admitted.id,
            operation: admitted.operation,
            name,
            headers: &admitted.request.headers,
            query: &admitted.query,
            document: &admitted.document,
            rights,
            ask: rights.ask(name, admitted.query.get("versionId")),
            forecast,
            permit: admitted.permit.as_ref(),
            request: &admitted.request,
        }
    }

    /// That of the operation's own action. An operation that is judged by its body has none, and must get one.
    pub(crate) fn permit(&self) -> Result<&'a Permit> {
        self.permit.ok_or_else(|| s3_error!(AccessDenied, "{} has not been permitted.", self.operation.name()))
    }

    /// That of its object, as its client would write it.
    pub(crate) fn url(&self) -> String {
        let BaseUrl(base_url) = self.request.extensions.get().cloned().unwrap_or_default();
        base_url + self.request.uri.path()
    }

    /// For an upload to its own key.
    pub(crate) fn destination(&self, condition: &'a Condition, protection: Option<&'a Protection>) -> Destination<'a> {
        Destination { store: self.store, request: self.id, name: self.name, condition, protection }
    }

    /// What it asks to have a new object encrypted under.
    pub(crate) fn protection(&self) -> Result<Option<Protection>> {
        encryption::requested(self.headers, self.ask.connection)
    }

    /// The key that a read has sent for its object.
    pub(crate) fn customer_key(&self) -> Result<Option<CustomerKey>> {
        encryption::key_of_read(self.headers, self.ask.connection)
    }

    /// What its answer says of an object or an upload that is `encrypted`.
    pub(crate) fn encryption_headers(&self, encrypted: Option<Encrypted<'_>>) -> HeaderMap {
        encryption::describe(encrypted, self.headers)
    }

    /// The version that the request is about.
    pub(crate) async fn object(&self) -> Result<Object> {
        versions::find(self.rights, self.permit()?, &self.ask).await
    }

    /// That of its bucket. It fails if there is no such bucket.
    pub(crate) async fn configuration(&self) -> Result<Configuration> {
        Ok(self.store.buckets.configuration(self.name.bucket).await?)
    }
}
