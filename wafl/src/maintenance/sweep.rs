//! One pass over the stripes of an AA, judged by their identifiers. It reads no tree, and so it
//! reads each drive in order.

use poller::Page;
use raid::{AaNumber, Findings, Pvbn, TETRIS_STRIPES, Verdict};

use crate::error::Fault;
use crate::format::IdentifierBlock;
use crate::store::Store;

#[derive(Clone, Copy)]
pub enum Sweep {
    Scrub,
    Rebuild,
}

/// Dead blocks are mended like live ones, since shortcuts and parity may still rest on them.
/// `rest` is awaited before each tetris.
pub async fn sweep(
    store: &Store,
    number: AaNumber,
    kind: Sweep,
    mut rest: impl AsyncFnMut() -> Result<(), Fault>,
) -> Result<Findings, Fault> {
    let mut findings = Findings::default();
    let pool = store.array.uuid();
    let (mut stripe, mut life, mut identified) = (0, None, true);
    loop {
        rest().await?;
        // The pin is let go during each rest. If the AA has begun a new life since, that is all new.
        let Some(pin) =
            store.pin_area(number).filter(|pin| *life.get_or_insert(pin.opened) == pin.opened)
        else {
            return Ok(findings);
        };
        let filled = store.filled(&pin);
        if stripe >= filled {
            return Ok(findings);
        }
        // Past a lost identifier block, nothing says where the next tetris begins.
        let tetris =
            if identified { store.read_identifiers(&pin, stripe).await.ok() } else { None };
        identified = tetris.is_some();
        let stripes = stripe
            ..filled.min(stripe + tetris.as_ref().map_or(TETRIS_STRIPES, |tetris| tetris.stripes));
        let judge = |pvbn: Pvbn, page: &Page| {
            let Some(tetris) = &tetris else { return Verdict::Unknown };
            let good = match tetris.blocks.binary_search_by_key(&pvbn, |(pvbn, _)| *pvbn) {
                Ok(at) => tetris.blocks[at].1.checksum == raid::checksum(&page[..]),
                Err(_) if tetris.identifier_blocks.contains(&pvbn) => {
                    IdentifierBlock::view(page).belongs(pool, pvbn, pin.opened)
                }
                Err(_) => page.is_zero(),
            };
            if good { Verdict::Good } else { Verdict::Bad }
        };
        findings += match kind {
            Sweep::Scrub => store.array.scrub_stripes(number, stripes.clone(), judge).await?,
            Sweep::Rebuild => store.array.rebuild_stripes(number, stripes.clone(), judge).await?,
        };
        if !identified {
            findings.doubtful += 1;
        }
        stripe = stripes.end;
    }
}
