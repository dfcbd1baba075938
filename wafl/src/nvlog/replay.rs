//! Reads the log back after a stop. It reads nothing but the log, and the stripes that it names.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;
use futures_util::{StreamExt, stream};
use poller::Page;
use raid::{AaNumber, Array, Faulted};
use zerocopy::little_endian::U64;

use super::commit::{Commit, MOST_BLOCKS};
use crate::alloc::Extent;
use crate::error::Error;
use crate::format::{Fbn, LogPosition, LunId};
use crate::write::{DirtyBlock, Step};

const CHUNK: u64 = 256;
/// A drive's half is taken to end after this many blocks without a header. It steps over a
/// fragment that was lost or damaged together with its neighbour.
const LONGEST_GAP: u64 = 2 * (MOST_BLOCKS as u64 + 1) + 1;
const COMMITS_AT_ONCE: usize = 16;

#[derive(Default)]
pub struct Replayed {
    pub commits: u64,
    /// Those that hold blocks of commits. The root may well count them as free.
    pub areas: BTreeSet<AaNumber>,
}

/// Passes every change that may have been acknowledged since `start` to `apply`, in order.
pub async fn replay(
    array: &Array,
    start: &LogPosition,
    mut apply: impl FnMut(LunId, Step),
) -> Result<Replayed, Error> {
    // A new pool's first root has no log.
    if start.sequence == 0 {
        return Ok(Replayed::default());
    }
    let mut commits = BTreeMap::new();
    for half in 0..2 {
        let scans = (0..array.log_members()).map(|member| scan(array, start, member, half));
        commits.extend(
            try_join_all(scans)
                .await?
                .into_iter()
                .flatten()
                .map(|commit| (commit.header.sequence.get(), commit)),
        );
    }
    let acknowledged =
        commits.values().map(|commit| commit.header.durable.get()).max().unwrap_or(0);
    let unbroken = (start.sequence.get()..).map_while(|sequence| commits.get(&sequence));
    let mut reads = stream::iter(unbroken)
        .map(|commit| async move { (commit, read(array, commit).await) })
        .buffered(COMMITS_AT_ONCE);
    let mut next = start.sequence.get();
    while let Some((commit, blocks)) = reads.next().await {
        let Some(blocks) = blocks? else { break };
        let mut blocks = blocks.into_iter();
        for record in &commit.records {
            let (first, count) = (Fbn(record.first.get()), record.count.get());
            let step = match record.is_write() {
                true => {
                    Step::Write { first, blocks: blocks.by_ref().take(count as usize).collect() }
                }
                false => Step::Unmap { first, count },
            };
            apply(LunId(record.lun.get()), step);
        }
        next += 1;
    }
    // A header with extents was written only once they were durable.
    let was_whole = commits.get(&next).is_some_and(|commit| commit.extents().next().is_some());
    if next <= acknowledged || was_whole {
        return Err(Error::Unreadable(format!(
            "commit {next} of its log was complete, and more of it is now missing or damaged than \
             parity can mend; check that all its drives are present"
        )));
    }
    let areas = commits.values().flat_map(Commit::extents).map(|extent| extent.area);
    let areas = areas.filter(|area| area.0 < array.geometry().areas()).collect();
    Ok(Replayed { commits: next - start.sequence.get(), areas })
}

/// The headers in one half of one drive's log.
async fn scan(
    array: &Array,
    start: &LogPosition,
    member: usize,
    half: u64,
) -> Result<Vec<Commit>, Faulted> {
    let length = array.log_blocks() / 2;
    let (mut at, end) = (half * length, (half + 1) * length);
    let (mut commits, mut last_end) = (Vec::new(), at);
    while at < end.min(last_end + LONGEST_GAP) {
        let (first, count) = (at, CHUNK.min(end - at));
        let pages = array.read_log(member, first, count as usize).await?;
        while at < first + count {
            let commit =
                pages[(at - first) as usize].as_ref().and_then(|page| Commit::decode(page, start));
            at += 1;
            if let Some(commit) = commit {
                // A header that a drive misplaced is still a header, but its blocks may not follow.
                let placed = commit.places().iter().any(|place| {
                    place.member.get() as usize == member && u64::from(place.at.get()) + 1 == at
                });
                at += if placed { commit.rows() as u64 } else { 0 };
                last_end = at;
                commits.push(commit);
            }
        }
    }
    Ok(commits)
}

