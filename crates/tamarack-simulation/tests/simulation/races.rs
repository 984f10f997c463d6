//! Races that only one seed in thousands meets, run over and over with no faults, so that every test run meets them.

use std::sync::Arc;
use std::time::Duration;

use tamarack_objects::Condition;
use tokio::time::Instant;

use crate::clients::Client;
use crate::run::form_cluster;
use crate::runner::run_script;
use crate::world::World;

/// A long put is on record as garbage until its last commit, and the collector may have found it so. If the
/// object is then opened on another coordinator and deleted, it must get a delay of its own for that pin to be seen.
#[test]
fn a_read_is_spared_when_its_object_was_garbage_during_its_upload_too() {
    async fn script(world: Arc<World>) {
        form_cluster(&world).await;
        tokio::time::sleep(Duration::from_secs(2)).await;
        let coordinators: Vec<_> = world.coordinators.lock().values().cloned().collect();
        let content = 8 * world.plan.stripe_bytes() as u64;
        for coordinator in coordinators.iter().cycle().take(200) {
            // Without this, its beats would keep step with the collector's rounds.
            coordinator.life.freeze_until(Instant::now() + Duration::from_millis(world.draw(0..1000)));
            let client = Client::new(&world, coordinator);
            client.put_with_pause("k", content, &Condition::Always, Duration::from_secs(3)).await.unwrap();
            world.pause(1000..3000).await;
            let _read = client.open("k").await.unwrap();
            client.delete("k").await.unwrap();
            world.pause(4000..9000).await;
        }
    }
    let outcome = run_script(1, |plan| (plan.shared, plan.dawdling) = (true, 0.0), script);
    assert_eq!(outcome.failure, None);
}
