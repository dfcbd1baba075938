//! The WAFL write handler. Once its load phase has all that it needs, a change is compared, logged
//! and applied without an await, and so is atomic to every reader and to every other change.

use std::ops::Range;
use std::rc::Rc;

use poller::timers::Stage;
use poller::{PAGE_SIZE, Pages, Payload};
use smallvec::{SmallVec, smallvec};

use super::admission::{Demand, Use, Verdict};
use super::request::{part_of, touched};
use super::{DirtyBlock, Step, WriteMessage};
use crate::cache::SlcKey;
use crate::format::{BLOCK, FANOUT, Fbn, LunId};
use crate::home::{Home, LunState};
use crate::loads::{Attempt, Stop};
use crate::pool::Message;

/// An unmap of more L1s than this retires all the LUN's SLC entries rather than visit each.
const MOST_ENTRIES_VISITED: u64 = 2048;
/// For each level of the tree, the blocks that wiping a range may take: two paths, and the
/// subtrees beside them on the reap stack.
const WIPE_COST: u64 = 5;

type Steps = SmallVec<[Step; 1]>;

pub fn handle(home: &Rc<Home>, mut message: Box<WriteMessage>) {
    let behind = home.admission.waiting.borrow().back().map(|last| last.reply.trace.stage());
    let message = match behind {
        Some(stage) => {
            message.reply.trace.enter(stage);
            Some(message)
        }
        None => try_write(home, message),
    };
    home.admission.waiting.borrow_mut().extend(message);
}

/// Lets waiting writes go on, in order, for as long as they can.
pub fn resume_waiting(home: &Rc<Home>) {
    loop {
        let Some(first) = home.admission.waiting.borrow_mut().pop_front() else { return };
        if let Some(first) = try_write(home, first) {
            let waiting = &mut *home.admission.waiting.borrow_mut();
            let stage = first.reply.trace.stage();
            if waiting.front().is_some_and(|next| next.reply.trace.stage() != stage) {
                waiting.iter_mut().for_each(|message| message.reply.trace.enter(stage));
            }
            return waiting.push_front(first);
        }
    }
}

/// Gives the message back if it has to wait.
fn try_write(home: &Rc<Home>, mut message: Box<WriteMessage>) -> Option<Box<WriteMessage>> {
    message.reply.trace.enter(Stage::Wafl);
    let luns = home.luns.borrow();
    let error = match luns.get(&message.lun) {
        _ if home.fault().is_some() => block::Error::Offline,
        None => block::Error::Deleted,
        Some(state) if state.ends_before(message.bytes.end) => block::Error::OutOfRange,
        Some(state) => match home.judge(&demand(home, state, &message)) {
            Verdict::Full => block::Error::NoSpace,
            Verdict::Wait(stage) => {
                message.reply.trace.enter(stage);
                return Some(message);
            }
            Verdict::Go => match prepare(home, state, &mut message) {
                Ok(Ok(steps)) => {
                    drop(luns);
                    commit(home, *message, &steps);
                    return None;
                }
                Ok(Err(miscompare)) => miscompare,
                Err(Stop::Damaged) => home.shared.read_error(),
                Err(Stop::Suspend) => {
                    suspend(home, message);
                    return None;
                }
            },
        },
    };
    message.reply.send(Err(error));
    None
}

fn demand(home: &Home, state: &LunState, message: &WriteMessage) -> Demand {
    let (height, reserved) = (u64::from(state.tree.height), state.lun.is_reserved());
    let volume = state.lun.volume_id();
    match &message.blocks {
        Some(blocks) => {
            let l1s = blocks.len().div_ceil(FANOUT) as u64 + 1;
            let kind = if reserved { Use::Reserved } else { Use::Write };
            Demand {
                blocks: blocks.len() as u64 + l1s * height,
                logged: blocks.len(),
                kind,
                volume,
            }
        }
        None => {
            let shares = home.volumes.borrow()[&volume].shares;
            let kind = if shares && !reserved { Use::SharedUnmap } else { Use::Unmap };
            Demand { blocks: 5 + (WIPE_COST + 4) * height, logged: 2, kind, volume }
        }
    }
}

fn suspend(home: &Rc<Home>, mut message: Box<WriteMessage>) {
    let shared = home.shared.clone();
    message.reply.trace.enter(Stage::Device);
    poller::spawn(async move {
        message.loads.fetch(&shared.store).await;
        message.reply.trace.enter(Stage::WaflWait);
        shared.send(Message::Write(message));
    });
}

