//! Moving a LUN's bytes through the management API, a chunk at a time.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The most that one request reads or writes.
pub const CHUNK: usize = block::MAX_TRANSFER;

/// In bytes, and in whole blocks of the LUN.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Range {
    pub offset: u64,
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Offset {
    pub offset: u64,
}

/// Where a LUN holds data, from some offset up to `end`. The rest of that stretch reads as zeros.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Extents {
    /// In order. Each is widened to whole MiB, so it may hold zeros too.
    pub ranges: Vec<Range>,
    /// Where to ask next, unless it is the LUN's size.
    pub end: u64,
}
