//! EXTENDED COPY (LID1) between the LUNs of one target, and RECEIVE COPY RESULTS (SPC-4 §6.4).

use std::rc::Rc;

use block::{Access, Info, Lun, MAX_TRANSFER, Ticket};

use super::command::{Blocks, field};
use super::nexus::Device;
use super::provisioning::is_zero;
use super::{Failure, Request, Sense, Transport, inquiry};

const HEADER_LEN: usize = 16;
const MAX_DESCRIPTORS_LEN: usize = 1024;
const MAX_TARGETS: usize = 8;
const MAX_SEGMENTS: usize = 16;
const MAX_SEGMENT_BYTES: u64 = 16 << 20;

/// The one kind of target descriptor, and its length.
const BY_DESIGNATOR: u8 = 0xe4;
const TARGET_LEN: usize = 32;
/// The one kind of segment descriptor, and its length.
const BLOCK_TO_BLOCK: u8 = 0x02;
const SEGMENT_LEN: usize = 28;

/// How the last copy went whose results were to be held.
#[derive(Clone, Copy)]
pub struct CopyStatus {
    list: u8,
    failed: bool,
    segments: u16,
    bytes: u32,
}

struct Segment<L> {
    source: Rc<Device<L>>,
    destination: Rc<Device<L>>,
    ticket: Ticket,
    from: u64,
    to: u64,
    len: u64,
}

pub fn limits(info: &Info) -> Vec<u8> {
    const NO_LIST_ID_NEEDED: u8 = 1;
    let mut data = vec![0, 0, 0, 42, NO_LIST_ID_NEEDED, 0, 0, 0];
    data.extend((MAX_TARGETS as u16).to_be_bytes());
    data.extend((MAX_SEGMENTS as u16).to_be_bytes());
    data.extend((MAX_DESCRIPTORS_LEN as u32).to_be_bytes());
    data.extend((MAX_SEGMENT_BYTES as u32).to_be_bytes());
    data.resize(34, 0);
    // One copy at a time, in whole blocks, and two kinds of descriptor.
    data.extend([0, 1, 1, info.block_size.ilog2() as u8, 0, 0, 0, 0, 0]);
    data.extend([2, BLOCK_TO_BLOCK, BY_DESIGNATOR]);
    data
}

/// Splits a parameter list into its target and segment descriptors, and checks their form.
fn split(list: &[u8]) -> Result<(&[u8], &[u8]), Sense> {
    let (header, rest) = list.split_at_checked(HEADER_LEN).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
    let (targets, rest) =
        rest.split_at_checked(field(header, 2..4) as usize).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
    let segments = rest.get(..field(header, 8..12) as usize).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
    let faults = [
        (targets.chunks(TARGET_LEN).any(|t| t[0] != BY_DESIGNATOR), Sense::UNSUPPORTED_TARGET),
        (targets.len() > MAX_TARGETS * TARGET_LEN, Sense::TOO_MANY_TARGETS),
        (segments.chunks(SEGMENT_LEN).any(|s| s[0] != BLOCK_TO_BLOCK), Sense::UNSUPPORTED_SEGMENT),
        (segments.len() > MAX_SEGMENTS * SEGMENT_LEN, Sense::TOO_MANY_SEGMENTS),
        (targets.len() % TARGET_LEN + segments.len() % SEGMENT_LEN != 0, Sense::INVALID_PARAMETER),
        (field(header, 12..16) != 0, Sense::INVALID_PARAMETER),
    ];
    faults.into_iter().find(|(found, _)| *found).map_or(Ok((targets, segments)), |(_, s)| Err(s))
}

/// Whether a target descriptor names this LUN.
fn names(target: &[u8], info: &Info) -> bool {
    let given = &target[4..24];
    inquiry::designators(info)
        .iter()
        .any(|own| given[1] & 0x3f == own[1] && given.get(3..own.len()) == Some(&own[3..]))
}

