//! Moving a volume to another pool while hosts use it.
//!
//! Each round holds the live LUNs still with hidden clones, and copies what the target lacks. Once a
//! round is short, the last one runs behind a fence. [`crate::leftovers`] says what a crash leaves.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use block::Lun as _;
use flexgroup::{Error, Fence, Group, Lun, Pace, Result};
use futures_util::future::join;
use poller::PAGE_SIZE;
use uuid::Uuid;
use wafl::{Change, Manifest, Pool, is_hidden};

use crate::leftovers::{MARK, Stage, deletion, has, is_sound, rename};
use crate::transfer::{apply, gather, likest};

/// A round that copies for less than this is the last but one.
const SHORT_ROUND: Duration = Duration::from_millis(100);
const MOST_ROUNDS: u32 = 12;
/// For each block. Hosts would time out behind a slower pace.
const SLOWEST_PACE: Duration = Duration::from_micros(250);
/// In milliseconds, how long each try at the fence waits for the writes in flight.
const DRAINS: [u64; 6] = [250, 250, 500, 1000, 5000, 20_000];

/// Who has handles to the volume's LUNs.
pub enum Users {
    /// All that are not read-only must be among these.
    Plain(Vec<Lun>),
    Member(Group),
}

/// However it ends, [`crate::recover`] must follow, to delete the copy that is not the true one.
pub struct Move {
    source: Pool,
    target: Pool,
    volume: String,
    /// What the volume is called for now, in the source and in the target.
    names: (String, String),
    /// What the target has, oldest first.
    copies: Vec<Copied>,
    rounds: u32,
    copied: Arc<AtomicU64>,
    /// The bytes of the last round, and what each block that hosts write is made to cost.
    last_round: u64,
    pace: Duration,
    paced: Vec<Lun>,
}

/// The target's copy of `lun` holds exactly what `twin` does, which never changes.
struct Copied {
    lun: Uuid,
    name: String,
    twin: Uuid,
}

impl Users {
    fn luns(&self) -> Vec<Lun> {
        match self {
            Users::Plain(luns) => luns.clone(),
            Users::Member(group) => group.live_luns(),
        }
    }
}

impl Move {
    /// `copied` is told of the bytes as they go. `note` joins the target's history.
    pub async fn begin(
        (source, volume): (&Pool, &str),
        target: &Pool,
        copied: Arc<AtomicU64>,
        note: Change,
    ) -> Result<Move> {
        let incoming = Stage::In.name(source, volume);
        if has(target, &Stage::Last.name(source, volume)) {
            return Err(Error::Unavailable("an earlier move is not yet tidied up".into()));
        }
        target.change_all(vec![Change::CreateVolume { volume: incoming.clone() }, note]).await?;
        Ok(Move {
            source: source.clone(),
            target: target.clone(),
            volume: volume.into(),
            names: (volume.into(), incoming),
            copies: Vec::new(),
            rounds: 0,
            copied,
            last_round: u64::MAX,
            pace: Duration::ZERO,
            paced: Vec::new(),
        })
    }

    /// Copies for one round, and says whether it is time to finish. If hosts write too fast for
    /// that ever to come, it slows them down.
    pub async fn advance(&mut self, users: &Users) -> Result<bool> {
        let before = self.copied.load(Relaxed);
        let Some(took) = self.round().await? else { return Ok(self.rounds >= MOST_ROUNDS) };
        let bytes = self.copied.load(Relaxed) - before;
        if took < SHORT_ROUND || self.rounds >= MOST_ROUNDS {
            return Ok(true);
        }
        if bytes > std::mem::replace(&mut self.last_round, bytes) / 2 {
            let per_block = took.mul_f64(PAGE_SIZE as f64 / bytes as f64);
            self.pace = (4 * per_block).max(2 * self.pace).min(SLOWEST_PACE);
            let pace = Pace::new(self.pace);
            self.paced.drain(..).for_each(|lun| lun.set_pace(None));
            self.paced = users.luns();
            self.paced.iter().for_each(|lun| lun.set_pace(Some(pace.clone())));
            tracing::debug!(pace = ?self.pace, "a move slows its hosts");
        }
        Ok(false)
    }

