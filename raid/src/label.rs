//! Labels: what a drive knows of its pool, in four copies.
//!
//! A label is a fixed header and a JSON body. The header, and the body's `name` and `features`, mean
//! the same in every version, so that any program can name a pool that it must refuse.

use poller::{Drive, PAGE_SIZE, Page, Pages};
use serde::{Deserialize, Serialize};
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::geometry::{END_BLOCKS, Geometry, Shape};
use crate::root::Stamp;
use crate::{Error, checksum};

const MAGIC: [u8; 8] = *b"STROOPLB";
const VERSION: u32 = 1;
/// The feature flags that this program understands.
const FEATURES: [&str; 0] = [];
pub(crate) const LABEL_BLOCKS: u64 = 30;
const MAX_BYTES: usize = LABEL_BLOCKS as usize * PAGE_SIZE;
/// Room for the states and counters of every member to grow.
const HEADROOM: usize = 12 << 10;
/// Epochs, sequence numbers and CP numbers stay below this, far from overflow.
pub(crate) const MAX_COUNTER: u64 = 1 << 62;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    /// Of all that follows it, to the end of the body.
    checksum: U64,
    version: U32,
    body_bytes: U32,
    pool: [u8; 16],
}

const _: () = assert!(size_of::<Header>() == 40);
const SUMMED_FROM: usize = 16;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Label {
    pub pool: Uuid,
    pub name: String,
    pub features: Vec<String>,
    pub shape: Shape,
    /// This drive, among the members or spares.
    pub drive: Uuid,
    /// Its size when this was written.
    pub drive_blocks: u64,
    /// The highest epoch that any open has claimed on this drive.
    pub promise: u64,
    pub membership: Membership,
}

#[derive(Deserialize)]
struct Preamble {
    name: String,
    features: Vec<String>,
}

