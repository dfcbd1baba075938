//! Sizes as people type and read them, in powers of 1024.

use super::{Code, Error};

/// Reads `4096`, `10G`, `10g`, `10GB`, `10GiB`, `1.5T` or `10 GiB`.
pub fn parse_size(text: &str) -> Result<u64, Error> {
    parse_size::Config::new().with_binary().parse_size(text.trim()).map_err(|_| {
        Code::Invalid
            .error(format!("{text:?} is not a size below 16 EiB: write it as in 512M, 10G or 1.5T"))
    })
}

/// To three figures, without trailing zeros.
pub fn show_size(bytes: u64) -> String {
    let power = bytes.max(1).ilog(1024);
    let value = bytes as f64 / 1024f64.powi(power as i32);
    let scale = if value < 10.0 {
        100.0
    } else if value < 100.0 {
        10.0
    } else {
        1.0
    };
    let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power as usize];
    format!("{} {unit}", (value * scale).round() / scale)
}

/// In the largest unit that loses nothing, as one word that [`parse_size`] reads back.
pub fn exact_size(bytes: u64) -> String {
    let power = if bytes == 0 { 0 } else { bytes.trailing_zeros() / 10 };
    format!("{}{}", bytes >> (10 * power), ["", "K", "M", "G", "T", "P", "E"][power as usize])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for text in
            ["10G", "10g", "10GiB", "10gb", "10 GiB", " 10G ", "10Gi", "10240M", "10737418240"]
        {
            assert_eq!(parse_size(text).unwrap(), 10 << 30, "{text}");
        }
        assert_eq!(parse_size("1.5T").unwrap(), 3 << 39);
        for text in ["", "G", "-1G", "1,5G", "1.5.2G", "10X", "ten", "16E", "1G2"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn exact_sizes_are_read_back() {
        for (bytes, text) in [(0, "0"), (5000, "5000"), (3 << 29, "1536M"), (1 << 63, "8E")] {
            assert_eq!((exact_size(bytes).as_str(), parse_size(text).unwrap()), (text, bytes));
        }
    }

    #[test]
    fn sizes_are_shown_to_three_figures() {
        let shown = [0, 1023, 3 << 29, 12_345_678, u64::MAX].map(show_size);
        assert_eq!(shown, ["0 B", "1023 B", "1.5 GiB", "11.8 MiB", "16 EiB"]);
    }
}
