//! Task management functions (RFC 7143 §11.5 and §11.6).
//!
//! Each is answered only once the writes that it affects can no longer land. It waits for that in a
//! task of its own, so the session goes on answering pings.

use std::rc::Rc;

use block::Lun;

use crate::pdu::{Header, flag, opcode};
use crate::session::Session;
use crate::task_set::Label;

const MAX_IN_PROGRESS: usize = 16;

const ABORT_TASK: u8 = 1;
const ABORT_TASK_SET: u8 = 2;
/// The same as the last, since each nexus has a task set of its own.
const CLEAR_TASK_SET: u8 = 4;
const LUN_RESET: u8 = 5;
const WARM_RESET: u8 = 6;
const COLD_RESET: u8 = 7;
const TASK_REASSIGN: u8 = 8;

#[derive(Clone, Copy)]
enum Response {
    Complete = 0,
    NoTask = 1,
    NoLun = 2,
    NoReassignment = 4,
    NotSupported = 5,
    Rejected = 255,
}

pub fn start<L: Lun>(session: &Rc<Session<L>>, request: &Header) {
    let (function, lun, request) = (request.flags & 0x7f, request.lun.get(), *request);
    let units = match function {
        _ if session.managing.get() >= MAX_IN_PROGRESS => Err(Response::Rejected),
        ABORT_TASK => Ok(Vec::new()),
        ABORT_TASK_SET | CLEAR_TASK_SET => {
            session.nexus.unit(lun).map(|_| Vec::new()).ok_or(Response::NoLun)
        }
        LUN_RESET => session.nexus.unit(lun).map(|unit| vec![unit]).ok_or(Response::NoLun),
        WARM_RESET | COLD_RESET => Ok(session.nexus.units()),
        TASK_REASSIGN => Err(Response::NoReassignment),
        _ => Err(Response::NotSupported),
    };
    let units = match units {
        Ok(units) => units,
        Err(response) => return respond(session, &request, response),
    };
    let affects = move |task: &Label| match function {
        ABORT_TASK => request.transfer_tag == task.task_tag,
        WARM_RESET | COLD_RESET => true,
        _ => task.lun == lun,
    };
    let (found, mark) = session.tasks.abort(affects);
    if function == ABORT_TASK && !found {
        return respond(session, &request, abort_unseen(session, &request));
    }
    session.managing.update(|count| count + 1);
    let session = session.clone();
    poller::spawn(async move {
        for unit in units {
            unit.reset().await;
        }
        session.tasks.ended(mark, affects).await;
        session.managing.update(|count| count - 1);
        respond(&session, &request, Response::Complete);
        if function == COLD_RESET {
            session.server.cut_others(&session.identity.target, &session.link);
            session.sender.outbox.drained_to(0).await;
            session.link.cut();
        }
    });
}

/// An initiator may abort a command that it numbered but never sent. It then counts as received.
fn abort_unseen<L>(session: &Session<L>, request: &Header) -> Response {
    let (expected, referred) = (&session.sender.expected_cmd_sn, request.max_cmd_sn.get());
    let ahead = request.sn.get().wrapping_sub(referred);
    if referred != expected.get() || !(1..=session.sender.window()).contains(&ahead) {
        return Response::NoTask;
    }
    expected.set(referred.wrapping_add(1));
    Response::Complete
}

fn respond<L>(session: &Session<L>, request: &Header, response: Response) {
    let mut header = Header::new(opcode::MANAGEMENT_RESPONSE, flag::FINAL, request.task_tag.get());
    header.response = response as u8;
    session.sender.send(header, &[]);
}
