//! Text requests, of which SendTargets is the main one (RFC 7143 §11.10 and Appendix C).

use std::net::SocketAddr;

use block::Lun;

use crate::error::Error;
use crate::export::PORTAL_GROUP;
use crate::negotiation::{Answers, Keys, MAX_TEXT, Parameters, length};
use crate::pdu::{Header, NO_TAG, Reason, flag, opcode};
use crate::session::Session;

/// The transfer tag that asks for, or offers, the rest of an exchange.
const MORE: u32 = 1;

/// A session's one exchange of text, either side of which may span PDUs.
#[derive(Default)]
pub struct Exchange {
    task_tag: Option<u32>,
    request: Vec<u8>,
    unsent: Vec<u8>,
}

impl Exchange {
    pub fn step<L: Lun>(
        &mut self,
        session: &Session<L>,
        request: &Header,
        text: &[u8],
    ) -> Result<(), Error> {
        let task_tag = request.task_tag.get();
        if request.transfer_tag == NO_TAG {
            *self = Exchange { task_tag: Some(task_tag), ..Exchange::default() };
        } else if request.transfer_tag != MORE || self.task_tag != Some(task_tag) {
            session.sender.reject(request, Reason::InvalidField);
            return Ok(());
        }
        self.request.extend_from_slice(text);
        if self.request.len() > MAX_TEXT {
            return Err(Error::Oversized { len: self.request.len(), limit: MAX_TEXT });
        }
        if !request.has(flag::CONTINUE) && self.unsent.is_empty() {
            let text = std::mem::take(&mut self.request);
            let keys = Keys::parse(&text).ok_or(Error::Protocol("text is not key=value pairs"))?;
            self.unsent = answer(session, &keys).0;
        }
        let rest =
            self.unsent.split_off(self.unsent.len().min(session.parameters.get().peer_segment));
        let (flags, transfer_tag) = match (rest.is_empty(), request.has(flag::FINAL)) {
            (true, true) => (flag::FINAL, NO_TAG),
            (true, false) => (0, MORE),
            (false, _) => (flag::CONTINUE, MORE),
        };
        let mut response = Header::new(opcode::TEXT_RESPONSE, flags, task_tag);
        response.transfer_tag.set(transfer_tag);
        session.sender.send(response, &std::mem::replace(&mut self.unsent, rest));
        Ok(())
    }
}

fn answer<L: Lun>(session: &Session<L>, keys: &Keys) -> Answers {
    let mut answers = Answers::default();
    for (key, value) in keys.iter() {
        match (key, length(value)) {
            ("SendTargets" | "InitiatorAlias", _) => {}
            ("MaxRecvDataSegmentLength", Some(peer_segment)) => {
                session.parameters.set(Parameters { peer_segment, ..session.parameters.get() });
            }
            _ if key.starts_with('X') => answers.add(key, "NotUnderstood"),
            _ => answers.add(key, "Reject"),
        }
    }
    let wanted = match keys.get("SendTargets") {
        None => return answers,
        Some("All") if session.is_discovery() => None,
        Some("All" | "") => Some(session.identity.target.as_str()),
        name => name,
    };
    for name in session.server.targets_of(&session.identity.initiator) {
        if wanted.is_none_or(|wanted| wanted.eq_ignore_ascii_case(&name)) {
            answers.add("TargetName", name);
            for portal in &session.link.portals {
                // Without a scope, which only this machine knows.
                let portal = SocketAddr::new(portal.ip(), portal.port());
                answers.add("TargetAddress", format_args!("{portal},{PORTAL_GROUP}"));
            }
        }
    }
    answers
}
