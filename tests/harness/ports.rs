//! Ports that no other test takes, in this process or another, even while nothing listens on them.

use std::net::{Ipv4Addr, TcpListener, TcpStream};

const BLOCK: u16 = 64;
/// Below the default ports, those that `--port 0` picks, and those that the kernel hands out.
const BLOCKS: std::ops::Range<u16> = 2048 / BLOCK..7168 / BLOCK;

/// A block of ports. Whoever listens on its lowest one owns the rest.
pub struct Ports {
    claim: TcpListener,
}

impl Ports {
    pub fn reserve() -> Self {
        let is_silent = |port| TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_err();
        let claim = |lowest: u16| {
            let claim = TcpListener::bind((Ipv4Addr::LOCALHOST, lowest)).ok()?;
            (lowest + 1..lowest + BLOCK).all(is_silent).then_some(Self { claim })
        };
        (0..1000).find_map(|_| claim(rand::random_range(BLOCKS) * BLOCK)).expect("no block of ports is free")
    }

    pub fn first(&self) -> u16 {
        self.claim.local_addr().unwrap().port() + 1
    }
}

#[test]
fn blocks_that_are_held_do_not_overlap() {
    let held: Vec<Ports> = (0..30).map(|_| Ports::reserve()).collect();
    let mut firsts: Vec<u16> = held.iter().map(Ports::first).collect();
    firsts.sort();
    assert!(firsts.windows(2).all(|pair| pair[1] - pair[0] >= BLOCK), "{firsts:?}");
}
