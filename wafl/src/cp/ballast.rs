//! Populates the space map of a pool far larger than could be written, for benchmarks.
//!
//! Ballast is blocks that count as live and belong to nothing. The offline check calls them leaked.

use std::ops::Range;

use raid::{Array, Found, Pvbn};

use super::{BITS_PER_PAGE, ConsistencyPoint};
use crate::alloc::Tally;
use crate::engine::Engine;
use crate::error::Error;
use crate::home;

/// A pool that serves no host, on the calling core.
pub struct Ballast(ConsistencyPoint);

impl Ballast {
    pub async fn open(engine: Engine, found: Found) -> Result<Ballast, Error> {
        let (array, root) = Array::open(found, false).await?;
        Ok(Ballast(home::mount(engine, array, root).await?.0))
    }

    /// Fills that share of the AAs of the first group, and gives their blocks.
    pub async fn load(&mut self, share: f64) -> Result<Vec<Range<u64>>, Error> {
        let ConsistencyPoint { metadata, writer, .. } = &mut self.0;
        let (store, mut loaded) = (writer.store.clone(), Vec::new());
        let geometry = store.array.geometry();
        while writer.areas.survey(&store).await? {}
        for _ in 0..(geometry.areas_of(0).len() as f64 * share) as usize {
            let number = writer.areas.open(&store, 0, writer.cp + 1).await;
            let area = geometry.area(number);
            writer.areas.advance(number, area.stripes, true);
            writer.areas.count(geometry, number, area.blocks() as i32);
            let (mut at, end) = (area.first.0, area.first.0 + u64::from(area.blocks()));
            loaded.push(at..end);
            while at < end {
                let (first, bits) = (at % BITS_PER_PAGE, end - at);
                let bits = bits.min(BITS_PER_PAGE - first);
                let page = metadata.space.bitmap.edit(writer, at / BITS_PER_PAGE).await?;
                page[first as usize / 8..][..bits as usize / 8].fill(0xff);
                at += bits;
            }
        }
        self.free(Vec::new()).await.map(|_| loaded)
    }

    /// Frees some of the ballast, in a CP.
    pub async fn free(&mut self, blocks: Vec<u64>) -> Result<Tally, Error> {
        self.0.writer.freed.extend(blocks.into_iter().map(Pvbn));
        self.0.run(false).await;
        self.0.home.fault().map_or(Ok(self.0.writer.areas.tally), |fault| Err(fault.into()))
    }
}
