//! What a stream says of itself before any data.

use std::collections::BTreeSet;

use flexgroup::{Error, Result, Snapshot, Volume};
use poller::PAGE_SIZE;
use serde::{Deserialize, Serialize};

use crate::frame::{Position, checksum};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub snapshot: Snapshot,
    /// For an incremental stream, the snapshot that the destination must have.
    pub base: Option<Snapshot>,
    pub(crate) luns: Vec<Item>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Item {
    pub name: String,
    pub size: u64,
    pub block_size: u32,
    /// What its data is a difference from. Without one, that is zeros.
    pub origin: Option<Origin>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Origin {
    /// A LUN of the base snapshot.
    Base(String),
    /// An earlier LUN of this stream.
    Earlier(u32),
}

/// What a volume calls a snapshot, which may have come from elsewhere.
pub(crate) fn local_name(volume: &Volume, snapshot: &Snapshot) -> Option<String> {
    volume.snapshots().into_iter().find(|it| it.uuid == snapshot.uuid).map(|it| it.name)
}

impl Header {
    pub(crate) fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it has no map")
    }

    pub(crate) fn decode(json: &[u8]) -> Result<Header> {
        let wrong = |what: String| Error::Invalid(format!("the stream's header is wrong: {what}"));
        let header: Header = serde_json::from_slice(json).map_err(|it| wrong(it.to_string()))?;
        let mut names = BTreeSet::new();
        for (index, Item { name, size, block_size, origin }) in (0..).zip(&header.luns) {
            let has_origin = match origin {
                None => true,
                Some(Origin::Base(_)) => header.base.is_some(),
                Some(Origin::Earlier(other)) => *other < index,
            };
            let has_shape = (1..=wafl::MAX_LUN_BYTES).contains(size)
                && size.is_multiple_of(PAGE_SIZE as u64)
                && [512, 4096].contains(block_size);
            if !(has_origin && has_shape && names.insert(name)) {
                return Err(wrong(format!("there can be no such LUN as {name:?}")));
            }
        }
        Ok(header)
    }

    /// Streams with the same one bring the same contents, from the same origins.
    pub fn id(&self) -> u64 {
        checksum(&self.encode())
    }

    pub fn lun_names(&self) -> impl Iterator<Item = &str> {
        self.luns.iter().map(|item| &*item.name)
    }

    /// Where the last LUN ends.
    pub(crate) fn end(&self) -> Position {
        Position { lun: self.luns.len() as u32, offset: 0 }
    }
}
