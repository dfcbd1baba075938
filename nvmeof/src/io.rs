//! The NVM command set (Base §6).
//!
//! A LUN's futures are always awaited to their end, even after the connection has closed: that is
//! the only way to know that a write can no longer land.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use block::{Access, Info, Lun, MAX_TRANSFER, Ticket, WriteGuard};
use poller::Payload;
use poller::timers::Stage;
use zerocopy::FromBytes;

use crate::queue::{Capsule, Command, DONE, Reply};
use crate::reservations;
use crate::session::{Namespace, Session};
use crate::wire::Status;
use crate::wire::command::{ALL_NAMESPACES, Sqe, nvm};
use crate::wire::data::DatasetRange;

/// How long a host waits before it retries a command, as an outage of the pool wears on.
pub const RETRY_DELAYS: [Duration; 3] =
    [Duration::from_secs(2), Duration::from_secs(15), Duration::from_secs(60)];
/// The longest that an answer is held back. Linux gives a command 30 s.
const LONGEST_HOLD: Duration = Duration::from_secs(20);
const DEALLOCATE: u32 = 1 << 2;

/// Reads and writes have tasks of their own types, which keeps those small.
pub fn start<L: Lun>(session: Rc<Session<L>>, mut command: Command, capsule: Option<Capsule>) {
    macro_rules! spawn {
        ($handler:expr) => {
            poller::spawn(async move {
                command.trace.enter(Stage::Protocol);
                let outcome = match $handler.await {
                    Err(Status::NOT_READY) => Err(Box::pin(put_off(&session, &mut command)).await),
                    outcome => outcome,
                };
                command.finish(outcome);
            })
        };
    }
    match command.sqe.opcode {
        nvm::READ => spawn!(read(&session, &mut command)),
        nvm::WRITE => spawn!(write(&session, &mut command, capsule)),
        _ => spawn!(other(&session, &mut command, capsule)),
    }
}

/// A run of blocks, as an offset and a length in bytes.
fn bytes(info: &Info, lba: u64, blocks: u32) -> Result<(u64, u64), Status> {
    let size = u64::from(info.block_size);
    let offset = lba.checked_mul(size).ok_or(Status::LBA_OUT_OF_RANGE)?;
    let len = u64::from(blocks) * size;
    info.check(offset, len)?;
    Ok((offset, len))
}

fn range(info: &Info, sqe: &Sqe) -> Result<(u64, u64), Status> {
    bytes(info, sqe.qword(10), (sqe.dword(12) & 0xffff) + 1)
}

/// The range of a command that moves data.
fn transfer(info: &Info, sqe: &Sqe) -> Result<(u64, usize), Status> {
    let (offset, len) = range(info, sqe)?;
    if len > MAX_TRANSFER as u64 { Err(Status::INVALID_FIELD) } else { Ok((offset, len as usize)) }
}

impl<L: Lun> Namespace<L> {
    fn admit_write(&self) -> Result<Ticket, Status> {
        let ticket = self.attachment.admit(Access::Write)?;
        if self.info.read_only { Err(Status::WRITE_PROTECTED) } else { Ok(ticket) }
    }

    /// Keeps the LUN's limits. Reads and writes spell this out, to stay flat.
    async fn pace(&self, command: &mut Command, bytes: usize) -> Result<(), Status> {
        match self.attachment.turn(bytes as u64) {
            Some(turn) => command.wait(turn).await,
            None => Ok(()),
        }
    }

    /// The last check before a change goes to the LUN.
    async fn begin(&self, command: &Command, ticket: Ticket) -> Result<WriteGuard<'_>, Status> {
        let guard = self.attachment.begin_write(ticket).await?;
        command.check_open().map(|()| guard)
    }

    async fn unmap(
        &self,
        command: &mut Command,
        ticket: Ticket,
        (offset, len): (u64, u64),
    ) -> Result<(), Status> {
        self.pace(command, 0).await?;
        let _writing = self.begin(command, ticket).await?;
        Ok(self.attachment.lun().unmap(offset, len, &mut command.trace).await?)
    }
}

async fn read<L: Lun>(session: &Session<L>, command: &mut Command) -> Result<Reply, Status> {
    let namespace = session.admit(command).await?;
    let (offset, len) = transfer(&namespace.info, &command.sqe)?;
    command.check_transport(len)?;
    namespace.attachment.admit(Access::Read)?;
    if let Some(turn) = namespace.attachment.turn(len as u64) {
        command.wait(turn).await?;
    }
    let credit = command.reserve(len).await?;
    let payload = namespace.attachment.lun().read(offset, len, &mut command.trace).await?;
    session.queue.link.reads.count(len);
    Ok(Reply::Data(payload, credit))
}

