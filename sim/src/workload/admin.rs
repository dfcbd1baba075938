//! The administrator, who makes one change at a time while hosts work.

use std::rc::Rc;
use std::time::Duration;

use block::Error;
use block::reservations::{Action, Refusal};
use fastrand::Rng;
use poller::PAGE_SIZE;
use wafl::Change;

use super::model::{Entry, Pending, registrant};
use super::{Place, Session, Shape, Target};
use crate::census::{self, Event};
use crate::oracle::Image;
use crate::scenario::{Scenario, pick, skewed};

#[derive(Clone, Copy, Debug)]
pub enum Chore {
    CreateLun,
    DeleteLun,
    CreateSnapshot,
    DeleteSnapshot,
    CloneLun,
    Restore,
    Resize,
    SetExport,
    Register,
    Sync,
}

impl Chore {
    pub const USUAL: [(Chore, u32); 10] = [
        (Chore::CreateLun, 6),
        (Chore::DeleteLun, 2),
        (Chore::CreateSnapshot, 6),
        (Chore::DeleteSnapshot, 3),
        (Chore::CloneLun, 5),
        (Chore::Restore, 4),
        (Chore::Resize, 3),
        (Chore::SetExport, 1),
        (Chore::Register, 1),
        (Chore::Sync, 6),
    ];
}

pub struct Admin {
    pub session: Rc<Session>,
    pub scenario: Rc<Scenario>,
    pub dice: Rng,
}

/// Names are used again as soon as they are free, so that stale state has a chance to show.
fn free_name(prefix: &str, taken: impl Fn(&str) -> bool) -> String {
    (0..).map(|n| format!("{prefix}{n}")).find(|name| !taken(name)).expect("names do not run out")
}

impl Admin {
    pub async fn run(mut self) {
        let session = self.session.clone();
        // A change that failed stays in doubt until the next crash, and none may follow it.
        while !session.stopping.get() && session.model.borrow().pending.is_none() {
            if session.model.borrow().catalog.live().count() == 0 {
                self.perform(Chore::CreateLun).await;
                poller::yield_now().await;
                continue;
            }
            let pause = self.dice.u64(1..=self.scenario.chore_interval);
            session.reach(session.operations() + pause).await;
            let chore = self.scenario.chores.pick(&mut self.dice);
            self.perform(chore).await;
        }
        // Hosts may have no LUN left to work on.
        poller::sleep(Duration::from_millis(100)).await;
        session.stop();
    }

    async fn perform(&mut self, chore: Chore) {
        let (session, scenario, dice) = (&*self.session, &self.scenario, &mut self.dice);
        let catalog = session.model.borrow().catalog.clone();
        let (frozen, live): (Vec<_>, Vec<_>) =
            catalog.luns.keys().cloned().partition(|place| place.snapshot.is_some());
        let name = free_name("lun", |name| live.iter().any(|place| place.name == name));
        let room = live.len() < scenario.most_luns;
        let note = dice.bool().then(|| format!("note {}", dice.u32(..)));
        match (chore, dice.choice(live), dice.choice(frozen)) {
            (Chore::CreateLun, ..) if room => {
                let share = session.model.borrow().pool_blocks as f64 * scenario.fill;
                let share = (share as u64 / scenario.most_luns as u64).max(1);
                let blocks = if dice.u8(..8) == 0 { skewed(dice, share) } else { share };
                let volume = pick(dice, &["a", "a", "b"]).to_string();
                let place = Place { volume, snapshot: None, name };
                if dice.f64() < scenario.guarantees {
                    let shape =
                        Shape::dense(skewed(dice, 4) * blocks / 4 + 1, pick(dice, &[512, 4096]));
                    session.create_lun(place, shape, true).await;
                } else {
                    session.create_lun(place, Shape::random(dice, blocks), false).await;
                }
            }
            (Chore::DeleteLun, Some(place), _) => session.delete_lun(place).await,
            (Chore::CreateSnapshot, Some(place), _)
                if catalog.snapshots.len() < scenario.most_snapshots =>
            {
                let name = free_name("snap", |name| catalog.snapshots.iter().any(|s| s.1 == name));
                session.create_snapshot(place.volume, name).await;
            }
            (Chore::DeleteSnapshot, _, Some(Place { volume, snapshot: Some(name), .. })) => {
                session.delete_snapshot(volume, name).await;
            }
            (Chore::CloneLun, _, Some(source)) if catalog.live().count() <= scenario.most_luns => {
                session.clone_lun(source, name).await;
            }
            (Chore::Restore, _, Some(source)) if catalog.live().count() <= scenario.most_luns => {
                session.restore(source, dice.bool()).await;
            }
            (Chore::Resize, Some(place), _) if !catalog.luns[&place].reserved => {
                let shape = &catalog.luns[&place].shape;
                let near = shape.windows[dice.usize(..shape.windows.len())].clone();
                let cut = (dice.u64(near) + 1).next_multiple_of(PAGE_SIZE as u64);
                let size = (shape.size << dice.u32(..9)).min(wafl::MAX_LUN_BYTES);
                session.cut_and_grow(place, cut, size).await;
            }
            (Chore::SetExport, Some(place), _) => session.set_export(place, note).await,
            (Chore::Register, Some(place), _) => {
                let key = if dice.u8(..4) == 0 { 0 } else { dice.u64(..) };
                session.register(place, dice.usize(..3), key).await;
            }
            (Chore::Sync, ..) => session.sync().await,
            _ => {}
        }
    }
}

