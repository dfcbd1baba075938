//! The superblock, and the fixed-size records that metafiles hold.

use poller::PAGE_SIZE;
use raid::{AaNumber, Pvbn};
use serde::{Deserialize, Serialize};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{BlockPointer, Tree};

/// Identifiers are never reused within a pool. Zero stands for the pool itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VolumeId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LunId(pub u32);

/// An element of a metafile that is an array. None straddles two blocks, and zeros mean "unused".
pub trait Record:
    FromBytes + IntoBytes + Immutable + KnownLayout + Unaligned + Copy + 'static
{
    const PER_PAGE: u64 = (PAGE_SIZE / size_of::<Self>()) as u64;

    fn all(page: &[u8; PAGE_SIZE]) -> &[Self] {
        <[Self]>::ref_from_prefix(page).expect("records need no alignment").0
    }

    fn all_mut(page: &mut [u8; PAGE_SIZE]) -> &mut [Self] {
        <[Self]>::mut_from_prefix(page).expect("records need no alignment").0
    }

    /// The block of the file that holds record `number`, and its place there.
    fn place(number: u64) -> (u64, usize) {
        (number / Self::PER_PAGE, (number % Self::PER_PAGE) as usize)
    }
}

macro_rules! record {
    ($size:literal, $item:item, $name:ident) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
        #[repr(C)]
        $item
        const _: () = assert!(size_of::<$name>() == $size);
        impl Record for $name {}
    };
}

/// The used count of a FlexVol's AA.
impl Record for U16 {}

record! { 32,
    /// Where replay begins.
    pub struct LogPosition {
        /// Random, and new at each open. Hosts never see it, so their data cannot pass for a header.
        pub id: U64,
        pub epoch: U64,
        pub sequence: U64,
        pub half: U64,
    }, LogPosition
}

record! { 48,
    /// A log of frees, and its length in entries.
    pub struct FreesRecord {
        pub tree: Tree,
        pub len: U64,
    }, FreesRecord
}

record! { 8,
    /// A block or VVBN that is free, by its AA and its offset there; or else the news that all
    /// earlier entries for the AA have been folded.
    pub struct FreeEntry {
        area: U32,
        offset: U32,
    }, FreeEntry
}

impl FreeEntry {
    pub fn new(area: u32, offset: u32) -> FreeEntry {
        FreeEntry { area: area.into(), offset: offset.into() }
    }

    pub fn folded(area: u32) -> FreeEntry {
        FreeEntry::new(area, u32::MAX)
    }

    pub fn area(self) -> u32 {
        self.area.get()
    }

    pub fn offset(self) -> Option<u32> {
        Some(self.offset.get()).filter(|offset| *offset != u32::MAX)
    }
}

record! { 1024,
    /// The AAs that the next CPs will want. It only says which records to read first, so a wrong
    /// one can do no harm, and each CP makes a new one.
    pub struct TopAa([[U32; 32]; 8]);, TopAa
}

impl TopAa {
    pub const AREAS: usize = 256;

    pub fn new(areas: impl Iterator<Item = AaNumber>) -> TopAa {
        let mut top = TopAa::default();
        top.0.as_flattened_mut().iter_mut().zip(areas).for_each(|(slot, area)| slot.set(area.0));
        top
    }

    pub fn areas(&self) -> impl Iterator<Item = AaNumber> {
        self.0.as_flattened().iter().map(|area| AaNumber(area.get()))
    }
}

record! { 1328,
    /// The payload of a root.
    pub struct Superblock {
        pub bitmap: Tree,
        pub areas: Tree,
        pub volumes: Tree,
        pub luns: Tree,
        pub catalog: Tree,
        pub catalog_bytes: U64,
        pub log: LogPosition,
        pub frees: FreesRecord,
        /// The blocks that are live, and all the blocks of the AAs that have any.
        pub live: U64,
        pub occupied: U64,
        pub top: TopAa,
    }, Superblock
}

record! { 16,
    /// One of the pool's allocation areas. It is free if no block is live.
    pub struct AreaRecord {
        /// The CP in which it last began to be filled.
        pub opened: U64,
        pub live: U32,
        /// The stripes written since then.
        pub filled: U32,
    }, AreaRecord
}

record! { 256,
    pub struct VolumeRecord {
        pub container: Tree,
        pub scores: Tree,
        pub reap: Tree,
        pub reap_len: U64,
        /// The size of the VVBN space, in AAs.
        pub areas: U64,
        pub used: U64,
        /// The CP of the latest snapshot. No block born after it has more than one parent.
        pub last_shared: U64,
        /// How many indirect blocks have been given up for lost.
        pub lost: U64,
        pub frees: FreesRecord,
        /// Its TopAA: some of its emptiest AAs, to fill until HBPS has read the scores.
        pub top: [U32; 4],
        pub reserved: [U64; 4],
    }, VolumeRecord
}

record! { 64,
    pub struct LunRecord {
        pub tree: Tree,
        /// At least this many of its data blocks were written since the volume's latest snapshot.
        pub unshared: U64,
        pub reserved: [U64; 2],
    }, LunRecord
}

record! { 40,
    /// A reference to a subtree that is waiting to be dropped.
    pub struct ReapEntry {
        pub pointer: BlockPointer,
        pub level: U64,
    }, ReapEntry
}

record! { 8,
    /// Where a VVBN is, and how many parents it has. Zero is a free VVBN.
    pub struct ContainerEntry(U64);, ContainerEntry
}

impl ContainerEntry {
    const PVBN_BITS: u32 = 44;
    pub const MAX_PVBN: u64 = (1 << Self::PVBN_BITS) - 1;

    pub fn new(pvbn: Pvbn, references: u64) -> ContainerEntry {
        assert!(pvbn.0 <= Self::MAX_PVBN && references >> (64 - Self::PVBN_BITS) == 0);
        let entry = if references == 0 { 0 } else { references << Self::PVBN_BITS | pvbn.0 };
        ContainerEntry(entry.into())
    }

    pub fn references(self) -> u64 {
        self.0.get() >> Self::PVBN_BITS
    }

    pub fn pvbn(self) -> Option<Pvbn> {
        (self.references() > 0).then_some(Pvbn(self.0.get() & Self::MAX_PVBN))
    }
}
