//! An NVMe/TCP host: one controller, with its admin queue and one I/O queue.

mod queue;
mod wire;

use std::time::Duration;

use poller::Payload;
use queue::Queue;
use wire::Command;

use super::address::MAX_NAME;
use super::link::{Data, whole};
use super::{Address, Error, Geometry, Initiator, Options, Result, field};

const HOST: &str = "nqn.2026-12.local.stroop:bench";
const ADMIN_DEPTH: u16 = 31;
const MAX_DEPTH: u16 = 1023;
const ANY_CONTROLLER: u16 = 0xffff;

/// Opcodes: Fabrics, admin, then I/O.
const FABRICS: u8 = 0x7f;
const IDENTIFY: u8 = 0x06;
const SET_FEATURES: u8 = 0x09;
const WRITE: u8 = 0x01;
const READ: u8 = 0x02;
const COMPARE: u8 = 0x05;
const DATASET_MANAGEMENT: u8 = 0x09;

/// Fabrics command types.
const PROPERTY_SET: u32 = 0;
const CONNECT: u32 = 1;
const PROPERTY_GET: u32 = 4;

/// Properties.
const CAPABILITIES: u32 = 0x00;
const CONFIGURATION: u32 = 0x14;
const STATUS: u32 = 0x1c;
/// CC.EN, with entries of 64 and 16 bytes.
const ENABLE: u32 = 0x0046_0001;

/// What Identify can describe.
const NAMESPACE: u32 = 0;
const CONTROLLER: u32 = 1;
const ACTIVE_NAMESPACES: u32 = 2;

const NUMBER_OF_QUEUES: u32 = 7;
const DEALLOCATE: u32 = 4;

pub struct Controller {
    /// The controller lives as long as this connection does.
    _admin: Queue,
    io: Queue,
    nsid: u32,
    geometry: Geometry,
}

/// Opens a queue, and gives it with its controller's id. It asks for no keep-alive timer.
async fn connect(
    address: &Address,
    options: &Options,
    (controller, id): (u16, u32),
    depth: u16,
) -> Result<(Queue, u16)> {
    let host = options.host.as_deref().unwrap_or(HOST);
    let mut data = [0; 1024];
    data[..6].copy_from_slice(b"stroop");
    data[12..16].copy_from_slice(&options.identity.to_be_bytes());
    data[16..18].copy_from_slice(&controller.to_le_bytes());
    for (at, name) in [(256, address.name.as_str()), (512, host)] {
        if name.len() > MAX_NAME {
            return Err(Error::Refused(format!("an NQN has at most {MAX_NAME} bytes")));
        }
        data[at..at + name.len()].copy_from_slice(name.as_bytes());
    }
    let queue = Queue::open(address.portal, depth, options).await?;
    let command = Command::new(FABRICS, CONNECT, [id << 16, depth.into()]);
    match queue.run(command, Data::Out(Payload::copy_of(&data))).await {
        Ok(reply) => Ok((queue, reply.value as u16)),
        Err(Error::Failed(status)) => Err(Error::Refused(format!(
            "{status}; check the subsystem's NQN, and that it admits the host {host:?}"
        ))),
        Err(error) => Err(error),
    }
}

async fn identify(admin: &Queue, what: u32, nsid: u32) -> Result<Vec<u8>> {
    let reply = admin.run(Command::new(IDENTIFY, nsid, [what]), Data::In(4096)).await?;
    Ok(whole(reply.data, 4096)?.to_vec())
}

/// Enables the controller, and gives its capabilities.
async fn enable(admin: &Queue) -> Result<u64> {
    let property = async |kind, dwords: [u32; 3]| {
        admin.run(Command::new(FABRICS, kind, dwords), Data::None).await.map(|reply| reply.value)
    };
    let capabilities = property(PROPERTY_GET, [1, CAPABILITIES, 0]).await?;
    property(PROPERTY_SET, [0, CONFIGURATION, ENABLE]).await?;
    while property(PROPERTY_GET, [0, STATUS, 0]).await? & 1 == 0 {
        poller::sleep(Duration::from_millis(1)).await;
    }
    Ok(capabilities)
}

