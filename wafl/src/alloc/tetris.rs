//! Gives a CP's blocks their addresses, and writes them as whole stripes.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;

use poller::{CoreHandle, Page, Slice};
use raid::{AaNumber, Area, Medium, Pvbn, TETRIS_STRIPES};

use super::throttle::Throttle;
use super::{AllocationAreas, Mechanism, Placed};
use crate::cp::Progress;
use crate::error::Fault;
use crate::format::{Arrangement, Identifier, IdentifierBlock, Owner};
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
    /// The AAs that it is filling, by group.
    areas: BTreeMap<usize, AaNumber>,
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
    /// The room that must stay, if a stream that has an AA is to open one in another group.
    pub plenty: u64,
    /// The frozen generation's blocks that are in stripes already.
    pub placed: Placed,
    streams: [StreamState; 3],
    throttle: Throttle,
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
            slice: Slice::in_background(),
            window: 0,
            spill_at: 0,
            plenty: 0,
            placed: Placed::default(),
            streams: Default::default(),
            throttle: Throttle::new(),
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
        let left = |number: &AaNumber| {
            let area = self.store.array.geometry().area(*number);
            u64::from((area.stripes - self.areas.record(*number).filled.get()) * area.width)
        };
        self.streams[stream as usize].areas.values().map(left).sum()
    }

    /// Places a block. It can be read back from the drives only after [`Writer::drain`].
    pub async fn put(
        &mut self,
        stream: Stream,
        page: Page,
        owner: Owner,
        checksum: u64,
    ) -> Result<Pvbn, Fault> {
        let identifier = Identifier::new(owner, checksum);
        if let Stream::Data = stream
            && let Some(pvbn) = self.placed.adopt(&page, identifier)
        {
            self.allocated.push(pvbn);
            self.areas.tally.data += 1;
            self.progress.advance(1);
            return Ok(pvbn);
        }
        if self.streams[stream as usize].planned.is_empty() {
            self.plan(stream, self.streams[stream as usize].expected).await?;
        }
        self.unexpect(stream);
        let tetris = &mut self.streams[stream as usize].planned[0];
        let pvbn = tetris.address(tetris.pages.len());
        tetris.pages.push(page);
        tetris.identifiers.push(identifier);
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

    /// Writes the identifiers of the log's runs, once all that is live in them has been put.
    pub async fn identify_runs(&mut self) -> Result<(), Fault> {
        for run in std::mem::take(&mut self.placed).runs {
            let (pool, shape) = (self.store.array.uuid(), (run.stripes(), Arrangement::Across));
            let seal = |(column, identifiers): (u32, &Vec<Identifier>)| {
                let address = run.area.pvbn(run.first_stripe, column);
                IdentifierBlock::seal(pool, address, self.cp, shape, identifiers)
            };
            let pages = (0..).zip(&run.columns).map(seal).collect();
            let owners = run.columns.iter().flatten().map(Identifier::owner);
            let adopted =
                owners.filter(|owner| matches!(owner, Some(Owner::Volume { .. }))).count();
            self.areas.tally.metadata += u64::from(run.stripes() * run.area.width) - adopted as u64;
            self.areas.tally.parity += 2 * u64::from(run.stripes());
            self.send(run.number, run.first_stripe, pages).await?;
        }
        Ok(())
    }

    /// Pads and sends what is unfinished, and waits until the drives have taken everything.
    pub async fn drain(&mut self) -> Result<(), Fault> {
        for stream in [Stream::Data, Stream::Metadata, Stream::Cold] {
            self.streams[stream as usize].expected = 0;
            while !self.streams[stream as usize].planned.is_empty() {
                self.dispatch(stream).await?;
            }
        }
        Ok(self.throttle.wait_for(0).await?)
    }

    /// The group for a stream's next tetris, once one can take it.
    async fn next_group(&mut self, stream: Stream) -> Result<usize, Fault> {
        loop {
            let (open, groups) = (&self.streams[stream as usize].areas, self.areas.groups());
            let spare = self.areas.room().saturating_sub(self.plenty);
            let may_open = |at: usize| {
                groups[at].room() > 0 && (open.is_empty() || spare >= groups[at].size.into())
            };
            let candidates: Vec<usize> =
                (0..groups.len()).filter(|at| open.contains_key(at) || may_open(*at)).collect();
            let throttled = self.areas.without != Some(Mechanism::Throttle);
            match self.throttle.choose(groups, &candidates, throttled)? {
                Some(group) => return Ok(group),
                None if !candidates.is_empty() => self.throttle.land_one().await?,
                None if self.areas.survey(&self.store).await? => {}
                None => return Err(Fault::Space),
            }
        }
    }

    async fn plan(&mut self, stream: Stream, blocks: usize) -> Result<(), Fault> {
        let group = self.next_group(stream).await?;
        let number = match self.streams[stream as usize].areas.remove(&group) {
            Some(number) => number,
            None => self.areas.open(&self.store, group, self.cp).await,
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
        state.areas.extend((stripes < left).then_some((group, number)));
        let identifiers = Vec::with_capacity(slots);
        state.planned.push_back(Tetris { number, area, first_stripe, stripes, pages, identifiers });
        Ok(())
    }

    async fn dispatch(&mut self, stream: Stream) -> Result<(), Fault> {
        let mut tetris =
            self.streams[stream as usize].planned.pop_front().expect("a tetris is planned");
        let (pool, slots) = (self.store.array.uuid(), tetris.slots());
        let shape = (tetris.stripes, Arrangement::Down);
        let mut batches = tetris.identifiers.chunks(IdentifierBlock::CAPACITY);
        for slot in 0..IdentifierBlock::needed(slots) {
            let (address, batch) = (tetris.address(slot), batches.next().unwrap_or_default());
            tetris.pages[slot] = IdentifierBlock::seal(pool, address, self.cp, shape, batch);
        }
        tetris.pages.resize_with(slots, Page::zeroed);
        self.tally(stream, &tetris);
        self.send(tetris.number, tetris.first_stripe, tetris.pages).await
    }

    async fn send(
        &mut self,
        number: AaNumber,
        first_stripe: u32,
        pages: Vec<Page>,
    ) -> Result<(), Fault> {
        let (array, slots) = (self.store.array.clone(), pages.len());
        self.throttle.wait_for(self.window.saturating_sub(slots)).await?;
        let group = array.geometry().area(number).group;
        // Writes that are in flight together may reach a drive in either order.
        while self.areas.groups()[group].medium == Medium::Shingled && !self.throttle.is_idle(group)
        {
            self.throttle.land_one().await?;
        }
        self.cores.rotate_left(1);
        let write = self.cores[0]
            .call(move || async move { array.write_tetris(number, first_stripe, pages).await });
        self.throttle.add(group, slots, write);
        self.progress.advance(slots as u64);
        self.slice.end().await;
        Ok(())
    }

    fn tally(&mut self, stream: Stream, tetris: &Tetris) {
        let (tally, blocks) = (&mut self.areas.tally, tetris.identifiers.len() as u64);
        *match stream {
            Stream::Data => &mut tally.data,
            Stream::Metadata => &mut tally.metadata,
            Stream::Cold => &mut tally.moved,
        } += blocks;
        tally.metadata += tetris.slots() as u64 - blocks;
        tally.parity += 2 * u64::from(tetris.stripes);
    }
}