impl Session {
    pub async fn create_lun(&self, place: Place, shape: Shape, reserved: bool) {
        let (size, block_size) = (shape.size, shape.block_size);
        let image = self.model.borrow_mut().oracle.create(shape.all_cells().len(), block_size);
        let (volume, name) = (place.volume.clone(), place.name.clone());
        let entry = Entry { reserved, ..Entry::new(image, shape.into()) };
        self.plan(|pending| drop(pending.after.luns.insert(place, entry)));
        self.change(Change::CreateLun { volume, name, size, block_size, reserved }).await;
    }

    pub async fn delete_lun(&self, place: Place) {
        let target = Target::new(self, place.clone()).expect("the LUN is listed");
        self.plan(|pending| drop(pending.after.luns.remove(&place)));
        if self.world.dice().bool() {
            self.fabric.unexport(target.image).await;
        }
        if self.change(Change::DeleteLun { volume: place.volume, name: place.name }).await {
            target.write_in_vain(Error::Deleted).await;
        }
    }

    pub async fn create_snapshot(&self, volume: String, name: String) {
        let catalog = self.model.borrow().catalog.clone();
        self.model.borrow_mut().shared = true;
        self.plan(|pending| {
            pending.after.snapshots.insert((volume.clone(), name.clone()));
            for (place, Entry { image, shape, .. }) in catalog.live() {
                if place.volume == volume {
                    let place = Place { snapshot: Some(name.clone()), ..place.clone() };
                    let view = self.model.borrow_mut().oracle.view(*image, shape.all_cells());
                    pending.after.luns.insert(place.clone(), Entry::new(*image, shape.clone()));
                    pending.views.push((place, view));
                }
            }
        });
        self.change(Change::CreateSnapshot { volume, name }).await;
    }

    pub async fn delete_snapshot(&self, volume: String, name: String) {
        self.plan(|Pending { after, .. }| {
            after.snapshots.remove(&(volume.clone(), name.clone()));
            after.luns.retain(|at, _| (&at.volume, at.snapshot.as_ref()) != (&volume, Some(&name)));
        });
        self.change(Change::DeleteSnapshot { volume, name }).await;
    }

    pub async fn clone_lun(&self, source: Place, name: String) {
        let shape = self.model.borrow().catalog.luns[&source].shape.clone();
        let image = self.copy_image(source.clone()).await;
        let Place { volume, snapshot, name: source } = source;
        let place = Place { volume: volume.clone(), snapshot: None, name: name.clone() };
        self.plan(|pending| drop(pending.after.luns.insert(place, Entry::new(image, shape))));
        let snapshot = snapshot.expect("clones come from snapshots");
        self.change(Change::CloneLun { volume, snapshot, source, name }).await;
    }

    /// Restores `source`, or with `all` its whole snapshot. Hosts pause, as the command line has them do.
    pub async fn restore(&self, source: Place, all: bool) {
        let _alone = self.in_use.write().await;
        let catalog = self.model.borrow().catalog.clone();
        let beside = |at: &Place| (&at.volume, &at.snapshot) == (&source.volume, &source.snapshot);
        let mut restored = Vec::new();
        for (place, entry) in
            catalog.luns.iter().filter(|(at, _)| all && beside(at) || **at == source)
        {
            let live = Place { snapshot: None, ..place.clone() };
            let (old, shape) = (catalog.luns.get(&live), entry.shape.clone());
            if let Some(old) = old {
                let regrown = old.reserved && !Rc::ptr_eq(&old.shape, &shape);
                if regrown || old.shape.block_size != shape.block_size {
                    return;
                }
                // A command whose connection was cut must not land afterwards.
                self.fabric.cuts.set(true);
                self.fabric.unexport(old.image).await;
            }
            let image = self.copy_image(place.clone()).await;
            let new = Entry::new(image, shape.clone());
            restored.push((live, old.map_or(new, |old| Entry { image, shape, ..old.clone() })));
        }
        // Nothing else in the catalog may tell whether it was made.
        let note = format!("restore {}", self.operations());
        self.plan(|Pending { after, .. }| {
            after.luns.extend(restored);
            after.last_note = Some(note.clone());
        });
        let (snapshot, lun) = (source.snapshot.expect("a snapshot"), (!all).then_some(source.name));
        let restore = Change::Restore { volume: source.volume, snapshot, lun };
        self.change_all(vec![restore, Change::Note(note)]).await;
    }

