//! The reverse map that each tetris carries for its blocks (after AZCS, *Free blocks* §3.2.4).

use poller::{PAGE_SIZE, Page};
use raid::Pvbn;
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned, transmute_ref};

use super::{VolumeId, Vvbn};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileKind {
    Bitmap = 2,
    Areas = 3,
    Volumes = 4,
    Luns = 5,
    Catalog = 6,
    Container = 7,
    Scores = 8,
    Reap = 9,
    Frees = 10,
}

impl FileKind {
    const ALL: [FileKind; 9] = {
        use FileKind::*;
        [Bitmap, Areas, Volumes, Luns, Catalog, Container, Scores, Reap, Frees]
    };
}

/// What a block was written as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// Data or an indirect block of some LUN.
    Volume {
        volume: VolumeId,
        vvbn: Vvbn,
    },
    Metafile {
        volume: VolumeId,
        kind: FileKind,
        level: u8,
        index: u64,
    },
    /// A commit put it in a stripe, and it was overwritten or unmapped before its CP.
    Nobody,
}

const VOLUME_BLOCK: u8 = 1;
const DEAD_BLOCK: u8 = 11;

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Identifier {
    pub checksum: U64,
    index: U64,
    volume: U32,
    kind: u8,
    level: u8,
    reserved: [u8; 2],
}

impl Identifier {
    /// For a block of zeros that fills up a stripe.
    pub const PADDING: Identifier = zerocopy::transmute!([0u8; 24]);

    pub fn new(owner: Owner, checksum: u64) -> Identifier {
        let (volume, kind, level, index) = match owner {
            Owner::Volume { volume, vvbn } => (volume, VOLUME_BLOCK, 0, vvbn.0),
            Owner::Metafile { volume, kind, level, index } => (volume, kind as u8, level, index),
            Owner::Nobody => (VolumeId(0), DEAD_BLOCK, 0, 0),
        };
        let (checksum, index, volume) = (checksum.into(), index.into(), volume.0.into());
        Identifier { checksum, index, volume, kind, level, reserved: [0; 2] }
    }

    pub fn owner(&self) -> Option<Owner> {
        let (volume, index) = (VolumeId(self.volume.get()), self.index.get());
        match self.kind {
            VOLUME_BLOCK => return Some(Owner::Volume { volume, vvbn: Vvbn(index) }),
            DEAD_BLOCK => return Some(Owner::Nobody),
            _ => {}
        }
        let kind = FileKind::ALL.into_iter().find(|kind| *kind as u8 == self.kind)?;
        Some(Owner::Metafile { volume, kind, level: self.level, index })
    }
}

/// Where the identifier blocks of a tetris are.
#[derive(Clone, Copy)]
pub enum Arrangement {
    /// In its first slots, for the other slots in order.
    Down = 0,
    /// Across its first stripe, each for its own column.
    Across = 1,
}

/// The first blocks of a tetris. No parent vouches for one, so it says where and when it belongs.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct IdentifierBlock {
    checksum: U64,
    pool: [u8; 16],
    address: U64,
    cp: U64,
    /// The height of the tetris.
    pub stripes: U32,
    arrangement: u8,
    reserved: [u8; 19],
    pub identifiers: [Identifier; IdentifierBlock::CAPACITY],
}

const _: () = assert!(size_of::<IdentifierBlock>() == PAGE_SIZE);

impl IdentifierBlock {
    pub const CAPACITY: usize = 168;

    /// How many of a tetris's `blocks` are identifier blocks.
    pub fn needed(blocks: usize) -> usize {
        blocks.div_ceil(Self::CAPACITY + 1)
    }

    pub fn seal(
        pool: Uuid,
        address: Pvbn,
        cp: u64,
        (stripes, arrangement): (u32, Arrangement),
        identifiers: &[Identifier],
    ) -> Page {
        let mut block = IdentifierBlock::new_zeroed();
        (block.pool, block.address) = (pool.into_bytes(), address.0.into());
        (block.cp, block.stripes, block.arrangement) =
            (cp.into(), stripes.into(), arrangement as u8);
        block.identifiers[..identifiers.len()].copy_from_slice(identifiers);
        block.checksum = raid::checksum(&block.as_bytes()[8..]).into();
        Page::from_prefix(block.as_bytes())
    }

    pub fn view(page: &[u8; PAGE_SIZE]) -> &IdentifierBlock {
        transmute_ref!(page)
    }

    pub fn arrangement(&self) -> Option<Arrangement> {
        [Arrangement::Down, Arrangement::Across]
            .into_iter()
            .find(|it| *it as u8 == self.arrangement)
    }

    /// Whether this was written to `address` since its AA was `opened`.
    pub fn belongs(&self, pool: Uuid, address: Pvbn, opened: u64) -> bool {
        self.pool == pool.into_bytes()
            && self.address == address.0
            && self.cp >= opened
            && self.checksum == raid::checksum(&self.as_bytes()[8..])
    }
}