/// A commit's blocks, if they are all there or can be rebuilt.
async fn read(array: &Array, commit: &Commit) -> Result<Option<Vec<DirtyBlock>>, Faulted> {
    if commit.extents().next().is_none() {
        return read_fragments(array, commit).await;
    }
    tracing::debug!("replay reads a commit from stripes");
    let mut blocks = Vec::new();
    for Extent { area, stripe, blocks: count } in commit.extents() {
        let geometry = array.geometry();
        let Some(shape) = (area.0 < geometry.areas()).then(|| geometry.area(area)) else {
            return Ok(None);
        };
        let checksums = &commit.checksums[blocks.len()..][..count as usize];
        let grid = Grid { checksums, width: shape.width as usize };
        if stripe as usize + grid.rows() > shape.stripes as usize {
            return Ok(None);
        }
        let fetch = |column| array.read_logged_column(area, stripe, column, grid.rows());
        let Some(more) = assemble(&grid, grid.width + 2, fetch).await? else { return Ok(None) };
        blocks.extend(more);
    }
    Ok(Some(blocks))
}

async fn read_fragments(
    array: &Array,
    commit: &Commit,
) -> Result<Option<Vec<DirtyBlock>>, Faulted> {
    let grid = Grid { checksums: &commit.checksums, width: commit.header.width.get().into() };
    let (rows, places) = (grid.rows(), commit.places());
    let fetch = |column: usize| {
        let (member, at) =
            (places[column].member.get() as usize, u64::from(places[column].at.get()) + 1);
        let inside =
            rows > 0 && member < array.log_members() && at + rows as u64 <= array.log_blocks();
        async move { if inside { array.read_log(member, at, rows).await } else { Ok(vec![None; rows]) } }
    };
    assemble(&grid, places.len(), fetch).await
}

/// Blocks that run down each of `width` columns in turn.
struct Grid<'a> {
    checksums: &'a [U64],
    width: usize,
}

impl Grid<'_> {
    fn rows(&self) -> usize {
        self.checksums.len().div_ceil(self.width)
    }
}

/// Reads a grid's blocks. Of its `columns`, those past the data are fetched only if they are needed.
async fn assemble<F: Future<Output = Result<Vec<Option<Page>>, Faulted>>>(
    grid: &Grid<'_>,
    columns: usize,
    fetch: impl Fn(usize) -> F,
) -> Result<Option<Vec<DirtyBlock>>, Faulted> {
    let (rows, width) = (grid.rows(), grid.width);
    let mut fragments = try_join_all((0..width).map(&fetch)).await?;
    let mut stripes = Vec::with_capacity(rows);
    for row in 0..rows {
        let cut = |fragments: &[Vec<Option<Page>>]| -> Vec<Option<Page>> {
            fragments.iter().map(|fragment| fragment[row].clone()).collect()
        };
        let mut stripe = verified(grid, row, &cut(&fragments));
        if stripe.iter().any(Option::is_none) {
            fragments.extend(try_join_all((fragments.len()..columns).map(&fetch)).await?);
            let Some(mended) = mend(grid, row, &stripe, &cut(&fragments[width..])) else {
                return Ok(None);
            };
            stripe = mended;
        }
        stripes.push(stripe);
    }
    let block = |(number, checksum): (usize, &U64)| {
        Some(DirtyBlock {
            page: stripes[number % rows][number / rows].take()?,
            checksum: checksum.get(),
        })
    };
    Ok(grid.checksums.iter().enumerate().map(block).collect())
}

/// Those of a row's data blocks that are right. Past the grid's last, they are zeros.
fn verified(grid: &Grid, row: usize, pages: &[Option<Page>]) -> Vec<Option<Page>> {
    let check = |column: usize| match grid.checksums.get(column * grid.rows() + row) {
        Some(checksum) => {
            pages[column].clone().filter(|page| *checksum == raid::checksum(&page[..]))
        }
        None => Some(Page::zeroed()),
    };
    (0..grid.width).map(check).collect()
}

/// Fills the gaps in a row from its parities or copies, any of which may be wrong too.
fn mend(
    grid: &Grid,
    row: usize,
    data: &[Option<Page>],
    redundancy: &[Option<Page>],
) -> Option<Vec<Option<Page>>> {
    let whole = |pages: &[Option<Page>]| {
        Some(verified(grid, row, pages)).filter(|pages| pages.iter().all(Option::is_some))
    };
    match redundancy {
        [p, q] if data.len() > 1 => {
            [[p, q], [&None, q], [p, &None]].into_iter().find_map(|parities| {
                let mut stripe: Vec<Option<Page>> = data.iter().chain(parities).cloned().collect();
                (stripe.iter().filter(|page| page.is_none()).count() <= 2)
                    .then(|| raid::decode(&mut stripe))?;
                whole(&stripe)
            })
        }
        copies => copies.chunks(1).find_map(whole),
    }
}
