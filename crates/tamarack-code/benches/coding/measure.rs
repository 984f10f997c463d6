//! The four timed operations. `bench/isa-l` runs them too.

use std::hint::black_box;
use std::time::{Duration, Instant};

use rand::RngCore;
use tamarack_code::{Code, Columns, Damage, Kernel, Profile, Shards};

pub const SHARD_BYTES: usize = 256 << 10;

/// The median of five runs, in GB/s.
pub fn rate(bytes: usize, mut work: impl FnMut()) -> f64 {
    work();
    let mut run = || {
        let (start, mut rounds) = (Instant::now(), 0);
        while start.elapsed() < Duration::from_millis(200) {
            work();
            rounds += 1;
        }
        (rounds * bytes) as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    let mut rates = [run(), run(), run(), run(), run()];
    rates.sort_by(f64::total_cmp);
    rates[2]
}

/// Encode, in-rack repair, helper message and rack rebuild.
pub fn measure(profile: Profile, kernel: Kernel) -> [f64; 4] {
    let code = Code::with_kernel(profile, kernel);
    let mut buffer = Vec::new();
    let (data, parity) = stripe(profile, &mut buffer);
    let shards = code.encode(data);

    let inputs: Vec<&[u8]> = data.chunks(SHARD_BYTES).collect();
    let mut outputs: Vec<&mut [u8]> = parity.chunks_mut(SHARD_BYTES).collect();
    let encode = rate(data.len(), || code.encode_parity(&inputs, black_box(&mut outputs)).unwrap());

    let others: Shards = shards.iter().map(Vec::as_slice).enumerate().skip(1).collect();
    let first = (0..1).collect();
    let local = rate(SHARD_BYTES, || drop(black_box(code.rebuild_rack(&others, &Columns::new(), first))));

    let plan = code.plan(&Damage::new(profile, profile.rack_slots(0))).unwrap();
    let turn = &plan.turns()[0];
    let requests = turn.requests();
    let help = rate(profile.locality() * SHARD_BYTES, || drop(black_box(code.answer(&requests[0], &others))));

    let answers: Vec<_> = requests.iter().map(|request| code.answer(request, &others).unwrap()).collect();
    let answers: Vec<Vec<&[u8]>> = answers.iter().map(|sums| sums.iter().map(Vec::as_slice).collect()).collect();
    let rebuild = rate(profile.width() * SHARD_BYTES, || {
        let columns = code.regenerated_columns(turn, &answers).unwrap();
        black_box(code.rebuild_rack(&Shards::new(), &columns, turn.targets).unwrap());
    });
    [encode, local, help, rebuild]
}

/// Random data and room for its parity, aligned to a cache line.
pub fn stripe(profile: Profile, buffer: &mut Vec<u8>) -> (&mut [u8], &mut [u8]) {
    buffer.resize(profile.shards() * SHARD_BYTES + 64, 0);
    rand::rng().fill_bytes(buffer);
    let start = buffer.as_ptr().align_offset(64);
    buffer[start..][..profile.shards() * SHARD_BYTES].split_at_mut(profile.data_shards() * SHARD_BYTES)
}
