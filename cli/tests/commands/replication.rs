//! `stroop snapshot send`, `receive` and `diff`, between two servers.

use std::fs::{self, File};
use std::process::Output;

use serde_json::json;

use crate::groups::with_pools;
use crate::harness::*;

const MIB: usize = 1 << 20;

fn send(site: &Site, what: &str) -> Vec<u8> {
    let output = site.command(&format!("snapshot send {what}")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

fn receive(site: &Site, how: &str, stream: &[u8]) -> Output {
    fs::write(site.path("stream"), stream).unwrap();
    let mut command = site.command(&format!("snapshot receive {how}"));
    command.stdin(File::open(site.path("stream")).unwrap()).output().unwrap()
}

fn contents(site: &Site, lun: &str) -> Vec<u8> {
    site.command(&format!("lun dump {lun} -")).output().unwrap().stdout
}

/// A server whose LUN `a/v/l` has 4 MiB of noise, in the snapshot `one`.
fn source() -> (Site, Server, String) {
    let (site, server) = with_pools("a");
    let mut noise = vec![0; 4 * MIB];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    fs::write(site.path("image"), noise).unwrap();
    site.ok("lun create a/v/l --size 8M");
    site.ok("lun load a/v/l image --yes");
    site.ok("snapshot create a/v@one");
    let url = nvme_url(&site.json("lun export a/v/l --nvme --any-host"));
    (site, server, url)
}

#[test]
fn a_full_and_two_incremental_streams_give_a_volume_and_a_group_the_same_bytes() {
    let ((near, _near, url), (far, _far)) = (source(), with_pools("b c"));
    far.ok("group create g --pools b,c");
    write(&url, 2);
    near.ok("lun clone a/v/l@one a/v/clone");
    near.ok("snapshot create a/v@two");
    near.ok("lun delete a/v/clone --yes");
    near.ok("lun resize a/v/l --size 40M");
    connected(&url, None, async |lun| bench::initiator::Initiator::unmap(&lun, 8192, 4096).await)
        .unwrap()
        .unwrap();
    near.ok("snapshot create a/v@three");
    let streams =
        ["a/v@one", "a/v@two --from one", "a/v@three --from two"].map(|it| send(&near, it));
    assert!(streams[0].len() > 4 * MIB && streams[1].len() < 260 << 10 && streams[2].len() < 1024);
    for volume in ["b/v", "g"] {
        refused(receive(&far, volume, &streams[1]), &["only the changes since one"]);
        streams.iter().for_each(|stream| drop(succeeded(receive(&far, volume, stream))));
        for lun in ["l@one", "l@two", "clone@two", "l@three", "l"] {
            let wanted = contents(&near, &format!("a/v/{lun}"));
            assert!(
                wanted.len() >= 8 * MIB && wanted == contents(&far, &format!("{volume}/{lun}")),
                "{lun}"
            );
        }
        refused(receive(&far, volume, &streams[2]), &["three already exists"]);
        let ranges = json!([
            {"lun": "clone", "size_bytes": 0, "ranges": []},
            {"lun": "l", "size_bytes": 40 * MIB, "ranges": [{"offset": 8192, "bytes": 4096, "hole": true}]},
        ]);
        assert_eq!(far.json(&format!("snapshot diff {volume}@three --from two")), ranges);
    }
    assert_eq!(far.json("lun list").as_array().unwrap().len(), 2);
    assert!(near.ok("snapshot diff a/v@one").contains("0  4194304  data"));
}

#[test]
fn a_cut_or_damaged_stream_changes_nothing_and_can_be_resumed_across_a_kill() {
    let ((near, _near, _), (far, server)) = (source(), with_pools("b"));
    let stream = send(&near, "a/v@one");
    let changed = |at: usize| [&stream[..at], &[!stream[at]], &stream[at + 1..]].concat();
    for (bytes, words) in [
        (Vec::new(), "cut short"),
        (stream[..stream.len() - 1].to_vec(), "cut short"),
        (changed(0), "no stream"),
        (changed(8), "version"),
        (changed(3 * MIB), "checksum"),
        ([&stream[..], b"x"].concat(), "after its end"),
    ] {
        refused(receive(&far, "b/v", &bytes), &[words]);
        assert_eq!(far.json("volume list"), json!([]));
    }
    refused(receive(&far, "b/v --resumable", &stream[..3 * MIB]), &["cut short", "--resume"]);
    drop(server);
    let _server = far.serve("");
    assert_eq!(
        (&far.json("volume list")[0]["receiving"], far.json("lun list")),
        (&json!("one"), json!([]))
    );
    near.refuses("snapshot send a/v@one --resume 12-0-0", &["another stream"]);
    let rest = send(&near, &format!("a/v@one --resume {}", far.ok("snapshot token b/v").trim()));
    assert!(rest.len() < 2 * MIB);
    refused(receive(&far, "b/other", &rest), &["missing"]);
    succeeded(receive(&far, "b/v", &rest));
    assert!(contents(&far, "b/v/l") == contents(&near, "a/v/l"));
    far.refuses("snapshot abort b/v", &["no unfinished stream"]);
}

#[test]
fn what_was_written_to_a_replica_is_destroyed_only_by_force() {
    let (site, _server, url) = source();
    succeeded(receive(&site, "a/copy", &send(&site, "a/v@one")));
    let copy = nvme_url(&site.json("lun export a/copy/l --nvme --any-host"));
    write(&copy, 3);
    write(&url, 2);
    site.ok("snapshot create a/v@two");
    let stream = send(&site, "a/v@two --from one");
    eventually("the host to leave", || site.json("host list") == json!([]));
    refused(receive(&site, "a/copy", &stream), &["written to the LUN l", "--force"]);
    verify(&copy, 3);
    succeeded(receive(&site, "a/copy --force", &stream));
    verify(&copy, 2);
}
