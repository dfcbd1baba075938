//! The Connect command, which makes a connection one of a controller's queues (Fabrics §3.3).

use std::mem::offset_of;
use std::rc::Rc;
use std::sync::Arc;

use block::Lun;
use futures_util::stream::{self, StreamExt};
use tokio::sync::oneshot;
use uuid::Uuid;
use zerocopy::{FromZeros, IntoBytes};

use crate::admin::{self, Admin};
use crate::controller::{Link, Order, Parties};
use crate::queue::{Binding, Capsule, Command, DEPTH};
use crate::registry::Refusal;
use crate::session::Session;
use crate::wire::data::ConnectData;
use crate::wire::{Status, nqn};

/// Controller identifiers from here on ask for any controller.
const ANY_CONTROLLER: u16 = 0xfffe;
const DISABLE_SQ_FLOW_CONTROL: u32 = 1 << 18;
/// Bounds the tasks that one Connect starts on other connections.
const SETTLED_AT_ONCE: usize = 16;

pub async fn run<L: Lun>(session: Rc<Session<L>>, mut command: Command, capsule: Option<Capsule>) {
    if session.queue.binding.get().is_some() || session.is_connecting.replace(true) {
        return command.finish(Err(Status::SEQUENCE_ERROR));
    }
    match command.receive(capsule, size_of::<ConnectData>()).await {
        Ok((payload, _credit)) => {
            let mut data = ConnectData::new_zeroed();
            payload.read_at(0, data.as_mut_bytes());
            match connect(&session, &mut command, &data).await {
                Ok(controller) => command.respond(controller.into(), Status::SUCCESS),
                Err(refusal) => refuse(&session, &command, &data, refusal),
            }
        }
        Err(status) => command.finish(Err(status)),
    }
    session.is_connecting.set(false);
}

fn bad_data(name: &'static str, at: usize) -> Refusal {
    Refusal::Field { name, at: at as u16, in_data: true }
}

async fn connect<L: Lun>(
    session: &Rc<Session<L>>,
    command: &mut Command,
    data: &ConnectData,
) -> Result<u16, Refusal> {
    let (sqe, link) = (command.sqe, &session.queue.link);
    let (format, id) = (sqe.dword(10) as u16, (sqe.dword(10) >> 16) as u16);
    let last_entry = sqe.dword(11) as u16;
    if format != 0 {
        return Err(Refusal::Format);
    }
    if !(1..DEPTH).contains(&last_entry.into()) {
        return Err(Refusal::Field { name: "queue size", at: 44, in_data: false });
    }
    let subsystem = nqn(&data.subnqn).ok_or(bad_data("NQN", offset_of!(ConnectData, subnqn)))?;
    // `spdk_nvme_perf` gives no name unless it is told one. Linux's target lets it in as any host.
    let host = if data.hostnqn[0] == 0 { Some("") } else { nqn(&data.hostnqn) };
    let host = host.ok_or(bad_data("host NQN", offset_of!(ConnectData, hostnqn)))?;
    let host_id = Uuid::from_bytes(data.hostid);
    let parties = Parties { subsystem: subsystem.into(), host: host.into(), host_id };
    let entries = (sqe.dword(11) & DISABLE_SQ_FLOW_CONTROL == 0).then_some(last_entry + 1);
    let bind =
        |controller| session.queue.binding.get_or_init(|| Binding { controller, id, entries });

    if id != 0 {
        let controller = session.registry.add_queue(link, &parties, data.cntlid.get(), id)?;
        session.deadline.set(None);
        return Ok(bind(controller).controller.id);
    }
    if data.cntlid.get() < ANY_CONTROLLER {
        return Err(bad_data("controller identifier", offset_of!(ConnectData, cntlid)));
    }
    let (controller, earlier) = session.registry.add_controller(link, parties)?;
    bind(controller.clone());
    session.deadline.set(None);
    let patience = session.registry.limits.connect_time;
    if command.wait(poller::timeout(patience, settle(earlier))).await != Ok(Some(())) {
        return Err(Refusal::Unsettled);
    }
    if !controller.parties.is_discovery() {
        let (peer, id) = (session.socket.peer, controller.id);
        tracing::info!(%peer, ?host, ?subsystem, controller = id, "an NVMe host connects");
    }
    let admin = Admin::new(controller.clone(), sqe.dword(12), session.registry.limits.io_queues);
    admin::open(session, admin);
    Ok(controller.id)
}

/// A new controller may be a second path, or may replace one that the host has given up on without
/// our hearing of it. The two cannot be told apart, so the old queues stay, but the new controller
/// waits for the changes that they have received.
async fn settle(earlier: Vec<Arc<Link>>) {
    let ask = |link: Arc<Link>| async move {
        let (answer, answered) = oneshot::channel();
        link.send(Order::Settle(answer));
        // A link that ends without answering has no commands left.
        let _ = answered.await;
    };
    stream::iter(earlier).for_each_concurrent(SETTLED_AT_ONCE, ask).await;
}

fn refuse<L: Lun>(session: &Session<L>, command: &Command, data: &ConnectData, refusal: Refusal) {
    let (host, subsystem) = (nqn(&data.hostnqn).unwrap_or(""), nqn(&data.subnqn).unwrap_or(""));
    let peer = session.socket.peer;
    tracing::warn!(%peer, ?host, ?subsystem, "refusing an NVMe Connect: {refusal}");
    let in_data = |at: usize| at as u64 | 1 << 16;
    // A host that is told not to retry gives up for good. A subsystem may yet come back.
    let passing = Status::INVALID_PARAMETERS.retriable();
    let (result, status) = match refusal {
        Refusal::Format => (0, Status::INCOMPATIBLE_FORMAT),
        Refusal::Field { at, in_data: true, .. } => {
            (in_data(at.into()), Status::INVALID_PARAMETERS)
        }
        Refusal::Field { at, .. } => (at.into(), Status::INVALID_PARAMETERS),
        Refusal::NoSubsystem => (in_data(offset_of!(ConnectData, subnqn)), passing),
        Refusal::NoController => (in_data(offset_of!(ConnectData, cntlid)), passing),
        Refusal::Host => (0, Status::INVALID_HOST),
        Refusal::Full(_) | Refusal::Unsettled => (0, Status::CONTROLLER_BUSY),
        Refusal::Sequence => (0, Status::SEQUENCE_ERROR.retriable()),
    };
    command.respond(result, status);
    session.has_last_words.set(true);
    session.close();
}