impl<L: Lun, T: Transport> Request<'_, L, T> {
    pub(super) async fn extended_copy(&mut self, list_len: usize) -> Result<(), Failure> {
        let list = self.parameters(list_len, HEADER_LEN + MAX_DESCRIPTORS_LEN).await?;
        if list.is_empty() {
            return Ok(());
        }
        let (targets, segments) = split(&list)?;
        let segments: Vec<Segment<L>> = (segments.chunks(SEGMENT_LEN))
            .map(|segment| self.plan(targets, segment))
            .collect::<Result<_, _>>()?;
        let mut status = CopyStatus { list: list[0], failed: false, segments: 0, bytes: 0 };
        let mut outcome = Ok(());
        for segment in segments {
            status.segments += 1;
            outcome = self.copy(&segment).await;
            status.failed = outcome.is_err();
            if status.failed {
                break;
            }
            status.bytes += segment.len as u32;
        }
        let hold_results = list[1] & 0x18 == 0;
        if hold_results {
            self.device.last_copy.set(Some(status));
        }
        outcome
    }

    fn plan(&self, targets: &[u8], segment: &[u8]) -> Result<Segment<L>, Failure> {
        let device = |index| {
            let target = targets.chunks(TARGET_LEN).nth(index as usize);
            let device = target.and_then(|target| self.nexus.find(|info| names(target, info)));
            device.ok_or(Sense::COPY_TARGET_UNREACHABLE)
        };
        let (source, destination) = (device(field(segment, 4..6))?, device(field(segment, 6..8))?);
        source.attachment.admit(Access::Read)?;
        let ticket = destination.attachment.admit(Access::Write)?;
        let infos = [&source, &destination].map(|device| device.attachment.lun().info());
        if infos[1].read_only {
            return Err(Sense::WRITE_PROTECTED.into());
        }
        // The DC bit says whose blocks are counted.
        let counted = infos[usize::from(segment[1] & 2 != 0)];
        let len = field(segment, 10..12) * u64::from(counted.block_size);
        if field(segment, 2..4) != SEGMENT_LEN as u64 - 4 || len > MAX_SEGMENT_BYTES {
            return Err(Sense::INVALID_PARAMETER.into());
        }
        let place = |info: &Info, lba| {
            let block_size = u64::from(info.block_size);
            if !len.is_multiple_of(block_size) {
                return Err(Sense::COPY_INEXACT_SEGMENT);
            }
            Blocks { lba, count: len / block_size }.locate(info).map_err(|_| Sense::COPY_ABORTED)
        };
        let (from, _) = place(&infos[0], field(segment, 12..20))?;
        let (to, _) = place(&infos[1], field(segment, 20..28))?;
        Ok(Segment { source, destination, ticket, from, to, len })
    }

    async fn copy(&mut self, segment: &Segment<L>) -> Result<(), Failure> {
        const PIECE: u64 = MAX_TRANSFER as u64;
        let Segment { source, destination, ticket, from, to, len } = segment;
        let pieces = len.div_ceil(PIECE);
        for step in 0..pieces {
            // Where the ranges overlap, no piece may be overwritten before it has been read.
            let done = if to > from { pieces - 1 - step } else { step } * PIECE;
            let piece = PIECE.min(len - done);
            self.pace(2 * piece).await?;
            let _scratch = self.nexus.scratch.lock().await;
            self.transport.check()?;
            let data =
                source.attachment.lun().read(from + done, piece as usize, self.trace).await?;
            let _guard = destination.begin_write(*ticket).await?;
            let lun = destination.attachment.lun();
            if is_zero(&data) {
                lun.unmap(to + done, piece, self.trace).await?;
            } else {
                lun.write(to + done, data, self.trace).await?;
            }
        }
        Ok(())
    }

    pub(super) fn copy_status(&self, list: u8) -> Result<Vec<u8>, Sense> {
        let status = self.device.last_copy.get().filter(|status| status.list == list);
        let status = status.ok_or(Sense::invalid_field_at(2))?;
        let state = [0, 0, 0, 8, 1 + u8::from(status.failed)];
        Ok([&state[..], &status.segments.to_be_bytes(), &[0], &status.bytes.to_be_bytes()].concat())
    }
}
