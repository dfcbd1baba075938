//! Logging in without authentication (RFC 7143 §6.3).

use std::collections::BTreeMap;

use poller::Payload;
use poller::net::{Inbox, Outbox};

use super::wire::{self, Framing, Header};
use crate::initiator::link::violation;
use crate::initiator::{Address, Error, Options, Result};

const HOST: &str = "iqn.2026-12.local.stroop:bench";

const TRANSIT: u8 = 0x80;
const CONTINUE: u8 = 0x40;
const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const FULL_FEATURE: u8 = 3;
/// How many responses one stage may take.
const MAX_ROUNDS: usize = 16;

/// What a login settled.
pub struct Terms {
    /// The most data that goes with its command.
    pub immediate: usize,
    /// The longest data segment that the target takes.
    pub max_segment: usize,
    /// The last response, for its sequence numbers.
    pub last: Header,
}

struct Login<'a> {
    outbox: &'a Outbox,
    inbox: &'a mut Inbox,
    request: Header,
    answers: BTreeMap<String, String>,
}

pub async fn log_in(
    outbox: &Outbox,
    inbox: &mut Inbox,
    address: &Address,
    options: &Options,
) -> Result<Terms> {
    let [a, b, c, d] = options.identity.to_be_bytes();
    let request = Header {
        opcode: wire::LOGIN_REQUEST | wire::IMMEDIATE,
        // An ISID of the random type.
        lun: [0x80, 0, a, b, c, d, 0, 0],
        number: 1.into(),
        ..Header::default()
    };
    let mut login = Login { outbox, inbox, request, answers: BTreeMap::new() };
    let introduction = [
        ("InitiatorName", options.host.as_deref().unwrap_or(HOST)),
        ("TargetName", &address.name),
        ("SessionType", "Normal"),
        ("AuthMethod", "None"),
    ];
    login.stage(SECURITY, OPERATIONAL, &introduction).await?;

    let digest = if options.digests { "CRC32C" } else { "None" };
    let max_segment = wire::MAX_SEGMENT.to_string();
    let offer = [
        ("HeaderDigest", digest),
        ("DataDigest", digest),
        ("MaxRecvDataSegmentLength", &max_segment),
        ("InitialR2T", "Yes"),
        ("ImmediateData", "Yes"),
        ("FirstBurstLength", "262144"),
        ("MaxBurstLength", "1048576"),
        ("MaxOutstandingR2T", "1"),
        ("MaxConnections", "1"),
        ("DataPDUInOrder", "Yes"),
        ("DataSequenceInOrder", "Yes"),
        ("DefaultTime2Wait", "0"),
        ("DefaultTime2Retain", "0"),
        ("ErrorRecoveryLevel", "0"),
    ];
    let last = login.stage(OPERATIONAL, FULL_FEATURE, &offer).await?;

    let answer = |key, default| login.answers.get(key).map_or(default, String::as_str);
    if [answer("HeaderDigest", "None"), answer("DataDigest", "None")] != [digest; 2] {
        return Err(Error::Refused("it does not agree about digests".to_owned()));
    }
    let length = |key, default| {
        let bytes =
            answer(key, default).parse().ok().filter(|bytes| (512..1 << 24).contains(bytes));
        bytes.ok_or_else(|| Error::Protocol(format!("its {key} is not a valid length")))
    };
    let max_segment: usize = length("MaxRecvDataSegmentLength", "8192")?;
    let immediate = match answer("ImmediateData", "Yes") {
        "Yes" => length("FirstBurstLength", "65536")?.min(max_segment),
        _ => 0,
    };
    Ok(Terms { immediate, max_segment, last })
}

impl Login<'_> {
    /// Offers `keys`, and gives the response that moves on to the next stage.
    async fn stage(&mut self, current: u8, next: u8, keys: &[(&str, &str)]) -> Result<Header> {
        let plain = Framing { digests: false };
        let mut offer: String =
            keys.iter().map(|(key, value)| format!("{key}={value}\0")).collect();
        let (mut text, mut continued) = (Vec::new(), false);
        for _ in 0..MAX_ROUNDS {
            self.request.flags = current << 2 | if continued { 0 } else { TRANSIT | next };
            let data = Payload::copy_of(std::mem::take(&mut offer).as_bytes());
            plain.send(self.outbox, self.request, data);
            let response = plain.header(self.inbox).await?;
            if response.opcode != wire::LOGIN_RESPONSE {
                return Err(violation("it does not speak iSCSI on this port"));
            }
            text.extend(plain.segment(self.inbox, &response).await?);
            refusal((response.tail[1].get() >> 16) as u16)?;
            self.request.expected = response.number.get().wrapping_add(1).into();
            continued = response.flags & CONTINUE != 0;
            if response.flags & TRANSIT != 0 {
                let text = String::from_utf8_lossy(&text);
                let pairs = text.split('\0').filter_map(|pair| pair.split_once('='));
                self.answers.extend(pairs.map(|(key, value)| (key.to_owned(), value.to_owned())));
                return Ok(response);
            }
        }
        Err(Error::Refused("the login never ended; CHAP is not supported here".to_owned()))
    }
}

/// RFC 7143 §11.13.5.
fn refusal(status: u16) -> Result<()> {
    let reason = match status {
        0 => return Ok(()),
        0x0100..=0x01ff => "the target has moved to another portal",
        0x0201 => "it wants authentication, and CHAP is not supported here",
        0x0202 => "it does not admit this initiator's name",
        0x0203 => "it has no target of that name",
        _ => "the login failed",
    };
    Err(Error::Refused(format!("{reason} (status {status:#06x})")))
}
