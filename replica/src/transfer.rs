//! Reading what differs between two LUNs, and writing it to a third.

use std::ops::Range;

use block::{Lun as _, MAX_TRANSFER};
use flexgroup::{Lun, Result};
use futures_util::future::join_all;
use poller::Payload;
use poller::timers::Trace;
use wafl::Run;

/// A batch has at most this much data, in at most this many pieces. That fits in a frame.
const BATCH_BYTES: u64 = 960 << 10;
const BATCH_PIECES: usize = 1024;
/// The walks of the trees for one batch.
const BATCH_WALKS: usize = 16;
/// The LUNs that are tried as a base.
const MOST_CANDIDATES: usize = 64;

/// Bytes of a LUN that have changed.
pub struct Piece {
    pub bytes: Range<u64>,
    /// `None` for a hole.
    pub data: Option<Payload>,
}

/// All the changes from some offset up to `next`.
pub struct Batch {
    pub pieces: Vec<Piece>,
    pub next: u64,
}

impl Batch {
    pub fn data_bytes(&self) -> u64 {
        self.pieces.iter().flat_map(|piece| &piece.data).map(|data| data.len() as u64).sum()
    }
}

async fn read(lun: &Lun, bytes: &Range<u64>) -> Result<Payload> {
    let len = (bytes.end - bytes.start) as usize;
    Ok(lun.read(bytes.start, len, &mut { Trace::UNTIMED }).await?)
}

/// The changes that one batch can hold, and where they end.
async fn first_runs(lun: &Lun, base: Option<&Lun>, from: u64) -> Result<(Vec<Run>, u64)> {
    let (mut runs, mut room, mut next) = (Vec::new(), BATCH_BYTES, from);
    for _ in 0..BATCH_WALKS {
        let found = lun.changes(base, next).await?;
        for mut run in found.runs {
            if run.mapped {
                run.bytes.end = run.bytes.end.min(run.bytes.start + room);
                room -= run.bytes.end - run.bytes.start;
            }
            let end = run.bytes.end;
            runs.push(run);
            if room == 0 || runs.len() == BATCH_PIECES {
                return Ok((runs, end));
            }
        }
        next = found.next;
    }
    Ok((runs, next))
}

/// Reads the first changes since `base`, from an offset on. Neither LUN may be changing.
pub async fn gather(lun: &Lun, base: Option<&Lun>, from: u64) -> Result<Batch> {
    let (runs, next) = first_runs(lun, base, from).await?;
    let reads = runs.into_iter().map(async |Run { bytes, mapped }| {
        let data = if mapped { Some(read(lun, &bytes).await?) } else { None };
        Ok(Piece { bytes, data })
    });
    Ok(Batch { pieces: join_all(reads).await.into_iter().collect::<Result<_>>()?, next })
}

/// Returns once none of the pieces is in flight, even if one has failed.
pub async fn apply(lun: &Lun, pieces: Vec<Piece>) -> Result<()> {
    let writes = pieces.into_iter().map(async |Piece { bytes, data }| match data {
        Some(data) => lun.write(bytes.start, data, &mut { Trace::UNTIMED }).await,
        None => lun.unmap(bytes.start, bytes.end - bytes.start, &mut { Trace::UNTIMED }).await,
    });
    Ok(join_all(writes).await.into_iter().collect::<block::Result<()>>()?)
}

/// Whether two LUNs of a volume read alike, as of the last CP. It reads only what they do not share.
pub async fn is_same(lun: &Lun, other: &Lun) -> Result<bool> {
    let (size, mut next) = (lun.info().size, 0);
    if size != other.info().size {
        return Ok(false);
    }
    while next < size {
        let found = lun.changes(Some(other), next).await?;
        for Run { bytes, .. } in found.runs {
            for start in bytes.clone().step_by(MAX_TRANSFER) {
                let some = start..bytes.end.min(start + MAX_TRANSFER as u64);
                if read(lun, &some).await?.first_difference(&read(other, &some).await?).is_some() {
                    return Ok(false);
                }
            }
        }
        next = found.next;
    }
    Ok(true)
}

/// The candidate that shares the most with `lun`. The first wins a tie. One that seems to share
/// nothing is taken only if it is marked as a forebear, since a sample may miss a little.
pub async fn likest<T>(
    lun: &Lun,
    candidates: impl IntoIterator<Item = (T, Lun, bool)>,
) -> Result<Option<(T, Lun)>> {
    let (mut best, mut most) = (None, 0.0);
    for (key, other, is_forebear) in candidates.into_iter().take(MOST_CANDIDATES) {
        let likeness = lun.likeness(&other).await?;
        if likeness > most || best.is_none() && is_forebear {
            (best, most) = (Some((key, other)), likeness);
        }
        if most >= 1.0 {
            break;
        }
    }
    Ok(best)
}
