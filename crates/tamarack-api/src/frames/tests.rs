use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const KEY: [u8; 32] = [7; 32];
const FRAME: u32 = 50;
const STORED_FRAME: usize = FRAME as usize + TAG_BYTES;

fn encrypt(key: &[u8; 32], text: &[u8], piece_bytes: usize) -> Vec<u8> {
    let (mut encrypter, mut stored) = (Encrypter::new(key, FRAME, None), Vec::new());
    for mut piece in text.chunks(piece_bytes) {
        while let Some(frame) = encrypter.next_frame(&mut piece) {
            stored.extend_from_slice(frame);
        }
    }
    [stored, encrypter.finish()].concat()
}

fn frames(size: usize, range: Range<usize>) -> Frames {
    let [size, start, end] = [size, range.start, range.end].map(|it| it as u64);
    Frames { key: KEY.to_vec().into(), frame_bytes: FRAME, size, start, end }
}

fn decrypt(frames: Vec<Frames>, stored: &[u8], piece_bytes: usize) -> Result<Vec<u8>, Forged> {
    let mut decrypter = Decrypter::new(frames);
    let pieces = stored.chunks(piece_bytes).map(|piece| decrypter.push(piece)).collect::<Result<Vec<_>, _>>()?;
    decrypter.is_done().then(|| pieces.concat()).ok_or(Forged)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_range_reads_back_from_only_the_frames_that_it_touches(
        text in prop::collection::vec(any::<u8>(), 1..400),
        ends in any::<[prop::sample::Index; 2]>(),
        piece_bytes in [1..200usize, 1..200],
    ) {
        let stored = encrypt(&KEY, &text, piece_bytes[0]);
        prop_assert_eq!(stored.len() as u64, stored_bytes(text.len() as u64, FRAME));
        let [one, other] = ends.map(|it| it.index(text.len()));
        let range = one.min(other)..one.max(other) + 1;
        let asked = frames(text.len(), range.clone());
        let needed = &stored[asked.stored().start as usize..asked.stored().end as usize];
        let touched = (range.end - 1) / FRAME as usize - range.start / FRAME as usize + 1;
        prop_assert_eq!(needed.len().div_ceil(STORED_FRAME), touched);
        prop_assert_eq!(decrypt(vec![asked], needed, piece_bytes[1]), Ok(text[range].to_vec()));
    }
}

#[test]
fn parts_in_clear_and_under_other_keys_are_joined() {
    let clear = Frames { key: Bytes::new(), ..frames(9, 4..9) };
    let other = Frames { key: vec![8; 32].into(), ..frames(100, 0..100) };
    let stored = [b"clear".to_vec(), encrypt(&KEY, &[1; 70], 9), encrypt(&[8; 32], &[2; 100], 9)].concat();
    let read = decrypt(vec![clear, frames(70, 0..70), frames(0, 0..0), other], &stored, 31);
    assert_eq!(read, Ok([&b"clear"[..], &[1; 70], &[2; 100]].concat()));
}

#[test]
fn swapped_cut_and_altered_frames_are_refused() {
    let stored = encrypt(&KEY, &[0; 150], 150);
    let [first, second, third] = [0, 1, 2].map(|it| &stored[it * STORED_FRAME..][..STORED_FRAME]);
    let read = |size, stored: &[u8]| decrypt(vec![frames(size, 0..size)], stored, 40);
    assert_eq!(read(150, &stored), Ok(vec![0; 150]));

    let foreign = encrypt(&[8; 32], &[0; 150], 150);
    for order in [
        [second, first, third],
        [first, first, third],
        [first, third, second],
        [&foreign[..STORED_FRAME], second, third],
    ] {
        assert_eq!(read(150, &order.concat()), Err(Forged));
    }
    // A cut is found even if the record of the size is changed to match it.
    assert_eq!(read(100, &[first, second].concat()), Err(Forged));
    assert_eq!(read(150, &[&stored[..], third].concat()), Err(Forged));
    for place in 0..stored.len() {
        assert_eq!(read(150, &stored[..place]), Err(Forged));
        let mut altered = stored.clone();
        altered[place] ^= 1;
        assert_eq!(read(150, &altered), Err(Forged));
    }
}
