//! One seed from start to end: a cluster forms, clients work under faults, the faults stop, and it must converge.

use std::sync::Arc;
use std::time::Duration;

use tamarack_rpc::error::ErrorKind;

use crate::clients::{self, BUCKET};
use crate::daemons::author;
use crate::world::World;
use crate::{daemons, faults, invariants, keyring, operator, recodes};

const CLIENTS: usize = 4;

pub async fn form_cluster(world: &Arc<World>) {
    daemons::start(world);
    operator::until(world, "a first bucket", |it| async move {
        match it.daemon.store.buckets.create(BUCKET, None, &author(&it.daemon.store)).await {
            Err(failure) if failure.kind != ErrorKind::BucketExists => Err(failure),
            _ => Ok(()),
        }
    })
    .await;
}

pub async fn run(world: Arc<World>) {
    form_cluster(&world).await;
    tokio::spawn(operator::watch(world.clone()));
    tokio::spawn(keep_checking(world.clone()));

    let end = world.plan.duration;
    let mut clients: Vec<_> = (0..CLIENTS).map(|_| tokio::spawn(clients::work(world.clone(), end))).collect();
    clients.push(tokio::spawn(recodes::ask(world.clone(), end)));
    clients.push(tokio::spawn(keyring::change(world.clone(), end)));
    clients.push(tokio::spawn(crate::growth::grow(world.clone(), end)));
    drop(tokio::time::timeout(end - world.now(), faults::inject(&world)).await);
    faults::calm(&world);
    futures::future::join_all(clients).await;
    operator::converge(&world).await;
    invariants::check_all(&world);
}

async fn keep_checking(world: Arc<World>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        invariants::check_all(&world);
        for (name, _) in world.coordinators.lock().iter().filter(|(_, it)| it.daemon.below.cluster.serving().is_err()) {
            world.note_hiccup(name, 1000);
        }
    }
}
