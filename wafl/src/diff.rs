//! What differs between two LUNs of a volume, as of the last CP.
//!
//! Both trees are walked together, and a subtree that they share is never entered. So the cost is in
//! proportion to what changed.

use std::ops::Range;
use std::sync::Arc;

use crate::cache::Class;
use crate::format::{BLOCK, BlockPointer, FANOUT, FANOUT_BITS, Tree, pointers};
use crate::loads::{Attempt, Loads, Stop, VolumeView, load};
use crate::lun::Lun;

/// The pairs of indirect blocks that one call looks into, which bounds its time on the pool's core.
const NODES: usize = 48;
/// The blocks by which a LUN is likened to others.
const SAMPLES: u64 = 32;

/// Bytes that have changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Run {
    pub bytes: Range<u64>,
    /// Otherwise they are now a hole.
    pub mapped: bool,
}

/// All the changes in a range up to `next`, in order.
#[derive(Clone, Debug, Default)]
pub struct Runs {
    pub runs: Vec<Run>,
    pub next: u64,
}

/// A subtree. Seen from above its own level, it is the first child of a parent of holes.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Node(BlockPointer, u8);

struct Walk<'a> {
    view: VolumeView<'a>,
    loads: &'a mut Loads,
    /// Its end is pulled in when the budget is spent.
    blocks: Range<u64>,
    budget: usize,
    runs: Vec<Run>,
    /// It goes on past a suspension, to ask for everything that is absent at once.
    outcome: Attempt<()>,
}

impl Walk<'_> {
    fn children(&mut self, node: Node, level: u8) -> Attempt<Vec<Node>> {
        if node.1 < level {
            let mut children = vec![Node(BlockPointer::HOLE, level - 1); FANOUT];
            children[0] = node;
            return Ok(children);
        }
        let page = self.view.block(self.loads, &node.0, Class::Indirect)?;
        Ok(pointers(&page).iter().map(|child| Node(*child, level - 1)).collect())
    }

    fn compare(&mut self, new: Node, old: Node, level: u8, first: u64) {
        let end = first + (1 << (FANOUT_BITS * level));
        let same = new == old && !new.0.is_lost() || new.0.is_hole() && old.0.is_hole();
        if same || end <= self.blocks.start || first >= self.blocks.end {
            return;
        }
        if level == 0 {
            let mapped = !new.0.is_hole();
            return match self.runs.last_mut() {
                Some(run) if run.mapped == mapped && run.bytes.end == first * BLOCK => {
                    run.bytes.end += BLOCK
                }
                _ => self.runs.push(Run { bytes: first * BLOCK..end * BLOCK, mapped }),
            };
        }
        if self.budget == 0 {
            self.blocks.end = first;
            return;
        }
        self.budget -= 1;
        match (self.children(new, level), self.children(old, level)) {
            (Ok(new), Ok(old)) => {
                for (slot, (new, old)) in (0..).zip(new.into_iter().zip(old)) {
                    let start = first + (slot << (FANOUT_BITS * (level - 1)));
                    self.compare(new, old, level - 1, start);
                }
            }
            (Err(Stop::Damaged), _) | (_, Err(Stop::Damaged)) => self.outcome = Err(Stop::Damaged),
            _ => self.outcome = self.outcome.and(Err(Stop::Suspend)),
        }
    }
}

/// The place and pointer of the tree's data block of that rank.
fn nth_block(
    view: &VolumeView,
    loads: &mut Loads,
    tree: &Tree,
    mut rank: u64,
) -> Attempt<(u64, BlockPointer)> {
    let (mut fbn, mut pointer) = (0, tree.root);
    for _ in 0..tree.height {
        let page = view.block(loads, &pointer, Class::Indirect)?;
        let mut holds_it =
            |child: &BlockPointer| rank.checked_sub(child.fill()).map(|rest| rank = rest).is_none();
        let slot = pointers(&page).iter().position(&mut holds_it).ok_or(Stop::Damaged)?;
        (fbn, pointer) = (fbn << FANOUT_BITS | slot as u64, pointers(&page)[slot]);
    }
    Ok((fbn, pointer))
}

impl Lun {
    /// The first changes since `base` within `bytes`, which are whole 4 KiB blocks. Without a base,
    /// they are the data. A block that was written counts, even if with the bytes that it had.
    pub async fn changes(&self, base: Option<&Lun>, bytes: Range<u64>) -> block::Result<Runs> {
        self.with_trees(base, move |view, loads, new, old| {
            let blocks = bytes.start / BLOCK..bytes.end / BLOCK;
            let mut walk =
                Walk { view, loads, blocks, budget: NODES, runs: Vec::new(), outcome: Ok(()) };
            let level = new.height.max(old.height);
            walk.compare(Node(new.root, new.height), Node(old.root, old.height), level, 0);
            walk.outcome.map(|()| Runs { runs: walk.runs, next: walk.blocks.end * BLOCK })
        })
        .await
    }

    /// About what share of its blocks `other` holds too, from 0 to 1.
    pub async fn likeness(&self, other: &Lun) -> block::Result<f64> {
        self.with_trees(Some(other), |view, loads, mine, theirs| {
            let (fill, mut shared) = (mine.root.fill(), 0);
            let samples = fill.min(SAMPLES);
            for sample in 0..samples {
                let (fbn, block) = nth_block(&view, loads, &mine, sample * fill / samples)?;
                shared += u32::from(view.pointer(loads, &theirs, 0, fbn)? == block);
            }
            Ok(f64::from(shared) / samples.max(1) as f64)
        })
        .await
    }

    /// Makes an attempt on the pool's core, with this LUN's tree and another's.
    async fn with_trees<T: Send + 'static>(
        &self,
        other: Option<&Lun>,
        attempt: impl Fn(VolumeView, &mut Loads, Tree, Tree) -> Attempt<T> + Send + 'static,
    ) -> block::Result<T> {
        let is_sibling = |other: &Lun| {
            Arc::ptr_eq(self.pool(), other.pool()) && self.volume_id() == other.volume_id()
        };
        // A handle from before its volume was moved, or its pool reopened.
        if !other.is_none_or(is_sibling) {
            return Err(block::Error::Offline);
        }
        let (id, other) = (self.id(), other.map(Lun::id));
        let found = self.pool().call(move |home| async move {
            let attempt = |loads: &mut Loads| {
                let luns = home.luns.borrow();
                let theirs = other.map_or(Some(Tree::default()), |id| Some(luns.get(&id)?.tree));
                let both = luns.get(&id).zip(theirs);
                both.map(|(mine, theirs)| attempt(home.view(mine), loads, mine.tree, theirs))
                    .transpose()
            };
            load(&home.shared.store, attempt)
                .await
                .map_err(|_| home.shared.read_error())?
                .ok_or(block::Error::Deleted)
        });
        found.await.unwrap_or(Err(block::Error::Offline))
    }
}
