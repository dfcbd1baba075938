//! Where a LUN's parts are, as far as this server has looked them up. Readers take no lock.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU8, AtomicU64};

use crate::links::{self, Number};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Unplaced,
    On(Number),
    /// Its links are being changed, or could not be read. They must be asked for again.
    Unknown,
}

const UNPLACED: u8 = u8::MAX - 1;
const UNKNOWN: u8 = u8::MAX;
const RETIRED: u64 = 1 << 63;

impl Route {
    fn encode(self) -> u8 {
        match self {
            Route::Unplaced => UNPLACED,
            Route::On(number) => number,
            Route::Unknown => UNKNOWN,
        }
    }
}

pub struct Directory {
    pages: Box<[OnceLock<Box<[AtomicU8]>>]>,
    /// Raised after a part's route has left a member, and before the member drops its blocks.
    epoch: AtomicU64,
}

impl Directory {
    pub fn new(pages: u64) -> Directory {
        Directory { pages: (0..pages).map(|_| OnceLock::new()).collect(), epoch: AtomicU64::new(0) }
    }

    pub fn pages(&self) -> u64 {
        self.pages.len() as u64
    }

    /// `None` until its page has been filled.
    pub fn get(&self, part: u64) -> Option<Route> {
        let (page, slot) = links::place(part);
        Some(match self.pages[page as usize].get()?[slot].load(SeqCst) {
            UNPLACED => Route::Unplaced,
            UNKNOWN => Route::Unknown,
            number => Route::On(number),
        })
    }

    /// The first to fill a page wins. No link changes until its page is filled, so that one is right.
    pub fn fill(&self, page: u64, routes: &[Route]) {
        let encoded = || routes.iter().map(|route| AtomicU8::new(route.encode())).collect();
        self.pages[page as usize].get_or_init(encoded);
    }

    pub fn set(&self, part: u64, route: Route) {
        let (page, slot) = links::place(part);
        self.pages[page as usize].get().expect("it was looked up")[slot]
            .store(route.encode(), SeqCst);
    }

    /// A read is good if this is the same before it looks up its route, and after it ends. `None`
    /// once another directory has taken over.
    pub fn epoch(&self) -> Option<u64> {
        Some(self.epoch.load(SeqCst)).filter(|epoch| epoch & RETIRED == 0)
    }

    pub fn advance(&self) {
        self.epoch.fetch_add(1, SeqCst);
    }

    pub fn retire(&self) {
        self.epoch.fetch_or(RETIRED, SeqCst);
    }
}
