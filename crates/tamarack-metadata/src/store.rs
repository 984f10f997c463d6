//! The two kinds of store.

use std::sync::Arc;

use crate::backend::{Backend, Shared};
use crate::embedded::Embedded;

/// Where the metadata is kept.
#[derive(Clone)]
pub enum Store {
    /// On one coordinator's disk, with a journal on the nodes.
    Embedded(Arc<Embedded>),
    /// In a database.
    Shared(Arc<dyn Shared>),
}

impl Store {
    pub(crate) fn backend(&self) -> &dyn Backend {
        match self {
            Self::Embedded(embedded) => &**embedded,
            Self::Shared(shared) => &**shared,
        }
    }
}
