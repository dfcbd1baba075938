//! A LUN in memory, for testing protocols apart from any pool.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use poller::timers::Trace;
use poller::{PAGE_SIZE, Page, Payload};

use crate::{Error, Extent, Info, Lun, MAX_TRANSFER, Result};

const PAGE: u64 = PAGE_SIZE as u64;

#[derive(Clone)]
pub struct MemoryLun(Arc<Mutex<State>>);

struct State {
    info: Info,
    pages: BTreeMap<u64, Page>,
    reservations: Option<String>,
    delay: Duration,
    failure: Option<Error>,
}

impl MemoryLun {
    pub fn new(info: Info) -> MemoryLun {
        let state = State {
            info,
            pages: BTreeMap::new(),
            reservations: None,
            delay: Duration::ZERO,
            failure: None,
        };
        MemoryLun(Arc::new(Mutex::new(state)))
    }

    pub fn set_size(&self, size: u64) {
        self.0.lock().info.size = size;
    }

    /// Has later operations wait before they take effect.
    pub fn set_delay(&self, delay: Duration) {
        self.0.lock().delay = delay;
    }

    /// Has later operations fail.
    pub fn set_failure(&self, failure: Option<Error>) {
        self.0.lock().failure = failure;
    }

    async fn run<T>(&self, operation: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let delay = self.0.lock().delay;
        poller::sleep(delay).await;
        let mut state = self.0.lock();
        state.failure.map_or_else(|| operation(&mut state), Err)
    }
}

impl State {
    fn read(&self, offset: u64, len: usize) -> Result<Payload> {
        assert!(len <= MAX_TRANSFER);
        self.info.check(offset, len as u64)?;
        let blocks = offset / PAGE..(offset + len as u64).div_ceil(PAGE);
        let pages =
            blocks.map(|block| self.pages.get(&block).cloned().unwrap_or_else(Page::zeroed));
        Ok(Payload::new(pages.collect(), (offset % PAGE) as usize, len))
    }

    fn write(&mut self, offset: u64, data: &Payload) -> Result<()> {
        assert!(data.len() <= MAX_TRANSFER);
        self.info.check_write(offset, data.len() as u64)?;
        for done in (0..data.len()).step_by(512) {
            let at = offset + done as u64;
            let page = self.pages.entry(at / PAGE).or_insert_with(Page::zeroed);
            data.read_at(done, &mut page.make_mut()[(at % PAGE) as usize..][..512]);
        }
        Ok(())
    }

    fn unmap(&mut self, offset: u64, len: u64) -> Result<()> {
        self.info.check_write(offset, len)?;
        let touched = self.pages.range(offset / PAGE..(offset + len).div_ceil(PAGE));
        for block in touched.map(|(block, _)| *block).collect::<Vec<u64>>() {
            let (from, to) = (offset.max(block * PAGE), (offset + len).min((block + 1) * PAGE));
            if to - from == PAGE {
                self.pages.remove(&block);
            } else {
                self.write(from, &Payload::zeroed((to - from) as usize))?;
            }
        }
        Ok(())
    }

    fn extent(&self, offset: u64) -> Result<Extent> {
        self.info.check(offset, self.info.block_size.into())?;
        let first = offset / PAGE;
        let later = || self.pages.range(first..).map(|(block, _)| *block);
        let run =
            later().zip(first..).take_while(|(block, expected)| block == expected).count() as u64;
        let end =
            if run > 0 { first + run } else { later().next().unwrap_or(self.info.size / PAGE) };
        Ok(Extent { mapped: run > 0, len: end * PAGE - offset })
    }
}

impl Lun for MemoryLun {
    fn info(&self) -> Info {
        self.0.lock().info
    }

    async fn read(&self, offset: u64, len: usize, _: &mut Trace) -> Result<Payload> {
        self.run(|state| state.read(offset, len)).await
    }

    async fn write(&self, offset: u64, data: Payload, _: &mut Trace) -> Result<()> {
        self.run(|state| state.write(offset, &data)).await
    }

    async fn unmap(&self, offset: u64, len: u64, _: &mut Trace) -> Result<()> {
        self.run(|state| state.unmap(offset, len)).await
    }

    async fn compare_and_write(
        &self,
        offset: u64,
        expected: Payload,
        data: Payload,
        _: &mut Trace,
    ) -> Result<()> {
        self.run(|state| match state.read(offset, expected.len())?.first_difference(&expected) {
            Some(offset) => Err(Error::Miscompare { offset }),
            None => state.write(offset, &data),
        })
        .await
    }

    async fn extent(&self, offset: u64) -> Result<Extent> {
        self.run(|state| state.extent(offset)).await
    }

    fn saved_reservations(&self) -> Option<String> {
        self.0.lock().reservations.clone()
    }

    async fn save_reservations(&self, reservations: Option<String>) -> Result<()> {
        self.run(|state| {
            state.reservations = reservations;
            Ok(())
        })
        .await
    }
}
