//! Many replies, gathered for one send.

use crate::Payload;

/// Header bytes and payloads, in the order in which they go out.
#[derive(Default)]
pub struct Batch {
    headers: Vec<u8>,
    /// Each payload follows the header bytes before its mark.
    payloads: Vec<(usize, Payload)>,
    len: usize,
    sent: usize,
}

impl Batch {
    pub(super) fn push_bytes(&mut self, bytes: &[u8]) {
        self.headers.extend_from_slice(bytes);
        self.len += bytes.len();
    }

    pub(super) fn push_payload(&mut self, payload: Payload) {
        self.len += payload.len();
        self.payloads.push((self.headers.len(), payload));
    }

    /// The bytes that have yet to go.
    pub fn remaining(&self) -> usize {
        self.len - self.sent
    }

    /// Those bytes, in pieces.
    pub fn unsent(&self) -> impl Iterator<Item = &[u8]> {
        let mut from = 0;
        let marked = self.payloads.iter().flat_map(move |(mark, payload)| {
            let header = &self.headers[std::mem::replace(&mut from, *mark)..*mark];
            std::iter::once(header).chain(payload.chunks())
        });
        let tail = &self.headers[self.payloads.last().map_or(0, |(mark, _)| *mark)..];
        let mut skip = self.sent;
        marked.chain([tail]).filter_map(move |piece| {
            let rest = &piece[skip.min(piece.len())..];
            skip -= piece.len() - rest.len();
            (!rest.is_empty()).then_some(rest)
        })
    }

    pub(super) fn advance(&mut self, bytes: usize) {
        self.sent += bytes;
    }

    pub(super) fn clear(&mut self) {
        self.headers.clear();
        self.payloads.clear();
        (self.len, self.sent) = (0, 0);
    }
}
