//! The admin queue (Base §5), and the part of a controller that only it touches.
//!
//! It has a connection and buffers of its own and never calls a LUN, so Keep Alive waits behind
//! nothing.

mod events;
mod features;
mod identify;
mod logs;
mod properties;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use block::Lun;

use self::events::Events;
use self::features::Features;
use crate::controller::{Controller, Order};
use crate::queue::{Capsule, Command, DONE, Reply};
use crate::session::Session;
use crate::wire::Status;
use crate::wire::command::{admin, fabrics};

/// NVM Express 1.4.
const VERSION: u32 = 0x0001_0400;
/// The granularity of the Keep Alive timer, which is one unit of KAS.
const KEEP_ALIVE_STEP_MS: u64 = 100;
/// For a discovery controller whose host asked for no Keep Alive (Fabrics §5.2).
const DISCOVERY_IDLE: Duration = Duration::from_secs(120);

pub struct Admin {
    controller: Arc<Controller>,
    /// CC and CSTS.
    configuration: Cell<u32>,
    status: Cell<u32>,
    defaults: Features,
    features: RefCell<Features>,
    events: Events,
}

impl Admin {
    pub fn new(controller: Arc<Controller>, keep_alive_ms: u32, io_queues: u16) -> Admin {
        let defaults = Features::new(keep_alive_ms, io_queues);
        Admin {
            controller,
            configuration: Cell::new(0),
            status: Cell::new(0),
            features: RefCell::new(defaults.clone()),
            defaults,
            events: Events::default(),
        }
    }

    /// Lets go of the commands that wait for events.
    pub fn close(&self) {
        self.events.reset();
    }

    fn is_discovery(&self) -> bool {
        self.controller.parties.is_discovery()
    }

    fn keep_alive_deadline(&self) -> Option<Duration> {
        let timeout = match u64::from(self.features.borrow().keep_alive_ms) {
            0 => self.is_discovery().then_some(DISCOVERY_IDLE)?,
            ms => Duration::from_millis(ms.next_multiple_of(KEEP_ALIVE_STEP_MS)),
        };
        Some(poller::now() + timeout)
    }
}

/// Makes `session` an admin queue.
pub fn open<L: Lun>(session: &Rc<Session<L>>, admin: Admin) {
    // Before there is an `Admin` to tell, so that the first view raises no event.
    session.refresh();
    let admin = session.admin.get_or_init(|| admin);
    admin.events.generation.set(session.registry.discover(&admin.controller.parties.host).0);
    restart_timer(session, admin);
    poller::spawn(events::collect_notices(session.clone()));
}

/// For when the deadline may have come nearer than the one that the session is sleeping for.
fn restart_timer<L: Lun>(session: &Session<L>, admin: &Admin) {
    session.deadline.set(admin.keep_alive_deadline());
    session.queue.link.send(Order::Look);
}

pub fn start<L: Lun>(session: Rc<Session<L>>, mut command: Command, capsule: Option<Capsule>) {
    let Some(admin) = session.admin.get() else {
        return command.finish(Err(Status::SEQUENCE_ERROR));
    };
    // Any admin command shows life: Linux sends no Keep Alive until it has set the controller up.
    session.deadline.set(admin.keep_alive_deadline());
    session.refresh();
    if command.sqe.fabrics().is_none() && !admin.is_ready() {
        return command.finish(Err(Status::SEQUENCE_ERROR));
    }
    match command.sqe.opcode {
        admin::KEEP_ALIVE => command.finish(Ok(DONE)),
        admin::EVENT_REQUEST => admin.request_event(command),
        _ => poller::spawn(async move {
            let admin = session.admin.get().expect("an admin queue stays one");
            let outcome = execute(&session, admin, &mut command, capsule).await;
            command.finish(outcome);
        }),
    }
}

async fn execute<L: Lun>(
    session: &Session<L>,
    admin: &Admin,
    command: &mut Command,
    capsule: Option<Capsule>,
) -> Result<Reply, Status> {
    let sqe = command.sqe;
    match (sqe.fabrics(), sqe.opcode) {
        (Some(fabrics::PROPERTY_GET), _) => properties::get(admin, &sqe).map(Reply::Value),
        (Some(fabrics::PROPERTY_SET), _) => properties::set(session, admin, command).await,
        (_, admin::IDENTIFY) => {
            command.prepare(identify::LEN, || identify::data(session, admin, &sqe)).await
        }
        (_, admin::GET_LOG_PAGE) => logs::get(session, admin, command).await,
        (_, admin::GET_FEATURES) => features::get(session, admin, command).await,
        (_, admin::SET_FEATURES) => features::set(session, admin, command, capsule).await,
        (_, admin::ABORT) => {
            // Abort is best effort, and any other command is already on its way to its end.
            let (queue, cid) = (sqe.dword(10) as u16, (sqe.dword(10) >> 16) as u16);
            let aborted = queue == 0 && admin.events.abort(cid);
            Ok(Reply::Value((!aborted).into()))
        }
        _ => Err(Status::INVALID_OPCODE),
    }
}
