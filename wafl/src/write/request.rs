//! A change to a LUN, on its way from the connection's core to the pool's.

use std::ops::Range;

use poller::timers::{Stage, Trace};
use poller::{PAGE_SIZE, Page, Payload};
use tokio::sync::oneshot;

use super::DirtyBlock;
use crate::format::{BLOCK, LunId};
use crate::loads::Loads;

/// Where the outcome goes.
pub struct Reply {
    pub trace: Trace,
    pub to: oneshot::Sender<(block::Result<()>, Trace)>,
}

impl Reply {
    pub fn send(mut self, result: block::Result<()>) {
        self.trace.enter(Stage::ProtocolWait);
        // Nobody may be waiting any more.
        let _ = self.to.send((result, self.trace));
    }
}

pub struct WriteMessage {
    pub lun: LunId,
    pub bytes: Range<u64>,
    /// One for each block that `bytes` touches, or `None` to unmap. A block that is only partly
    /// written has zeros in the rest.
    pub blocks: Option<Vec<DirtyBlock>>,
    pub expected: Option<Box<Payload>>,
    pub loads: Loads,
    pub reply: Reply,
}

impl WriteMessage {
    /// Cuts `data`, which goes at `offset`, into blocks. Pages are shared wherever they line up.
    pub fn cut(offset: u64, data: &Payload) -> Vec<DirtyBlock> {
        let bytes = offset..offset + data.len() as u64;
        let block = |fbn: u64| {
            let part = part_of(&bytes, fbn);
            let from = (fbn * BLOCK + part.start as u64 - offset) as usize;
            let shared = data.whole_page(from).filter(|_| part.len() == PAGE_SIZE).cloned();
            DirtyBlock::new(shared.unwrap_or_else(|| {
                let mut page = Page::zeroed();
                data.read_at(from, &mut page.make_mut()[part]);
                page
            }))
        };
        touched(&bytes).map(block).collect()
    }
}

/// The blocks that a range of bytes touches.
pub fn touched(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

/// The bytes of block `fbn` that lie in `bytes`.
pub fn part_of(bytes: &Range<u64>, fbn: u64) -> Range<usize> {
    let base = fbn * BLOCK;
    bytes.start.saturating_sub(base) as usize..(bytes.end - base).min(BLOCK) as usize
}
