//! The bytes of a stream. Each frame says where in the stream it begins and ends, so one that is
//! missing is noticed, and a stream can be taken up at any place.

use std::fmt;
use std::str::FromStr;

use flexgroup::{Error, Result};
use poller::{PAGE_SIZE, Payload};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use crate::header::Header;
use crate::transfer::Piece;

pub const MAX_FRAME: usize = 1 << 20;
const MAGIC: [u8; 8] = *b"STROOPRS";
const VERSION: u16 = 1;
const CHECKSUM_BYTES: usize = 8;

const BEGIN: u16 = 1;
const DATA: u16 = 2;
const END: u16 = 3;

/// A place in a stream: a LUN by its rank in the header, and a byte of that.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub lun: u32,
    pub offset: u64,
}

/// Where to take up which stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token {
    /// [`Header::id`].
    pub stream: u64,
    pub at: Position,
}

pub struct Frame {
    pub stream: u64,
    pub from: Position,
    pub to: Position,
    pub body: Body,
}

pub enum Body {
    Begin(Header),
    /// All the changes between the frame's ends, which are in one LUN.
    Data(Vec<Piece>),
    End,
}

/// The start of a frame.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Head {
    magic: [u8; 8],
    version: U16,
    kind: U16,
    /// Of the whole frame.
    bytes: U32,
    stream: U64,
    from_lun: U32,
    to_lun: U32,
    from_offset: U64,
    to_offset: U64,
}

/// It comes before each piece's data.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Extent {
    offset: U64,
    bytes: U64,
    has_data: U64,
}

const _: () = assert!(Head::BYTES == 48 && size_of::<Extent>() == 24);

pub fn checksum(bytes: &[u8]) -> u64 {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, bytes)
}

fn damaged(what: &str) -> Error {
    Error::Invalid(format!("the stream is damaged: {what}"))
}

impl Head {
    pub const BYTES: usize = size_of::<Head>();

    /// Only [`Frame::decode`] can tell whether what it says is true.
    pub fn parse(frame: &[u8]) -> Result<Head> {
        let (head, _) = Head::read_from_prefix(frame).map_err(|_| damaged("a frame is cut"))?;
        if head.magic != MAGIC {
            return Err(Error::Invalid(
                "this is no stream from `stroop snapshot send`, or it is damaged".into(),
            ));
        }
        if head.version != VERSION {
            return Err(Error::Invalid(format!(
                "the stream has version {}, and this program knows {VERSION}: it is from a newer \
                 Stroop, or damaged",
                head.version
            )));
        }
        match (Head::BYTES + CHECKSUM_BYTES..=MAX_FRAME).contains(&head.frame_bytes()) {
            true => Ok(head),
            false => Err(damaged("a frame has an impossible length")),
        }
    }

    pub fn frame_bytes(&self) -> usize {
        self.bytes.get() as usize
    }

    pub fn is_first(&self) -> bool {
        self.kind == BEGIN
    }

    pub fn is_last(&self) -> bool {
        self.kind == END
    }

    /// Where the next frame begins.
    pub fn next(&self) -> Token {
        let at = Position { lun: self.to_lun.get(), offset: self.to_offset.get() };
        Token { stream: self.stream.get(), at }
    }
}

impl Frame {
    pub fn begin(header: Header) -> Frame {
        let start = Position::default();
        Frame { stream: header.id(), from: start, to: start, body: Body::Begin(header) }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut frame = vec![0; Head::BYTES];
        let kind = match &self.body {
            Body::Begin(header) => {
                frame.extend(header.encode());
                BEGIN
            }
            Body::Data(pieces) => {
                pieces.iter().for_each(|piece| encode_piece(piece, &mut frame));
                DATA
            }
            Body::End => END,
        };
        let head = Head {
            magic: MAGIC,
            version: VERSION.into(),
            kind: kind.into(),
            bytes: ((frame.len() + CHECKSUM_BYTES) as u32).into(),
            stream: self.stream.into(),
            from_lun: self.from.lun.into(),
            to_lun: self.to.lun.into(),
            from_offset: self.from.offset.into(),
            to_offset: self.to.offset.into(),
        };
        frame[..Head::BYTES].copy_from_slice(head.as_bytes());
        frame.extend(checksum(&frame).to_le_bytes());
        frame
    }

    pub fn decode(frame: &[u8]) -> Result<Frame> {
        let head = Head::parse(frame)?;
        if frame.len() != head.frame_bytes() {
            return Err(damaged("a frame is not as long as it says"));
        }
        let (checked, sum) = frame.split_at(frame.len() - CHECKSUM_BYTES);
        if sum != checksum(checked).to_le_bytes() {
            return Err(damaged("a frame's checksum is wrong"));
        }
        let contents = &checked[Head::BYTES..];
        let body = match head.kind.get() {
            BEGIN => Body::Begin(Header::decode(contents)?),
            DATA => Body::Data(decode_pieces(contents).ok_or_else(|| damaged("a piece is wrong"))?),
            END => Body::End,
            _ => return Err(damaged("a frame is of no known kind")),
        };
        let from = Position { lun: head.from_lun.get(), offset: head.from_offset.get() };
        Ok(Frame { stream: head.stream.get(), from, to: head.next().at, body })
    }
}

fn encode_piece(Piece { bytes, data }: &Piece, frame: &mut Vec<u8>) {
    let (offset, has_data) = (bytes.start.into(), u64::from(data.is_some()).into());
    frame.extend(Extent { offset, bytes: (bytes.end - bytes.start).into(), has_data }.as_bytes());
    data.iter().flat_map(Payload::chunks).for_each(|chunk| frame.extend_from_slice(chunk));
}

fn decode_pieces(mut rest: &[u8]) -> Option<Vec<Piece>> {
    let mut pieces = Vec::<Piece>::new();
    while !rest.is_empty() {
        let (extent, after) = Extent::read_from_prefix(rest).ok()?;
        let (start, len) = (extent.offset.get(), extent.bytes.get());
        let in_order = pieces.last().is_none_or(|last| last.bytes.end <= start);
        if !in_order || len == 0 || !(start | len).is_multiple_of(PAGE_SIZE as u64) {
            return None;
        }
        let data;
        (data, rest) =
            after.split_at_checked(if extent.has_data == 0 { 0 } else { len as usize })?;
        let data = (!data.is_empty()).then(|| Payload::copy_of(data));
        pieces.push(Piece { bytes: start..start.checked_add(len)?, data });
    }
    Some(pieces)
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{}-{}", self.stream, self.at.lun, self.at.offset)
    }
}

impl FromStr for Token {
    type Err = Error;

    fn from_str(text: &str) -> Result<Token> {
        let parse = || {
            let [stream, lun, offset] = text.split('-').collect::<Vec<_>>()[..] else { None? };
            let at = Position { lun: lun.parse().ok()?, offset: offset.parse().ok()? };
            Some(Token { stream: u64::from_str_radix(stream, 16).ok()?, at })
        };
        parse().ok_or_else(|| {
            Error::Invalid(format!("{text:?} is no token: get one with `stroop snapshot token`"))
        })
    }
}