    /// Cuts over, and says how long hosts waited. Nobody else may change the volume meanwhile.
    /// Whatever the outcome, the users' handles lead to the true copy, or are offline if only a
    /// pool that has stopped knows which that is.
    pub async fn finish(mut self, users: &Users) -> Result<Duration> {
        let last = Stage::Last.name(&self.source, &self.volume);
        rename(&self.target, &self.names.1, &last).await?;
        self.names.1 = last;
        let hold = match users {
            Users::Member(group) => Some(group.hold().await),
            Users::Plain(_) => None,
        };
        let luns = hold.as_ref().map_or_else(|| users.luns(), |hold| hold.luns());
        let mut drains = DRAINS.into_iter().peekable();
        let (began, fence) = loop {
            self.round().await?;
            let (began, limit) = (poller::now(), drains.next().unwrap_or_default());
            match Fence::raise_within(Duration::from_millis(limit), &luns).await {
                Err(_) if drains.peek().is_some() => {}
                raised => break (began, raised?),
            }
        };
        tracing::debug!("a move cuts over");
        let outcome = self.cut_over().await;
        if outcome.is_err() && is_sound(&self.target).await && has(&self.target, &self.names.1) {
            // If this fails too, the volume is stranded until its pool has been reopened.
            let _ = rename(&self.source, &self.names.0, &self.volume).await;
        }
        let pool = if outcome.is_ok() { &self.target } else { &self.source };
        match &hold {
            Some(hold) => hold.relocate(&fence, &self.volume, pool),
            None => {
                let found = luns_in(pool, &self.volume);
                luns.iter()
                    .for_each(|lun| lun.repoint(&fence, found.get(&lun.info().uuid).cloned()))
            }
        }
        tracing::debug!(moved = outcome.is_ok(), "a move has cut over");
        outcome.map(|()| poller::now() - began)
    }

    /// One CP in each pool, with the last changes between them.
    async fn cut_over(&mut self) -> Result<()> {
        self.names.0 = Stage::Out.name(&self.target, &self.volume);
        let hide = rename(&self.source, &self.volume, &self.names.0);
        let (hidden, manifest) = join(hide, self.source.manifest(&self.names.0)).await;
        let manifest = hidden.and(manifest.map_err(Error::from))?;
        let all = luns_in(&self.source, &self.names.0);
        for lun in self.lacking() {
            self.copy(&lun, &lun, &all).await?;
        }
        let (volume, name) = (self.names.1.clone(), self.volume.clone());
        let adopt = Change::Adopt { volume: volume.clone(), manifest };
        Ok(self.target.change_all(vec![adopt, Change::RenameVolume { volume, name }]).await?)
    }

    /// The LUNs of snapshots that have no copy yet, oldest first, and then the live ones.
    fn lacking(&self) -> Vec<wafl::Lun> {
        let mut luns = self.source.all_luns();
        let is_copied = |lun: &wafl::Lun| self.copies.iter().any(|it| it.twin == lun.info().uuid);
        luns.retain(|lun| {
            lun.volume() == self.names.0 && !is_hidden(lun.name()) && !is_copied(lun)
        });
        luns.sort_by_key(|lun| lun.snapshot().is_none());
        luns
    }

    /// Says how long the copying took, unless something was deleted under it.
    async fn round(&mut self) -> Result<Option<Duration>> {
        self.rounds += 1;
        let (volume, round) = (self.volume.clone(), self.rounds);
        let mark = |lun: &wafl::Lun| format!("{MARK}{round}.{}", lun.info().uuid);
        let mut changes = Vec::new();
        for (uuid, lun) in luns_in(&self.source, &volume) {
            if lun.name().starts_with(MARK) && self.copies.iter().all(|it| it.twin != uuid) {
                changes.insert(0, deletion(&lun));
            } else if lun.snapshot().is_none() && !is_hidden(lun.name()) {
                let (volume, source, name) = (volume.clone(), lun.name().into(), mark(&lun));
                changes.push(Change::CopyLun {
                    volume,
                    snapshot: None,
                    source,
                    name,
                    reserved: false,
                });
            }
        }
        let mut is_whole =
            unless_deleted(self.source.change_all(changes).await.map_err(Error::from))?;
        let (began, all) = (poller::now(), luns_in(&self.source, &volume));
        for lun in self.lacking() {
            let still =
                lun.snapshot().map_or(self.source.lun(&volume, &mark(&lun)), |_| Some(lun.clone()));
            is_whole &= match still {
                Some(still) => unless_deleted(self.copy(&lun, &still, &all).await)?,
                None => false,
            };
        }
        Ok(is_whole.then(|| poller::now() - began))
    }

