//! Sending, receiving and comparing snapshots, one frame or one stretch at a time.
//!
//! Each step holds `changing`, so that no move or delete comes between finding a LUN and using it.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use block::Lun as _;
use flexgroup::Volume;
use poller::PAGE_SIZE;
use replica::{Body, Frame, Header, Receiver, Token};

use super::{Service, code_of};
use crate::api::{AbortQuery, Changed, Changes, ChangesQuery, Code, Error, LunName, Receipt};
use crate::api::{SnapshotName, StreamQuery, VolumeName, check_name};

/// The headers of the latest streams. They only save the work of planning again.
pub type Plans = VecDeque<(u64, Arc<Header>)>;
const PLANS: usize = 8;

/// One answer lists changes until it has this many, or has walked the trees this often.
const MOST_RANGES: usize = 4096;
const MOST_WALKS: usize = 64;

fn failure(doing: &str, subject: impl std::fmt::Display) -> impl Fn(flexgroup::Error) -> Error {
    move |error| code_of(&error).error(format!("cannot {doing} {subject}: {error}"))
}

fn parse(token: Option<String>) -> Result<Option<Token>, Error> {
    let parse = |text: String| {
        text.parse().map_err(|it: flexgroup::Error| Code::Invalid.error(it.to_string()))
    };
    token.map(parse).transpose()
}

impl Service {
    pub async fn send(&self, name: &SnapshotName, query: StreamQuery) -> Result<Frame, Error> {
        let _changing = self.0.changing.lock().await;
        let (volume, snapshot, base) = self.snapshot_pair(name, query.from)?;
        let (token, failed) = (parse(query.token)?, failure("send", name));
        let is_asked = |(id, header): &&(u64, Arc<Header>)| {
            token.is_some_and(|it| it.stream == *id)
                && (&header.snapshot, &header.base) == (&snapshot, &base)
        };
        let known = self.0.plans.lock().iter().find(is_asked).map(|(_, header)| header.clone());
        let header = match known {
            Some(header) => header,
            None => {
                let header =
                    Arc::new(replica::plan(&volume, snapshot, base).await.map_err(&failed)?);
                let mut plans = self.0.plans.lock();
                plans.truncate(PLANS - 1);
                plans.push_front((header.id(), header.clone()));
                header
            }
        };
        match token {
            None => Ok(Frame::begin(Header::clone(&header))),
            Some(token) => replica::frame_at(&volume, &header, token).await.map_err(failed),
        }
    }

    /// Takes one frame. Nothing that hosts or other commands see changes before the last.
    pub async fn receive(
        &self,
        name: &VolumeName,
        frame: Frame,
        force: bool,
    ) -> Result<Receipt, Error> {
        let Frame { stream, from, to, body } = frame;
        // Before `changing`, as where a pool is reopened.
        let _held =
            if matches!(body, Body::End) { Some(self.hold_connections().await) } else { None };
        let _changing = self.0.changing.lock().await;
        self.check_still(name)?;
        let (volume, failed) = (self.locate(name)?, failure("receive into", name));
        let current = || {
            Receiver::find(&volume).filter(|it| it.stream() == stream).ok_or_else(|| {
                Code::Invalid.error(format!(
                    "{name} is not receiving this stream: it lacks its start, or has been aborted \
                     or replaced by another"
                ))
            })
        };
        let receiver = match body {
            Body::Begin(header) => {
                check_name("snapshot", &header.snapshot.name)?;
                header.lun_names().try_for_each(|lun| check_name("LUN", lun))?;
                let luns: Vec<_> = header.lun_names().map(|lun| name.lun(None, lun)).collect();
                self.check_replaceable(&volume, &luns, force)?;
                Receiver::begin(&volume, header, force).await.map_err(&failed)?
            }
            Body::Data(pieces) => {
                let receiver = current()?;
                receiver.take(from, to, pieces).await.map_err(&failed)?;
                receiver
            }
            Body::End => return self.finish_receiving(name, &volume, current()?, force).await,
        };
        receipt(name, &receiver).await
    }

    /// How far a volume has got with a stream.
    pub async fn receipt(&self, name: &VolumeName) -> Result<Receipt, Error> {
        let _changing = self.0.changing.lock().await;
        receipt(name, &find(name, &self.locate(name)?, None)?).await
    }

    /// Drops what a volume has of a stream.
    pub async fn abort_receiving(
        &self,
        name: &VolumeName,
        query: AbortQuery,
    ) -> Result<Receipt, Error> {
        let _changing = self.0.changing.lock().await;
        let volume = self.locate(name)?;
        let receiver = find(name, &volume, parse(query.token)?)?;
        receiver.discard().await.map_err(failure("drop the stream of", name))?;
        Ok(Receipt { snapshot: name.snapshot(&receiver.header().snapshot.name), token: None })
    }

