//! Copying sled to fresh files.

use super::*;

fn is_in_files(path: &Path, bytes: &[u8]) -> bool {
    fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()).any(|path| match path.is_dir() {
        true => is_in_files(&path, bytes),
        false => fs::read(path).unwrap().windows(bytes.len()).any(|it| it == bytes),
    })
}

/// Before each step one shard is written and one deleted, on either side of the cursor, and the files are copied.
#[tokio::test]
async fn a_crash_at_any_step_keeps_every_change_and_the_last_step_erases_what_was_deleted() {
    let root = tempfile::tempdir().unwrap();
    let (store, mut live) =
        (open(root.path(), SPILLING), Vec::from_iter((0..30).map(|i| shard(&format!("m{i:02}"), 30_000))));
    store.write(STAMP, live.clone(), Reserve::Keep).await.unwrap();
    let (mut deleted, mut more) = (Vec::new(), true);
    while more {
        let early = deleted.len() % 2 == 0;
        deleted.push(live.remove(if early { 0 } else { live.len() / 2 }));
        store.delete(STAMP, deleted.iter().map(|it| it.key.clone()).collect(), None).await.unwrap();
        let (letter, length) = if early { ('a', 5000) } else { ('z', 50_000) };
        live.push(shard(&format!("{letter}{}", deleted.len()), length));
        store.write(STAMP, live[live.len() - 1..].to_vec(), Reserve::Keep).await.unwrap();
        more = store.renew(deleted.len() == 1).await.unwrap();

        let crashed = tempfile::tempdir().unwrap();
        copy_folder(&root.path().join("."), crashed.path());
        for store in [&store, &open(crashed.path(), NEVER)] {
            for (shard, expected) in
                live.iter().map(|it| (it, Some(&it.bytes))).chain(deleted.iter().map(|it| (it, None)))
            {
                assert_eq!(read(store, shard).await.as_ref(), expected, "after {} steps", deleted.len());
            }
            assert_eq!(store.shared.reader.read().index.digest().unwrap(), store.totals().seal.unwrap().digest);
        }
        assert_eq!(crashed.path().join("sled/1").exists(), !more);
    }
    assert!(deleted.len() > 3 && !is_in_files(root.path(), &deleted[0].bytes[..32]));
    // One that is under way, and has copied a shard that is then deleted, starts again when it is next asked for.
    assert!(store.renew(true).await.unwrap() && store.renew(false).await.unwrap() && store.renew(false).await.unwrap());
    let first = live.iter().position(|it| it.key == "a1").unwrap();
    deleted.push(live.remove(first));
    store.delete(STAMP, vec!["a1".into()], None).await.unwrap();
    assert!(store.renew(true).await.unwrap());
    while store.renew(false).await.unwrap() {}
    assert!(is_in_files(root.path(), &live[0].bytes[..32]));
    assert!(deleted.iter().all(|it| !is_in_files(root.path(), &it.bytes[..32])));
    assert_eq!(store.renew(true).await, Ok(false), "nothing has been deleted since");
}
