//! Volumes that span pools, after the *FlexGroup* paper, and LUN handles that outlive a move.
//!
//! A group is a set of member FlexVols. It is built on `wafl`'s public interface alone, so all its
//! durability comes from the members' logs and consistency points. `docs/flexgroup.md` is the manual.

mod audit;
mod diff;
mod directory;
mod draft;
mod error;
mod group;
mod groups;
mod heat;
mod ingest;
mod links;
mod lun;
mod member;
mod parts;
mod quota;
mod ral;
mod rebalance;
mod record;
mod settle;
mod status;
mod volume;

pub use audit::{Audit, audit};
pub use error::{Error, Result};
pub use group::Group;
pub use groups::{Groups, PART_BYTES, is_member};
pub use lun::{Fence, Lun, Pace};
pub use rebalance::Rebalance;
pub use record::Settings;
pub use settle::Hold;
pub use status::{MemberStatus, Status, variation};
pub use volume::{Snapshot, Volume};
