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
    call_with(site, line, "", body)
}

fn call_with(site: &Site, line: &str, headers: &str, body: &str) -> (u16, Value) {
    let request =
        format!("{line} HTTP/1.1\r\n{headers}Content-Length: {}\r\n\r\n{body}", body.len());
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
        ("DELETE /v1/luns/demo/a/b?dry_run=true", "", 400, "invalid"),
        ("PUT /v1/sizes/demo/vol/nvme", r#"{"size_bytes": 4096}"#, 400, "invalid"),
        ("GET /v1/data/demo/vol/nvme?offset=0&bytes=1052672", "", 400, "invalid"),
        ("PUT /v1/data/demo/vol/nvme?offset=0", "not a block", 400, "invalid"),
        ("DELETE /v1/data/demo/a/b?offset=4096&bytes=18446744073709547520", "", 400, "invalid"),
        ("GET /v1/extents/demo/a/b?offset=8192", "", 400, "invalid"),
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

#[test]
fn a_request_with_a_key_takes_effect_once_even_across_a_kill() {
    let site = Site::new();
    let server = site.serve("--demo");
    let keyed = |key: &str, line: &str, body: &str| {
        call_with(&site, line, &format!("Idempotency-Key: {key}\r\n"), body)
    };
    let (create, lun) = ("POST /v1/luns", r#"{"name": "demo/a/b", "size_bytes": 4096}"#);
    let (restore, what) = ("POST /v1/restores", r#"{"snapshot": "demo/vol@one", "force": true}"#);
    let answers = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(|| keyed("1", create, lun))).map(|it| it.join().unwrap())
    });
    assert!(answers.iter().all(|answer| answer.0 == 200 && *answer == answers[0]), "{answers:?}");
    assert_eq!(keyed("1", restore, what).0, 400);

    write(&site.url(NVME), 1);
    assert_eq!(keyed("2", restore, what).0, 404);
    site.ok("snapshot create demo/vol@one");
    assert_eq!(keyed("2", restore, what).0, 200);
    write(&site.url(NVME), 2);
    assert_eq!(keyed("2", restore, what).0, 200);
    drop(server);
    let _server = site.serve("");
    let (status, error) = keyed("2", restore, what);
    assert_eq!((status, text(&error["code"])), (409, "done"));
    verify(&site.url(NVME), 2);
}

/// The schemas that `schema` stands for, itself included, with references followed.
fn branches<'a>(document: &'a Value, schema: &'a Value) -> Vec<&'a Value> {
    let target = schema["$ref"].as_str().map(|to| document.pointer(&to[1..]).expect(to));
    let listed = ["anyOf", "oneOf", "allOf"].into_iter().filter_map(|key| schema[key].as_array());
    let inner = listed.flatten().chain(target).flat_map(|it| branches(document, it));
    inner.chain([schema]).collect()
}

/// Checks that every key in `value`, at any depth, is described.
fn assert_described(document: &Value, schema: &Value, value: &Value) {
    let all = branches(document, schema);
    let find = |pointer: &str| all.iter().find_map(|schema| schema.pointer(pointer));
    for (key, inner) in value.as_object().into_iter().flatten() {
        let described = find(&format!("/properties/{key}")).or(find("/additionalProperties"));
        assert_described(document, described.filter(|it| it.is_object()).expect(key), inner);
    }
    for inner in value.as_array().into_iter().flatten() {
        assert_described(document, find("/items").expect("a list is described"), inner);
    }
}

#[test]
fn the_description_covers_each_route_and_each_key_that_it_answers_with() {
    let site = Site::new();
    let _server = site.serve("--demo");
    site.ok("snapshot create demo/vol@one");
    site.ok("group create g --pools demo");
    let (document, mut answered) = (call(&site, "GET /v1/openapi.json", "").1, 0);
    for (template, methods) in document["paths"].as_object().unwrap() {
        let names = [
            ("{pool}", "demo"),
            ("{volume}", "vol"),
            ("{lun}", "nvme"),
            ("{snapshot}", "one"),
            ("{group}", "g"),
        ];
        let path = names.iter().fold(template.clone(), |path, (from, to)| path.replace(from, to));
        for (method, operation) in methods.as_object().unwrap() {
            let line = format!("{} {path}", method.to_uppercase());
            let (status, error) = call(&site, &format!("{line}?unknown=1"), "");
            assert!(
                status == 400 && text(&error["message"]).contains("unknown"),
                "{line}: {error}"
            );
            let content = &operation["responses"]["200"]["content"]["application/json"];
            if method == "get"
                && content.is_object()
                && !path.ends_with("openapi.json")
                && let (200, answer) = call(&site, &line, "")
            {
                assert_described(&document, &content["schema"], &answer);
                answered += 1;
            }
        }
    }
    assert!(answered >= 12, "{answered}");
}
