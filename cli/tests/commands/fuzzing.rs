//! Mutated requests to the management API.

use std::collections::BTreeSet;
use std::net::Shutdown;

use fastrand::Rng;

use crate::api::{receive, send};
use crate::shelf::*;

/// `@` stands for the scratch folder.
const REQUESTS: &[(&str, &str)] = &[
    (
        "POST /v1/pools",
        r#"{"name":"fuzz","drives":["@w","@x","@y","@z"],"log":[],"spares":[],"force":true}"#,
    ),
    ("GET /v1/pools/fuzz", ""),
    ("GET /v1/pools", ""),
    ("POST /v1/pools/fuzz/replace", r#"{"old":"@w","new":"@s","force":false}"#),
    ("POST /v1/pools/fuzz/replace", r#"{"old":"@s","new":"@w"}"#),
    ("POST /v1/pools/fuzz/add-spare", r#"{"drive":"@s","force":true}"#),
    ("POST /v1/pools/fuzz/remove-spare", r#"{"drive":"@s"}"#),
    ("POST /v1/pools/fuzz/scrub", "{}"),
    ("POST /v1/pools/fuzz/export", ""),
    ("POST /v1/pools/fuzz/import", r#"{"drives":["@s","@w","@x","@y","@z"],"force":true}"#),
    ("DELETE /v1/pools/fuzz", ""),
    ("POST /v1/luns", r#"{"name":"fuzz/v/l","size_bytes":40960,"block_size":512,"reserved":true}"#),
    ("GET /v1/luns/fuzz/v/l", ""),
    ("DELETE /v1/luns/fuzz/v/l", ""),
    ("PATCH /v1/exports/fuzz/v/l", r#"{"nvme":{"hosts":["nqn.2026-12.test:a"]}}"#),
    (
        "PATCH /v1/exports/fuzz/v/l",
        r#"{"iscsi":{"hosts":"any","chap":{"user":"u","secret":"0123456789ab"}}}"#,
    ),
    ("DELETE /v1/exports/fuzz/v/l?protocol=nvme", ""),
    ("PUT /v1/read-path", r#"{"read_path":"legacy"}"#),
    ("GET /v1/stats?histograms=true", ""),
];

const TOKENS: &[&str] = &[
    "",
    "0",
    "-1",
    "1e999",
    "18446744073709547520",
    "1125899906842624",
    "4294967296",
    "null",
    "true",
    "[]",
    "{}",
    "[",
    "\"",
    ",",
    "a\\u0000",
    "é盘",
    "%00",
    "%2f",
    "/",
    "?",
    "\r\n",
    "@a",
    "@",
    "Transfer-Encoding: chunked\r\n",
    "Expect: 100-continue\r\n",
    "Connection: upgrade\r\n",
];

fn mutate(bytes: &mut Vec<u8>, dice: &mut Rng) {
    let start = dice.usize(..=bytes.len());
    let end = dice.usize(start..=bytes.len().min(start + 8));
    let token = TOKENS[dice.usize(..TOKENS.len())].as_bytes();
    let is_word = |byte: &&u8| byte.is_ascii_alphanumeric() || **byte == b'@';
    let word = start - bytes[..start].iter().rev().take_while(is_word).count()
        ..start + bytes[start..].iter().take_while(is_word).count();
    let (range, with) = match dice.u8(..8) {
        0 => (start..end, vec![dice.u8(..)]),
        1 => (start..bytes.len(), Vec::new()),
        2 => (start..start, bytes[start..end].repeat(dice.usize(..300))),
        3 => (start..start, token.to_vec()),
        _ => (word, token.to_vec()),
    };
    bytes.splice(range, with);
}

/// Whether a request could make the server look at a file outside the scratch folder.
fn strays(head: &[u8], body: &[u8]) -> bool {
    let (head, body) = (String::from_utf8_lossy(head), String::from_utf8_lossy(body));
    let searches = head.contains("import") && !body.contains(r#""drives":[""#);
    searches || ["\"/", "\"\\", ".."].iter().any(|mark| body.contains(mark))
}

/// `STROOP_REQUESTS` sets the number of requests.
#[test]
fn mutated_requests_get_an_answer_and_harm_nothing_else() {
    let requests = std::env::var("STROOP_REQUESTS").map_or(3000, |count| count.parse().unwrap());
    let (site, server, mut witness) = tank(SIX, 8);
    site.drives("s w x y z");
    let (mut dice, mut statuses) = (Rng::with_seed(11), BTreeSet::new());
    let folder = site.path("").display().to_string();
    for _ in 0..requests {
        let (line, body) = REQUESTS[dice.usize(..REQUESTS.len())];
        let mut body = body.as_bytes().to_vec();
        (0..dice.u8(..3)).for_each(|_| mutate(&mut body, &mut dice));
        let placed = body.split(|byte| *byte == b'@').collect::<Vec<_>>().join(folder.as_bytes());
        let mut head =
            format!("{line} HTTP/1.1\r\nContent-Length: {}\r\n\r\n", placed.len()).into_bytes();
        (0..dice.u8(..4).saturating_sub(1)).for_each(|_| mutate(&mut head, &mut dice));
        if strays(&head, &body) {
            continue;
        }
        let request = [head, placed].concat();
        let stream = send(&site, &request);
        // The server may already have answered and gone.
        let _ = stream.shutdown(Shutdown::Write);
        let answer = receive(stream);
        assert!(
            answer.is_empty() || answer.starts_with("HTTP/1."),
            "{}: {answer}",
            request.escape_ascii()
        );
        statuses.extend(answer.get(9..12).map(String::from));
    }
    assert!(["200", "400", "404", "409"].iter().all(|it| statuses.contains(*it)), "{statuses:?}");
    witness.verify(&site);
    server.stop();
    site.assert_sound(SIX);
    site.serve("").stop();
}
