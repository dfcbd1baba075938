//! The three read paths of *Read paths*, a file for each, and what they share.

mod component;
mod fastpath;
mod handler;
mod iobuffer;
mod legacy;
mod readahead;
mod topspin;
mod warmer;

use std::ops::Range;

use poller::Payload;
use poller::timers::{Path, Stage, Trace};

pub use component::{Components, ReadMessage};
pub use legacy::read_done;
pub use readahead::Readahead;
pub use warmer::Warmer;

use crate::format::BLOCK;
use crate::home::Home;
use crate::lun::Lun;

/// The bytes that a host asked for.
#[derive(Clone, Copy)]
pub struct Span {
    pub offset: u64,
    pub len: usize,
}

impl Span {
    fn blocks(self) -> Range<u64> {
        self.offset / BLOCK..(self.offset + self.len as u64).div_ceil(BLOCK)
    }
}

/// Runs in the Protocol component, on the connection's core.
pub async fn read(lun: &Lun, span: Span, trace: &mut Trace) -> block::Result<Payload> {
    let engine = &lun.pool().engine;
    if let Some(prefetches) = engine.readahead().observe(lun, span.blocks()) {
        trace.enter(Stage::Device);
        Box::pin(prefetches.wait()).await;
        trace.enter(Stage::Protocol);
    }
    let mut path = engine.read_path();
    if path == Path::TopSpin {
        match topspin::read(lun, span, trace).await {
            Ok(payload) => return Ok(payload),
            Err(reason) => trace.fell_through(reason),
        }
        path = Path::Legacy;
    }
    ReadMessage::send(lun, span, path, trace).await
}

/// Runs in the WAFL component, on the pool's core.
pub fn handle(home: &std::rc::Rc<Home>, mut message: Box<ReadMessage>) {
    message.trace.enter(Stage::Wafl);
    let end = message.span.offset + message.span.len as u64;
    let refusal = match home.luns.borrow().get(&message.lun) {
        Some(state) => state.ends_before(end).then_some(block::Error::OutOfRange),
        None => Some(block::Error::Deleted),
    };
    if let Some(error) = refusal {
        message.fail(error);
    } else if message.path == Path::Fastpath {
        fastpath::wafl_read(home, message);
    } else {
        legacy::wafl_read(home, message);
    }
}
