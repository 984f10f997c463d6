//! What repair, placement and the search for orphans share.
//!
//! | Module | Job |
//! |---|---|
//! | `pages` | walks a group's stripes, and asks nodes which of them they hold |
//! | `findings` | records which shards a stripe is owed |
//! | `copy` | copies shards from node to node |
//! | `catching_up` | the groups whose new nodes are still being filled |
//! | `freshness` | how long what the nodes have said is trusted |

pub(crate) mod catching_up;
pub(crate) mod copy;
pub(crate) mod findings;
pub(crate) mod freshness;
pub(crate) mod pages;
