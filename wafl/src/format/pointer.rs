//! Block pointers, and the trees that they make.

use poller::PAGE_SIZE;
use raid::Pvbn;
use zerocopy::little_endian::U64;
use zerocopy::{
    FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned, transmute_mut, transmute_ref,
};

pub const FANOUT_BITS: u8 = 7;
/// Pointers in an indirect block.
pub const FANOUT: usize = 1 << FANOUT_BITS;

/// A block's number within its FlexVol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vvbn(pub u64);

/// A block's number within its LUN.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fbn(pub u64);

impl Fbn {
    /// The number of the L1, the lowest indirect block, that points to it.
    pub fn l1(self) -> u64 {
        self.0 >> FANOUT_BITS
    }

    /// Its place in that L1.
    pub fn slot(self) -> usize {
        self.0 as usize % FANOUT
    }
}

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub struct U48([u8; 6]);

impl U48 {
    const MAX: u64 = (1 << 48) - 1;

    const fn new(value: u64) -> U48 {
        assert!(value <= U48::MAX);
        let [a, b, c, d, e, f, _, _] = value.to_le_bytes();
        U48([a, b, c, d, e, f])
    }

    fn get(self) -> u64 {
        let [a, b, c, d, e, f] = self.0;
        u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
    }
}

/// All zeros is a hole. Metafiles lie outside every FlexVol, and their pointers have no VVBN.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub struct BlockPointer {
    checksum: U64,
    vvbn: U48,
    pvbn: U48,
    birth: U48,
    fill: U48,
}

const _: () = assert!(size_of::<BlockPointer>() * FANOUT == PAGE_SIZE);

impl BlockPointer {
    pub const HOLE: BlockPointer = BlockPointer::new(0, Vvbn(0), Pvbn(0), 0, 0);
    /// Stands for what hung below an indirect block that was lost. Reading it is an error.
    pub const LOST: BlockPointer = BlockPointer::new(0, Vvbn(0), Pvbn(0), U48::MAX, 0);

    pub const fn new(checksum: u64, vvbn: Vvbn, pvbn: Pvbn, birth: u64, fill: u64) -> BlockPointer {
        BlockPointer {
            checksum: U64::new(checksum),
            vvbn: U48::new(vvbn.0),
            pvbn: U48::new(pvbn.0),
            birth: U48::new(birth),
            fill: U48::new(fill),
        }
    }

    pub fn is_hole(&self) -> bool {
        self.birth() == 0
    }

    pub fn is_lost(&self) -> bool {
        self.birth() == U48::MAX
    }

    /// Whether it refers to a block.
    pub fn is_block(&self) -> bool {
        !self.is_hole() && !self.is_lost()
    }

    pub fn checksum(&self) -> u64 {
        self.checksum.get()
    }

    pub fn vvbn(&self) -> Vvbn {
        Vvbn(self.vvbn.get())
    }

    /// Where the block was written. In a LUN this is only a shortcut: the cleaner may have moved it.
    pub fn pvbn(&self) -> Pvbn {
        Pvbn(self.pvbn.get())
    }

    /// The CP that wrote the block, and so the CP in which the shortcut was true.
    pub fn birth(&self) -> u64 {
        self.birth.get()
    }

    /// In a LUN, the data blocks at or below it. In a metafile, all the blocks at or below it.
    pub fn fill(&self) -> u64 {
        self.fill.get()
    }
}

pub fn pointers(page: &[u8; PAGE_SIZE]) -> &[BlockPointer; FANOUT] {
    transmute_ref!(page)
}

pub fn pointers_mut(page: &mut [u8; PAGE_SIZE]) -> &mut [BlockPointer; FANOUT] {
    transmute_mut!(page)
}

/// A file. Its root is at level `height`, and its contents at level 0.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(C)]
pub struct Tree {
    pub root: BlockPointer,
    pub height: u8,
    reserved: [u8; 7],
}

impl Tree {
    pub fn new(root: BlockPointer, height: u8) -> Tree {
        Tree { root, height, reserved: [0; 7] }
    }

    /// An empty tree with room for `blocks`, and at least one L1.
    pub fn for_blocks(blocks: u64) -> Tree {
        let mut tree = Tree { height: 1, ..Tree::default() };
        while !tree.covers(0, blocks.saturating_sub(1)) {
            tree.height += 1;
        }
        tree
    }

    pub fn covers(&self, level: u8, index: u64) -> bool {
        level <= self.height && index >> (FANOUT_BITS * (self.height - level)) == 0
    }

    /// The pointer to node `index` of `level`. `child` reads one slot of an indirect block.
    pub fn descend<E>(
        &self,
        level: u8,
        index: u64,
        mut child: impl FnMut(&BlockPointer, usize) -> Result<BlockPointer, E>,
    ) -> Result<BlockPointer, E> {
        if !self.covers(level, index) {
            return Ok(BlockPointer::HOLE);
        }
        let mut pointer = self.root;
        for below in (0..self.height - level).rev() {
            if !pointer.is_block() {
                break;
            }
            pointer = child(&pointer, (index >> (FANOUT_BITS * below)) as usize % FANOUT)?;
        }
        Ok(pointer)
    }
}
