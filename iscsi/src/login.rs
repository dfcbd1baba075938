//! The login phase (RFC 7143 §6.3, §11.12 and §11.13).

use std::sync::Arc;

use block::Lun;

use crate::chap::Challenge;
use crate::error::{Error, Refusal};
use crate::export::PORTAL_GROUP;
use crate::negotiation::{Answers, Keys, MAX_SEGMENT, MAX_TEXT, Parameters};
use crate::pdu::{Header, flag, opcode};
use crate::server::{Identity, Link};
use crate::wire::{Receiver, Sender};
use crate::{Export, Server};

/// The longest data segment, either way, until login ends.
const LOGIN_SEGMENT: usize = 8192;
const MAX_REQUESTS: usize = 256;
const MAX_NAME: usize = 223;

const SECURITY: u8 = 0;
const OPERATIONAL: u8 = 1;
const FULL_FEATURE: u8 = 3;

/// The outcome of a login.
pub struct Admission<L> {
    pub identity: Identity,
    /// `None` in a discovery session.
    pub export: Option<Arc<Export<L>>>,
    pub parameters: Parameters,
}

enum Security {
    AwaitMethod,
    AwaitAlgorithm,
    AwaitResponse(Challenge),
    Passed,
}

struct Login<'a, L> {
    server: &'a Server<L>,
    link: &'a Link,
    /// Known from the first whole request on.
    admission: Option<Admission<L>>,
    security: Security,
    stage: Option<u8>,
    text: Vec<u8>,
    declared: bool,
}

pub async fn run<L: Lun>(
    server: &Server<L>,
    link: &Link,
    receiver: &mut Receiver,
    sender: &Sender,
) -> Result<Admission<L>, Error> {
    let mut login = Login {
        server,
        link,
        admission: None,
        security: Security::AwaitMethod,
        stage: None,
        text: Vec::new(),
        declared: false,
    };
    for round in 1.. {
        let request = receiver.header().await?;
        if request.opcode() != opcode::LOGIN && round == 1 {
            return Err(Refusal::NotLogin.into());
        }
        sender.expected_cmd_sn.set(request.sn.get());
        let mut response = Header::new(opcode::LOGIN_RESPONSE, 0, request.task_tag.get());
        response.lun = request.lun;
        let answers = if request.opcode() != opcode::LOGIN {
            Err(Refusal::NotLogin)
        } else if request.data_len() > LOGIN_SEGMENT {
            Err(Refusal::Malformed("a login segment is above the limit of 8192 bytes"))
        } else if round > MAX_REQUESTS {
            Err(Refusal::Malformed("the login takes more than 256 requests"))
        } else {
            login.text.extend(receiver.bytes(request.data_len()).await?);
            login.step(&request, &mut response).await
        };
        match answers {
            Ok(answers) => sender.send(response, &answers.0),
            Err(refusal) => {
                response.flags = 0;
                response.data_sn.set(u32::from(refusal.status()) << 16);
                sender.send(response, &[]);
                return Err(refusal.into());
            }
        }
        if login.stage == Some(FULL_FEATURE) {
            break;
        }
    }
    Ok(login.admission.expect("the first whole request names the initiator"))
}