    /// Makes the target's copy of `lun` hold what `still` does. `all` are the source's LUNs.
    async fn copy(
        &mut self,
        lun: &wafl::Lun,
        still: &wafl::Lun,
        all: &BTreeMap<Uuid, wafl::Lun>,
    ) -> Result<()> {
        let (uuid, size, contents) = (lun.info().uuid, still.info().size, Lun::from(still.clone()));
        let (volume, name) = (self.names.1.clone(), Manifest::staged_name(uuid));
        let earlier = self.copies.extract_if(.., |it| it.lun == uuid).next();
        let base = match earlier.and_then(|it| all.get(&it.twin)) {
            Some(twin) => Some(Lun::from(twin.clone())),
            None => self.stage(lun, &contents, all).await?,
        };
        let staged = self.target.lun(&volume, &name);
        let staged = Lun::from(staged.ok_or_else(|| Error::Failed("a copy has vanished".into()))?);
        if staged.info().size != size {
            self.target.change(Change::ResizeLun { volume, name, size }).await?;
        }
        let (mut pieces, mut next) = (Vec::new(), 0);
        while next < size {
            let reading = gather(&contents, base.as_ref(), next);
            let (written, batch) = join(apply(&staged, pieces), reading).await;
            let batch = written.and(batch)?;
            self.copied.fetch_add(batch.data_bytes(), Relaxed);
            (pieces, next) = (batch.pieces, batch.next);
        }
        apply(&staged, pieces).await?;
        self.copies.push(Copied { lun: uuid, name: lun.name().into(), twin: still.info().uuid });
        Ok(())
    }

    /// Starts a copy afresh, as a clone of the likest that there is. Gives the twin of that one.
    async fn stage(
        &self,
        lun: &wafl::Lun,
        contents: &Lun,
        all: &BTreeMap<Uuid, wafl::Lun>,
    ) -> Result<Option<Lun>> {
        let mut candidates = Vec::from_iter(self.copies.iter().rev().filter_map(|it| {
            Some((it.lun, Lun::from(all.get(&it.twin)?.clone()), it.name == lun.name()))
        }));
        candidates.sort_by_key(|(_, _, is_forebear)| !is_forebear);
        let base = likest(contents, candidates).await?;
        let (volume, name) = (self.names.1.clone(), Manifest::staged_name(lun.info().uuid));
        let mut changes = Vec::from_iter(self.target.lun(&volume, &name).as_ref().map(deletion));
        let (size, reserved) = (contents.info().size, false);
        changes.push(match &base {
            Some((other, _)) => {
                let source = Manifest::staged_name(*other);
                Change::CopyLun { volume, snapshot: None, source, name, reserved }
            }
            None => Change::CreateLun { volume, name, size, block_size: 512, reserved },
        });
        self.target.change_all(changes).await?;
        Ok(base.map(|(_, twin)| twin))
    }
}

impl Drop for Move {
    fn drop(&mut self) {
        self.paced.iter().for_each(|lun| lun.set_pace(None));
    }
}

/// By identity, those of snapshots too.
fn luns_in(pool: &Pool, volume: &str) -> BTreeMap<Uuid, wafl::Lun> {
    let inside = pool.all_luns().into_iter().filter(|lun| lun.volume() == volume);
    inside.map(|lun| (lun.info().uuid, lun)).collect()
}

/// `false` if it met a LUN that had been deleted, which the next round will do without.
fn unless_deleted(outcome: Result<()>) -> Result<bool> {
    match outcome {
        Err(Error::NotFound(_)) => Ok(false),
        other => other.map(|()| true),
    }
}
