//! The header of a group commit.

use poller::{PAGE_SIZE, Page};
use raid::AaNumber;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::alloc::Extent;
use crate::format::{LogPosition, LunId};
use crate::write::Step;

/// Room for the largest write, 1 MiB that is not aligned, and some more.
pub const MOST_BLOCKS: usize = 288;
pub const MOST_FRAGMENTS: usize = 28;
const WRITE: u32 = 1;
const UNMAP: u32 = 2;

/// Where a fragment is: a log drive, and a block within its log.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Place {
    pub member: U32,
    pub at: U32,
}

/// Blocks that are in an AA's stripes. With none, it is unused.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct StoredExtent {
    area: U32,
    stripe: U32,
    blocks: U32,
}

impl From<Extent> for StoredExtent {
    fn from(Extent { area, stripe, blocks }: Extent) -> StoredExtent {
        StoredExtent { area: area.0.into(), stripe: stripe.into(), blocks: blocks.into() }
    }
}

/// It is followed, in its block, by the records and then by a checksum for each block.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Header {
    pub checksum: U64,
    pub id: U64,
    pub epoch: U64,
    pub sequence: U64,
    /// Every commit up to this one was durable when this one was written.
    pub durable: U64,
    pub records: U16,
    pub blocks: U16,
    /// Columns of data. With one, the other fragments are copies. With more, the last two are parity.
    pub width: U16,
    pub fragments: U16,
    pub places: [Place; MOST_FRAGMENTS],
    /// If they are used, they hold all the blocks, and the fragments are only copies of this.
    pub extents: [StoredExtent; 2],
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Record {
    pub lun: U32,
    kind: U32,
    pub first: U64,
    pub count: U64,
}

const _: () = assert!(size_of::<Header>() == 296 && size_of::<Record>() == 24);

impl Record {
    pub fn new(lun: LunId, step: &Step) -> Record {
        let (kind, range) =
            (if matches!(step, Step::Write { .. }) { WRITE } else { UNMAP }, step.range());
        Record {
            lun: lun.0.into(),
            kind: kind.into(),
            first: range.start.into(),
            count: (range.end - range.start).into(),
        }
    }

    pub fn is_write(&self) -> bool {
        self.kind == WRITE
    }
}

pub struct Commit {
    pub header: Header,
    pub records: Vec<Record>,
    pub checksums: Vec<U64>,
}

impl Commit {
    pub fn fits(records: usize, blocks: usize) -> bool {
        blocks <= MOST_BLOCKS
            && size_of::<Header>() + records * size_of::<Record>() + blocks * 8 <= PAGE_SIZE
    }

    /// The blocks in each fragment, after the header. Block `n` is in column `n / rows`.
    pub fn rows(&self) -> usize {
        match self.extents().next() {
            Some(_) => 0,
            None => self.checksums.len().div_ceil(self.header.width.get().into()),
        }
    }

    pub fn extents(&self) -> impl Iterator<Item = Extent> {
        self.header.extents.iter().filter(|it| it.blocks > 0).map(|it| Extent {
            area: AaNumber(it.area.get()),
            stripe: it.stripe.get(),
            blocks: it.blocks.get(),
        })
    }

    pub fn places(&self) -> &[Place] {
        &self.header.places[..self.header.fragments.get().into()]
    }

    pub fn encode(&self) -> Page {
        let mut page = Page::from_prefix(self.header.as_bytes());
        let bytes = page.make_mut();
        let (records, rest) =
            bytes[size_of::<Header>()..].split_at_mut(self.records.as_bytes().len());
        records.copy_from_slice(self.records.as_bytes());
        rest[..self.checksums.as_bytes().len()].copy_from_slice(self.checksums.as_bytes());
        let checksum = raid::checksum(&bytes[8..]);
        bytes[..8].copy_from_slice(&checksum.to_le_bytes());
        page
    }

    /// The commit in `page`, if it is one that replay from `start` needs, and it makes sense.
    pub fn decode(page: &[u8; PAGE_SIZE], start: &LogPosition) -> Option<Commit> {
        let (&header, rest) = Header::ref_from_prefix(page).ok()?;
        let ours = header.id == start.id
            && header.epoch == start.epoch
            && header.sequence >= start.sequence;
        if !ours || header.checksum != raid::checksum(&page[8..]) {
            return None;
        }
        let (records, rest) =
            <[Record]>::ref_from_prefix_with_elems(rest, header.records.get().into()).ok()?;
        let (checksums, _) =
            <[U64]>::ref_from_prefix_with_elems(rest, header.blocks.get().into()).ok()?;
        let shaped = match (usize::from(header.width.get()), usize::from(header.fragments.get())) {
            (1, 1..=3) => true,
            (width @ 2.., fragments @ ..=MOST_FRAGMENTS) => fragments == width + 2,
            _ => false,
        };
        let mut writes = records.iter().filter(|record| record.is_write());
        let written = writes.try_fold(0u64, |sum, record| sum.checked_add(record.count.get()));
        let known = |record: &Record| {
            [WRITE, UNMAP].contains(&record.kind.get())
                && record
                    .first
                    .get()
                    .checked_add(record.count.get())
                    .is_some_and(|end| end > record.first.get())
        };
        let placed: u64 = header.extents.iter().map(|it| u64::from(it.blocks.get())).sum();
        let counted =
            written == Some(checksums.len() as u64) && (placed == 0 || Some(placed) == written);
        (shaped && counted && records.iter().all(known)).then(|| Commit {
            header,
            records: records.to_vec(),
            checksums: checksums.to_vec(),
        })
    }
}
