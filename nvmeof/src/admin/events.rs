//! Asynchronous events (Base §5.2), and what their log pages have to tell.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::pin::pin;
use std::rc::Rc;

use block::Lun;
use block::reservations::Notice;
use futures_util::future::{Either, select, select_all};
use poller::Signal;
use zerocopy::FromZeros;

use super::Admin;
use super::logs;
use crate::queue::{Command, Reply};
use crate::session::Session;
use crate::wire::Status;
use crate::wire::data::ReservationNotice;

pub const MAX_REQUESTS: usize = 4;
/// Bits of the event configuration, and of Identify's OAES.
pub const NAMESPACE_NOTICES: u32 = 1 << 8;
pub const DISCOVERY_NOTICES: u32 = 1 << 31;

const MAX_CHANGED: usize = 1024;
const MAX_NOTICES: usize = 256;

#[derive(Clone, Copy)]
pub enum Event {
    Namespaces,
    Discovery,
    Reservation,
}

impl Event {
    const ALL: [Event; 3] = [Event::Namespaces, Event::Discovery, Event::Reservation];

    /// Its type, its information and its log page, as a completion gives them.
    fn result(self) -> u64 {
        let bytes = match self {
            Event::Namespaces => [2, 0x00, logs::CHANGED_NAMESPACES, 0],
            Event::Discovery => [2, 0xf0, logs::DISCOVERY, 0],
            Event::Reservation => [6, 0x00, logs::RESERVATION, 0],
        };
        u32::from_le_bytes(bytes).into()
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Quiet,
    Raised,
    /// Not to be reported again until the host has read the log page.
    Reported,
}

#[derive(Default)]
pub struct Events {
    /// The registry's generation when it was last seen.
    pub generation: Cell<u64>,
    requests: RefCell<VecDeque<Command>>,
    states: [Cell<State>; Event::ALL.len()],
    changed: RefCell<BTreeSet<u32>>,
    notices: RefCell<VecDeque<ReservationNotice>>,
    notice_count: Cell<u64>,
    /// Notified when the namespaces may be others, and when the connection closes.
    upset: Signal,
}

impl Events {
    /// Outstanding requests end without a completion.
    pub fn reset(&self) {
        self.requests.take();
        self.changed.take();
        self.notices.take();
        self.states.iter().for_each(|state| state.set(State::Quiet));
        self.upset.notify();
    }

    pub fn abort(&self, cid: u16) -> bool {
        let mut requests = self.requests.borrow_mut();
        let at = requests.iter().position(|request| request.sqe.cid == cid);
        let request = at.and_then(|at| requests.remove(at));
        request.map(|request| request.finish(Err(Status::ABORT_REQUESTED))).is_some()
    }

    fn raise(&self, event: Event) {
        let state = &self.states[event as usize];
        if state.get() == State::Quiet {
            state.set(State::Raised);
        }
    }

    /// The host has read the event's log page.
    pub fn clear(&self, event: Event) {
        self.states[event as usize].set(State::Quiet);
        if matches!(event, Event::Reservation) && !self.notices.borrow().is_empty() {
            self.raise(event);
        }
    }

    pub fn take_changed(&self) -> Vec<u32> {
        let changed = self.changed.take();
        if changed.len() > MAX_CHANGED { vec![u32::MAX] } else { changed.into_iter().collect() }
    }

    pub fn take_notice(&self) -> ReservationNotice {
        let mut notices = self.notices.borrow_mut();
        let notice = notices.pop_front().unwrap_or_else(ReservationNotice::new_zeroed);
        ReservationNotice { available: notices.len() as u8, ..notice }
    }
}

impl Admin {
    pub(super) fn request_event(&self, command: Command) {
        if self.events.requests.borrow().len() == MAX_REQUESTS || command.check_open().is_err() {
            return command.finish(Err(Status::EVENT_LIMIT_EXCEEDED));
        }
        self.events.requests.borrow_mut().push_back(command);
        self.deliver();
    }

    /// Completes a request for each event that is raised and enabled.
    pub(super) fn deliver(&self) {
        let configuration = self.features.borrow().events;
        for event in Event::ALL {
            let enabled = match event {
                Event::Namespaces => configuration & NAMESPACE_NOTICES != 0,
                Event::Discovery => configuration & DISCOVERY_NOTICES != 0,
                Event::Reservation => true,
            };
            let state = &self.events.states[event as usize];
            if enabled
                && state.get() == State::Raised
                && let Some(request) = self.events.requests.borrow_mut().pop_front()
            {
                state.set(State::Reported);
                request.finish(Ok(Reply::Value(event.result())));
            }
        }
    }

    /// The session has fetched a new view, in which these namespaces differ.
    pub fn notice_view(&self, generation: u64, changed: Vec<u32>) {
        let events = &self.events;
        if events.generation.replace(generation) != generation && self.is_discovery() {
            events.raise(Event::Discovery);
        }
        for nsid in changed {
            events.changed.borrow_mut().insert(nsid);
            events.raise(Event::Namespaces);
        }
        events.upset.notify();
        self.deliver();
    }

    fn notice_reservation(&self, nsid: u32, notice: Notice) {
        let kind: u8 = match notice {
            Notice::RegistrationPreempted => 1,
            Notice::ReservationReleased => 2,
            Notice::ReservationPreempted => 3,
            Notice::Reset => return,
        };
        if self.features.borrow().masked_notices(nsid) & 1 << kind != 0 {
            return;
        }
        let events = &self.events;
        // The count goes on when the log is full, which is how a host sees that it lost some.
        let count = events.notice_count.get() + 1;
        events.notice_count.set(count);
        let mut notices = events.notices.borrow_mut();
        notices.truncate(MAX_NOTICES - 1);
        let (count, nsid) = (count.into(), nsid.into());
        notices.push_back(ReservationNotice {
            count,
            kind,
            nsid,
            ..ReservationNotice::new_zeroed()
        });
        events.raise(Event::Reservation);
        self.deliver();
    }
}

/// Turns what other hosts do to this host's reservations into events, until the connection closes.
pub async fn collect_notices<L: Lun>(session: Rc<Session<L>>) {
    let admin = session.admin.get().expect("it is started for an admin queue");
    while !session.queue.link.is_closed() {
        let namespaces = session.namespaces.borrow().clone();
        let upset = pin!(admin.events.upset.next());
        if namespaces.is_empty() {
            upset.await;
            continue;
        }
        let notices = namespaces.iter().map(|(nsid, namespace)| {
            Box::pin(async move { (*nsid, namespace.attachment.next_notice().await) })
        });
        if let Either::Right((((nsid, notice), ..), _)) = select(upset, select_all(notices)).await {
            admin.notice_reservation(nsid, notice);
        }
    }
}
