use std::os::unix::fs::FileExt;

use tamarack_code::Fold;

use super::*;

const BLOCK: usize = blocks::BLOCK_BYTES;

/// Those of its eight rows, and the bytes that were read for them.
async fn pick(store: &Store, shard: &Shard, rows: &[usize]) -> (Bytes, usize) {
    let fold = Fold { rows: 8, sums: rows.iter().map(|&row| vec![(row, 1)]).collect() };
    let read = ShardRead { key: shard.key.clone(), fold: Some((&fold).into()), ..ShardRead::default() };
    let mut response = store.read(vec![read]).await.unwrap();
    assert!(response.payload[0].is_empty() || response.payload[0] == fold.apply(&shard.bytes).unwrap());
    (response.payload.remove(0), response.read_bytes as usize)
}

#[tokio::test]
async fn picking_rows_reads_only_the_blocks_that_hold_them() {
    for options in [SPILLING, NEVER] {
        let root = tempfile::tempdir().unwrap();
        let (store, even, odd) = (open(root.path(), options), shard("even", 16 * BLOCK), shard("odd", 8 * 10_000));
        store.write(STAMP, vec![even.clone(), odd.clone()], Reserve::Keep).await.unwrap();
        for (shard, rows, blocks) in
            [(&even, &[1, 3, 5, 7][..], 8), (&even, &[0, 1, 4, 5], 8), (&odd, &[0, 2], 7), (&even, &[3, 1], 16)]
        {
            let (bytes, read_bytes) = pick(&store, shard, rows).await;
            assert_eq!((bytes.len(), read_bytes), (rows.len() * shard.bytes.len() / 8, blocks * BLOCK), "{rows:?}");
        }
    }
}

#[tokio::test]
async fn rot_in_a_picked_row_is_found_and_rot_elsewhere_costs_nothing() {
    let (root, shard) = (tempfile::tempdir().unwrap(), Shard { aligned: true, ..shard("a", 16 * BLOCK) });
    let store = open(root.path(), SPILLING);
    store.write(STAMP, vec![shard.clone()], Reserve::Keep).await.unwrap();
    let file = fs::File::options().write(true).open(&segment_files(root.path())[0]).unwrap();
    file.write_all_at(b"rotten", BLOCK as u64).unwrap();
    assert_eq!((pick(&store, &shard, &[1, 3]).await.0.len(), store.report().doubted_shards), (4 * BLOCK, 0));
    assert_eq!((pick(&store, &shard, &[0, 2]).await.0.len(), store.report().doubted_shards), (0, 1));
}

#[tokio::test]
async fn an_aligned_shard_stays_on_the_disks_blocks_when_it_is_compacted_or_salvaged() {
    let root = tempfile::tempdir().unwrap();
    let shards = ["a", "bb", "ccc"].map(|name| Shard { aligned: true, ..shard(name, 50_001) });
    let check = async |store: &Store, shard: &Shard| {
        let file = fs::read(&segment_files(root.path())[0]).unwrap();
        assert!(file.chunks(BLOCK).any(|block| *block == shard.bytes[..BLOCK]));
        assert_eq!(read(store, shard).await.as_ref(), Some(&shard.bytes));
    };
    let store = open(root.path(), SPILLING);
    store.write(STAMP, shards.to_vec(), Reserve::Keep).await.unwrap();
    assert!(!store.compact(0.001).await.unwrap(), "padding was taken for dead space");
    store.delete(STAMP, vec![shards[0].key.clone()], None).await.unwrap();
    assert!(store.compact(0.1).await.unwrap());
    check(&store, &shards[1]).await;
    drop(store);
    drop(open(root.path(), SPILLING));
    fs::rename(root.path().join("sled"), root.path().join("lost")).unwrap();
    check(&open(root.path(), StoreOptions { salvage: true, ..SPILLING }), &shards[2]).await;
}
