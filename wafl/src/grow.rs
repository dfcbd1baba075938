//! Growing a pool by a RAID group.

use poller::Drive;
use raid::{Layout, Medium};

use crate::error::{Error, Fault};
use crate::format::ContainerEntry;
use crate::pool::Pool;

impl Pool {
    /// Hosts can use the space when it returns. A group can never be taken out again.
    pub async fn add_group(&self, drives: Vec<Drive>, medium: Medium) -> Result<(), Error> {
        self.add_group_as(drives, Layout { medium, ..Layout::default() }).await
    }

    pub async fn add_group_as(&self, drives: Vec<Drive>, layout: Layout) -> Result<(), Error> {
        let added = self.0.call(move |home| async move {
            home.fault().map_or(Ok(()), Err)?;
            Ok(home.shared.store.array.add_group(drives, layout, ContainerEntry::MAX_PVBN).await?)
        });
        added.await.unwrap_or(Err(Error::from(Fault::Closed)))?;
        self.sync().await
    }
}
