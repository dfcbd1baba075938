//! The management API, as a client other than `stroop` meets it.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde_json::Value;

use crate::harness::*;

pub fn send(site: &Site, request: &[u8]) -> UnixStream {
    let mut stream = UnixStream::connect(site.dir.join("control.sock")).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    // The server may answer and close before a long request is all sent.
    let _ = stream.write_all(request);
    stream
}

pub fn receive(mut stream: UnixStream) -> String {
    let mut answer = Vec::new();
    if let Err(error) = stream.read_to_end(&mut answer) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8(answer).unwrap()
}

fn call(site: &Site, line: &str, body: &str) -> (u16, Value) {
    let request = format!("{line} HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    let answer = receive(send(site, request.as_bytes()));
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), serde_json::from_str(body).unwrap())
}

#[test]
fn refusals_have_a_status_and_a_code() {
    let site = Site::new();
    let _server = site.serve("--demo");
    let lun = r#"{"name": "demo/a/b", "size_bytes": 4096}"#;
    assert_eq!(call(&site, "POST /v1/luns", lun).1["block_size"], 4096);
    for (line, body, status, code) in [
        ("POST /v1/luns", lun, 409, "exists"),
        ("POST /v1/luns", "{", 400, "invalid"),
        ("POST /v1/luns", r#"{"name": "demo/a/c", "size_bytes": 1}"#, 400, "invalid"),
        ("POST /v1/luns", r#"{"name": "demo/a/c d", "size_bytes": 4096}"#, 400, "invalid"),
        ("POST /v1/pools", r#"{"name": "p", "drives": ["a", "b", "c", "d"]}"#, 400, "invalid"),
        ("PATCH /v1/exports/demo/a/b", r#"{"nvme": {"hosts": []}}"#, 400, "invalid"),
        (
            "PATCH /v1/exports/demo/a/b",
            r#"{"iscsi": {"hosts": "any", "chapp": {}}}"#,
            400,
            "invalid",
        ),
        ("DELETE /v1/exports/demo/a/b?protocol=fc", "", 400, "invalid"),
        ("DELETE /v1/luns/demo/a/b?dry_run=true", "", 404, "not_found"),
        ("GET /v2/pools", "", 404, "not_found"),
    ] {
        let (got, error) = call(&site, line, body);
        assert_eq!((got, text(&error["code"])), (status, code), "{line} {body}: {error}");
    }
    assert_eq!(call(&site, "GET /v1/luns/demo/a/b", "").0, 200);
}

#[test]
fn requests_that_are_too_long_or_too_slow_end_and_hold_up_nobody() {
    let site = Site::new();
    let _server = site.serve("");
    let silent = send(&site, b"");
    let slow = send(&site, b"POST /v1/luns HTTP/1.1\r\nContent-Length: 10\r\n\r\n{");
    assert_eq!(call(&site, "POST /v1/luns", &" ".repeat((1 << 20) + 1)).0, 413);
    let long_head = format!("GET /v1/pools HTTP/1.1\r\nX: {}\r\n\r\n", "x".repeat(100_000));
    assert!(receive(send(&site, long_head.as_bytes())).starts_with("HTTP/1.1 431"));
    assert!(receive(send(&site, b"\x00\xff not HTTP\r\n\r\n")).starts_with("HTTP/1.1 400"));
    assert_eq!(call(&site, "GET /v1/pools", ""), (200, Value::Array(Vec::new())));
    assert!(receive(slow).starts_with("HTTP/1.1 408"));
    assert_eq!(receive(silent), "");
}
