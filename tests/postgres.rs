//! Several coordinators on PostgreSQL.

use crate::harness::database::Database;
use crate::harness::history::Load;
use crate::harness::{Cluster, STRIPE, fails};

pub async fn two_coordinators(database: &Database) -> Cluster {
    Cluster::up(&format!("--coordinators 2 --metadata {}", database.url())).await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn every_promise_about_objects_holds() {
    let database = Database::start();
    crate::objects::all(&two_coordinators(&database).await).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn repair_and_history_survive_a_killed_leader_a_frozen_one_and_a_database_restart() {
    let database = Database::start();
    let cluster = two_coordinators(&database).await;
    let (objects, load) = (cluster.fill("", [STRIPE; 4]).await, Load::start(&cluster, 1));
    let heals_without = async |old: &str, lost: &str| {
        let before = cluster.status_when("another leads", |it| !it.leader.is_empty() && it.leader != old).await;
        cluster.wipe(lost);
        let repaired = before.repair.unwrap().repaired_stripes + 4;
        cluster
            .status_when("repair ends", |it| {
                it.repair
                    .is_some_and(|it| it.repaired_stripes >= repaired && it.pending_stripes + it.unchecked_slots == 0)
            })
            .await;
        load.puts(5).await;
    };
    let leader = async || cluster.status_when("one leads", |it| !it.leader.is_empty()).await.leader;

    let first = leader().await;
    cluster.kill(&first);
    heals_without(&first, "r1").await;
    cluster.start(&first);

    // It is frozen with a repair in hand, which it goes on with when it thaws.
    let second = leader().await;
    cluster.admin().set_repair_rate(1 << 20).await.unwrap();
    cluster.wipe("r2");
    cluster.status_when("repair is due", |it| it.repair.unwrap().pending_stripes > 0).await;
    cluster.freeze(&second);
    cluster.status_when("another leads", |it| it.leader == first).await;
    cluster.admin().set_repair_rate(0).await.unwrap();
    cluster.status_when("repair ends", |it| it.repair.unwrap().pending_stripes == 0).await;
    cluster.thaw(&second);
    load.puts(5).await;

    database.restart();
    heals_without("", "r3").await;
    load.check(&cluster).await;
    cluster.kill("r4 r5");
    cluster.verify(&objects).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL; run tests/run-ignored"]
async fn the_stored_fixture_migrates_into_postgres() {
    let (database, mut cluster) = (Database::start(), crate::formats::unpack());
    let migrate = format!("migrate cluster/coordinator --metadata {}", database.url());
    cluster.run(&migrate);
    fails(&mut cluster.command(&migrate), "already holds");
    cluster.resume(&format!("--coordinators 2 --metadata {}", database.url()));
    crate::formats::check(&cluster).await;
}
