//! The four timed operations. `bench/isa-l` runs them too.

use std::hint::black_box;
use std::time::{Duration, Instant};

use rand::RngCore;
use tamarack_code::{Code, Columns, Damage, Kernel, Profile, Shards};

/// 256 KiB, or the most below that which makes every symbol whole cache lines.
pub fn shard_bytes(profile: Profile) -> usize {
    (256 << 10) / (64 * profile.rows()) * (64 * profile.rows())
}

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
    let (code, shard_bytes) = (Code::with_kernel(profile, kernel), shard_bytes(profile));
    let mut buffer = Vec::new();
    let (data, parity) = stripe(profile, &mut buffer);
    let shards = code.encode(data);

    let inputs: Vec<&[u8]> = data.chunks(shard_bytes).collect();
    let mut outputs: Vec<&mut [u8]> = parity.chunks_mut(shard_bytes).collect();
    let encode = rate(data.len(), || code.encode_parity(&inputs, black_box(&mut outputs)).unwrap());

    let others: Shards = shards.iter().map(Vec::as_slice).enumerate().skip(1).collect();
    let first = (0..1).collect();
    let local = rate(shard_bytes, || drop(black_box(code.rebuild_rack(&others, &Columns::new(), first))));

    let plan = code.plan(&Damage::new(profile, profile.rack_slots(0))).unwrap();
    let turn = &plan.turns()[0];
    let requests = turn.requests();
    let read_bytes = plan.read_symbols() * shard_bytes / profile.rows() / requests.len();
    let help = rate(read_bytes, || drop(black_box(code.answer(&requests[0], &others))));

    let answers: Vec<_> = requests.iter().map(|request| code.answer(request, &others).unwrap()).collect();
    let answers: Vec<Vec<&[u8]>> = answers.iter().map(|sums| sums.iter().map(Vec::as_slice).collect()).collect();
    let rebuild = rate(profile.width() * shard_bytes, || {
        black_box(code.rebuild_turn(turn, &Shards::new(), &Columns::new(), &answers).unwrap());
    });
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
