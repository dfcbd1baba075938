//! How much deleting a snapshot would free: the delete is played through, and nothing is changed.

use std::rc::Rc;

use poller::Slice;
use rustc_hash::FxHashMap;

use crate::cache::Class;
use crate::error::{Damaged, Error, Fault};
use crate::format::{BLOCK, BlockPointer, ContainerEntry, Record, Vvbn, pointers};
use crate::home::Home;
use crate::loads::{Attempt, Loads, load};
use crate::lun::Lun;
use crate::pool::Pool;

/// Blocks that are remembered in case another LUN of the snapshot has the rest of their references.
const MOST_REMEMBERED: usize = 1 << 19;

impl Pool {
    /// For each snapshot of a volume, oldest first, the bytes that it alone holds. It reads the
    /// indirect blocks among those, as deleting would. Hosts and deletes may move the figure meanwhile.
    pub async fn snapshot_space(&self, volume: &str) -> Result<Vec<(String, u64)>, Error> {
        let (all, mut space) = (self.all_luns(), Vec::new());
        for snapshot in self.snapshots().into_iter().filter(|it| it.volume == volume) {
            let inside =
                |lun: &&Lun| lun.volume() == volume && lun.snapshot() == Some(&snapshot.name);
            let luns: Vec<Lun> = all.iter().filter(inside).cloned().collect();
            let blocks = self.0.call(|home| held_alone(home, luns)).await.ok_or(Fault::Closed)?;
            space.push((snapshot.name, blocks * BLOCK));
        }
        Ok(space)
    }
}

/// What cannot be read could not be freed either, and is left out.
async fn held_alone(home: Rc<Home>, luns: Vec<Lun>) -> u64 {
    let (mut dropped, mut blocks) = (FxHashMap::<Vvbn, u64>::default(), 0);
    let (most, mut slice) = (if luns.len() > 1 { MOST_REMEMBERED } else { 0 }, Slice::begin());
    for lun in &luns {
        let Some(tree) = home.luns.borrow().get(&lun.id()).map(|state| state.tree) else {
            continue;
        };
        let mut stack = vec![(None, tree.height)];
        while let Some((parent, level)) = stack.pop() {
            let look = |loads: &mut Loads| children(&home, lun, parent, loads);
            let found = load(&home.shared.store, look).await.unwrap_or_else(|Damaged| Vec::new());
            for (pointer, references) in found {
                let gone = dropped.remove(&pointer.vvbn()).unwrap_or(0) + 1;
                if gone >= references {
                    blocks += 1;
                    stack.extend(level.checked_sub(1).map(|below| (Some(pointer), below)));
                } else if dropped.len() < most {
                    dropped.insert(pointer.vvbn(), gone);
                }
            }
            slice.pause().await;
        }
    }
    blocks
}

/// What `parent` points to, or without one the root, each with its count of parents.
fn children(
    home: &Home,
    lun: &Lun,
    parent: Option<BlockPointer>,
    loads: &mut Loads,
) -> Attempt<Vec<(BlockPointer, u64)>> {
    let luns = home.luns.borrow();
    let Some(state) = luns.get(&lun.id()) else { return Ok(Vec::new()) };
    let view = home.view(state);
    let all = match parent {
        Some(parent) => pointers(&*view.block(loads, &parent, Class::Indirect)?).to_vec(),
        None => vec![state.tree.root],
    };
    let count = |pointer: BlockPointer| {
        let (index, slot) = ContainerEntry::place(pointer.vvbn().0);
        let page = loads.metafile_pointer(view.store, &view.container, 0, index)?;
        let page = loads.metafile_block(view.store, &page)?;
        Ok((pointer, ContainerEntry::all(&page)[slot].references()))
    };
    let counts: Vec<Attempt<_>> =
        all.into_iter().filter(BlockPointer::is_block).map(count).collect();
    counts.into_iter().collect()
}
