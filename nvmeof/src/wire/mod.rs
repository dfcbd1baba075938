//! The structures that cross the wire. All are little-endian, and none needs alignment.

pub mod command;
pub mod data;
pub mod pdu;
mod status;

pub use status::Status;

/// Declares a structure without padding, and asserts its size.
macro_rules! layout {
    ($(#[$doc:meta])* $name:ident[$size:literal] { $($(#[$about:meta])* $field:ident: $kind:ty,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, zerocopy::FromBytes, zerocopy::IntoBytes)]
        #[derive(zerocopy::Immutable, zerocopy::KnownLayout, zerocopy::Unaligned)]
        #[repr(C)]
        pub struct $name { $($(#[$about])* pub $field: $kind,)+ }

        const _: () = assert!(size_of::<$name>() == $size);
    };
}
use layout;

/// `text` in a field of fixed width, cut short or filled up with `pad`.
pub fn padded<const N: usize>(text: &str, pad: u8) -> [u8; N] {
    std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(pad))
}

/// The NQN in a field, if it is UTF-8 of 1 to 223 bytes (Base §7.9).
pub fn nqn(field: &[u8; 256]) -> Option<&str> {
    let text = std::ffi::CStr::from_bytes_until_nul(field).ok()?.to_str().ok()?;
    (1..=223).contains(&text.len()).then_some(text)
}