impl Controller {
    pub async fn open(address: &Address, options: &Options) -> Result<Controller> {
        let (admin, id) = connect(address, options, (ANY_CONTROLLER, 0), ADMIN_DEPTH).await?;
        let capabilities = enable(&admin).await?;
        let controller = identify(&admin, CONTROLLER, 0).await?;
        let active = identify(&admin, ACTIVE_NAMESPACES, address.unit.saturating_sub(1)).await?;
        let nsid = u32::from_le_bytes(field(&active, 0));
        if nsid == 0 || ![0, nsid].contains(&address.unit) {
            return Err(Error::Refused("the subsystem has no such namespace".to_owned()));
        }
        let namespace = identify(&admin, NAMESPACE, nsid).await?;

        // MDTS counts in the smallest memory page, and zero means no limit.
        let max_transfer = match controller[77] {
            0 => u64::MAX,
            mdts => 4096 << (u64::from(mdts) + (capabilities >> 48 & 0xf)).min(32),
        };
        let format = 128 + 4 * usize::from(namespace[26] & 0xf);
        let block_size = 1u32.checked_shl(namespace[format + 2].into()).unwrap_or(0);
        let blocks = u64::from_le_bytes(field(&namespace, 0));
        let geometry = Geometry::new(blocks, block_size, max_transfer)?;

        admin.run(Command::new(SET_FEATURES, 0, [NUMBER_OF_QUEUES, 0]), Data::None).await?;
        let max_commands = u16::from_le_bytes(field(&controller, 514));
        let depth = (capabilities as u16).min(max_commands).clamp(2, MAX_DEPTH);
        let io = connect(address, options, (id, 1), depth).await;
        if let Err(Error::Refused(_)) = io {
            // The true cause may be that the admin queue was lost, and the controller with it.
            admin.run(Command::new(FABRICS, PROPERTY_GET, [0, STATUS, 0]), Data::None).await?;
        }
        let (mut io, _) = io?;
        let capsule = u32::from_le_bytes(field(&controller, 1792)) as usize * 16;
        io.in_capsule = capsule.saturating_sub(size_of::<Command>());
        Ok(Controller { _admin: admin, io, nsid, geometry })
    }

    fn command(&self, opcode: u8, offset: u64, len: usize) -> Result<Command> {
        let (first, count) = self.geometry.transfer(offset, len)?;
        Ok(Command::new(opcode, self.nsid, [first as u32, (first >> 32) as u32, count - 1]))
    }
}

impl Initiator for Controller {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    async fn read(&self, offset: u64, len: usize) -> Result<Payload> {
        whole(self.io.run(self.command(READ, offset, len)?, Data::In(len)).await?.data, len)
    }

    async fn write(&self, offset: u64, data: Payload) -> Result<()> {
        self.io.run(self.command(WRITE, offset, data.len())?, Data::Out(data)).await.map(drop)
    }

    async fn unmap(&self, offset: u64, len: u64) -> Result<()> {
        let (first, count) = self.geometry.blocks(offset, len)?;
        for start in (first..first + count).step_by(u32::MAX as usize) {
            let count = u32::try_from(first + count - start).unwrap_or(u32::MAX);
            let range = [&[0; 4][..], &count.to_le_bytes(), &start.to_le_bytes()].concat();
            let command = Command::new(DATASET_MANAGEMENT, self.nsid, [0, DEALLOCATE]);
            self.io.run(command, Data::Out(Payload::copy_of(&range))).await?;
        }
        Ok(())
    }

    async fn compare_and_write(&self, offset: u64, expected: Payload, data: Payload) -> Result<()> {
        let compare = self.command(COMPARE, offset, expected.len())?;
        self.io
            .run_fused([compare, self.command(WRITE, offset, data.len())?], [expected, data])
            .await
    }
}
