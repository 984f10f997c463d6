//! What lets a store share a process with others, and have its disk replaced while that runs.

use super::*;

#[test]
fn a_hung_disk_holds_only_a_few_threads_however_many_reads_are_given_up() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.max_blocking_threads(CONCURRENT_READS + 1).enable_all().build().unwrap();
    let (roots, shard) = ([(); 2].map(|()| tempfile::tempdir().unwrap()), shard("a", 100_000));
    let [hung, well] = roots.each_ref().map(|root| open(root.path(), SPILLING));
    let found = runtime.block_on(async {
        for store in [&hung, &well] {
            store.write(STAMP, vec![shard.clone()], Reserve::Keep).await.unwrap();
        }
        // Opening a pipe waits for a writer, which never comes.
        let file = segment_files(roots[0].path()).remove(0);
        fs::remove_file(&file).unwrap();
        assert!(std::process::Command::new("mkfifo").arg(&file).status().unwrap().success());
        for _ in 0..3 * CONCURRENT_READS {
            tokio::time::timeout(Duration::from_millis(1), read(&hung, &shard)).await.unwrap_err();
        }
        tokio::time::timeout(Duration::from_secs(60), read(&well, &shard)).await
    });
    runtime.shutdown_background();
    assert_eq!(found, Ok(Some(shard.bytes)));
}

#[tokio::test]
async fn a_store_whose_directory_has_been_replaced_stops_and_leaves_the_new_one_alone() {
    let (root, shard) = (tempfile::tempdir().unwrap(), shard("a", 100_000));
    let (path, aside) = (root.path().join("data"), root.path().join("aside"));
    let old = open(&path, SPILLING);
    old.write(STAMP, vec![shard.clone()], Reserve::Keep).await.unwrap();
    fs::rename(&path, aside).unwrap();
    let new = open(&path, SPILLING);
    new.write(STAMP, vec![shard.clone()], Reserve::Keep).await.unwrap();

    old.delete(STAMP, vec![shard.key.clone()], None).await.unwrap_err();
    assert!(old.failure().await.contains("unmounted or replaced"));
    assert_eq!(read(&new, &shard).await, Some(shard.bytes));
}
