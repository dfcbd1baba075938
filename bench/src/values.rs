//! Parsers for the values of options.

use std::time::Duration;

/// Up to 1 PiB, which keeps sums of sizes far from overflow.
pub fn size(text: &str) -> Result<u64, String> {
    let bytes = target::api::parse_size(text).ok();
    bytes
        .filter(|bytes| (1..=1 << 50).contains(bytes))
        .ok_or_else(|| "expected a size from 1 byte to 1P, such as 4K or 1.5GiB".to_owned())
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=1e7).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or_else(|| "expected seconds, from 0.01 to 10000000".to_owned())
}