/// Orders memberships. Epoch 0 is a pool that is still being created.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Ballot {
    pub epoch: u64,
    pub sequence: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Membership {
    pub ballot: Ballot,
    /// Whether this epoch began without a majority.
    pub forced: bool,
    /// A root that was durable when this was written.
    pub floor: Stamp,
    /// By slot.
    pub members: Vec<Member>,
    pub spares: Vec<Spare>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Member {
    pub uuid: Uuid,
    pub path: String,
    pub state: MemberState,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MemberState {
    Online,
    /// It takes every write, but only the areas below `cursor` can be read.
    Rebuilding {
        cursor: u32,
    },
    Failed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Spare {
    pub uuid: Uuid,
    pub path: String,
}

/// What one of a drive's four places for a label holds.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reading {
    Valid(Box<Label>),
    Unsupported { pool: Uuid, name: String, needs: String },
    Blank,
    Damaged,
    Unreadable(String),
}

impl Reading {
    pub fn label(&self) -> Option<&Label> {
        match self {
            Reading::Valid(label) => Some(label),
            _ => None,
        }
    }
}

/// Where a copy starts. Copies 0 and 1 are at the front, and 2 and 3 at the back.
pub(crate) fn label_block(drive: &Drive, copy: usize) -> u64 {
    let end = if copy < 2 { 0 } else { drive.blocks() - END_BLOCKS };
    end + (copy as u64 % 2) * LABEL_BLOCKS
}

pub(crate) fn random_uuid() -> Uuid {
    let bits = u128::from(poller::random()) << 64 | u128::from(poller::random());
    uuid::Builder::from_random_bytes(bits.to_le_bytes()).into_uuid()
}

impl Label {
    /// Orders the copies on one drive.
    pub fn age(&self) -> (u64, Ballot) {
        (self.promise, self.membership.ballot)
    }

    pub fn is_unfinished(&self) -> bool {
        self.membership.ballot.epoch == 0
    }

    /// Checked whenever a name or path enters the label, so that recording a failure cannot fail.
    pub fn check_size(&self) -> Result<(), Error> {
        if self.body().len() + HEADROOM > MAX_BYTES { Err(Error::LabelTooLarge) } else { Ok(()) }
    }

    pub fn encode(&self) -> Pages {
        let body = self.body();
        let header = Header {
            magic: MAGIC,
            checksum: 0.into(),
            version: VERSION.into(),
            body_bytes: (body.len() as u32).into(),
            pool: self.pool.into_bytes(),
        };
        let mut bytes = [header.as_bytes(), &body].concat();
        assert!(bytes.len() <= MAX_BYTES, "a label outgrew its place");
        let sum = checksum(&bytes[SUMMED_FROM..]);
        bytes[MAGIC.len()..SUMMED_FROM].copy_from_slice(&sum.to_le_bytes());
        bytes.chunks(PAGE_SIZE).map(Page::from_prefix).collect()
    }

    fn body(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("a label is plain data")
    }

    fn is_sound(&self) -> bool {
        let Membership { ballot, members, .. } = &self.membership;
        let Some(geometry) = Geometry::new(self.shape.clone()) else { return false };
        let mut uuids: Vec<Uuid> = members.iter().map(|member| member.uuid).collect();
        uuids.sort();
        let cursor_fits = |(slot, member): (usize, &Member)| match member.state {
            MemberState::Rebuilding { cursor } => {
                let areas = geometry.areas_of_slot(slot);
                (areas.start..=areas.end).contains(&cursor)
            }
            _ => true,
        };
        members.len() == geometry.slots()
            && uuids.is_sorted_by(|a, b| a < b)
            && members.iter().enumerate().all(cursor_fits)
            && ballot.epoch <= self.promise
            && self.promise.max(ballot.sequence) < MAX_COUNTER
    }
}

pub(crate) async fn read_label(drive: &Drive, copy: usize) -> Reading {
    let reading = match read_bytes(drive, label_block(drive, copy)).await {
        Ok(bytes) => decode(&bytes),
        Err(error) => Reading::Unreadable(error.to_string()),
    };
    match reading.label() {
        // A whole disk ends in the same blocks as its last partition, and is not that drive.
        Some(label) if copy >= 2 && label.drive_blocks != drive.blocks() => Reading::Damaged,
        _ => reading,
    }
}

async fn read_bytes(drive: &Drive, block: u64) -> std::io::Result<Vec<u8>> {
    let mut pages = drive.read(block, 1).await?;
    if let Some(length) = header(&pages[0][..]).and_then(length)
        && length > PAGE_SIZE
    {
        pages.extend(drive.read(block + 1, length.div_ceil(PAGE_SIZE) - 1).await?);
    }
    Ok(pages.iter().map(|page| &page[..]).collect::<Vec<_>>().concat())
}

fn header(bytes: &[u8]) -> Option<&Header> {
    Header::ref_from_prefix(bytes).ok().map(|(header, _)| header).filter(|it| it.magic == MAGIC)
}

fn length(header: &Header) -> Option<usize> {
    Some(size_of::<Header>() + header.body_bytes.get() as usize).filter(|it| *it <= MAX_BYTES)
}

fn decode(bytes: &[u8]) -> Reading {
    let Some(header) = header(bytes) else { return Reading::Blank };
    let Some(bytes) = length(header).and_then(|length| bytes.get(..length)) else {
        return Reading::Damaged;
    };
    if checksum(&bytes[SUMMED_FROM..]) != header.checksum.get() {
        return Reading::Damaged;
    }
    let (pool, body) = (Uuid::from_bytes(header.pool), &bytes[size_of::<Header>()..]);
    let label = serde_json::from_slice::<Box<Label>>(body);
    let Preamble { name, features } = match &label {
        Ok(label) => Preamble { name: label.name.clone(), features: label.features.clone() },
        Err(_) => serde_json::from_slice(body)
            .unwrap_or_else(|_| Preamble { name: pool.to_string(), features: Vec::new() }),
    };
    if header.version.get() != VERSION {
        let needs = format!("format version {}", header.version);
        return Reading::Unsupported { pool, name, needs };
    }
    if let Some(feature) = features.iter().find(|feature| !FEATURES.contains(&feature.as_str())) {
        return Reading::Unsupported { pool, name, needs: format!("the feature {feature:?}") };
    }
    match label {
        Ok(label) if label.pool == pool && label.is_sound() => Reading::Valid(label),
        _ => Reading::Damaged,
    }
}