    pub async fn changes(
        &self,
        name: &SnapshotName,
        query: ChangesQuery,
    ) -> Result<Changes, Error> {
        let ChangesQuery { from, lun, mut offset } = query;
        if !offset.is_multiple_of(PAGE_SIZE as u64) {
            return Err(Code::Invalid.error("the offset is a multiple of 4096"));
        }
        let _changing = self.0.changing.lock().await;
        let (volume, ..) = self.snapshot_pair(name, from.clone())?;
        let both = from.iter().chain([&name.snapshot]).flat_map(|it| volume.names(Some(it)));
        let mut names = BTreeSet::from_iter(both).split_off(&lun.unwrap_or_default()).into_iter();
        let Some(lun) = names.next() else { return Ok(Changes::default()) };
        let new = volume.lun(Some(&name.snapshot), &lun);
        let old = from.as_ref().and_then(|from| volume.lun(Some(from), &lun));
        let (size_bytes, mut ranges) = (new.as_ref().map_or(0, |new| new.info().size), Vec::new());
        for new in std::iter::repeat_n(&new, MOST_WALKS).flatten() {
            if offset >= size_bytes || ranges.len() >= MOST_RANGES {
                break;
            }
            let found = new.changes(old.as_ref(), offset).await;
            let found = found.map_err(|error| failure("compare", name)(error.into()))?;
            ranges.extend(found.runs.into_iter().map(|wafl::Run { bytes, mapped }| Changed {
                offset: bytes.start,
                bytes: bytes.end - bytes.start,
                hole: !mapped,
            }));
            offset = found.next;
        }
        let next = if offset < size_bytes {
            Some((lun.clone(), offset))
        } else {
            names.next().zip(Some(0))
        };
        let next = next.map(|(lun, offset)| ChangesQuery { from, lun: Some(lun), offset });
        Ok(Changes { lun: Some(lun), size_bytes, ranges, next })
    }

    async fn finish_receiving(
        &self,
        name: &VolumeName,
        volume: &Volume,
        receiver: Receiver<'_>,
        force: bool,
    ) -> Result<Receipt, Error> {
        let luns: Vec<_> = receiver.affected().iter().map(|lun| name.lun(None, lun)).collect();
        self.check_replaceable(volume, &luns, force)?;
        for lun in &luns {
            self.withdraw(lun).await;
        }
        let snapshot = name.snapshot(&receiver.header().snapshot.name);
        let note = self.to_note(&format!("snapshot receive {name} # {}", snapshot.snapshot));
        let outcome = receiver.finish(force, note).await;
        for lun in &luns {
            self.follow(lun).await;
        }
        outcome.map_err(failure("receive into", name))?;
        tracing::info!(%snapshot, "received");
        Ok(Receipt { snapshot, token: None })
    }

    fn check_replaceable(
        &self,
        volume: &Volume,
        luns: &[LunName],
        force: bool,
    ) -> Result<(), Error> {
        match volume {
            _ if force => Ok(()),
            // A part that moves could hide a change from the comparison with the snapshot.
            Volume::Group(group) if group.is_rebalancing() => {
                Err(Code::InUse
                    .error(format!("{} is being rebalanced: wait for that", group.name())))
            }
            _ => self.check_unused(luns, "disconnect it, or cut it off with --force"),
        }
    }

    /// A snapshot's volume, the snapshot, and another of that volume.
    fn snapshot_pair(
        &self,
        name: &SnapshotName,
        other: Option<String>,
    ) -> Result<(Volume, flexgroup::Snapshot, Option<flexgroup::Snapshot>), Error> {
        let other = other.map(|other| {
            check_name("snapshot", &other)?;
            self.stored_snapshot(&SnapshotName { snapshot: other, ..name.clone() })
        });
        Ok((self.locate(&name.volume_name())?, self.stored_snapshot(name)?, other.transpose()?))
    }
}

fn find<'a>(
    name: &VolumeName,
    volume: &'a Volume,
    of: Option<Token>,
) -> Result<Receiver<'a>, Error> {
    let found = Receiver::find(volume).filter(|it| of.is_none_or(|of| of.stream == it.stream()));
    found.ok_or_else(|| Code::NotFound.error(format!("{name} has no unfinished stream")))
}

async fn receipt(name: &VolumeName, receiver: &Receiver<'_>) -> Result<Receipt, Error> {
    let token = receiver.token().await.map_err(failure("receive into", name))?;
    let snapshot = name.snapshot(&receiver.header().snapshot.name);
    Ok(Receipt { snapshot, token: Some(token.to_string()) })
}
