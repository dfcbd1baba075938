//! Small pools whose every block has known contents.

use poller::{Drive, Page};
use stroop_raid::*;

use crate::shelf::{BLOCKS, Shelf};

pub const STRIPES: u32 = 4;
pub const LOG_BLOCKS: u64 = 8;
pub const LABELS: [u64; 4] = [0, 30, BLOCKS - 64, BLOCKS - 34];
/// Where area 0 starts on the drives of a group that holds the log. Its column `c` is on drive `c`.
pub const DATA: u64 = 64 + LOG_BLOCKS;

pub fn plan(groups: Vec<Vec<Drive>>, log: Vec<Drive>) -> Plan {
    let layout = Layout {
        aa_stripes: Some(STRIPES),
        log_blocks: Some(LOG_BLOCKS),
        min_drive_blocks: 0,
        ..Layout::default()
    };
    Plan { name: "tank".into(), groups, log, layout }
}

/// One group on the first `drives` disks, with its first `areas` written and committed as CP 2.
pub async fn pool(shelf: &Shelf, drives: usize, areas: u32) -> Array {
    let (array, _) = Array::create(plan(vec![shelf.drives(0..drives)], vec![]), b"").await.unwrap();
    for aa in 0..areas {
        fill(&array, aa).await.unwrap();
    }
    array.commit_root(2, b"two").await.unwrap();
    array
}

pub async fn found(drives: Vec<Drive>) -> Found {
    scan(drives).await.pools.remove(0)
}

pub async fn open(
    shelf: &Shelf,
    disks: impl IntoIterator<Item = usize>,
) -> Result<(Array, Root), Error> {
    Array::open(found(shelf.drives(disks)).await, false).await
}

pub fn contents(pvbn: Pvbn) -> Page {
    let mut page = Page::zeroed();
    fastrand::Rng::with_seed(pvbn.0).fill(page.make_mut());
    page
}

pub fn judge(pvbn: Pvbn, page: &Page) -> Verdict {
    if **page == *contents(pvbn) { Verdict::Good } else { Verdict::Bad }
}

pub fn pvbns(array: &Array, aa: u32) -> impl Iterator<Item = Pvbn> + use<> {
    let area = array.geometry().area(AaNumber(aa));
    (0..area.width).flat_map(move |column| (0..STRIPES).map(move |at| area.pvbn(at, column)))
}

pub async fn fill(array: &Array, aa: u32) -> Result<(), Faulted> {
    array.write_tetris(AaNumber(aa), 0, pvbns(array, aa).map(contents).collect()).await
}

pub async fn recover(array: &Array, pvbn: Pvbn) -> Result<(), Unrecoverable> {
    let expected = contents(pvbn);
    assert!(*array.recover(pvbn, |page| **page == *expected).await? == *expected);
    Ok(())
}

pub async fn verify(array: &Array, areas: impl IntoIterator<Item = u32>) {
    for pvbn in areas.into_iter().flat_map(|aa| pvbns(array, aa)) {
        recover(array, pvbn).await.unwrap();
    }
}

pub async fn scrub(array: &Array, aa: u32) -> Findings {
    array.scrub_stripes(AaNumber(aa), 0..STRIPES, judge).await.unwrap()
}

/// Does every rebuild that is due, in a pool whose areas below `used` are written.
pub async fn rebuild(array: &Array, used: u32) -> Result<Findings, Faulted> {
    let mut findings = Findings::default();
    while let Some(rebuild) = array.next_rebuild() {
        for aa in rebuild.areas().filter(|aa| *aa < used) {
            findings += array.rebuild_stripes(AaNumber(aa), 0..STRIPES, judge).await?;
            array.advance_rebuild(&rebuild, AaNumber(aa + 1)).await?;
        }
        array.finish_rebuild(&rebuild).await?;
    }
    Ok(findings)
}

/// The slots whose drives are not online.
pub fn out(array: &Array) -> Vec<usize> {
    let drives = array.status().drives;
    (0..drives.len()).filter(|slot| drives[*slot].state != DriveState::Online).collect()
}

#[track_caller]
pub fn refusal<T>(result: Result<T, Error>) -> Error {
    result.err().expect("it is refused")
}
