//! The Hierarchical Attributes Cache (*Read paths* §4.2, §4.5).
//!
//! An SLC entry is fresh only while its version is its LUN's, and the LUN's parent version is its
//! volume's. Raising one number so retires any number of entries. Only WAFL raises them. A LUN's
//! handle points straight at its object, so there is no table to look in.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::Space;

pub struct VolumeAttributes {
    pub space: Space,
    version: AtomicU64,
}

impl VolumeAttributes {
    pub fn new(space: Space) -> VolumeAttributes {
        VolumeAttributes { space, version: AtomicU64::new(0) }
    }

    /// Sends all reads of the volume to WAFL, for good.
    pub fn unmount(&self) {
        self.version.fetch_add(1, SeqCst);
    }
}

pub struct LunAttributes {
    pub space: Space,
    /// As it was made. Only its size changes.
    info: block::Info,
    size: AtomicU64,
    pub volume: Arc<VolumeAttributes>,
    version: AtomicU64,
    parent_version: u64,
}

impl LunAttributes {
    pub fn new(space: Space, info: block::Info, volume: Arc<VolumeAttributes>) -> LunAttributes {
        let parent_version = volume.version.load(SeqCst);
        LunAttributes {
            space,
            info,
            size: info.size.into(),
            volume,
            version: AtomicU64::new(0),
            parent_version,
        }
    }

    pub fn info(&self) -> block::Info {
        block::Info { size: self.size.load(SeqCst), ..self.info }
    }

    pub fn set_size(&self, size: u64) {
        self.size.store(size, SeqCst);
    }

    /// The version for new SLC entries.
    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    /// The version that an SLC entry needs for TopSpin to use it, if any will do.
    pub fn fresh_version(&self) -> Option<u64> {
        (self.parent_version == self.volume.version.load(SeqCst)).then(|| self.version())
    }

    /// Makes all the LUN's SLC entries stale.
    pub fn invalidate(&self) {
        self.version.fetch_add(1, SeqCst);
    }
}
