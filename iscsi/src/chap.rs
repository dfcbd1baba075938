//! CHAP (RFC 1994, and RFC 7143 §12.1.3).

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use md5::{Digest, Md5};
use sha2::Sha256;
use subtle::ConstantTimeEq;

use crate::Chap;
use crate::error::Refusal::{self, Authentication};
use crate::negotiation::{Answers, Keys, number};

const MAX_CHALLENGE: usize = 1024;

#[derive(Clone, Copy)]
enum Algorithm {
    Md5 = 5,
    Sha256 = 7,
}

impl Algorithm {
    fn respond(self, id: u8, secret: &str, challenge: &[u8]) -> Vec<u8> {
        let message = [&[id], secret.as_bytes(), challenge].concat();
        match self {
            Algorithm::Md5 => Md5::digest(message).to_vec(),
            Algorithm::Sha256 => Sha256::digest(message).to_vec(),
        }
    }
}

/// A binary value (§6.1).
fn decode(value: &str) -> Option<Vec<u8>> {
    match value.split_at_checked(2)? {
        ("0x" | "0X", digits) if digits.len() % 2 == 1 => hex::decode(format!("0{digits}")).ok(),
        ("0x" | "0X", digits) => hex::decode(digits).ok(),
        ("0b" | "0B", digits) => BASE64_STANDARD.decode(digits).ok(),
        _ => None,
    }
}

fn encode(bytes: &[u8]) -> String {
    format!("0x{}", hex::encode(bytes))
}

/// A challenge that awaits its response.
pub struct Challenge {
    algorithm: Algorithm,
    id: u8,
    bytes: Vec<u8>,
}

impl Challenge {
    /// Uses the first of the offered algorithms that is supported.
    pub fn issue(offered: &str, answers: &mut Answers) -> Result<Challenge, Refusal> {
        let known =
            |code| [Algorithm::Md5, Algorithm::Sha256].into_iter().find(|a| *a as usize == code);
        let algorithm = (offered.split(',').filter_map(number).find_map(known))
            .ok_or(Authentication("the initiator offers neither MD5 nor SHA-256"))?;
        let words = if matches!(algorithm, Algorithm::Md5) { 2 } else { 4 };
        let bytes: Vec<u8> = (0..words).flat_map(|_| poller::random().to_le_bytes()).collect();
        let id = poller::random() as u8;
        answers.add("CHAP_A", algorithm as u8);
        answers.add("CHAP_I", id);
        answers.add("CHAP_C", encode(&bytes));
        Ok(Challenge { algorithm, id, bytes })
    }

    /// Checks the initiator's response, and only then answers its challenge, if it sent one.
    pub fn verify(&self, chap: &Chap, keys: &Keys, answers: &mut Answers) -> Result<(), Refusal> {
        let (user, response) = (keys.get("CHAP_N").zip(keys.get("CHAP_R").and_then(decode)))
            .ok_or(Authentication("the CHAP response is missing or malformed"))?;
        let right = self.algorithm.respond(self.id, &chap.secret, &self.bytes);
        if !bool::from(user.as_bytes().ct_eq(chap.user.as_bytes()) & response.ct_eq(&right)) {
            return Err(Authentication("the CHAP user or secret is wrong"));
        }
        let (id, challenge) = match (keys.get("CHAP_I"), keys.get("CHAP_C")) {
            (None, None) => return Ok(()),
            (id, challenge) => (
                id.and_then(number).and_then(|id| u8::try_from(id).ok()),
                challenge.and_then(decode).filter(|c| (1..=MAX_CHALLENGE).contains(&c.len())),
            ),
        };
        let (id, challenge) =
            id.zip(challenge).ok_or(Authentication("the initiator's challenge is malformed"))?;
        if challenge == self.bytes {
            return Err(Authentication("the initiator sent the target's own challenge back"));
        }
        let (user, secret) = (chap.mutual.as_ref())
            .ok_or(Authentication("the initiator wants mutual CHAP, which the export lacks"))?;
        if *secret == chap.secret {
            return Err(Authentication("mutual CHAP needs a different secret for each side"));
        }
        answers.add("CHAP_N", user);
        answers.add("CHAP_R", encode(&self.algorithm.respond(id, secret, &challenge)));
        Ok(())
    }
}
