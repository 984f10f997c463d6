//! Coding speed on one core, with 256 KiB shards: `cargo bench -p tamarack-code`.

mod measure;

use measure::{measure, median};
use tamarack_code::{Kernel, Profile};

fn main() {
    println!("GB/s of data encoded, of shards rebuilt, and of shards that a helper reads");
    println!("profile               kernel                 encode   in-rack    helper      rack");
    let laptop = Kernel::available().into_iter().map(|kernel| (Profile::LAPTOP, kernel));
    let others =
        Profile::NAMED[1..].iter().chain(Profile::NAMED_COUPLED).map(|&(_, profile)| (profile, Kernel::best()));
    for (profile, kernel) in laptop.chain(others) {
        let rates =
            measure(profile, kernel, |_, rate| median(rate, |it| *it)).map(|rate| format!("{rate:>10.1}")).concat();
        println!("{:<22}{:<19}{rates}", profile.to_string(), kernel.name());
    }
}
