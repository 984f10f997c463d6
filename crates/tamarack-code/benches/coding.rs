//! Coding speed on one core, with 256 KiB shards: `cargo bench -p tamarack-code`.

use std::hint::black_box;
use std::time::{Duration, Instant};

use rand::RngCore;
use tamarack_code::{Code, Columns, Damage, Kernel, Profile, Shards};

const SHARD_BYTES: usize = 256 << 10;

/// The median of five runs, in GB/s.
fn rate(bytes: usize, mut work: impl FnMut()) -> f64 {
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

fn measure(profile: Profile, kernel: Kernel) -> [f64; 4] {
    let code = Code::with_kernel(profile, kernel);
    let mut data = vec![0; profile.data_shards() * SHARD_BYTES];
    rand::rng().fill_bytes(&mut data);
    let shards = code.encode(&data);

    let inputs: Vec<&[u8]> = data.chunks(SHARD_BYTES).collect();
    let mut parity = vec![0; (profile.shards() - inputs.len()) * SHARD_BYTES];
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

fn main() {
    println!("GB/s of data encoded, of shards rebuilt, and of shards that a helper reads");
    println!("profile   kernel               encode   in-rack    helper      rack");
    let laptop = Kernel::available().into_iter().map(|kernel| (Profile::LAPTOP, kernel));
    let others = Profile::NAMED[1..].iter().map(|&(_, profile)| (profile, Kernel::best()));
    for (profile, kernel) in laptop.chain(others) {
        let rates = measure(profile, kernel).map(|rate| format!("{rate:>10.1}")).concat();
        println!("{:<10}{:<17}{rates}", profile.to_string(), kernel.name());
    }
}
