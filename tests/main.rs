//! Tests of the whole product, on real processes and containers. docs/internals/contributing.md says how to
//! run them.
//!
//! | Module | What it checks |
//! |---|---|
//! | `objects`, `commands` | the SDK and the command line, with good input and bad |
//! | `everyday` | `cp`, `mv`, `sync` and their kin, with odd names |
//! | `defaults`, `manual` | what an operator gets without asking; that no documented command is harmed by an unset variable |
//! | `clocks`, `proxies` | dates that jump; who the client is behind a proxy |
//! | `rotation`, `audit_log` | secrets that end, and are replaced under load; who changed what |
//! | `encryption`, `s3_encryption` | what disks show, and the keys; SSE-S3, SSE-KMS and SSE-C |
//! | `key_clients` | Vault, OpenTofu, and a script that decrypts |
//! | `failover` | the SDK while coordinators fail, and writes whose answers are lost |
//! | `replicas` | the copies of the metadata: lost, old, forked, full and drained |
//! | `layout` | that the crates' modules import in no circle |
//! | `large_commits` | the longest keys and records, in bulk |
//! | `direct` | gets that come from the racks |
//! | `packs` | small objects: what they share, what they cost, and where their deleted bytes go |
//! | `repair`, `healing` | traffic at the bound; what each kind of absence leads to |
//! | `chaos`, `compose` | scripted and random faults under load; the same on containers |
//! | `damage`, `recovery`, `power`, `space`, `formats` | rot, lost coordinators, power cuts, full disks, stored formats |
//! | `processes`, `machines` | daemons that share a process; three machines, and puts while one is down |
//! | `serve`, `hardware` | machines that begin alone, join, grow and are revoked; full, unequal and shuffled disks |
//! | `recode` | buckets that change their profile |
//! | `growth`, `postgres`, `security` | more racks, more coordinators, and who may call what |
//! | `sickness`, `survivors` | nodes that are up and unwell; nodes that return, and uploads that lose their shards |
//! | `connections`, `crowds` | more connections than a daemon has room for; slow clients beside prompt ones |
//! | `s3` | S3 requests as they arrive on the wire, the odd and the mistaken among them |
//! | `s3_inputs`, `s3_races` | a table of requests, which MinIO is sent too; calls that wait, or that others overtake |
//! | `s3_failover` | linearizable histories through three machines under faults; the load balancer |
//! | `versions`, `rights`, `browsers` | versions, locks and expiry; every action by every kind of caller; CORS and forms |
//! | `released` | that what was written against a release still works |
//! | `clients` | S3 tools, a browser, Prometheus and Python |

/// A module of tests that each run one function on a cluster of its own, started with these flags.
macro_rules! on_clusters {
    ($module:ident, $flags:expr => $($check:ident),*) => {
        mod $module {
            $(#[tokio::test(flavor = "multi_thread")]
            async fn $check() {
                super::$check(&crate::harness::Cluster::up($flags).await).await;
            })*
        }
    };
}

/// One test that runs every promise on one small cluster, and names all that are broken.
macro_rules! on_one_cluster {
    ($test:ident: $($promise:ident),* $(,)?) => {
        #[tokio::test(flavor = "multi_thread")]
        async fn $test() {
            use futures::FutureExt;
            let (cluster, mut broken) = (crate::harness::Cluster::up(crate::harness::SMALL_PROFILE).await, Vec::<&str>::new());
            $(if std::panic::AssertUnwindSafe($promise(&cluster)).catch_unwind().await.is_err() {
                broken.push(stringify!($promise));
            })*
            assert!(broken.is_empty(), "broken: {broken:#?}");
        }
    };
}

/// [`on_clusters`] with the paper's code and with the coupled one.
macro_rules! both_codes {
    ($($check:ident),* $(,)?) => {
        on_clusters!(local, "" => $($check),*);
        on_clusters!(coupled, "--profile laptop-coupled" => $($check),*);
    };
}

/// [`on_clusters`] with the defaults, and with both the other code and a process for each rack. Neither of those bears
/// on the other, so one run serves for the two.
macro_rules! both_ways {
    ($($check:ident),* $(,)?) => {
        on_clusters!(local, "" => $($check),*);
        on_clusters!(coupled_per_rack, "--profile laptop-coupled --processes per-rack" => $($check),*);
    };
}

/// Runs each promise both ways, and defines `all` to run them on a given cluster.
macro_rules! promises {
    ($($promise:ident),* $(,)?) => {
        pub async fn all(cluster: &crate::harness::Cluster) {
            $(eprintln!("checking that {}", stringify!($promise)); $promise(cluster).await;)*
        }

        both_ways!($($promise),*);
    };
}

mod audit_log;
mod browsers;
mod chaos;
mod clients;
mod clocks;
mod commands;
mod compose;
mod connections;
mod crowds;
mod damage;
mod defaults;
mod direct;
mod encryption;
mod everyday;
mod failover;
mod formats;
mod growth;
mod hardware;
mod harness;
mod healing;
mod key_clients;
mod large_commits;
mod layout;
mod machines;
mod manual;
mod objects;
mod packs;
mod postgres;
mod power;
mod processes;
mod proxies;
mod recode;
mod recovery;
mod released;
mod repair;
mod replicas;
mod rights;
mod rotation;
mod s3;
mod s3_encryption;
mod s3_failover;
mod s3_inputs;
mod s3_races;
mod security;
mod serve;
mod sickness;
mod space;
mod survivors;
mod versions;
