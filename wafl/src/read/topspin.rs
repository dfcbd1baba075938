//! TopSpin (*Read paths* §4): Protocol → Storage → Protocol, all on the connection's core.

use poller::Payload;
use poller::timers::{Path, Reason, Stage, Trace};
use smallvec::SmallVec;

use super::Span;
use super::iobuffer::IoBuffers;
use crate::cache::{Class, SlcKey};
use crate::format::{BlockPointer, FANOUT, Fbn, pointers};
use crate::loads::container_lookup;
use crate::lun::Lun;

type Pointers = SmallVec<[BlockPointer; 16]>;

/// An error means that nothing was done that matters, and that the legacy path must do the read.
pub async fn read(lun: &Lun, span: Span, trace: &mut Trace) -> Result<Payload, Reason> {
    if poller::others_are_ready() {
        // Nearly all of this time goes to the other reads.
        trace.enter(Stage::ProtocolWait);
        let warmer = lun.pool().engine.warmer();
        warmer.note(lun, span.blocks());
        poller::step_aside().await;
        warmer.warm(&lun.pool().store.cache);
        trace.enter(Stage::Protocol);
    }
    let mut buffers = IoBuffers::default();
    resolve(lun, span, &mut buffers)?;
    let outcome = buffers.outcome();
    if !buffers.is_complete() {
        let result = buffers.read_directly(&lun.pool().store, Class::Data, trace).await;
        trace.enter(Stage::Protocol);
        result?;
    }
    trace.served(Path::TopSpin, outcome);
    Ok(buffers.take_payload(span))
}

/// Finds each block in the page hash, or else where it is on the drives (§4.3).
fn resolve(lun: &Lun, span: Span, buffers: &mut IoBuffers) -> Result<(), Reason> {
    let (store, volume) = (&lun.pool().store, lun.attributes().volume.space);
    let mut found = Pointers::new();
    look_up(lun, span, &mut found)?;
    for pointer in &found {
        if pointer.is_lost() {
            return Err(Reason::Error);
        }
        let translate = || {
            let (pvbn, cp) = container_lookup(store, volume, pointer.vvbn()).ok_or(Reason::Cold)?;
            Ok((pvbn.ok_or(Reason::Stale)?, cp))
        };
        buffers.resolve(store, volume, pointer, translate, Reason::Stale)?;
    }
    Ok(())
}

/// Copies the pointers out of the SLC. All the entries are locked at once, and a write sets its
/// dirty bits before anyone can see it, so the pointers are those of one instant (§5).
fn look_up(lun: &Lun, span: Span, found: &mut Pointers) -> Result<(), Reason> {
    let (attributes, blocks) = (lun.attributes(), span.blocks());
    let (first, last) = (Fbn(blocks.start), Fbn(blocks.end - 1));
    let entries = lun.pool().store.cache.slc.lock(SlcKey(attributes.space, first.l1()), last.l1());
    let version = attributes.fresh_version();

    for l1 in first.l1()..=last.l1() {
        let entry = entries.get(l1).ok_or(Reason::Cold)?;
        if Some(entry.version) != version {
            return Err(Reason::Stale);
        }
        let from = if l1 == first.l1() { first.slot() } else { 0 };
        let to = if l1 == last.l1() { last.slot() } else { FANOUT - 1 };
        if entry.dirty >> from << (from + FANOUT - 1 - to) != 0 {
            return Err(Reason::Dirty);
        }
        pointers(&entry.page)[from..=to].iter().for_each(|pointer| found.push(*pointer));
    }
    Ok(())
}
