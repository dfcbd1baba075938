//! A thin, direct-access SCSI device (SPC-4 and SBC-3) over any [`Lun`], and any [`Transport`].

mod command;
mod copy;
mod inquiry;
mod io;
mod mode;
mod nexus;
mod opcodes;
mod provisioning;
mod reservations;
mod sense;

use std::time::Duration;

use block::{Info, Lun, Ticket, WriteGuard};
use poller::Payload;
use poller::timers::Trace;

use command::{Command, Report};
use nexus::Device;
pub use nexus::Nexus;
pub use sense::{Failure, Sense};

/// How long BUSY is held back. Hosts retry it at once, and some only a few times.
const BUSY_DELAY: Duration = Duration::from_millis(250);
/// No report on one LUN is longer. The longest is the full status of every registrant.
const MAX_REPORT: usize = 36 << 10;

/// What one command needs from whatever carries it. It calls `reserve` or `receive`, at most once.
pub trait Transport {
    /// How many bytes the initiator is ready to send.
    fn offered(&self) -> usize;

    /// Fails if the command has been aborted.
    fn check(&self) -> Result<(), Failure>;

    /// Awaits `event`, but drops it if the command is aborted.
    async fn wait(
        &mut self,
        event: impl Future<Output = ()>,
        trace: &mut Trace,
    ) -> Result<(), Failure>;

    /// Waits for room for `len` bytes of reply.
    async fn reserve(&mut self, len: usize, trace: &mut Trace) -> Result<(), Failure>;

    /// Fetches `len` bytes, or as many as are offered.
    async fn receive(&mut self, len: usize, trace: &mut Trace) -> Result<Payload, Failure>;
}

/// A command that has been admitted to a LUN.
struct Request<'a, L, T> {
    nexus: &'a Nexus<L>,
    device: &'a Device<L>,
    info: Info,
    ticket: Ticket,
    transport: &'a mut T,
    trace: &'a mut Trace,
}

impl<L: Lun> Nexus<L> {
    /// Runs a command on the LUN at `address`, and gives the data for the initiator.
    pub async fn execute<T: Transport>(
        &self,
        address: u64,
        cdb: [u8; 16],
        transport: &mut T,
        trace: &mut Trace,
    ) -> Result<Payload, Failure> {
        let (device, command) = (self.device(address), Command::decode(&cdb));
        if let Ok(command @ Command::Report(report, room)) = command
            && command.is_always_answered()
        {
            Box::pin(transport.reserve(room.min(self.longest_report()), trace)).await?;
            return Ok(truncated(&self.describe(device.as_deref(), report)?, room));
        }
        let device = device.ok_or(Sense::NO_SUCH_LUN)?;
        let info = device.attachment.lun().info();
        if let Some(attention) = self.take_attention(&device, &info) {
            return Err(attention.into());
        }
        let command = command?;
        let Some(access) = command.access() else {
            let wanted = matches!(command, Command::Reserve6 { wanted: true });
            Box::pin(device.attachment.set_exclusive(wanted)).await?;
            return Ok(Payload::default());
        };
        let ticket = device.attachment.admit(access)?;
        let mut request = Request { nexus: self, device: &device, info, ticket, transport, trace };
        let outcome = match command {
            Command::Read(blocks) => request.read(blocks).await,
            Command::Write(blocks) => request.write(blocks).await.map(|()| Payload::default()),
            // Boxed, to keep them out of the size of every read's task.
            _ => Box::pin(request.run(command)).await,
        };
        if matches!(outcome, Err(Failure::Busy)) {
            poller::sleep(BUSY_DELAY).await;
        }
        outcome
    }

