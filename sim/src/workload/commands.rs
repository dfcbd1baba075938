//! Commands to a LUN, each judged by the oracle.

use std::cell::RefMut;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use bench::initiator;
use block::{Error, Lun as _};
use poller::Payload;

use super::route::{Failure, Outcome, Route};
use super::{Adapter, Model, Place, Session, Shape};
use crate::census::{Event, note_if};
use crate::oracle::{Image, Verdict, Version, View};

/// Long enough for several drives to time out in turn.
const LONGEST_COMMAND: Duration = Duration::from_secs(200);

/// A LUN as one host sees it. Ranges are in bytes.
pub struct Target<'a> {
    session: &'a Session,
    route: Route<'a>,
    pub place: Place,
    pub image: Image,
    pub shape: Rc<Shape>,
}

impl<'a> Target<'a> {
    /// None if the LUN is being deleted.
    pub fn new(session: &'a Session, place: Place) -> Option<Target<'a>> {
        let model = session.model.borrow();
        let entry = model.catalog.luns.get(&place)?;
        let (lun, image) = (place.find(&session.pool), entry.image);
        assert!(lun.is_some() || model.is_doomed(image), "{place} has vanished");
        let route = Route { lun: lun?, image, adapter: None };
        Some(Target { session, route, place, image, shape: entry.shape.clone() })
    }

    /// Has commands go over the network.
    pub fn through(&mut self, adapter: &'a Adapter) {
        self.session.fabric.export(self.image, &self.route.lun);
        adapter.rescan(self.image, self.shape.size);
        self.route.adapter = Some(adapter);
    }

    pub fn lun(&self) -> &wafl::Lun {
        &self.route.lun
    }

    pub async fn read(&self, bytes: Range<u64>) -> Option<Payload> {
        let view = self.view(&bytes);
        let result = self.issue("read", &bytes, None, self.route.read(&bytes)).await;
        let data = result.inspect_err(|failure| self.excuse("read", &bytes, failure)).ok()?;
        self.judge("read", &bytes, |model| model.oracle.read(view, &data));
        Some(data)
    }

    /// Reads any number of cells.
    pub async fn verify(&self, mut cells: Range<usize>) {
        while !cells.is_empty() {
            let bytes = self.shape.transfer(cells.clone());
            cells.start += self.shape.cells(&bytes).len();
            self.read(bytes).await;
        }
    }

    /// Reads where no host ever writes.
    pub async fn read_gap(&self, bytes: Range<u64>) {
        match self.issue("read", &bytes, None, self.route.read(&bytes)).await {
            Ok(data) => {
                let stray = data.first_difference(&zeros(&bytes));
                assert_eq!(stray, None, "{} has data in {bytes:?}, never written", self.place);
            }
            Err(failure) => self.excuse("read", &bytes, &failure),
        }
    }

    /// Says whether it was acknowledged.
    pub async fn write(&self, bytes: Range<u64>) -> bool {
        let (version, data) = self.model().oracle.write(self.image, self.shape.cells(&bytes));
        self.send(version, &bytes, data).await
    }

    pub async fn write_zeros(&self, bytes: Range<u64>) {
        self.send(self.begin_zeroing(&bytes), &bytes, zeros(&bytes)).await;
    }

    pub async fn unmap(&self, bytes: Range<u64>) {
        let version = self.begin_zeroing(&bytes);
        match self.issue("unmap", &bytes, Some(version), self.route.unmap(&bytes)).await {
            // Invariant 8: only snapshots, or damage beyond parity, can keep a pool from unmapping.
            Err(Failure::Lun(Error::NoSpace)) => {
                let mut model = self.model();
                let held = model.shared && !self.lun().is_reserved() || model.excuses.damaged;
                let excused = held && model.excuses_no_space();
                assert!(excused, "no space to unmap {bytes:?} of {}", self.place);
                model.oracle.doubt(version);
            }
            result => drop(self.conclude("unmap", &bytes, version, result)),
        }
    }

    /// Reads, and then writes if the bytes are still the same.
    pub async fn compare_and_write(&self, bytes: Range<u64>) {
        const NAME: &str = "compare-and-write";
        let Some(expected) = self.read(bytes.clone()).await else { return };
        let view = self.view(&bytes);
        let (version, data) = self.model().oracle.write(self.image, self.shape.cells(&bytes));
        let swap = self.route.compare_and_write(bytes.start, expected.clone(), data);
        match self.issue(NAME, &bytes, Some(version), swap).await {
            Ok(()) => self.judge(NAME, &bytes, |m| m.oracle.swapped(view, &expected, version)),
            Err(Failure::Lun(Error::Miscompare { .. })) => self.judge(NAME, &bytes, |model| {
                model.oracle.refuse(version)?;
                model.oracle.miscompared(view, &expected)
            }),
            failure => drop(self.conclude(NAME, &bytes, version, failure)),
        }
    }

    /// Asks whether `offset` is mapped. What is called a hole must read as zeros.
    pub async fn extent(&self, offset: u64) {
        let bytes = offset..self.shape.size;
        let (view, ask) = (self.view(&bytes), async { Ok(self.lun().extent(offset).await?) });
        match self.issue("extent", &bytes, None, ask).await {
            Ok(extent) => {
                let fits = (1..=self.lun().info().size - offset).contains(&extent.len);
                assert!(fits, "{} has {extent:?} at {offset}", self.place);
                let cells = self.shape.cells(&(offset..offset + extent.len)).len();
                let holes = if extent.mapped { 0 } else { cells };
                self.judge("extent", &bytes, |model| model.oracle.hole(view, holes));
            }
            Err(failure) => self.excuse("extent", &bytes, &failure),
        }
    }

    /// A snapshot, or a LUN that has been deleted, takes no write.
    pub async fn write_in_vain(&self, due: Error) {
        const NAME: &str = "forbidden write";
        let bytes = self.shape.transfer(0..1);
        let data = Payload::copy_of(&vec![0xee; self.shape.block_size as usize]);
        match self.issue(NAME, &bytes, None, self.route.write(bytes.start, data)).await {
            Ok(()) => panic!("{} took a write, though {due}", self.place),
            Err(Failure::Lun(error)) if error == due => {}
            Err(Failure::Fabric(initiator::Error::Failed(_))) => {}
            Err(failure) => self.excuse(NAME, &bytes, &failure),
        }
    }

    fn model(&self) -> RefMut<'_, Model> {
        self.session.model.borrow_mut()
    }

