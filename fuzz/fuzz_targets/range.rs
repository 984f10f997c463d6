//! A range parses or is refused, and the pieces of a stripe's range cover exactly its bytes.
#![no_main]

use tamarack_client::ByteRange;
use tamarack_code::{Layout, Profile};

libfuzzer_sys::fuzz_target!(|input: ([u32; 3], &str)| {
    let (mut offsets, text) = (input.0.map(|offset| offset as usize), input.1);
    if let Ok(range) = text.parse::<ByteRange>() {
        assert_eq!(format!(" {text} ").parse::<ByteRange>().ok(), Some(range));
    }
    offsets.sort_unstable();
    let ([start, end, length], profile) = (offsets, Profile::NAMED[text.len() % Profile::NAMED.len()].1);
    assert_eq!(format!("{start}-{end}").parse::<ByteRange>().ok(), Some(ByteRange::new(start as u64..=end as u64)));
    let pieces = Layout::new(profile, length).pieces(start..end);
    assert_eq!(pieces.iter().map(|piece| piece.bytes.len()).sum::<usize>(), end - start);
});
