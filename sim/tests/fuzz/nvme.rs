//! NVMe/TCP PDUs, and the commands in them.

use std::rc::Rc;

use bench::initiator::Protocol;
use fastrand::Rng;

use crate::peer::{Answers, Peer, crc, fuzz};
use crate::{mangle, mutate};

const DISCOVERY: &str = "nqn.2014-08.org.nvmexpress.discovery";
const FABRICS: u8 = 0x7f;

/// A command's opcode, namespace, dwords 10 to 12, and bytes of data. The low bit of the opcode
/// says that they go to the controller.
type Sample = (u8, u32, [u32; 3], usize);

const ADMIN: &[Sample] = &[
    (0x02, !0, [0x007f_0002, 0, 0], 512), // Get Log Page: health
    (0x02, 0, [0x03ff_0001, 0, 0], 4096), // errors
    (0x02, 0, [0x03ff_0004, 0, 0], 4096), // changed namespaces
    (0x02, 0, [0x00ff_0005, 0, 8], 1024), // effects
    (0x02, 0, [0x01ff_0070, 0, 0], 2048), // discovery
    (0x02, 0, [0x000f_0080, 0, 0], 64),   // reservation notifications
    (0x06, 1, [0, 0, 0], 4096),           // Identify
    (0x06, 0, [1, 0, 0], 4096),
    (0x06, 0, [2, 0, 0], 4096),
    (0x06, 1, [3, 0, 0], 4096),
    (0x08, 0, [0x0001_0001, 0, 0], 0),    // Abort
    (0x09, 0, [0x07, 0x0003_0003, 0], 0), // Set Features
    (0x09, 0, [0x0b, 0x100, 0], 0),
    (0x09, 0, [0x0f, 5000, 0], 0),
    (0x09, 1, [0x82, 2, 0], 0),
    (0x0a, 0, [0x04, 0, 0], 0), // Get Features
    (0x0a, 0, [0x81, 1, 0], 16),
    (0x0c, 0, [0, 0, 0], 0),                 // Asynchronous Event Request
    (0x18, 0, [0, 0, 0], 0),                 // Keep Alive
    (FABRICS, 4, [1, 0, 0], 0),              // Property Get
    (FABRICS, 0, [0, 0x14, 0x0046_0001], 0), // Property Set
];

const IO: &[Sample] = &[
    (0x00, 1, [0, 0, 0], 0),   // Flush
    (0x01, 1, [3, 0, 0], 512), // Write
    (0x01, 1, [8, 0, 15], 8192),
    (0x02, 1, [5, 0, 8], 4608),  // Read
    (0x05, 1, [64, 0, 0], 512),  // Compare
    (0x08, 1, [7, 0, 99], 0),    // Write Zeroes
    (0x09, 1, [1, 4, 0], 32),    // Dataset Management
    (0x0d, 1, [0x0a, 0, 0], 16), // Reservation Register
    (0x0d, 1, [0, 0, 0], 16),
    (0x0e, 1, [63, 1, 0], 256),   // Reservation Report
    (0x11, 1, [0x100, 0, 0], 16), // Reservation Acquire
    (0x11, 1, [0x102, 0, 0], 16),
    (0x15, 1, [0x100, 0, 0], 8), // Reservation Release
    (0x15, 1, [1, 0, 0], 8),
];

struct Queue {
    peer: Peer,
    digests: bool,
    /// The chance that a PDU is damaged after it has been framed.
    noise: f64,
    next_id: u16,
    /// Dword 0 of the last completion.
    result: [u8; 2],
}

fn entry(&(opcode, nsid, dwords, len): &Sample, in_capsule: bool) -> Vec<u8> {
    let sgl_type = if in_capsule { 0x01 } else { 0x5a };
    let head = [u32::from(opcode) | 0x4000, nsid, 0, 0, 0, 0, 0, 0, len as u32, sgl_type << 24];
    head.into_iter().chain(dwords).chain([0; 3]).flat_map(u32::to_le_bytes).collect()
}

impl Queue {
    async fn open(answers: &Rc<Answers>, dice: &mut Rng) -> Queue {
        let peer = Peer::connect(Protocol::Nvme, answers).await;
        let noise = dice.choice([0.0, 0.0, 0.03, 0.2]).unwrap();
        let mut queue = Queue { peer, digests: false, noise, next_id: 0, result: [0; 2] };
        let (digests, mut request) = (dice.bool(), [0; 120]);
        request[3] = 3 * u8::from(digests);
        queue.send(0, &request, &[], true, dice).await;
        queue.digests = digests;
        queue
    }