async fn write<L: Lun>(
    session: &Session<L>,
    command: &mut Command,
    capsule: Option<Capsule>,
) -> Result<Reply, Status> {
    let namespace = session.admit(command).await?;
    let (offset, len) = transfer(&namespace.info, &command.sqe)?;
    let ticket = namespace.admit_write()?;
    if let Some(turn) = namespace.attachment.turn(len as u64) {
        command.wait(turn).await?;
    }
    let (data, _credit) = command.receive(capsule, len).await?;
    let _writing = namespace.begin(command, ticket).await?;
    namespace.attachment.lun().write(offset, data, &mut command.trace).await?;
    session.queue.link.writes.count(len);
    Ok(DONE)
}

async fn other<L: Lun>(
    session: &Session<L>,
    command: &mut Command,
    capsule: Option<Capsule>,
) -> Result<Reply, Status> {
    match command.sqe.opcode {
        // Every write was durable before it was acknowledged.
        nvm::FLUSH if command.sqe.nsid == ALL_NAMESPACES => Ok(DONE),
        nvm::FLUSH => {
            session.admit(command).await?.attachment.admit(Access::Write)?;
            Ok(DONE)
        }
        nvm::WRITE_ZEROES => {
            let namespace = session.admit(command).await?;
            let range = range(&namespace.info, &command.sqe)?;
            namespace.unmap(command, namespace.admit_write()?, range).await.map(|()| DONE)
        }
        nvm::COMPARE => compare(session, command, capsule).await,
        nvm::DATASET_MANAGEMENT => manage_dataset(session, command, capsule).await,
        nvm::REGISTER | nvm::ACQUIRE | nvm::RELEASE => {
            reservations::change(session, command, capsule).await
        }
        nvm::REPORT => reservations::report(session, command).await,
        _ => Err(Status::INVALID_OPCODE),
    }
}

async fn compare<L: Lun>(
    session: &Session<L>,
    command: &mut Command,
    capsule: Option<Capsule>,
) -> Result<Reply, Status> {
    let namespace = session.admit(command).await?;
    let (offset, len) = transfer(&namespace.info, &command.sqe)?;
    namespace.attachment.admit(Access::Read)?;
    namespace.pace(command, len).await?;
    let (expected, _credit) = match command.unpack(capsule, len)? {
        Some(data) => data,
        None => {
            let credit = command.reserve(2 * len).await?;
            (command.ask(len).await?, credit)
        }
    };
    let found = namespace.attachment.lun().read(offset, len, &mut command.trace).await?;
    session.queue.link.reads.count(len);
    found.first_difference(&expected).map_or(Ok(DONE), |_| Err(Status::COMPARE_FAILURE))
}

async fn manage_dataset<L: Lun>(
    session: &Session<L>,
    command: &mut Command,
    capsule: Option<Capsule>,
) -> Result<Reply, Status> {
    let namespace = session.admit(command).await?;
    let ticket = namespace.admit_write()?;
    let used = ((command.sqe.dword(10) & 0xff) as usize + 1) * size_of::<DatasetRange>();
    // Linux sends room for the longest list, however few ranges it holds.
    let len = (command.sqe.sgl.len.get() as usize).clamp(used, 256 * size_of::<DatasetRange>());
    let (list, _credit) = command.receive(capsule, len).await?;
    let ranges = dataset_ranges(&namespace.info, list.slice(0..used))?;
    if command.sqe.dword(11) & DEALLOCATE != 0 {
        for range in ranges {
            namespace.unmap(command, ticket, range).await?;
        }
    }
    Ok(DONE)
}

/// Checks every range before any is used, and joins those that follow each other.
fn dataset_ranges(info: &Info, list: Payload) -> Result<Vec<(u64, u64)>, Status> {
    let list = list.to_vec();
    let list = <[DatasetRange]>::ref_from_bytes(&list).expect("whole ranges were received");
    let mut ranges: Vec<(u64, u64)> = Vec::new();
    for range in list.iter().filter(|range| range.blocks != 0) {
        let (offset, len) = bytes(info, range.lba.get(), range.blocks.get())?;
        match ranges.last_mut() {
            Some(last) if last.0 + last.1 == offset => last.1 += len,
            _ => ranges.push((offset, len)),
        }
    }
    Ok(ranges)
}

