//! Races between the changes to one key's versions, with no faults.

use std::sync::Arc;

use tamarack_coordinator::Coordinator;
use tamarack_objects::{Amendment, Condition, Object, ObjectName, Upload, VersionId};
use tamarack_rpc::api::Versioning;
use tamarack_rpc::store::{Attributes, Lock, Locking};

use crate::archivist::ARCHIVE;
use crate::clients::{Client, attributes, bytes_of};
use crate::daemons::author;
use crate::life::Running;
use crate::plan::Plan;
use crate::races::new_cluster;
use crate::runner::run_script;
use crate::world::World;

/// Only now and then does the put's commit land between two given reads of the delete.
const TRIES: u64 = 60;

#[test]
fn a_version_that_is_deleted_as_a_put_replaces_it_is_gone() {
    async fn script(world: Arc<World>) {
        let coordinator = archive(&world).await;
        let client = Client::new(&world, &coordinator);
        set_versioning(&client, Versioning::Enabled).await;
        for key in (0..TRIES).map(|it| it.to_string()) {
            let first = put(&client, &key).await;
            let delete = async {
                world.pause(0..25).await;
                client.delete_version(&first, false).await.unwrap();
            };
            tokio::join!(biased; put(&client, &key), delete);
            let id = first.version().parse().unwrap();
            assert!(client.store.catalog.look_up(ObjectName::new(ARCHIVE, &key), Some(&id)).await.unwrap().is_none());
        }
    }
    assert_eq!(run_script(1, torn, script).failure, None);
}

#[test]
fn a_key_whose_null_version_is_being_replaced_always_has_one() {
    async fn script(world: Arc<World>) {
        let coordinator = archive(&world).await;
        let client = Client::new(&world, &coordinator);
        put(&client, "k").await;
        for versioning in [Versioning::Enabled, Versioning::Suspended].repeat(10) {
            set_versioning(&client, versioning).await;
            let read = async {
                for _ in 0..20 {
                    assert!(
                        client
                            .store
                            .catalog
                            .look_up(ObjectName::new(ARCHIVE, "k"), Some(&VersionId::Null))
                            .await
                            .unwrap()
                            .is_some()
                    );
                }
            };
            tokio::join!(biased; put(&client, "k"), read);
        }
    }
    assert_eq!(run_script(1, torn, script).failure, None);
}

#[test]
fn a_put_that_began_before_its_key_was_locked_adds_a_version() {
    async fn script(world: Arc<World>) {
        let coordinator = archive(&world).await;
        let (client, store) = (Client::new(&world, &coordinator), &coordinator.daemon.store);
        let mut uploads = Vec::new();
        // One goes into a pack, and the other does not.
        for (key, content) in [("small", client.small_content()), ("large", world.plan.stripe_bytes() as u64)] {
            put(&client, key).await;
            uploads.push((key, content, begin(&client, key, content).await));
        }
        set_versioning(&client, Versioning::Enabled).await;
        store.buckets.configure(ARCHIVE, &author(store), |it| it.locking = Some(Locking::default())).await.unwrap();
        for (key, content, upload) in uploads {
            let lock = Some(Lock { legal_hold: Some(true), ..Lock::default() });
            let hold = |it: &Object| Ok(Attributes { lock, ..it.attributes() });
            store
                .catalog
                .amend(ObjectName::new(ARCHIVE, key), Amendment::default(), &author(store), hold)
                .await
                .unwrap();
            assert!(upload.commit(attributes(content), &Condition::Always).await.unwrap().record.named);
        }
    }
    assert_eq!(run_script(1, torn, script).failure, None);
}

fn torn(plan: &mut Plan) {
    (plan.shared, plan.coordinators, plan.torn_reads, plan.dawdling) = (true, 2, true, 0.0);
}

async fn archive(world: &Arc<World>) -> Running<Coordinator> {
    let coordinator = new_cluster(world).await;
    coordinator.daemon.store.buckets.create(ARCHIVE, None, &author(&coordinator.daemon.store)).await.unwrap();
    coordinator
}

async fn set_versioning(client: &Client<'_>, versioning: Versioning) {
    client.store.buckets.configure(ARCHIVE, &author(client.store), |it| it.versioning = versioning).await.unwrap();
}

async fn begin(client: &Client<'_>, key: &str, content: u64) -> Upload {
    client.send((ARCHIVE, key), &bytes_of(content), &Condition::Always).await.unwrap()
}

async fn put(client: &Client<'_>, key: &str) -> Object {
    let content = client.small_content();
    begin(client, key, content).await.commit(attributes(content), &Condition::Always).await.unwrap()
}
