//! A member FlexVol, and the messages that it answers.
//!
//! All but the data path reaches a member through [`Member::ask`], whose messages and replies can be
//! serialised. The data path holds handles to the member's LUNs, as an NFS client holds file handles.

use std::collections::BTreeMap;

use block::Lun as _;
use poller::timers::Trace;
use poller::{PAGE_SIZE, Payload};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use wafl::{Change, Pool, is_hidden};

use crate::error::{Error, Result};
use crate::links::{self, Link, Number, R2l};
use crate::record::{LABEL, Label, Stem};

const PAGE: u64 = PAGE_SIZE as u64;

pub struct Member {
    pub pool: Pool,
    pub volume: String,
    /// The parts held of each live LUN, by its links' number and size. It is held while links change.
    held: Mutex<BTreeMap<(u32, u64), u64>>,
}

pub trait Message: Serialize + DeserializeOwned {
    type Reply: Serialize + DeserializeOwned;

    async fn answer(self, member: &Member) -> Result<Self::Reply>;
}

impl Member {
    pub fn new(pool: Pool, volume: String) -> Member {
        Member { pool, volume, held: Mutex::default() }
    }

    /// A pool that has stopped answers nothing, since its last change may or may not be durable.
    pub async fn ask<M: Message>(&self, message: M) -> Result<M::Reply> {
        match self.pool.status().await.fault {
            None => message.answer(self).await,
            Some(fault) => Err(Error::Unavailable(format!(
                "the pool {} has stopped: {fault}",
                self.pool.name()
            ))),
        }
    }

    pub fn open(&self, snapshot: Option<&str>, name: &str) -> Option<wafl::Lun> {
        crate::volume::find(&self.pool, &self.volume, snapshot, name)
    }

    fn links(&self, snapshot: Option<&str>, stem: Stem) -> Result<wafl::Lun> {
        self.open(snapshot, &stem.links()).ok_or_else(|| self.gone())
    }

    /// Hidden ones belong to a move of the member, and not to the group.
    fn luns(&self) -> impl Iterator<Item = wafl::Lun> {
        let ours = |lun: &wafl::Lun| lun.volume() == self.volume && !is_hidden(lun.name());
        self.pool.luns().into_iter().filter(ours)
    }

    fn gone(&self) -> Error {
        Error::Unavailable(format!("the member {}/{} has left", self.pool.name(), self.volume))
    }
}

async fn read_page(links: &wafl::Lun, page: u64) -> Result<Vec<Link>> {
    let read = links.read(page * PAGE, PAGE_SIZE, &mut { Trace::UNTIMED }).await;
    Ok(Link::decode_page(&read.map_err(passing)?.to_vec()))
}

async fn used_pages(links: &wafl::Lun) -> Result<Vec<u64>> {
    let (mut pages, mut offset) = (Vec::new(), 0);
    while offset < links.info().size {
        let extent = links.extent(offset).await.map_err(passing)?;
        pages.extend((offset / PAGE..(offset + extent.len) / PAGE).filter(|_| extent.mapped));
        offset += extent.len;
    }
    Ok(pages)
}

fn count_held(links: &[Link]) -> u64 {
    links.iter().filter(|link| link.r2l == R2l::Held).count() as u64
}

/// A member's LUN goes when the member moves, which is no loss.
fn passing(error: block::Error) -> Error {
    if error == block::Error::Deleted { block::Error::Offline } else { error }.into()
}

/// Asks what the member holds.
#[derive(Serialize, Deserialize)]
pub struct Survey;

#[derive(Serialize, Deserialize)]
pub struct Contents {
    pub label: Label,
    /// With their sizes.
    pub luns: Vec<(String, u64)>,
    pub snapshots: Vec<String>,
}

impl Message for Survey {
    type Reply = Contents;

    async fn answer(self, member: &Member) -> Result<Contents> {
        let label = member.pool.label(&member.volume, LABEL).ok_or_else(|| member.gone())?;
        Ok(Contents {
            label: Label::decode(label)?,
            luns: member.luns().map(|lun| (lun.name().into(), lun.info().size)).collect(),
            snapshots: member
                .pool
                .snapshots_of(&member.volume)
                .into_iter()
                .map(|it| it.name)
                .collect(),
        })
    }
}