impl<L: Lun> Login<'_, L> {
    async fn step(&mut self, request: &Header, response: &mut Header) -> Result<Answers, Refusal> {
        let (stage, next) = (request.flags >> 2 & 3, request.flags & 3);
        let transit = request.has(flag::TRANSIT);
        if request.status != 0 {
            return Err(Refusal::Version);
        }
        if stage > OPERATIONAL
            || *self.stage.get_or_insert(stage) != stage
            || transit && (next <= stage || next == 2 || request.has(flag::CONTINUE))
        {
            return Err(Refusal::Malformed("the login's stages are out of order"));
        }
        if self.text.len() > MAX_TEXT {
            return Err(Refusal::Malformed("the login's text is above the limit of 64 KiB"));
        }
        response.flags = stage << 2;
        let mut answers = Answers::default();
        if request.has(flag::CONTINUE) {
            return Ok(answers);
        }
        let text = std::mem::take(&mut self.text);
        let keys =
            Keys::parse(&text).ok_or(Refusal::Malformed("the text is not key=value pairs"))?;
        let mut admission = match self.admission.take() {
            Some(admission) => admission,
            None => self.identify(request, &keys, &mut answers)?,
        };
        self.authenticate(&admission, stage, transit, &keys, &mut answers)?;
        for (key, value) in keys.iter().filter(|(key, _)| !is_login_key(key)) {
            admission.parameters.negotiate(key, value, &mut answers);
        }
        if stage == OPERATIONAL && !std::mem::replace(&mut self.declared, true) {
            answers.add("MaxRecvDataSegmentLength", MAX_SEGMENT);
        }
        if answers.0.len() > LOGIN_SEGMENT {
            return Err(Refusal::Malformed("the login has too many unknown keys"));
        }
        if transit && matches!(self.security, Security::Passed) {
            if next == FULL_FEATURE {
                let tsih = self.server.establish(self.link, &admission, request.lun.get() as u16);
                response.lun |= u64::from(tsih.await?);
            }
            response.flags |= flag::TRANSIT | next;
            self.stage = Some(next);
        }
        self.admission = Some(admission);
        Ok(answers)
    }

    fn identify(
        &self,
        request: &Header,
        keys: &Keys,
        answers: &mut Answers,
    ) -> Result<Admission<L>, Refusal> {
        let name = |key| match keys.get(key) {
            None | Some("") => Err(Refusal::Missing(key)),
            Some(name) if name.len() > MAX_NAME => {
                Err(Refusal::Malformed("a name is above the limit of 223 bytes"))
            }
            Some(name) => Ok(name.to_ascii_lowercase()),
        };
        let initiator = name("InitiatorName")?;
        let (target, export) = match keys.get("SessionType").unwrap_or("Normal") {
            "Discovery" => (String::new(), None),
            "Normal" => {
                let target = name("TargetName")?;
                let export = self.server.find(&target)?;
                if !export.hosts.admit(&initiator) {
                    return Err(Refusal::Forbidden { initiator, target });
                }
                answers.add("TargetPortalGroupTag", PORTAL_GROUP);
                (target, Some(export))
            }
            _ => return Err(Refusal::SessionType),
        };
        let identity = Identity { initiator, isid: request.lun.get() >> 16, target };
        Ok(Admission { identity, export, parameters: Parameters::default() })
    }

    fn authenticate(
        &mut self,
        admission: &Admission<L>,
        stage: u8,
        transit: bool,
        keys: &Keys,
        answers: &mut Answers,
    ) -> Result<(), Refusal> {
        const NEEDS_CHAP: Refusal = Refusal::Authentication("the target requires CHAP");
        let offers =
            |method| keys.get("AuthMethod").map(|list| list.split(',').any(|m| m == method));
        let Some(chap) = admission.export.as_ref().and_then(|export| export.chap.as_ref()) else {
            match offers("None") {
                Some(true) => answers.add("AuthMethod", "None"),
                Some(false) => {
                    let cause = "the initiator insists on a secret, and none is set here";
                    return Err(Refusal::Authentication(cause));
                }
                None => {}
            }
            self.security = Security::Passed;
            return Ok(());
        };
        self.security = match &self.security {
            Security::Passed => return Ok(()),
            _ if stage != SECURITY => return Err(NEEDS_CHAP),
            Security::AwaitMethod => match offers("CHAP") {
                Some(true) => {
                    answers.add("AuthMethod", "CHAP");
                    Security::AwaitAlgorithm
                }
                None if !transit => return Ok(()),
                _ => return Err(NEEDS_CHAP),
            },
            Security::AwaitAlgorithm => {
                let offered = keys.get("CHAP_A").ok_or(NEEDS_CHAP)?;
                Security::AwaitResponse(Challenge::issue(offered, answers)?)
            }
            Security::AwaitResponse(challenge) => {
                challenge.verify(chap, keys, answers)?;
                Security::Passed
            }
        };
        Ok(())
    }
}

/// Whether a key belongs to identification or security, and not to the operational parameters.
fn is_login_key(key: &str) -> bool {
    key.starts_with("CHAP_")
        || matches!(
            key,
            "InitiatorName" | "InitiatorAlias" | "TargetName" | "SessionType" | "AuthMethod"
        )
}
