//! A LUN's bytes, for copying images in and out. Limits do not apply here.

use block::Lun as _;
use futures_util::future::join_all;
use poller::timers::Trace;
use poller::{PAGE_SIZE, Page, Payload};

use super::{Backing, Service};
use crate::api::{CHUNK, Code, Error, Extents, LunName, Range};

/// How often one request may ask the LUN for an extent.
const MOST_LOOKS: usize = 1024;

impl Service {
    pub async fn read(&self, name: &LunName, range: Range) -> Result<Payload, Error> {
        let len = usize::try_from(range.bytes).ok().filter(|len| *len <= CHUNK);
        let len = len.ok_or_else(|| failure(name, range.offset, block::Error::OutOfRange))?;
        let (unit, mut trace) = (self.served(name)?.unit, Trace::UNTIMED);
        let read = unit.lun().read(range.offset, len, &mut trace).await;
        read.map_err(|error| failure(name, range.offset, error))
    }

    /// Blocks of zeros become holes. So unlike a host's write, it may be cut short by a crash.
    pub async fn write(&self, name: &LunName, offset: u64, data: Payload) -> Result<Range, Error> {
        let (lun, range) = (self.idle(name)?, Range { offset, bytes: data.len() as u64 });
        lun.info().check(offset, range.bytes).map_err(|error| failure(name, offset, error))?;
        let is_hole = |at: &usize| data.whole_page(*at).is_some_and(Page::is_zero);
        let blocks = (0..data.len()).step_by(PAGE_SIZE).map(|at| (at, is_hole(&at)));
        let put = async |run: &[(usize, bool)]| {
            let ((start, is_hole), mut trace) = (run[0], Trace::UNTIMED);
            let piece = data.slice(start..data.len().min(start + run.len() * PAGE_SIZE));
            match is_hole {
                true => lun.unmap(offset + start as u64, piece.len() as u64, &mut trace).await,
                false => lun.write(offset + start as u64, piece, &mut trace).await,
            }
        };
        let outcomes = join_all(Vec::from_iter(blocks).chunk_by(|a, b| a.1 == b.1).map(put)).await;
        let outcome: block::Result<()> = outcomes.into_iter().collect();
        outcome.map(|()| range).map_err(|error| failure(name, offset, error))
    }

    pub async fn unmap(&self, name: &LunName, range: Range) -> Result<Range, Error> {
        let mut trace = Trace::UNTIMED;
        let lun = self.idle(name)?;
        let unmapped = lun.unmap(range.offset, range.bytes, &mut trace).await;
        unmapped.map_err(|error| failure(name, range.offset, error))?;
        // Every load begins so. Its chunks are too many to record.
        if range.bytes == lun.info().size {
            self.note_in(&self.locate(&name.volume_name())?, format!("lun load {name}")).await;
        }
        Ok(range)
    }

    pub async fn extents(&self, name: &LunName, offset: u64) -> Result<Extents, Error> {
        let (unit, chunk) = (self.served(name)?.unit, CHUNK as u64);
        let (size, mut found) =
            (unit.lun().info().size, Extents { ranges: Vec::new(), end: offset });
        for _ in 0..MOST_LOOKS {
            let at = found.end;
            if at == size {
                break;
            }
            let extent = unit.lun().extent(at).await.map_err(|error| failure(name, at, error))?;
            found.end = (at + extent.len).min(size);
            if !extent.mapped {
                continue;
            }
            found.end = found.end.next_multiple_of(chunk).min(size);
            let start = (at - at % chunk).max(offset);
            match found.ranges.last_mut() {
                Some(last) if last.offset + last.bytes >= start => {
                    last.bytes = found.end - last.offset
                }
                _ => found.ranges.push(Range { offset: start, bytes: found.end - start }),
            }
        }
        Ok(found)
    }

    /// A LUN that may be written behind its hosts' backs, since it has none.
    fn idle(&self, name: &LunName) -> Result<Backing, Error> {
        name.check_live()?;
        self.check_unused(std::slice::from_ref(name), "disconnect it, or unexport the LUN")?;
        self.open_lun(name)
    }
}

fn failure(name: &LunName, offset: u64, error: block::Error) -> Error {
    use block::Error::{Deleted, NoSpace, Offline, OutOfRange, ReadOnly};
    let (code, advice) = match error {
        OutOfRange | ReadOnly => (Code::Invalid, ""),
        NoSpace => (Code::NoSpace, ", or the volume is at its quota: see `stroop volume list`"),
        Offline => (Code::Unavailable, ": see `stroop pool status`"),
        Deleted => (Code::NotFound, ""),
        _ => (Code::Failed, ": see `stroop pool status`"),
    };
    code.error(format!("at byte {offset} of {name}, {error}{advice}"))
}
