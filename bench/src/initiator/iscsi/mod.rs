//! An iSCSI initiator: one session of one connection, and the SCSI commands of a disk (SBC-4).

mod channel;
mod login;
mod wire;

use std::time::Duration;

use channel::Channel;
use poller::Payload;

use super::link::{Data, whole};
use super::{Address, Error, Geometry, Initiator, Options, Result, field};

const INQUIRY: u8 = 0x12;
const UNMAP: u8 = 0x42;
const READ: u8 = 0x88;
const COMPARE_AND_WRITE: u8 = 0x89;
const WRITE: u8 = 0x8a;
const READ_CAPACITY: [u8; 2] = [0x9e, 0x10];
const BLOCK_LIMITS: u8 = 0xb0;

/// Statuses.
const CHECK_CONDITION: u32 = 0x02;
const BUSY: u32 = 0x08;
const TASK_SET_FULL: u32 = 0x28;
/// Sense keys.
const UNIT_ATTENTION: u8 = 0x06;
const DATA_PROTECT: u8 = 0x07;
const MISCOMPARE: u8 = 0x0e;
/// How often a command that was turned away is sent again, each time after twice the pause.
const MAX_RETRIES: u32 = 12;
const FIRST_PAUSE: Duration = Duration::from_micros(500);

pub struct Session {
    channel: Channel,
    geometry: Geometry,
    /// In blocks.
    max_unmap: u32,
}

fn cdb(start: &[u8]) -> [u8; 16] {
    field(start, 0)
}

/// Runs a command, again if the target turned it away without running it.
async fn run(channel: &Channel, cdb: [u8; 16], data: impl Fn() -> Data) -> Result<Payload> {
    let mut retries = 0;
    loop {
        let reply = channel.run(cdb, data()).await?;
        let [.., key, asc, ascq] = reply.value.to_be_bytes();
        let error = match (reply.status, key, asc, ascq) {
            (0, ..) => return Ok(reply.data),
            (CHECK_CONDITION, UNIT_ATTENTION, ..) | (BUSY | TASK_SET_FULL, ..)
                if retries < MAX_RETRIES =>
            {
                poller::sleep(FIRST_PAUSE * (1 << retries)).await;
                retries += 1;
                continue;
            }
            (CHECK_CONDITION, MISCOMPARE, ..) => Error::Miscompare,
            (CHECK_CONDITION, DATA_PROTECT, 0x27, 0x07) => Error::NoSpace,
            (CHECK_CONDITION, ..) => {
                Error::Failed(format!("sense {key:x}h/{asc:02x}h/{ascq:02x}h"))
            }
            (status, ..) => Error::Failed(format!("SCSI status {status:#04x}")),
        };
        return Err(error);
    }
}

impl Session {
    pub async fn open(address: &Address, options: &Options) -> Result<Session> {
        let channel = Channel::open(address, options).await?;
        let mut read_capacity = cdb(&READ_CAPACITY);
        read_capacity[13] = 32;
        let capacity = match run(&channel, read_capacity, || Data::In(32)).await {
            Err(Error::Failed(why)) => {
                return Err(Error::Refused(format!("LUN {} is no disk ({why})", address.unit)));
            }
            other => other?.to_vec(),
        };
        let blocks = u64::from_be_bytes(field(&capacity, 0)).saturating_add(1);
        let block_size = u32::from_be_bytes(field(&capacity, 8));

        let inquiry = cdb(&[INQUIRY, 1, BLOCK_LIMITS, 0, 64]);
        let limits = match run(&channel, inquiry, || Data::In(64)).await {
            Err(Error::Failed(_)) => Vec::new(),
            other => other?.to_vec(),
        };
        let limit = |at| match u32::from_be_bytes(field(&limits, at)) {
            0 => u32::MAX,
            blocks => blocks,
        };
        let geometry =
            Geometry::new(blocks, block_size, u64::from(limit(8)) * u64::from(block_size))?;
        Ok(Session { channel, geometry, max_unmap: limit(20) })
    }

    fn command(&self, opcode: u8, offset: u64, len: usize) -> Result<[u8; 16]> {
        let (first, count) = self.geometry.transfer(offset, len)?;
        let mut cdb = cdb(&[opcode]);
        cdb[2..10].copy_from_slice(&first.to_be_bytes());
        cdb[10..14].copy_from_slice(&count.to_be_bytes());
        Ok(cdb)
    }

    async fn send(&self, cdb: [u8; 16], data: Payload) -> Result<()> {
        run(&self.channel, cdb, || Data::Out(data.clone())).await.map(drop)
    }
}

impl Initiator for Session {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    async fn read(&self, offset: u64, len: usize) -> Result<Payload> {
        whole(run(&self.channel, self.command(READ, offset, len)?, || Data::In(len)).await?, len)
    }

    async fn write(&self, offset: u64, data: Payload) -> Result<()> {
        self.send(self.command(WRITE, offset, data.len())?, data).await
    }

    async fn unmap(&self, offset: u64, len: u64) -> Result<()> {
        let (first, count) = self.geometry.blocks(offset, len)?;
        for start in (first..first + count).step_by(self.max_unmap as usize) {
            let count = (first + count - start).min(self.max_unmap.into()) as u32;
            let lengths = [0, 22, 0, 16, 0, 0, 0, 0];
            let list = [&lengths[..], &start.to_be_bytes(), &count.to_be_bytes(), &[0; 4]].concat();
            self.send(cdb(&[UNMAP, 0, 0, 0, 0, 0, 0, 0, 24]), Payload::copy_of(&list)).await?;
        }
        Ok(())
    }

    async fn compare_and_write(&self, offset: u64, expected: Payload, data: Payload) -> Result<()> {
        let cdb = self.command(COMPARE_AND_WRITE, offset, data.len())?;
        // Its count of blocks has one byte.
        if cdb[10..13] != [0; 3] {
            return Err(Error::Range);
        }
        self.send(cdb, Payload::copy_of(&[expected.to_vec(), data.to_vec()].concat())).await
    }
}
