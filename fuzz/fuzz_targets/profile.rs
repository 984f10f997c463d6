//! A profile that parses prints as itself, and the nearest valid choice is valid.
#![no_main]

use tamarack_code::{Profile, ProfileError};

libfuzzer_sys::fuzz_target!(|input: ([u8; 5], &str)| {
    let ([racks, width, locality, data, helpers], text) = input;
    let parameters = format!("racks={racks},width={width},locality={locality},data-racks={data},helpers={helpers}");
    for text in [text, &format!("{parameters}{text}")] {
        if let Ok(profile) | Err(ProfileError::Invalid { nearest: profile, .. }) = text.parse::<Profile>() {
            assert!(profile.rows() <= Profile::MAX_ROWS && profile.shards() <= 256);
            assert_eq!(profile.to_string().parse(), Ok(profile));
        }
    }
});