/// Makes changes in one CP. With none, it is only the CP.
#[derive(Serialize, Deserialize)]
pub struct Apply(pub Vec<Change>);

impl Message for Apply {
    type Reply = ();

    async fn answer(self, member: &Member) -> Result<()> {
        Ok(member.pool.change_all(self.0).await?)
    }
}

/// Asks for the input to the ingest heuristics (*FlexGroup* §3.5.1).
#[derive(Serialize, Deserialize)]
pub struct Refresh;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Usage {
    /// Its quota, or else its pool's size.
    pub size: u64,
    /// How much of `size` the member cannot have, since its pool's other volumes do.
    pub taken: u64,
    pub used: u64,
    pub parts: u64,
}

impl Message for Refresh {
    type Reply = Usage;

    async fn answer(self, member: &Member) -> Result<Usage> {
        let pool = member.pool.status().await;
        let volume = member.pool.volumes().await.into_iter().find(|it| it.name == member.volume);
        let volume = volume.ok_or_else(|| member.gone())?;
        let mut held = member.held.lock().await;
        let mut counts = BTreeMap::new();
        for links in member.luns().filter(|lun| Stem::names_links(lun.name())) {
            let key = (links.number(), links.info().size);
            let mut count = held.get(&key).copied().unwrap_or(0);
            if !held.contains_key(&key) {
                for page in used_pages(&links).await? {
                    count += count_held(&read_page(&links, page).await?);
                }
            }
            counts.insert(key, count);
        }
        *held = counts;
        let size = volume.quota.map_or(pool.size_bytes, |quota| quota.min(pool.size_bytes));
        let others = (pool.used_bytes + pool.reserved_bytes).saturating_sub(volume.used_bytes);
        let taken = (size + others).saturating_sub(pool.size_bytes);
        Ok(Usage { size, taken, used: volume.used_bytes, parts: held.values().sum() })
    }
}

/// Asks for one page of a LUN's links.
#[derive(Serialize, Deserialize)]
pub struct Retrieve {
    pub snapshot: Option<String>,
    pub stem: Stem,
    pub page: u64,
}

impl Message for Retrieve {
    type Reply = Vec<Link>;

    async fn answer(self, member: &Member) -> Result<Vec<Link>> {
        read_page(&member.links(self.snapshot.as_deref(), self.stem)?, self.page).await
    }
}

/// Asks which pages of a live LUN's links have been written.
#[derive(Serialize, Deserialize)]
pub struct ListPages(pub Stem);

impl Message for ListPages {
    type Reply = Vec<u64>;

    async fn answer(self, member: &Member) -> Result<Vec<u64>> {
        used_pages(&member.links(None, self.0)?).await
    }
}

/// Changes the records of some parts of one page, durably and as one.
#[derive(Serialize, Deserialize)]
pub struct Store {
    pub stem: Stem,
    pub parts: Vec<u64>,
    pub edits: Vec<Edit>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Edit {
    Link(Number),
    Unlink,
    Claim(R2l),
}

impl Message for Store {
    type Reply = ();

    async fn answer(self, member: &Member) -> Result<()> {
        let Some((page, _)) = self.parts.first().map(|part| links::place(*part)) else {
            return Ok(());
        };
        let mut held = member.held.lock().await;
        let lun = member.links(None, self.stem)?;
        let mut links = read_page(&lun, page).await?;
        let before = count_held(&links);
        for (its_page, slot) in self.parts.into_iter().map(links::place) {
            assert_eq!(its_page, page);
            for edit in &self.edits {
                match *edit {
                    Edit::Link(holder) => links[slot].l2r = Some(holder),
                    Edit::Unlink => links[slot].l2r = None,
                    Edit::Claim(r2l) => links[slot].r2l = r2l,
                }
            }
        }
        let data = Payload::copy_of(&Link::encode_page(&links));
        lun.write(page * PAGE, data, &mut { Trace::UNTIMED }).await.map_err(passing)?;
        if let Some(count) = held.get_mut(&(lun.number(), lun.info().size)) {
            *count = *count + count_held(&links) - before;
        }
        Ok(())
    }
}
