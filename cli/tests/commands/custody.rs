//! `pool export`, `import` and `destroy`.

use std::fs;

use crate::harness::*;
use crate::shelf::*;
use crate::witness::LUN;

#[test]
fn an_exported_pool_moves_to_another_server_under_other_names() {
    let (site, server, mut witness) = tank("a b c d --log x y z --spare s", 8);
    let (other, before) = (Site::new(), site.lun(LUN));
    let outcome = witness.during(&site, |traffic| {
        site.ok("pool export tank");
        traffic.pass(u32::MAX.into());
    });
    outcome.unwrap_err();
    site.assert_sound("a b c d x y z s");
    server.stop();
    let _server = site.serve("");
    site.refuses("pool status tank", &["no pool tank"]);

    fs::create_dir(other.path("shelf")).unwrap();
    for (number, name) in "s z y x d c b a".split(' ').enumerate() {
        fs::rename(site.path(name), other.path(&format!("shelf/{number}"))).unwrap();
    }
    let server = other.serve("");
    other.refuses("pool import tnak shelf", &["tnak", "\"tank\""]);
    other.refuses("pool import tank shelf absent", &["absent"]);
    other.refuses("pool import tank shelf/7", &["more than two"]);
    assert_eq!(other.json("pool import tank shelf")["state"], "online");
    other.refuses("pool import tank shelf", &["open here already"]);
    drop(server);
    let _server = other.serve("");
    let status = other.status();
    assert!(status["state"] == "online" && status["spares"][0]["present"] == true, "{status}");
    assert_eq!(other.lun(LUN)["nqn"], before["nqn"]);
    witness.verify(&other);
}

#[test]
fn a_destroyed_pool_leaves_blank_drives_and_needs_consent() {
    let (site, server, mut witness) = tank("a b c d e f --spare s", 8);
    site.refuses("pool destroy tank", &["destroys the pool tank", "--yes"]);
    witness.verify(&site);
    site.ok("pool destroy tank --yes");
    site.refuses("pool destroy tank --yes", &["no pool tank"]);
    assert_eq!(site.json("lun list"), serde_json::json!([]));
    site.ok("pool create tank s f e d c b a");
    server.stop();

    site.remove("a b c");
    let _server = site.serve("");
    assert_eq!(site.status()["state"], "faulted");
    site.ok("pool destroy tank --yes");
    site.refuses("pool create tank s d e f --log a b", &["3 to 28"]);
    site.ok("pool create tank s d e f");
}
