//! The four timed operations. `bench/isa-l` runs them too.

use std::hint::black_box;
use std::time::{Duration, Instant};

use rand::RngCore;
use tamarack_code::{Code, Columns, Damage, Kernel, Profile, Shards};

const TURNS: usize = 101;

/// 256 KiB, or the most below that which makes every symbol whole cache lines.
pub fn shard_bytes(profile: Profile) -> usize {
    (256 << 10) / (64 * profile.rows()) * (64 * profile.rows())
}

/// The GB/s of a few milliseconds of `work`, which does that many bytes.
pub fn rate(bytes: usize, mut work: impl FnMut()) -> f64 {
    work();
    let (start, mut rounds) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_millis(10) {
        work();
        rounds += 1;
    }
    (rounds * bytes) as f64 / start.elapsed().as_secs_f64() / 1e9
}

/// The one of many `turns` whose `figure` is the median.
pub fn median<T>(turn: impl FnMut() -> T, figure: impl Fn(&T) -> f64) -> T {
    let mut turns: Vec<T> = std::iter::repeat_with(turn).take(TURNS).collect();
    turns.sort_by(|one, other| figure(one).total_cmp(&figure(other)));
    turns.swap_remove(TURNS / 2)
}

/// Encode, in-rack repair, helper message and rack rebuild. `time` is given the number of each, and a way to take its rate.
pub fn measure<T>(
    profile: Profile,
    kernel: Kernel,
    mut time: impl FnMut(usize, &mut dyn FnMut() -> f64) -> T,
) -> [T; 4] {
    let (code, shard_bytes) = (Code::with_kernel(profile, kernel), shard_bytes(profile));
    let mut buffer = Vec::new();
    let (data, parity) = stripe(profile, &mut buffer);
    let shards = code.encode(data);

    let inputs: Vec<&[u8]> = data.chunks(shard_bytes).collect();
    let mut outputs: Vec<&mut [u8]> = parity.chunks_mut(shard_bytes).collect();
    let encode = time(0, &mut || rate(data.len(), || code.encode_parity(&inputs, black_box(&mut outputs)).unwrap()));

    let others: Shards = shards.iter().map(Vec::as_slice).enumerate().skip(1).collect();
    let first = (0..1).collect();
    let mend = || drop(black_box(code.rebuild_rack(&others, &Columns::new(), first)));
    let local = time(1, &mut || rate(shard_bytes, mend));

    let plan = code.plan(&Damage::new(profile, profile.rack_slots(0))).unwrap();
    let turn = &plan.turns()[0];
    let requests = turn.requests();
    let read_bytes = plan.read_symbols() * shard_bytes / profile.rows() / requests.len();
    let help = time(2, &mut || rate(read_bytes, || drop(black_box(code.answer(&requests[0], &others)))));

    let answers: Vec<_> = requests.iter().map(|request| code.answer(request, &others).unwrap()).collect();
    let answers: Vec<Vec<&[u8]>> = answers.iter().map(|sums| sums.iter().map(Vec::as_slice).collect()).collect();
    let rebuild = || drop(black_box(code.rebuild_turn(turn, &Shards::new(), &Columns::new(), &answers).unwrap()));
    let rebuild = time(3, &mut || rate(profile.width() * shard_bytes, rebuild));
    [encode, local, help, rebuild]
}

/// Random data and room for its parity, aligned to a cache line.
pub fn stripe(profile: Profile, buffer: &mut Vec<u8>) -> (&mut [u8], &mut [u8]) {
    let shard_bytes = shard_bytes(profile);
    buffer.resize(profile.shards() * shard_bytes + 64, 0);
    rand::rng().fill_bytes(buffer);
    let start = buffer.as_ptr().align_offset(64);
    buffer[start..][..profile.shards() * shard_bytes].split_at_mut(profile.data_shards() * shard_bytes)
}
