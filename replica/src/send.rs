//! Making a stream. Any frame follows from the header and a position, so a sender keeps no state.

use block::Lun as _;
use flexgroup::{Error, Lun, Result, Snapshot, Volume};
use poller::PAGE_SIZE;

use crate::frame::{Body, Frame, MAX_FRAME, Position, Token};
use crate::header::{Header, Item, Origin, local_name};
use crate::transfer::{gather, likest};

fn open(volume: &Volume, snapshot: &Snapshot, lun: &str) -> Result<Lun> {
    let found = local_name(volume, snapshot).and_then(|name| volume.lun(Some(&name), lun));
    found.ok_or_else(|| Error::NotFound(format!("the snapshot {}", snapshot.name)))
}

/// The header of the stream that brings a volume's snapshot, to where `base` is already.
pub async fn plan(volume: &Volume, snapshot: Snapshot, base: Option<Snapshot>) -> Result<Header> {
    let mut known = Vec::new();
    for base in base.iter() {
        for name in volume.names(Some(&base.name)) {
            known.push((open(volume, base, &name)?, Origin::Base(name)));
        }
    }
    let mut luns = Vec::new();
    for (index, name) in (0..).zip(volume.names(Some(&snapshot.name))) {
        let lun = open(volume, &snapshot, &name)?;
        let block::Info { size, block_size, .. } = lun.info();
        let fitting = known.iter().filter(|(other, _)| other.info().block_size == block_size);
        let mut candidates = Vec::from_iter(fitting.map(|(other, origin)| {
            (origin.clone(), other.clone(), matches!(origin, Origin::Base(old) if *old == name))
        }));
        candidates.sort_by_key(|(_, _, is_forebear)| !is_forebear);
        let origin = likest(&lun, candidates).await?.map(|(origin, _)| origin);
        luns.push(Item { name, size, block_size, origin });
        known.push((lun, Origin::Earlier(index)));
    }
    let header = Header { snapshot, base, luns };
    if Frame::begin(header.clone()).encode().len() > MAX_FRAME {
        return Err(Error::Invalid(format!("{} LUNs are too many to send", header.luns.len())));
    }
    Ok(header)
}

/// The frame that begins at a token's place.
pub async fn frame_at(volume: &Volume, header: &Header, token: Token) -> Result<Frame> {
    let Token { stream, at: from } = token;
    let within = |item: &&Item| from.offset < item.size && from.offset % PAGE_SIZE as u64 == 0;
    let item = header.luns.get(from.lun as usize).filter(within);
    if stream != header.id() || item.is_none() && from != header.end() {
        return Err(Error::Invalid(
            "the token is of another stream: name the same snapshots as before, or send it all again"
                .into(),
        ));
    }
    let Some(item) = item else { return Ok(Frame { stream, from, to: from, body: Body::End }) };
    let origin = match (&item.origin, &header.base) {
        (Some(Origin::Base(name)), Some(base)) => Some(open(volume, base, name)?),
        (Some(Origin::Earlier(index)), _) => {
            Some(open(volume, &header.snapshot, &header.luns[*index as usize].name)?)
        }
        _ => None,
    };
    let lun = open(volume, &header.snapshot, &item.name)?;
    let batch = gather(&lun, origin.as_ref(), from.offset).await?;
    let to = match batch.next < item.size {
        true => Position { offset: batch.next, ..from },
        false => Position { lun: from.lun + 1, offset: 0 },
    };
    Ok(Frame { stream, from, to, body: Body::Data(batch.pieces) })
}
