//! The structures on the drives. `docs/format.md` describes them.

mod identifier;
mod pointer;
mod records;

pub use identifier::{Arrangement, FileKind, Identifier, IdentifierBlock, Owner};
pub use pointer::{BlockPointer, FANOUT, FANOUT_BITS, Fbn, Tree, Vvbn, pointers, pointers_mut};
pub use records::{
    AreaRecord, ContainerEntry, FreeEntry, FreesRecord, LogPosition, LunId, LunRecord, ReapEntry,
    Record, Superblock, TopAa, VolumeId, VolumeRecord,
};

/// The size of a block, for sums on offsets.
pub const BLOCK: u64 = poller::PAGE_SIZE as u64;