    /// Shrinks a LUN to `cut` and grows it to `size` in one CP, which hosts see as an unmap.
    pub async fn cut_and_grow(&self, place: Place, cut: u64, size: u64) {
        let Entry { image, shape, .. } = self.model.borrow().catalog.luns[&place].clone();
        let grown = Shape { size, windows: shape.windows.clone(), ..*shape };
        self.plan(|pending| pending.entry(&place).shape = grown.into());
        let version = self.model.borrow_mut().oracle.zero(image, shape.cells(&(cut..size)));
        let resize = |size| Change::ResizeLun {
            volume: place.volume.clone(),
            name: place.name.clone(),
            size,
        };
        if self.change_all(vec![resize(cut), resize(size)]).await {
            self.model.borrow_mut().oracle.acknowledge(version).expect("it shows as an unmap");
        }
    }

    /// Settling a snapshot's doubts first holds the copy to the same answers.
    async fn copy_image(&self, source: Place) -> Image {
        let target = Target::new(self, source).expect("the snapshot is listed");
        let since = self.model.borrow().oracle.next_version();
        self.verify_suspects(&target, since).await;
        self.model.borrow_mut().oracle.clone_of(target.image)
    }

    async fn set_export(&self, place: Place, note: Option<String>) {
        let export = note.map(serde_json::Value::from);
        self.plan(|pending| pending.entry(&place).export.clone_from(&export));
        self.change(Change::SetExport {
            volume: place.volume,
            snapshot: None,
            name: place.name,
            export,
        })
        .await;
    }

    /// Changes a LUN's persistent reservations, as a host's command would. Zero unregisters.
    async fn register(&self, place: Place, host: usize, new: u64) {
        let target = Target::new(self, place.clone()).expect("the LUN is listed");
        self.plan(|pending| pending.entry(&place).keys[host] = new);
        let attachment = self.fabric.unit(target.image, target.lun()).attach(registrant(host));
        let result = attachment.apply(Action::SetKey { key: None, new }).await;
        let mut model = self.model.borrow_mut();
        match result {
            Ok(()) => {
                census::note(Event::Registration);
                model.commit(&self.pool);
            }
            Err(Refusal::Store(error)) if model.excuses(target.image, error) => {}
            Err(refusal) => panic!("registering with {place} failed without cause: {refusal}"),
        }
    }

    pub async fn sync(&self) {
        tracing::debug!("sync");
        let unflushed = self.unflushed();
        match self.pool.sync().await {
            Ok(()) => self.assert_out(&unflushed),
            Err(error) => {
                assert!(self.model.borrow().excuses.any(), "a CP failed without cause: {error}");
            }
        }
        self.count();
    }

    /// The drives that have failed a flush in this life.
    pub fn unflushed(&self) -> Vec<usize> {
        let plugged = self.model.borrow().roster.plugged.clone();
        plugged.into_iter().filter(|disk| self.world.disk(*disk).flush_failed).collect()
    }

    /// Invariant 5: by the end of the next CP they are out, unless they have been put in afresh.
    pub fn assert_out(&self, unflushed: &[usize]) {
        let drives = self.pool.array().status().drives;
        for drive in drives.iter().filter(|drive| drive.state == raid::DriveState::Online) {
            let disk = self.model.borrow().roster.disk_named(&drive.path);
            let forgiven = unflushed.contains(&disk) && self.world.disk(disk).flush_failed;
            assert!(!forgiven, "{} failed a flush, and is still online", drive.path);
        }
    }

    /// Says what the pool will look like after the change that comes next.
    fn plan(&self, edit: impl FnOnce(&mut Pending)) {
        self.model.borrow_mut().gauge();
        let mut pending = Pending { after: self.model.borrow().catalog.clone(), views: Vec::new() };
        edit(&mut pending);
        self.model.borrow_mut().pending = Some(pending);
    }

    async fn change(&self, change: Change) -> bool {
        self.change_all(vec![change]).await
    }

    /// Says whether they were made. Only the first may be refused.
    async fn change_all(&self, changes: Vec<Change>) -> bool {
        let (text, change) = (format!("{changes:?}"), &changes[0]);
        let frees = matches!(change, Change::DeleteLun { .. } | Change::DeleteSnapshot { .. });
        let event = match change {
            Change::CreateSnapshot { .. } => Some(Event::Snapshot),
            Change::CloneLun { .. } => Some(Event::Clone),
            Change::Restore { .. } => Some(Event::Restore),
            Change::ResizeLun { .. } => Some(Event::Resize),
            _ => frees.then_some(Event::Delete),
        };
        tracing::debug!("{text}");
        let result = poller::timeout(Duration::from_secs(250), self.pool.change_all(changes)).await;
        let result = result.unwrap_or_else(|| panic!("{text} never ended"));
        tracing::debug!(?result, "{text} ends");
        self.count();
        let mut model = self.model.borrow_mut();
        match &result {
            Ok(()) => {
                event.into_iter().for_each(census::note);
                model.commit(&self.pool);
            }
            Err(wafl::Error::Reservation { .. }) if model.crowded || model.is_nearly_full() => {
                census::note(Event::GuaranteeRefusal);
                model.abort(&self.pool);
            }
            Err(wafl::Error::NoSpace) if !frees && model.excuses_no_space() => {
                model.abort(&self.pool);
            }
            Err(error) => assert!(model.excuses.any(), "{text} failed without cause: {error}"),
        }
        result.is_ok()
    }
}