/// Compare and Write (Base §6.2.1).
pub async fn fused<L: Lun>(
    session: Rc<Session<L>>,
    (mut compare, expected): (Command, Option<Capsule>),
    (mut write, data): (Command, Option<Capsule>),
) {
    write.trace.enter(Stage::Protocol);
    let (first, second) =
        match compare_and_write(&session, &mut compare, expected, &mut write, data).await {
            Ok(()) => (Status::SUCCESS, Status::SUCCESS),
            Err(Status::NOT_READY) => {
                let status = put_off(&session, &mut write).await;
                (status, status)
            }
            Err(status @ (Status::CAPACITY_EXCEEDED | Status::WRITE_PROTECTED)) => {
                (Status::FAILED_FUSED, status)
            }
            Err(status @ (Status::TRANSIENT_TRANSPORT | Status::PREEMPTED)) => (status, status),
            Err(status) => (status, Status::FAILED_FUSED),
        };
    compare.respond(0, first);
    write.respond(0, second);
}

async fn compare_and_write<L: Lun>(
    session: &Session<L>,
    compare: &mut Command,
    expected: Option<Capsule>,
    write: &mut Command,
    data: Option<Capsule>,
) -> Result<(), Status> {
    let target = |sqe: &Sqe| (sqe.nsid, sqe.qword(10), sqe.dword(12) & 0xffff);
    if (compare.sqe.opcode, write.sqe.opcode) != (nvm::COMPARE, nvm::WRITE)
        || target(&compare.sqe) != target(&write.sqe)
    {
        return Err(Status::INVALID_FIELD);
    }
    let namespace = session.admit(write).await?;
    let (offset, len) = transfer(&namespace.info, &write.sqe)?;
    let ticket = namespace.admit_write()?;
    namespace.pace(write, len).await?;
    let (expected, data, _credits) =
        match (compare.unpack(expected, len)?, write.unpack(data, len)?) {
            (Some(first), Some(second)) => (first.0, second.0, (first.1, Some(second.1))),
            (None, None) => {
                let credit = write.reserve(2 * len).await?;
                (compare.ask(len).await?, write.ask(len).await?, (credit, None))
            }
            // One half would hold the reader's buffers while the other waits for the reader.
            _ => return Err(Status::SGL_TYPE_INVALID),
        };
    let _writing = namespace.begin(write, ticket).await?;
    namespace.attachment.lun().compare_and_write(offset, expected, data, &mut write.trace).await?;
    session.queue.link.writes.count(len);
    Ok(())
}

/// When a queue first found a pool offline, and until when a failure counts as the same outage.
#[derive(Default)]
pub struct Outage(Cell<(Duration, Duration)>);

impl Outage {
    /// Which of [`RETRY_DELAYS`] a command that fails now should wait.
    fn delay(&self, now: Duration) -> usize {
        let (began, lasts) = self.0.get();
        let began = if now < lasts { began } else { now };
        // A command that has waited one delay moves on to the next.
        let index = RETRY_DELAYS[..2].iter().filter(|delay| now - began >= **delay * 3 / 4).count();
        self.0.set((began, now + 2 * RETRY_DELAYS[index]));
        index
    }
}

/// Hosts retry only a few times, so each retry must wait: at the host if it can, and otherwise
/// here, where the command by now holds no buffer.
async fn put_off<L: Lun>(session: &Session<L>, command: &mut Command) -> Status {
    let index = session.outage.delay(poller::now());
    let binding = session.queue.binding.get();
    if binding.is_some_and(|binding| binding.controller.delays_retries.load(Ordering::Relaxed)) {
        return Status::NOT_READY.delayed(index);
    }
    let held = command.wait(poller::sleep(RETRY_DELAYS[index].min(LONGEST_HOLD))).await;
    held.err().unwrap_or(Status::NOT_READY)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn five_retries_span_three_minutes_and_a_later_outage_starts_afresh() {
        let (outage, start) = (Outage::default(), Duration::from_secs(1000));
        let end = (0..5).fold(start, |now, _| now + RETRY_DELAYS[outage.delay(now)]);
        assert_eq!((end - start).as_secs(), 197);
        assert_eq!(outage.delay(end + Duration::from_secs(300)), 0);
    }
}
