//! Coding speed beside ISA-L's `ec_encode_data`, at the same n, k and shard size, on one core:
//! `cargo run --release --manifest-path bench/isa-l/Cargo.toml [PROFILE...]`.

#[path = "../../../crates/tamarack-code/benches/coding/measure.rs"]
mod measure;

use erasure_isa_l_sys::{ec_encode_data, ec_init_tables, gf_gen_cauchy1_matrix};
use measure::{measure, median, rate, shard_bytes, stripe};
use tamarack_code::{Kernel, Profile};

/// The daemons' allocator. Our repairs are timed with the making of their outputs, and ISA-L is given its own.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Our GB/s, and ISA-L's of `counted` shards while it computes `outputs` shards from k. They take short turns, so that a
/// machine whose speed drifts slows both alike, and this is the pair with the median ratio.
fn beside_peer(profile: Profile, (outputs, counted): (usize, usize), ours: &mut dyn FnMut() -> f64) -> (f64, f64) {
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
        let mut encode =
            || ec_encode_data(length, k, outputs, tables.as_mut_ptr(), data.as_mut_ptr(), parity.as_mut_ptr());
        median(|| (ours(), rate(counted * shard_bytes, &mut encode)), |(ours, peer)| ours / peer)
    }
}

fn main() {
    println!("GB/s: ours / ISA-L's = ratio. Kernel {}.\n", Kernel::best().name());
    println!("| Profile | Encode | One shard | A rack | Helper message |\n|---|---|---|---|---|");
    let asked: Vec<String> = std::env::args().skip(1).collect();
    let named = Profile::NAMED.iter().chain(Profile::NAMED_COUPLED);
    for &(name, profile) in named.filter(|(name, _)| asked.is_empty() || asked.iter().any(|it| it == name)) {
        let (k, width) = (profile.data_shards(), profile.width());
        let peers = [(profile.shards() - k, k), (1, 1), (1, 1), (width, width)];
        let [encode, local, (help, _), rack] =
            measure(profile, Kernel::best(), |work, ours| beside_peer(profile, peers[work], ours));
        let cells = [encode, local, rack].map(|(ours, peer)| format!("{ours:.1} / {peer:.1} = {:.2}×", ours / peer));
        println!("| `{name}` | {} | {help:.1} |", cells.join(" | "));
    }
}