    fn view(&self, bytes: &Range<u64>) -> View {
        self.model().oracle.view(self.image, self.shape.cells(bytes))
    }

    fn begin_zeroing(&self, bytes: &Range<u64>) -> Version {
        let mut model = self.model();
        model.gauge();
        model.oracle.zero(self.image, self.shape.cells(bytes))
    }

    async fn send(&self, version: Version, bytes: &Range<u64>, data: Payload) -> bool {
        let write = self.route.write(bytes.start, data);
        let result = self.issue("write", bytes, Some(version), write).await;
        self.conclude("write", bytes, version, result)
    }

    async fn issue<T>(
        &self,
        name: &str,
        bytes: &Range<u64>,
        version: Option<Version>,
        command: impl Future<Output = Outcome<T>>,
    ) -> Outcome<T> {
        let (place, cells) = (&self.place, self.shape.cells(bytes));
        tracing::debug!(?version, ?cells, now = ?self.session.world.now(), "{name} {place} {bytes:?}");
        let result = poller::timeout(LONGEST_COMMAND, Box::pin(command)).await;
        let result = result.unwrap_or_else(|| panic!("{name} of {place} {bytes:?} never ended"));
        tracing::debug!(?version, failure = ?result.as_ref().err(), "{name} {place} {bytes:?} ends");
        self.session.count();
        result
    }

    fn conclude(
        &self,
        name: &str,
        bytes: &Range<u64>,
        version: Version,
        result: Outcome<()>,
    ) -> bool {
        match &result {
            Ok(()) => {
                self.model().roster.note_write();
                note_if(Event::ReservedWrite, self.lun().is_reserved() && self.model().refused);
                self.judge(name, bytes, |model| model.oracle.acknowledge(version));
            }
            Err(Failure::Lun(Error::NoSpace)) => {
                let broken = self.lun().is_reserved() && !self.model().excuses.damaged;
                assert!(!broken, "no space to {name} {bytes:?} of {}, reserved", self.place);
                let excused = self.model().excuses_no_space();
                assert!(excused, "no space to {name} {bytes:?} of {} in a roomy pool", self.place);
                self.judge(name, bytes, |model| model.oracle.refuse(version));
            }
            // It stays in flight for the oracle, since it may land until the next crash.
            Err(failure) => self.excuse(name, bytes, failure),
        }
        result.is_ok()
    }

    fn excuse(&self, name: &str, bytes: &Range<u64>, failure: &Failure) {
        let model = self.model();
        let (doomed, faults) = (model.is_doomed(self.image), model.excuses.any());
        let excused = match failure {
            Failure::Lun(error) => model.excuses(self.image, *error),
            Failure::Fabric(initiator::Error::Lost(_)) => doomed || self.session.fabric.cuts.get(),
            Failure::Fabric(initiator::Error::Refused(_)) => doomed,
            Failure::Fabric(initiator::Error::Failed(_)) => doomed || faults,
            Failure::Fabric(_) => false,
        };
        note_if(Event::ExcusedError, faults && !doomed);
        assert!(excused, "{name} of {} {bytes:?} failed without cause: {failure}", self.place);
    }

    fn judge(&self, name: &str, bytes: &Range<u64>, rule: impl FnOnce(&mut Model) -> Verdict) {
        if let Err(violation) = rule(&mut self.model()) {
            panic!("{name} of {} {bytes:?}, shaped {:?}: {violation}", self.place, self.shape);
        }
    }
}

fn zeros(bytes: &Range<u64>) -> Payload {
    Payload::zeroed((bytes.end - bytes.start) as usize)
}
