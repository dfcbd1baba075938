//! The L2R and R2L records of a LUN on one member (*FlexGroup* §3.4.1): two bytes for each part.
//!
//! They are kept in a small LUN beside the data, so the NVLog protects them, and snapshots, clones
//! and moves carry them along.

use poller::PAGE_SIZE;
use serde::{Deserialize, Serialize};

const LINK_BYTES: usize = 2;
pub const LINKS_PER_PAGE: u64 = (PAGE_SIZE / LINK_BYTES) as u64;

/// A member's place in its group.
pub type Number = u8;

/// What a member says of its own copy of a part.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum R2l {
    #[default]
    None = 0,
    /// The home's L2R record names this member, so the part can be served without asking.
    Held = 1,
    /// It may have blocks of the part, which is coming or going. Only the home knows if they count.
    Delegated = 2,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    /// Only on the LUN's home: the member that holds the part.
    pub l2r: Option<Number>,
    pub r2l: R2l,
}

impl Link {
    pub fn decode_page(page: &[u8]) -> Vec<Link> {
        let link = |&[l2r, r2l]: &[u8; LINK_BYTES]| Link {
            l2r: l2r.checked_sub(1),
            r2l: match r2l {
                0 => R2l::None,
                1 => R2l::Held,
                _ => R2l::Delegated,
            },
        };
        page.as_chunks().0.iter().map(link).collect()
    }

    pub fn encode_page(links: &[Link]) -> Vec<u8> {
        let bytes = |link: &Link| [link.l2r.map_or(0, |number| number + 1), link.r2l as u8];
        links.iter().flat_map(bytes).collect()
    }
}

/// The page that holds a part's link, and its place there.
pub fn place(part: u64) -> (u64, usize) {
    (part / LINKS_PER_PAGE, (part % LINKS_PER_PAGE) as usize)
}

/// The pages of links of a LUN of `size` bytes.
pub fn pages(size: u64, part_bytes: u64) -> u64 {
    size.div_ceil(part_bytes).div_ceil(LINKS_PER_PAGE)
}
