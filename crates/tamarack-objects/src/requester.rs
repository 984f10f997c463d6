//! Whom a call to a rack is for.

use tamarack_cluster::Errand;
use tamarack_rpc::guard::RequestId;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Requester {
    /// The meter counts the call's bytes under this.
    pub(crate) errand: Errand,
    /// The other daemons' logs show the call under this.
    pub(crate) request: RequestId,
}

impl Requester {
    pub(crate) fn client(request: RequestId) -> Self {
        Self { errand: Errand::Client, request }
    }

    pub(crate) fn background(errand: Errand) -> Self {
        Self { errand, request: RequestId(0) }
    }
}