/// The load phase: compares, and completes the blocks that are only partly written.
fn prepare(
    home: &Home,
    state: &LunState,
    message: &mut WriteMessage,
) -> Attempt<block::Result<Steps>> {
    let WriteMessage { bytes, blocks, expected, loads, .. } = message;
    let (all, mut old) = (touched(bytes), |fbn: u64| home.read_block(state, Fbn(fbn), loads));
    if let Some(expected) = expected {
        let pages: Vec<Attempt<_>> = all.clone().map(&mut old).collect();
        let pages: Pages = pages.into_iter().collect::<Attempt<_>>()?;
        let present = Payload::new(pages, (bytes.start % BLOCK) as usize, expected.len());
        if let Some(offset) = present.first_difference(expected) {
            return Ok(Err(block::Error::Miscompare { offset }));
        }
    }
    let ends = [Some(all.start), Some(all.end - 1).filter(|last| *last > all.start)];
    let partial = ends.map(|fbn| {
        fbn.filter(|fbn| part_of(bytes, *fbn).len() < PAGE_SIZE).map(|fbn| (fbn, old(fbn)))
    });
    let mut edges = SmallVec::<[_; 2]>::new();
    for (fbn, page) in partial.into_iter().flatten() {
        let (mut page, part) = (page?, part_of(bytes, fbn));
        match blocks {
            Some(blocks) => page.make_mut()[part.clone()]
                .copy_from_slice(&blocks[(fbn - all.start) as usize].page[part]),
            None => page.make_mut()[part].fill(0),
        }
        edges.push((Fbn(fbn), DirtyBlock::new(page)));
    }
    if let Some(mut blocks) = blocks.take() {
        edges.into_iter().for_each(|(fbn, block)| blocks[(fbn.0 - all.start) as usize] = block);
        return Ok(Ok(smallvec![Step::Write { first: Fbn(all.start), blocks }]));
    }
    let edge = |(first, block): (Fbn, DirtyBlock)| match block.page.is_zero() {
        true => Step::Unmap { first, count: 1 },
        false => Step::Write { first, blocks: vec![block] },
    };
    let (first, end) = (bytes.start.div_ceil(BLOCK), bytes.end / BLOCK);
    let whole = (first < end).then(|| Step::Unmap { first: Fbn(first), count: end - first });
    Ok(Ok(edges.into_iter().map(edge).chain(whole).collect()))
}

fn commit(home: &Rc<Home>, message: WriteMessage, steps: &[Step]) {
    let mut reply = message.reply;
    let commit = home.log.make_room(steps);
    steps.iter().for_each(|step| apply(home, message.lun, step, commit));
    reply.trace.enter(Stage::Log);
    home.log.append(message.lun, steps, reply);
    home.start_cp_if_full();
}

/// The modify phase, for a host's change and for replay. `commit` is where the log has it.
pub fn apply(home: &Home, lun: LunId, step: &Step, commit: u64) {
    let mut luns = home.luns.borrow_mut();
    let Some(state) = luns.get_mut(&lun) else { return };
    let (slc, attributes) = (&home.shared.store.cache.slc, state.lun.attributes());
    let (range, fanout, height) = (step.range(), FANOUT as u64, state.tree.height);
    let whole = match step {
        Step::Unmap { .. } => {
            Some(range.start.div_ceil(fanout)..range.end / fanout).filter(|l1s| !l1s.is_empty())
        }
        Step::Write { .. } => None,
    };
    let mut cost = step.blocks().len().max(1) as u64;
    let singles: [Range<u64>; 2] = match whole {
        None => [range.clone(), 0..0],
        Some(l1s) => {
            if l1s.end - l1s.start > MOST_ENTRIES_VISITED {
                attributes.invalidate();
            } else {
                l1s.clone().for_each(|l1| slc.remove(SlcKey(attributes.space, l1)));
            }
            state.open.wipe(l1s.clone(), commit);
            cost += WIPE_COST * u64::from(height);
            [range.start..l1s.start * fanout, l1s.end * fanout..range.end]
        }
    };
    for fbns in singles {
        let mut bits = 0;
        for fbn in fbns.clone().map(Fbn) {
            let block = step.blocks().get((fbn.0 - range.start) as usize).cloned();
            cost += state.open.set(fbn, block, commit, height);
            bits |= 1 << fbn.slot();
            if fbn.slot() == FANOUT - 1 || fbn.0 + 1 == fbns.end {
                slc.mark_dirty(SlcKey(attributes.space, fbn.l1()), bits);
                bits = 0;
            }
        }
    }
    home.note_dirty(&state.lun, cost);
}
