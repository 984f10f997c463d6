//! Sizes, rates and durations, as people type and read them.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytesize::ByteSize;

pub use tamarack_rpc::certificate::date as time;

/// Takes out what people put between digits. A comma must be followed by three of them, so that
/// "1,5 GB" is refused rather than read as fifteen.
fn tidy(text: &str) -> String {
    let groups: Vec<&str> = text.split(',').collect();
    let thousands = groups[1..].iter().all(|group| group.chars().take_while(char::is_ascii_digit).count() == 3);
    text.chars().filter(|&c| !(c == '_' || c.is_whitespace() || (c == ',' && thousands))).collect()
}

/// `4096`, `32KiB`, `1.5 GB` or `4M`. A bare letter is binary, as in `dd`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let mut size = tidy(text).to_ascii_lowercase().replace("bytes", "b");
    if size.ends_with(['k', 'm', 'g', 't', 'p']) {
        size.push_str("ib");
    }
    let bytes = size.parse::<ByteSize>().ok().map(|size| size.as_u64()).filter(|bytes| *bytes < 1 << 62);
    bytes.ok_or_else(|| format!("{text:?} is not a size; write it like 4096, 32KiB or 1.5GB"))
}

/// Bytes a second; 0 for no limit.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    match tidy(text).to_ascii_lowercase().trim_end_matches("/s") {
        "none" | "off" | "unlimited" => Ok(0),
        size => parse_size(size).map_err(|_| format!("{text:?} is not a rate; write it like 20MiB/s, or unlimited")),
    }
}

/// `90s`, `5 min`, `1h30m` or `1.5h`. A bare number is in seconds.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);
    let duration = tidy(text).to_ascii_lowercase();
    let duration = match duration.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&duration).ok(),
    };
    duration
        .filter(|it| *it <= CENTURY)
        .ok_or_else(|| format!("{text:?} is not a duration; write it like 90s, 5m or 7d"))
}

/// A date such as `2027-01-31`, a time such as `2027-01-31T12:00:00Z`, both in UTC; or a duration, which `from_now` places.
pub fn parse_moment(
    text: &str,
    from_now: fn(SystemTime, Duration) -> Option<SystemTime>,
) -> Result<SystemTime, String> {
    let dated = [text.trim().to_owned(), format!("{} 00:00:00", text.trim())]
        .iter()
        .find_map(|it| humantime::parse_rfc3339_weak(it).ok());
    // A bare number is refused: it would be read as seconds, though days are more likely meant.
    let duration = parse_duration(text).ok().filter(|_| text.contains(char::is_alphabetic));
    dated.or_else(|| from_now(SystemTime::now(), duration?)).ok_or_else(|| {
        format!("{text:?} is not a duration or a date; write it like 90d, 2027-01-31 or 2027-01-31T12:00:00Z")
    })
}

/// Bytes in binary units, such as "1.5 GiB".
pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// "1 stripe", or "2 stripes".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Such as "20.0 MiB/s". A rate of 0 is no limit.
pub fn rate(bytes_per_s: u64) -> String {
    if bytes_per_s == 0 { "unlimited".into() } else { format!("{}/s", size(bytes_per_s)) }
}

/// This machine's clock, in milliseconds since 1970.
pub fn now_unix_ms() -> u64 {
    tamarack_host::Host::real().clock_unix_ms()
}

/// Milliseconds since 1970, or 0 for an earlier time.
pub fn unix_ms(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_durations_are_read_as_people_type_them() {
        for text in ["32768", "32KiB", " 32 kib ", "32K", "32,768", "32_768 bytes", "32\u{a0}KiB", "32.768kB"] {
            assert_eq!(parse_size(text), Ok(32768), "{text}");
        }
        for text in ["90", "90s", "1m 30s", "1.5 min", "90 Seconds"] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(90)), "{text}");
        }
        assert_eq!((parse_rate("20 MiB/s"), parse_rate("Unlimited")), (Ok(20 << 20), Ok(0)));
    }

    #[test]
    fn what_could_mean_two_things_or_nothing_is_refused() {
        for text in ["", "1,5GB", "-1", "KiB", "12 parsecs", "99999999 PiB", "nan"] {
            assert!(parse_size(text).is_err() && parse_duration(text).is_err(), "{text}");
        }
    }
}