    async fn send(&self, kind: u8, fields: &[u8], data: &[u8], wait: bool, dice: &mut Rng) {
        let digests = u8::from(self.digests) * if data.is_empty() { 1 } else { 3 };
        let head = 8 + fields.len() + usize::from(digests & 1) * 4;
        let length = (head + data.len() + usize::from(digests & 2) * 2) as u32;
        let common =
            [kind, digests, 8 + fields.len() as u8, if data.is_empty() { 0 } else { head as u8 }];
        let mut pdu = [&common, &length.to_le_bytes(), fields].concat();
        if dice.f64() < self.noise {
            mutate(&mut pdu[..if dice.bool() { 8 } else { 24 }], dice);
        }
        pdu.extend(crc(&pdu).iter().filter(|_| digests & 1 != 0));
        pdu.extend(data);
        pdu.extend(crc(data).iter().filter(|_| digests & 2 != 0));
        if dice.f64() < self.noise / 2.0 {
            mangle(&mut pdu, dice);
        }
        self.peer.send(&pdu, wait).await;
    }

    /// Sends a command, and then the data that the target asks for.
    async fn run(&mut self, mut entry: Vec<u8>, data: &[u8], wait: bool, dice: &mut Rng) {
        self.next_id += u16::from(wait || dice.u8(..20) > 0);
        entry[2..4].copy_from_slice(&self.next_id.to_le_bytes());
        self.send(4, &entry, data, wait, dice).await;
        let word = |pdu: &[u8], at: usize| u32::from_le_bytes(*pdu[at..].first_chunk().unwrap());
        while let Some(pdu) = self.peer.next(|header| word(header, 4) as usize) {
            match pdu[0] {
                5 => {
                    self.peer.answers.count(word(&pdu, 20) >> 17 == 0);
                    self.result = [pdu[8], pdu[9]];
                }
                9 if dice.u8(..10) > 0 => {
                    let (mut fields, data) =
                        (pdu[8..24].to_vec(), vec![0; word(&pdu, 16) as usize]);
                    if dice.u8(..8) == 0 {
                        mutate(&mut fields, dice);
                    }
                    self.send(6, &fields, &data, true, dice).await;
                }
                _ => {}
            }
        }
    }

    async fn connect(&mut self, names: [&str; 2], id: u32, controller: [u8; 2], dice: &mut Rng) {
        let mut entry = entry(&(FABRICS, 1, [id << 16, 31, 0], 1024), true);
        let mut data = vec![0; 1024];
        data[..16].fill(names[1].len() as u8);
        data[16..18].copy_from_slice(&controller);
        for (at, name) in [256, 512].into_iter().zip(names) {
            data[at..][..name.len()].copy_from_slice(name.as_bytes());
        }
        match dice.u8(..40) {
            0 | 1 => mutate(&mut entry, dice),
            2 => mutate(&mut data[dice.choice([0, 256, 512]).unwrap()..][..32], dice),
            3 => data[dice.choice([256, 512]).unwrap()..][..256].fill(dice.u8(..)),
            _ => {}
        }
        self.run(entry, &data, true, dice).await;
    }

    async fn run_sample(&mut self, sample: &Sample, dice: &mut Rng) {
        let in_capsule = sample.0 & 1 == 1 && sample.3 > 0 && dice.u8(..3) > 0;
        let (mut entry, mut data) =
            (entry(sample, in_capsule), vec![0; if in_capsule { sample.3 } else { 0 }]);
        // Small numbers make keys that match, and ranges that are inside the LUN.
        data.iter_mut().take(32).step_by(8).for_each(|byte| *byte = dice.u8(..3));
        match dice.u8(..10) {
            0 | 1 => mutate(&mut entry, dice),
            2..6 => mutate(&mut entry[40..56], dice),
            6 => mutate(&mut data, dice),
            7 if sample.0 == 0x05 => {
                entry[1] |= 1;
                self.run(entry.clone(), &data, false, dice).await;
                entry[..2].copy_from_slice(&[0x01, 0x42]);
                if dice.bool() {
                    mutate(&mut entry, dice);
                }
            }
            _ => {}
        }
        self.run(entry, &data, dice.u8(..4) > 0, dice).await;
    }
}

async fn converse(subsystem: &str, answers: &Rc<Answers>, dice: &mut Rng) {
    let subsystem = if dice.u8(..8) == 0 { DISCOVERY } else { subsystem };
    let names = [subsystem, dice.choice(["nqn.2026-01.test:a", "nqn.2026-01.test:bb"]).unwrap()];
    let mut admin = Queue::open(answers, dice).await;
    admin.connect(names, 0, [0xff; 2], dice).await;
    let controller = admin.result;
    admin.run(entry(&ADMIN[ADMIN.len() - 1], false), &[], true, dice).await;
    let mut io = Queue::open(answers, dice).await;
    io.connect(names, 1, controller, dice).await;
    for _ in 0..40 {
        let (queue, samples) = if dice.bool() { (&mut admin, ADMIN) } else { (&mut io, IO) };
        if !queue.peer.is_closed() {
            queue.run_sample(dice.choice(samples).unwrap(), dice).await;
        }
    }
}

#[test]
fn malformed_nvme_pdus_and_commands_harm_only_their_own_connection() {
    fuzz(Protocol::Nvme, 500, converse);
}
