//! Taking a stream in. It goes to hidden LUNs, and only its last frame changes what anyone sees.
//!
//! The header is in a label of the volume, and the position in a hidden LUN of one block. So all
//! the state is on the drives, and a crash loses one frame at most.

use block::Lun as _;
use flexgroup::{Error, Lun, Result, Volume};
use poller::timers::Trace;
use poller::{PAGE_SIZE, Payload};
use serde::{Deserialize, Serialize};
use wafl::{Change, is_hidden};

use crate::frame::{Position, Token};
use crate::header::{Header, Origin, local_name};
use crate::transfer::{Piece, apply, is_same};

const LABEL: &str = "receiving";
/// The LUN that holds the position. The staged ones have numbers after this name.
const CURSOR: &str = "+receive";

/// A stream that a volume has taken part of. No two of its methods may run at once on one volume.
pub struct Receiver<'a> {
    volume: &'a Volume,
    partial: Partial,
}

#[derive(Serialize, Deserialize)]
struct Partial {
    stream: u64,
    header: Header,
    /// The volume goes again if the stream is given up.
    made_volume: bool,
}

fn staged(index: u32) -> String {
    format!("{CURSOR}.{index}")
}

impl<'a> Receiver<'a> {
    pub fn find(volume: &'a Volume) -> Option<Receiver<'a>> {
        Some(Receiver { volume, partial: serde_json::from_value(volume.label(LABEL)?).ok()? })
    }

    /// Keeps what has come of the same stream, and drops what has come of any other. Without
    /// `force`, it refuses a stream that would destroy what is in no snapshot.
    pub async fn begin(volume: &'a Volume, header: Header, force: bool) -> Result<Receiver<'a>> {
        let (earlier, stream) = (Receiver::find(volume).map(|it| it.partial), header.id());
        let made_volume = earlier.as_ref().map_or(!volume.exists(), |it| it.made_volume);
        let this = Receiver { volume, partial: Partial { stream, header, made_volume } };
        this.check(force).await?;
        if earlier.is_some_and(|earlier| earlier.stream == stream) {
            return Ok(this);
        }
        let mut changes = if volume.exists() { this.clearing() } else { Vec::new() };
        changes.push(this.blank(CURSOR.into(), PAGE_SIZE as u64, 512));
        changes.push(this.label(Some(serde_json::json!(this.partial))));
        volume.change_all(changes).await.map(|()| this)
    }

    pub fn header(&self) -> &Header {
        &self.partial.header
    }

    /// Where the stream must go on.
    pub async fn token(&self) -> Result<Token> {
        let block = self.open(CURSOR)?.read(0, PAGE_SIZE, &mut { Trace::UNTIMED }).await?.to_vec();
        let word = |index: usize| u64::from_le_bytes(block.as_chunks().0[index]);
        Ok(Token { stream: self.stream(), at: Position { lun: word(0) as u32, offset: word(1) } })
    }

    pub fn stream(&self) -> u64 {
        self.partial.stream
    }

    /// Stores a frame's pieces durably, unless it has them already.
    pub async fn take(&self, from: Position, to: Position, pieces: Vec<Piece>) -> Result<()> {
        let size = self.header().luns.get(from.lun as usize).map_or(0, |item| item.size);
        let is_last = to == Position { lun: from.lun.wrapping_add(1), offset: 0 };
        let end = if is_last { size } else { to.offset };
        let is_inside = |piece: &Piece| from.offset <= piece.bytes.start && piece.bytes.end <= end;
        let has_ends = from.offset < end && (is_last || to.lun == from.lun && end < size);
        if !has_ends || !pieces.iter().all(is_inside) {
            return Err(Error::Invalid("the stream is damaged: a frame is out of range".into()));
        }
        if to <= self.reach(from).await? {
            return Ok(());
        }
        apply(&self.stage(from.lun).await?, pieces).await?;
        let mut block = [u64::from(to.lun), to.offset].map(u64::to_le_bytes).concat();
        block.resize(PAGE_SIZE, 0);
        Ok(self.open(CURSOR)?.write(0, Payload::copy_of(&block), &mut { Trace::UNTIMED }).await?)
    }

    /// The live LUNs that [`Receiver::finish`] makes, replaces or deletes.
    pub fn affected(&self) -> Vec<String> {
        self.header().lun_names().map(String::from).chain(self.dropped()).collect()
    }

    /// Makes the snapshot, and brings the live LUNs to it, as one change with `note`. Nothing may
    /// write to the [`Receiver::affected`] LUNs meanwhile.
    pub async fn finish(&self, force: bool, note: Change) -> Result<()> {
        let (header, volume) = (self.header(), || self.volume.name());
        self.reach(header.end()).await?;
        self.check(force).await?;
        tracing::debug!("a stream is being finished");
        let flexgroup::Snapshot { name, uuid, created } = header.snapshot.clone();
        let luns = (0..).map(staged).zip(header.lun_names().map(String::from)).collect();
        let mut changes =
            vec![Change::Compose { volume: volume(), name: name.clone(), uuid, created, luns }];
        for item in &header.luns {
            let live = self.volume.lun(None, &item.name);
            if live.is_some_and(|live| live.info().block_size != item.block_size) {
                changes.push(self.delete(item.name.clone()));
            }
        }
        changes.push(Change::Restore { volume: volume(), snapshot: name.clone(), lun: None });
        changes.extend(self.dropped().into_iter().map(|name| self.delete(name)));
        let outcome = self.volume.change_all([changes, self.clearing(), vec![note]].concat()).await;
        // A pool keeps the changes before one that it refuses.
        let is_half_made = self.volume.label(LABEL).is_some()
            && local_name(self.volume, &header.snapshot).is_some();
        if is_half_made {
            self.volume.change_all(vec![Change::DeleteSnapshot { volume: volume(), name }]).await?;
        }
        outcome
    }

    /// Leaves the volume as it was before the stream.
    pub async fn discard(&self) -> Result<()> {
        let (volume, mut changes) = (self.volume, self.clearing());
        let is_empty =
            volume.snapshots().is_empty() && volume.names(None).iter().all(|name| is_hidden(name));
        if self.partial.made_volume && is_empty {
            changes.push(Change::DeleteVolume { volume: volume.name() });
        }
        volume.change_all(changes).await
    }

    /// How far the stream has come, if that is at least to `place`.
    async fn reach(&self, place: Position) -> Result<Position> {
        match self.token().await?.at {
            at if at < place => Err(Error::Invalid(
                "the stream is damaged: part of it is missing, or it was resumed at the wrong place"
                    .into(),
            )),
            at => Ok(at),
        }
    }

    fn base(&self) -> Result<Option<String>> {
        let Some(base) = &self.header().base else { return Ok(None) };
        local_name(self.volume, base).map(Some).ok_or_else(|| {
            Error::NotFound(format!(
                "the stream holds only the changes since {0}, but a replica of {0} in this volume",
                base.name
            ))
        })
    }

    /// The live LUNs that the base has, and the new snapshot has not.
    fn dropped(&self) -> Vec<String> {
        let Ok(Some(base)) = self.base() else { return Vec::new() };
        let mut names = self.volume.names(Some(&base));
        names.retain(|name| self.header().lun_names().all(|kept| kept != name));
        names.retain(|name| self.volume.lun(None, name).is_some());
        names
    }

    async fn check(&self, force: bool) -> Result<()> {
        let (volume, new) = (self.volume, &self.header().snapshot);
        let snapshots = volume.snapshots();
        if let Some(old) = snapshots.iter().find(|it| it.name == new.name || it.uuid == new.uuid) {
            return Err(Error::Exists(format!("the snapshot {}", old.name)));
        }
        let copies = [self.base()?, snapshots.last().map(|newest| newest.name.clone())];
        let mut names = self.affected();
        names.retain(|name| !force && volume.lun(None, name).is_some());
        if !names.is_empty() {
            volume.change_all(Vec::new()).await?;
        }
        'luns: for name in names {
            for copy in copies.iter().flatten().filter_map(|it| volume.lun(Some(it), &name)) {
                if is_same(&self.open(&name)?, &copy).await? {
                    continue 'luns;
                }
            }
            return Err(Error::Invalid(format!(
                "the stream would destroy what has been written to the LUN {name} here: keep that \
                 in a snapshot, or add --force"
            )));
        }
        Ok(())
    }

    /// The hidden LUN for one of the stream's. It starts as a clone of its origin.
    async fn stage(&self, index: u32) -> Result<Lun> {
        let (item, name) = (&self.header().luns[index as usize], staged(index));
        if self.volume.lun(None, &name).is_none() {
            let copy = |snapshot, source| {
                let (volume, name) = (self.volume.name(), name.clone());
                Change::CopyLun { volume, snapshot, source, name, reserved: false }
            };
            let make = match &item.origin {
                None => self.blank(name.clone(), item.size, item.block_size),
                Some(Origin::Base(source)) => copy(self.base()?, source.clone()),
                Some(Origin::Earlier(other)) => copy(None, staged(*other)),
            };
            self.volume.change_all(vec![make]).await?;
        }
        let lun = self.open(&name)?;
        if lun.info().block_size != item.block_size {
            return Err(Error::Invalid("the stream is damaged: a block size has changed".into()));
        }
        if lun.info().size != item.size {
            let resize = Change::ResizeLun { volume: self.volume.name(), name, size: item.size };
            self.volume.change_all(vec![resize]).await?;
        }
        Ok(lun)
    }

    fn open(&self, name: &str) -> Result<Lun> {
        self.volume.lun(None, name).ok_or_else(|| Error::NotFound(format!("the LUN {name}")))
    }

    fn blank(&self, name: String, size: u64, block_size: u32) -> Change {
        Change::CreateLun { volume: self.volume.name(), name, size, block_size, reserved: false }
    }

    fn delete(&self, name: String) -> Change {
        Change::DeleteLun { volume: self.volume.name(), name }
    }

    fn label(&self, value: Option<serde_json::Value>) -> Change {
        Change::SetLabel { volume: self.volume.name(), key: LABEL.into(), value }
    }

    /// What removes all trace of a stream.
    fn clearing(&self) -> Vec<Change> {
        let ours = self.volume.names(None).into_iter().filter(|name| name.starts_with(CURSOR));
        [self.label(None)].into_iter().chain(ours.map(|name| self.delete(name))).collect()
    }
}