    /// The reports that need no LUN, and that neither reservations nor unit attentions stop.
    fn describe(&self, device: Option<&Device<L>>, report: Report) -> Result<Vec<u8>, Sense> {
        let info = device.map(|device| device.attachment.lun().info());
        match report {
            Report::Inquiry { page: None } => Ok(inquiry::standard(info.is_some())),
            Report::Inquiry { page: Some(page) } => {
                inquiry::vital(page, &info.ok_or(Sense::NO_SUCH_LUN)?, &self.port)
            }
            Report::Luns { select } => self.report_luns(select),
            Report::Sense { descriptor } => {
                let sense = device.zip(info).map_or(Sense::NO_SUCH_LUN, |(device, info)| {
                    self.take_attention(device, &info).unwrap_or(Sense::NONE)
                });
                Ok(if descriptor { sense.descriptor().to_vec() } else { sense.fixed().to_vec() })
            }
            _ => unreachable!("other reports need a request"),
        }
    }
}

fn truncated(report: &[u8], room: usize) -> Payload {
    Payload::copy_of(&report[..report.len().min(room)])
}

impl<'a, L: Lun, T: Transport> Request<'a, L, T> {
    fn lun(&self) -> &'a L {
        self.device.attachment.lun()
    }

    /// Keeps the LUN's limits. Reads and writes spell this out, to stay flat.
    async fn pace(&mut self, bytes: u64) -> Result<(), Failure> {
        match self.device.attachment.turn(bytes) {
            Some(turn) => self.transport.wait(turn, self.trace).await,
            None => Ok(()),
        }
    }

    /// The last check before a change. The guard is held until the LUN has answered.
    async fn begin_write(&self) -> Result<WriteGuard<'a>, Failure> {
        let guard = self.device.begin_write(self.ticket).await?;
        self.transport.check().map(|()| guard)
    }

    /// Fetches a parameter list of at most `limit` bytes.
    async fn parameters(&mut self, len: usize, limit: usize) -> Result<Vec<u8>, Failure> {
        if len > limit || self.transport.offered() < len {
            return Err(Sense::PARAMETER_LIST_LENGTH.into());
        }
        Ok(self.transport.receive(len, self.trace).await?.to_vec())
    }

    async fn run(&mut self, command: Command) -> Result<Payload, Failure> {
        match command {
            Command::Read(_) | Command::Write(_) | Command::Reserve6 { .. } => {
                unreachable!("`execute` runs these itself")
            }
            Command::WriteAtomic(blocks) => self.write_atomic(blocks).await?,
            Command::Verify(blocks, compare) => self.verify(blocks, compare).await?,
            Command::CompareAndWrite(blocks) => self.compare_and_write(blocks).await?,
            Command::OrWrite(blocks) => self.or_write(blocks).await?,
            Command::WriteSame { blocks, unmap, has_data } => {
                self.write_same(blocks, unmap, has_data).await?;
            }
            Command::Unmap { list_len } => self.unmap(list_len).await?,
            Command::ExtendedCopy { list_len } => self.extended_copy(list_len).await?,
            Command::Check(blocks, _) => blocks.locate(&self.info).map(drop)?,
            Command::ReserveOut { action, scope_and_type, list_len } => {
                self.reserve_out(action, scope_and_type, list_len).await?;
            }
            Command::Report(report, room) => {
                self.transport.reserve(room.min(MAX_REPORT), self.trace).await?;
                return Ok(truncated(&self.report(report, room).await?, room));
            }
        }
        Ok(Payload::default())
    }

    async fn report(&mut self, report: Report, room: usize) -> Result<Vec<u8>, Failure> {
        Ok(match report {
            Report::Capacity { long } => mode::capacity(&self.info, long),
            Report::Mode(request) => mode::sense(&self.info, request)?,
            Report::LbaStatus { lba } => self.lba_status(lba, room).await?,
            Report::Defects { long, lists } => {
                [0, lists, 0, 0, 0, 0, 0, 0][..if long { 8 } else { 4 }].to_vec()
            }
            Report::Opcodes { options, opcode, action } => {
                opcodes::report(options, opcode, action)?
            }
            Report::Reservations { action } => self.reserve_in(action)?,
            Report::CopyStatus { list } => self.copy_status(list)?,
            Report::CopyLimits => copy::limits(&self.info),
            Report::Sense { .. } | Report::Inquiry { .. } | Report::Luns { .. } => {
                self.nexus.describe(Some(self.device), report)?
            }
        })
    }
}
