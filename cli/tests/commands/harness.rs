//! Scratch folders, servers and hosts.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use bench::initiator::{self, Connection, Initiator, Options};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use poller::Payload;
use serde_json::Value;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_stroop");
pub const FREE_PORTS: [&str; 4] = ["--nvme-port", "0", "--iscsi-port", "0"];
pub const NVME: &str = "demo/vol/nvme";
pub const ISCSI: &str = "demo/vol/iscsi";

/// A scratch folder, which is the working directory of every command, with `dir` inside it.
pub struct Site {
    scratch: TempDir,
    pub dir: PathBuf,
}

impl Site {
    pub fn new() -> Site {
        let scratch = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        Site { dir: scratch.path().canonicalize().unwrap().join("state"), scratch }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().canonicalize().unwrap().join(name)
    }

    pub fn demo_drive(&self, index: usize) -> PathBuf {
        self.dir.join(format!("drives/demo{index}.img"))
    }

    /// Makes sparse files of the smallest size that a pool takes.
    pub fn drives(&self, names: &str) {
        for name in names.split(' ') {
            File::create(self.path(name)).unwrap().set_len(256 << 20).unwrap();
        }
    }

    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.args(line.split(' ')).env("STROOP_DIR", &self.dir).current_dir(&self.scratch);
        command
    }

    pub fn ok(&self, line: &str) -> String {
        succeeded(run(&mut self.command(line), ""))
    }

    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    #[track_caller]
    pub fn refuses(&self, line: &str, words: &[&str]) {
        refused(run(&mut self.command(line), ""), words);
    }

    /// Starts `stroop serve` with `flags`, on free ports, and waits until it answers.
    pub fn serve(&self, flags: &str) -> Server {
        self.ready(self.spawn(self.command(format!("serve {flags}").trim()).args(FREE_PORTS)))
    }

    pub fn spawn(&self, command: &mut Command) -> Server {
        let (out, log) = (self.path("server.out"), self.path("server.log"));
        command.stdout(File::create(&out).unwrap()).stderr(File::create(&log).unwrap());
        Server { child: command.stdin(Stdio::null()).spawn().unwrap(), out, log }
    }

    pub fn ready(&self, mut server: Server) -> Server {
        eventually("the server to answer", || {
            assert!(server.child.try_wait().unwrap().is_none(), "it exited: {}", server.log());
            run(&mut self.command("read-path"), "").status.success()
        });
        server
    }

    pub fn lun(&self, name: &str) -> Value {
        let luns = self.json("lun list");
        luns.as_array().unwrap().iter().find(|lun| lun["name"] == name).expect(name).clone()
    }

    /// The LUN's URL on NVMe if it is exported there, and otherwise on iSCSI.
    pub fn url(&self, name: &str) -> String {
        let lun = self.lun(name);
        if lun["nqn"].is_string() { nvme_url(&lun) } else { iscsi_url(&lun) }
    }
}

pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("{value} is not text"))
}

pub fn nvme_url(lun: &Value) -> String {
    format!("nvme://{}/{}?nsid={}", text(&lun["nvme_address"]), text(&lun["nqn"]), lun["nsid"])
}

pub fn iscsi_url(lun: &Value) -> String {
    format!("iscsi://{}/{}/{}", text(&lun["iscsi_address"]), text(&lun["iqn"]), lun["lun"])
}

/// Runs a command to its end, which must come within a minute.
pub fn run(command: &mut Command, input: &str) -> Output {
    let [stdout, stderr] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
    command.stdin(Stdio::piped()).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
    let (out, log) = (stdout.path().into(), stderr.path().into());
    let mut process = Server { child: command.spawn().unwrap(), out, log };
    // A command may well end without reading its input.
    let _ = process.child.stdin.take().unwrap().write_all(input.as_bytes());
    process.finish()
}

#[track_caller]
pub fn succeeded(output: Output) -> String {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Checks for an orderly failure whose message has all of `words`.
#[track_caller]
pub fn refused(output: Output, words: &[&str]) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{}: {message}", output.status);
    assert!(words.iter().all(|word| message.contains(word)), "wanted {words:?} in: {message}");
    assert!(output.stdout.is_empty());
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Dropping it sends SIGKILL.
pub struct Server {
    child: Child,
    out: PathBuf,
    log: PathBuf,
}

impl Server {
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn printed(&self) -> String {
        fs::read_to_string(&self.out).unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn stop(mut self) {
        self.signal(Signal::SIGTERM);
        succeeded(self.finish());
    }

    pub fn finish(&mut self) -> Output {
        eventually("the process to end", || self.child.try_wait().unwrap().is_some());
        let status = self.child.wait().unwrap();
        Output { status, stdout: self.printed().into(), stderr: self.log().into() }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
    }
}

/// Connects to `url` as `host`, and runs `action`.
pub fn connected<T: 'static>(
    url: &str,
    host: Option<&str>,
    action: impl AsyncFnOnce(Connection) -> T + 'static,
) -> initiator::Result<T> {
    let address = url.parse().unwrap();
    let options = Options { host: host.map(String::from), ..Options::default() };
    poller::block_on(async move { Ok(action(Connection::open(&address, &options).await?).await) })
        .unwrap()
}

pub fn admits(url: &str, host: &str) -> bool {
    connected(url, Some(host), async |_| ()).is_ok()
}

fn pattern(seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; 256 << 10];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn write(url: &str, seed: u64) {
    let data = Payload::copy_of(&pattern(seed));
    connected(url, None, async |lun| lun.write(0, data).await).unwrap().unwrap();
}

#[track_caller]
pub fn verify(url: &str, seed: u64) {
    let wanted = pattern(seed);
    let len = wanted.len();
    let data = connected(url, None, async move |lun| lun.read(0, len).await).unwrap().unwrap();
    assert!(data.to_vec() == wanted, "{url} does not hold what was written");
}

/// The first and last 256 KiB of a drive, which hold its labels.
pub fn ends(path: &Path) -> Vec<u8> {
    use std::os::unix::fs::FileExt;
    let (file, mut bytes) = (File::open(path).unwrap(), vec![0; 512 << 10]);
    let (head, tail) = bytes.split_at_mut(256 << 10);
    file.read_exact_at(head, 0).unwrap();
    file.read_exact_at(tail, file.metadata().unwrap().len() - (256 << 10)).unwrap();
    bytes
}
