//! Text keys, and the operational parameters that they settle (RFC 7143 §6 and §13).

use std::fmt::Display;
use std::ops::RangeInclusive;

use poller::net::Allowance;

use crate::wire::Digests;

/// The longest data segment that the target takes after login.
pub const MAX_SEGMENT: usize = 256 << 10;
/// The most text in one request, however many PDUs carry it.
pub const MAX_TEXT: usize = 64 << 10;
const LENGTHS: RangeInclusive<usize> = 512..=(1 << 24) - 1;

/// The pairs of one request.
pub struct Keys<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Keys<'a> {
    pub fn parse(text: &'a [u8]) -> Option<Keys<'a>> {
        let pairs = str::from_utf8(text).ok()?.split('\0').filter(|pair| !pair.is_empty());
        pairs.map(|pair| pair.split_once('=')).collect::<Option<_>>().map(Keys)
    }

    pub fn get(&self, key: &str) -> Option<&'a str> {
        self.iter().find(|(name, _)| *name == key).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'a str, &'a str)> {
        self.0.iter().copied()
    }
}

/// The text of one response.
#[derive(Default)]
pub struct Answers(pub Vec<u8>);

impl Answers {
    pub fn add(&mut self, key: &str, value: impl Display) {
        self.0.extend_from_slice(format!("{key}={value}\0").as_bytes());
    }
}

pub fn number(value: &str) -> Option<usize> {
    match value.strip_prefix("0x").or_else(|| value.strip_prefix("0X")) {
        Some(digits) => usize::from_str_radix(digits, 16).ok(),
        None => value.parse().ok(),
    }
}

pub fn length(value: &str) -> Option<usize> {
    number(value).filter(|length| LENGTHS.contains(length))
}

fn boolean(value: &str) -> Option<bool> {
    matches!(value, "Yes" | "No").then_some(value == "Yes")
}

#[derive(Clone, Copy)]
pub struct Parameters {
    pub digests: Digests,
    pub immediate_data: bool,
    pub initial_r2t: bool,
    pub first_burst: usize,
    pub max_burst: usize,
    /// The longest data segment that the initiator takes.
    pub peer_segment: usize,
}

impl Default for Parameters {
    fn default() -> Parameters {
        Parameters {
            digests: Digests::default(),
            immediate_data: true,
            initial_r2t: true,
            first_burst: 64 << 10,
            max_burst: 256 << 10,
            peer_segment: 8 << 10,
        }
    }
}

impl Parameters {
    /// Takes one offer or declaration, and answers it if it needs an answer.
    pub fn negotiate(&mut self, key: &str, value: &str, answers: &mut Answers) {
        let within = |range: RangeInclusive<usize>| number(value).filter(|n| range.contains(n));
        let listed = |ours: &[&str]| value.split(',').find(|offer| ours.contains(offer));
        let digest = |chosen: &mut bool| {
            let choice = listed(&["CRC32C", "None"])?;
            *chosen = choice == "CRC32C";
            Some(choice.to_owned())
        };
        let follow = |chosen: &mut bool| {
            *chosen = boolean(value)?;
            Some(value.to_owned())
        };
        let least = |chosen: &mut usize, ours: usize| {
            *chosen = length(value)?.min(ours);
            Some(chosen.to_string())
        };
        let answer = match key {
            "MaxRecvDataSegmentLength" => match length(value) {
                Some(length) => return self.peer_segment = length,
                None => None,
            },
            "HeaderDigest" => digest(&mut self.digests.header),
            "DataDigest" => digest(&mut self.digests.data),
            "ImmediateData" => follow(&mut self.immediate_data),
            "InitialR2T" => follow(&mut self.initial_r2t),
            "MaxBurstLength" => least(&mut self.max_burst, block::MAX_TRANSFER),
            "FirstBurstLength" => least(&mut self.first_burst, Allowance::OWN.min(self.max_burst)),
            "MaxConnections" | "MaxOutstandingR2T" => within(1..=65535).map(|_| "1".into()),
            "DefaultTime2Wait" => within(0..=3600).map(|seconds| seconds.to_string()),
            "DefaultTime2Retain" => within(0..=3600).map(|_| "0".into()),
            "ErrorRecoveryLevel" => within(0..=2).map(|_| "0".into()),
            "iSCSIProtocolLevel" => within(0..=31).map(|level| level.min(1).to_string()),
            "DataPDUInOrder" | "DataSequenceInOrder" => boolean(value).map(|_| "Yes".into()),
            "IFMarker" | "OFMarker" | "RDMAExtensions" => boolean(value).map(|_| "No".into()),
            "IFMarkInt" | "OFMarkInt" => None,
            "TaskReporting" => listed(&["RFC3720"]).map(str::to_owned),
            _ => Some("NotUnderstood".into()),
        };
        answers.add(key, answer.as_deref().unwrap_or("Reject"));
    }
}
