//! Gives a CP's blocks their addresses, and writes them as whole stripes.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use poller::{CoreHandle, Page, Slice};
use raid::{AaNumber, Area, Pvbn, TETRIS_STRIPES};

use super::AllocationAreas;
use crate::cp::Progress;
use crate::error::Fault;
use crate::format::{Identifier, IdentifierBlock, Owner};
use crate::store::Store;

/// The least that a tetris is planned for, so that trickles do not pay an identifier block each.
const FEWEST_BLOCKS: usize = 7;

/// Blocks that die at different rates fill different AAs, so that fewer need to be moved.
#[derive(Clone, Copy)]
pub enum Stream {
    Data,
    /// Indirect blocks and metafiles, most of which the next few CPs replace.
    Metadata,
    /// What the cleaner moves.
    Cold,
}

/// Up to 64 stripes. Its slots run down each column in turn, so that a LUN's consecutive blocks
/// are one read. The first slots hold the identifiers of the rest.
struct Tetris {
    number: AaNumber,
    area: Area,
    first_stripe: u32,
    stripes: u32,
    pages: Vec<Page>,
    identifiers: Vec<Identifier>,
}

impl Tetris {
    fn slots(&self) -> usize {
        (self.stripes * self.area.width) as usize
    }

    fn address(&self, slot: usize) -> Pvbn {
        self.area.pvbn(self.first_stripe + slot as u32 % self.stripes, slot as u32 / self.stripes)
    }

    fn vacant(&self) -> impl Iterator<Item = Pvbn> {
        (self.pages.len()..self.slots()).map(|slot| self.address(slot))
    }
}

#[derive(Default)]
struct StreamState {
    area: Option<AaNumber>,
    planned: VecDeque<Tetris>,
    /// Blocks that are known to be coming, which sets the height of the next tetris.
    expected: usize,
}

pub struct Writer {
    pub store: Arc<Store>,
    pub areas: AllocationAreas,
    pub cp: u64,
    /// Blocks that the bitmap does not yet show as live, and as free.
    pub allocated: Vec<Pvbn>,
    pub freed: Vec<Pvbn>,
    pub slice: Slice,
    /// The most blocks to have in flight.
    pub window: usize,
    /// The most dirty blocks that a metafile keeps before it writes them out early.
    pub spill_at: usize,
    streams: [StreamState; 3],
    in_flight: VecDeque<(usize, LocalBoxFuture<'static, Result<(), raid::Faulted>>)>,
    /// Tetrises go to each core in turn, for their parity and their submission.
    cores: VecDeque<CoreHandle>,
    progress: Rc<Progress>,
}

impl Writer {
    pub fn new(
        store: Arc<Store>,
        areas: AllocationAreas,
        cores: &[CoreHandle],
        progress: Rc<Progress>,
    ) -> Writer {
        Writer {
            store,
            areas,
            cp: 0,
            allocated: Vec::new(),
            freed: Vec::new(),
            slice: Slice::begin(),
            window: 0,
            spill_at: 0,
            streams: Default::default(),
            in_flight: VecDeque::new(),
            cores: cores.iter().cloned().collect(),
            progress,
        }
    }

    /// Says that at least `blocks` more will be put in `stream`.
    pub fn expect(&mut self, stream: Stream, blocks: usize) {
        self.streams[stream as usize].expected += blocks;
    }

    /// Says that one of those is not coming after all.
    pub fn unexpect(&mut self, stream: Stream) {
        let expected = &mut self.streams[stream as usize].expected;
        *expected = expected.saturating_sub(1);
    }

    /// What `stream` can still take without opening another AA.
    pub fn remainder(&self, stream: Stream) -> u64 {
        self.streams[stream as usize].area.map_or(0, |number| {
            let area = self.store.array.geometry().area(number);
            ((area.stripes - self.areas.record(number).filled.get()) * area.width).into()
        })
    }

