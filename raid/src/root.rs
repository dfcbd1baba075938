//! Roots: the block from which all of a pool is reached, in four slots at each end of each drive.

use poller::{Drive, Page};
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::checksum;
use crate::geometry::END_BLOCKS;
use crate::label::{LABEL_BLOCKS, MAX_COUNTER};

pub const MAX_ROOT_PAYLOAD: usize = 2048;
pub(crate) const ROOT_SLOTS: usize = 4;
const MAGIC: [u8; 8] = *b"STROOPRT";
const SUMMED_FROM: usize = 16;

const _: () = assert!(2 * LABEL_BLOCKS + ROOT_SLOTS as u64 == END_BLOCKS);
const _: () = assert!(size_of::<Header>() == 72);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Root {
    pub epoch: u64,
    pub cp: u64,
    pub payload: Vec<u8>,
}

/// Orders roots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Stamp {
    pub epoch: u64,
    pub cp: u64,
}

impl Root {
    pub(crate) fn stamp(&self) -> Stamp {
        Stamp { epoch: self.epoch, cp: self.cp }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum End {
    Front,
    Back,
}

pub(crate) const ENDS: [End; 2] = [End::Front, End::Back];

pub(crate) fn root_block(drive: &Drive, end: End, slot: usize) -> u64 {
    let start = if end == End::Front { 0 } else { drive.blocks() - END_BLOCKS };
    start + 2 * LABEL_BLOCKS + slot as u64
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    /// Of the rest of the block.
    checksum: U64,
    pool: [u8; 16],
    epoch: U64,
    cp: U64,
    floor_epoch: U64,
    floor_cp: U64,
    payload_bytes: U64,
}

/// A root as a drive holds it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct RootCopy {
    pub pool: Uuid,
    #[serde(flatten)]
    pub root: Root,
    /// A root that every working drive held when this was written. One that lacks it is stale.
    pub floor: Stamp,
}

impl RootCopy {
    pub fn encode(&self) -> Page {
        let header = Header {
            magic: MAGIC,
            checksum: 0.into(),
            pool: self.pool.into_bytes(),
            epoch: self.root.epoch.into(),
            cp: self.root.cp.into(),
            floor_epoch: self.floor.epoch.into(),
            floor_cp: self.floor.cp.into(),
            payload_bytes: (self.root.payload.len() as u64).into(),
        };
        let mut page = Page::from_prefix(&[header.as_bytes(), &self.root.payload].concat());
        let sum = checksum(&page[SUMMED_FROM..]);
        page.make_mut()[MAGIC.len()..SUMMED_FROM].copy_from_slice(&sum.to_le_bytes());
        page
    }

    fn decode(page: &Page) -> Option<RootCopy> {
        let (header, rest) = Header::ref_from_prefix(&page[..]).ok()?;
        let sound = header.magic == MAGIC
            && header.checksum.get() == checksum(&page[SUMMED_FROM..])
            && header.payload_bytes.get() <= MAX_ROOT_PAYLOAD as u64
            && header.epoch.get().max(header.cp.get()) < MAX_COUNTER;
        sound.then(|| RootCopy {
            pool: Uuid::from_bytes(header.pool),
            root: Root {
                epoch: header.epoch.get(),
                cp: header.cp.get(),
                payload: rest[..header.payload_bytes.get() as usize].to_vec(),
            },
            floor: Stamp { epoch: header.floor_epoch.get(), cp: header.floor_cp.get() },
        })
    }
}

/// Reads each slot by itself, so that one bad block hides no other. The front's slots come first.
pub(crate) async fn read_roots(drive: &Drive) -> Vec<Option<RootCopy>> {
    let slots = ENDS.into_iter().flat_map(|end| (0..ROOT_SLOTS).map(move |slot| (end, slot)));
    let reads = slots.map(|(end, slot)| drive.read(root_block(drive, end, slot), 1));
    let results = futures_util::future::join_all(reads).await;
    results.into_iter().map(|pages| RootCopy::decode(&pages.ok()?[0])).collect()
}
