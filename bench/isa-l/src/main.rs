//! Coding speed beside ISA-L's `ec_encode_data`, at the same n, k and shard size, on one core:
//! `cargo run --release --manifest-path bench/isa-l/Cargo.toml [PROFILE...]`.

#[path = "../../../crates/tamarack-code/benches/coding/measure.rs"]
mod measure;

use erasure_isa_l_sys::{ec_encode_data, ec_init_tables, gf_gen_cauchy1_matrix};
use measure::{measure, rate, shard_bytes, stripe};
use tamarack_code::{Kernel, Profile};

/// GB/s of `counted` shards, while ISA-L computes `outputs` shards from k.
fn peer(profile: Profile, outputs: usize, counted: usize) -> f64 {
    let (n, k, mut buffer) = (profile.shards(), profile.data_shards(), Vec::new());
    let ((data, parity), shard_bytes) = (stripe(profile, &mut buffer), shard_bytes(profile));
    let pointers = |shards: &mut [u8]| shards.chunks_mut(shard_bytes).map(<[u8]>::as_mut_ptr).collect::<Vec<_>>();
    let (mut data, mut parity) = (pointers(data), pointers(parity));
    let (mut matrix, mut tables) = (vec![0; n * k], vec![0; 32 * n * k]);
    let [n, k, outputs, length] = [n, k, outputs, shard_bytes].map(|it| it as i32);
    // SAFETY: the matrix has n rows, the tables 32 bytes for each of its entries, and `outputs` is
    // at most the number of parity shards.
    unsafe {
        gf_gen_cauchy1_matrix(matrix.as_mut_ptr(), n, k);
        ec_init_tables(k, outputs, matrix.as_mut_ptr().add((k * k) as usize), tables.as_mut_ptr());
        let encode = || ec_encode_data(length, k, outputs, tables.as_mut_ptr(), data.as_mut_ptr(), parity.as_mut_ptr());
        rate(counted * shard_bytes, encode)
    }
}

fn main() {
    println!("GB/s: ours / ISA-L's = ratio. Kernel {}.\n", Kernel::best().name());
    println!("| Profile | Encode | One shard | A rack | Helper message |\n|---|---|---|---|---|");
    let asked: Vec<String> = std::env::args().skip(1).collect();
    let named = Profile::NAMED.iter().chain(Profile::NAMED_COUPLED);
    for &(name, profile) in named.filter(|(name, _)| asked.is_empty() || asked.iter().any(|it| it == name)) {
        let (k, width) = (profile.data_shards(), profile.width());
        let round = |_| {
            let peers = [peer(profile, profile.shards() - k, k), peer(profile, 1, 1), peer(profile, width, width)];
            let [encode, local, help, rack] = measure(profile, Kernel::best());
            [(encode, peers[0]), (local, peers[1]), (rack, peers[2]), (help, 1.0)]
        };
        let rounds: [_; 3] = std::array::from_fn(round);
        let [encode, local, rack, (help, _)] = std::array::from_fn(|column| {
            let mut pairs = rounds.map(|round| round[column]);
            pairs.sort_by(|a, b| (a.0 / a.1).total_cmp(&(b.0 / b.1)));
            pairs[1]
        });
        let cells = [encode, local, rack].map(|(ours, peer)| format!("{ours:.1} / {peer:.1} = {:.2}×", ours / peer));
        println!("| `{name}` | {} | {help:.1} |", cells.join(" | "));
    }
}