    /// Places a block. It can be read back from the drives only after [`Writer::drain`].
    pub async fn put(
        &mut self,
        stream: Stream,
        page: Page,
        owner: Owner,
        checksum: u64,
    ) -> Result<Pvbn, Fault> {
        if self.streams[stream as usize].planned.is_empty() {
            self.plan(stream, self.streams[stream as usize].expected).await?;
        }
        self.unexpect(stream);
        let tetris = &mut self.streams[stream as usize].planned[0];
        let pvbn = tetris.address(tetris.pages.len());
        tetris.pages.push(page);
        tetris.identifiers.push(Identifier::new(owner, checksum));
        self.allocated.push(pvbn);
        if tetris.pages.len() == tetris.slots() {
            self.dispatch(stream).await?;
        } else if self.allocated.len().is_multiple_of(32) {
            self.slice.pause().await;
        }
        Ok(pvbn)
    }

    /// The addresses that the next `blocks` put in `stream` will get.
    pub async fn foresee(&mut self, stream: Stream, blocks: usize) -> Result<Vec<Pvbn>, Fault> {
        loop {
            let planned = &self.streams[stream as usize].planned;
            let addresses: Vec<Pvbn> =
                planned.iter().flat_map(Tetris::vacant).take(blocks).collect();
            if addresses.len() == blocks {
                return Ok(addresses);
            }
            self.plan(stream, blocks - addresses.len()).await?;
        }
    }

    /// Pads and sends what is unfinished, and waits until the drives have taken everything.
    pub async fn drain(&mut self) -> Result<(), Fault> {
        for stream in [Stream::Data, Stream::Metadata, Stream::Cold] {
            self.streams[stream as usize].expected = 0;
            while !self.streams[stream as usize].planned.is_empty() {
                self.dispatch(stream).await?;
            }
        }
        self.wait_for(0).await
    }

    async fn plan(&mut self, stream: Stream, blocks: usize) -> Result<(), Fault> {
        let number = match self.streams[stream as usize].area {
            Some(number) => number,
            None => self.areas.open(&self.store, self.cp).await?,
        };
        let area = self.store.array.geometry().area(number);
        let first_stripe = self.areas.record(number).filled.get();
        let blocks = blocks.max(FEWEST_BLOCKS);
        let wanted =
            (blocks + blocks.div_ceil(IdentifierBlock::CAPACITY)).div_ceil(area.width as usize);
        let left = area.stripes - first_stripe;
        let stripes = wanted.min(TETRIS_STRIPES.min(left) as usize) as u32;
        self.areas.advance(number, stripes, stripes == left);
        let slots = (stripes * area.width) as usize;
        let mut pages = Vec::with_capacity(slots);
        pages.resize_with(IdentifierBlock::needed(slots), Page::zeroed);
        let state = &mut self.streams[stream as usize];
        state.area = (stripes < left).then_some(number);
        let identifiers = Vec::with_capacity(slots);
        state.planned.push_back(Tetris { number, area, first_stripe, stripes, pages, identifiers });
        Ok(())
    }

    async fn dispatch(&mut self, stream: Stream) -> Result<(), Fault> {
        let mut tetris =
            self.streams[stream as usize].planned.pop_front().expect("a tetris is planned");
        let (array, slots) = (self.store.array.clone(), tetris.slots());
        let mut batches = tetris.identifiers.chunks(IdentifierBlock::CAPACITY);
        for slot in 0..IdentifierBlock::needed(slots) {
            let (address, batch) = (tetris.address(slot), batches.next().unwrap_or_default());
            tetris.pages[slot] =
                IdentifierBlock::seal(array.uuid(), address, self.cp, tetris.stripes, batch);
        }
        tetris.pages.resize_with(slots, Page::zeroed);
        self.wait_for(self.window.saturating_sub(slots)).await?;
        self.cores.rotate_left(1);
        let Tetris { number, first_stripe, pages, .. } = tetris;
        let write = self.cores[0]
            .call(move || async move { array.write_tetris(number, first_stripe, pages).await });
        self.in_flight.push_back((slots, write.boxed_local()));
        self.progress.advance(slots as u64);
        poller::yield_now().await;
        self.slice = Slice::begin();
        Ok(())
    }

    /// Waits until at most `blocks` are in flight.
    async fn wait_for(&mut self, blocks: usize) -> Result<(), Fault> {
        while self.in_flight.iter().map(|(slots, _)| slots).sum::<usize>() > blocks {
            self.in_flight.pop_front().expect("something is in flight").1.await?;
        }
        Ok(())
    }
}
